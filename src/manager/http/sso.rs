//! The manager's side of single sign-on.

use futures_util::future::BoxFuture;

use super::hosting::Hosting;
use crate::api::{
    portal::Secret,
    sso::{Arrival, Departure, Failure, SingleSignOn},
};

impl SingleSignOn for Hosting {
    fn sign_in_label(&self) -> Option<String> {
        self.sso.label()
    }

    fn begin_sign_in(&self, departure: Departure) -> BoxFuture<'_, Result<String, Failure>> {
        Box::pin(self.sso.begin(departure))
    }

    fn finish_sign_in(&self, arrival: Arrival) -> BoxFuture<'_, Result<Secret, Failure>> {
        Box::pin(self.sso.finish(arrival))
    }
}
