//! Single sign-on by OpenID Connect.

use std::sync::Arc;

use super::{error::Error, sign_in::SignIn};

pub struct Sso {}

impl Sso {
    pub fn new(_: &Arc<SignIn>) -> Result<Self, Error> {
        Ok(Self {})
    }
}
