//! The manager's side of dropped files.

use super::hosting::{Hosting, Later, later};
use crate::{api::files::Files, manager::error::Refusal, model::EntityId};

impl Files for Hosting {
    fn switch_offer(&self, _: EntityId, _: String, _: String, _: String, _: bool) -> Later<'_, ()> {
        later(async { Err(Refusal::conflict("this cannot be switched")) })
    }

    fn withdraw_offer(&self, host: EntityId, call: String, offer: String) -> Later<'_, ()> {
        later(async move {
            let user = self.sign_in.host(host)?;
            let standing = self
                .offering
                .domain
                .standing_offers(crate::manager::domain::Basis::NONE)?;
            let hers = standing
                .with_id(&offer)
                .filter(|it| it.user == user && it.session.as_str() == call);
            if let Some(offer) = hers {
                self.offering.withdraw(offer.clone()).await;
            }
            Ok(())
        })
    }
}
