//! The manager's side of single sign-on.

use super::hosting::Hosting;
use crate::api::sso::SingleSignOn;

impl SingleSignOn for Hosting {
    fn sign_in_label(&self) -> Option<String> {
        None
    }
}
