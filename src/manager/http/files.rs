//! The manager's side of dropped files.

use std::net::SocketAddr;

use futures_util::{StreamExt, TryStreamExt, future::BoxFuture};

use super::hosting::{Hosting, Later, later};
use crate::{
    api::{
        decision::Access,
        files::{Arriving, Dropping, Files},
    },
    manager::{domain::Basis, error::Refusal, files},
    model::EntityId,
};

impl Files for Hosting {
    fn begin_drop(&self, host: EntityId, call: String, source: SocketAddr) -> Later<'_, Dropping> {
        later(async move {
            let user = self.offering.domain.address_of(host)?;
            let user = user.ok_or_else(|| Refusal::forbidden("Only a host can share a file."))?;
            files::begin(&self.offering, (user, host), &call, source).await
        })
    }

    fn keep_file<'a>(&'a self, dropping: &'a Dropping, file: Arriving<'a>) -> Later<'a, ()> {
        Box::pin(async move {
            // The gateway's own refusal goes back to it as it came.
            let mut own = None;
            let content = file.content.map_err(|it| {
                let message = own.insert(it).to_string();
                Refusal::invalid(message)
            });
            let (place, content) = ((file.id, file.host), content.boxed());
            let kept = files::keep(&self.offering, dropping, place, &file.name, content).await;
            kept.map_err(|it| own.unwrap_or_else(|| it.into()))
        })
    }

    fn switch_offer(
        &self,
        host: EntityId,
        call: String,
        offer: String,
        with: String,
        on: bool,
    ) -> Later<'_, ()> {
        later(async move {
            let user = self.sign_in.host(host)?;
            files::switch(&self.offering, &user, (&call, &offer), with, on).await
        })
    }

    fn withdraw_offer(&self, host: EntityId, call: String, offer: String) -> Later<'_, ()> {
        later(async move {
            let user = self.sign_in.host(host)?;
            files::withdraw(&self.offering, &user, (&call, &offer)).await
        })
    }

    fn would_permit(&self, access: Access) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let finding = self.offering.authorizer.examine(&access, Basis::NONE).await;
            finding.is_ok_and(|it| it.is_permit())
        })
    }
}
