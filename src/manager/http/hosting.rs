//! The manager as its directory's `Registry` and its gateway's `Portal` and `Broker`.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Request, State},
    routing::post,
};
use futures_util::future::BoxFuture;
use http::HeaderMap;
use jiff::Timestamp;

use super::{
    auth::{Auth, Received, bears},
    status::Answer,
};
use crate::{
    api::{
        directory::{
            Edit, Entry, List, Question, Registration, Registry, ServiceUrl, SignedList, digest,
        },
        portal::{Destination, Handover, Overview, Portal, Presented, Refused, Secret, Welcome},
        sessions::{self, Change, Invitation, Invite},
        share::{Broker, Draft, Made, Offer, OfferSet},
        signature::{Signer, Verifier},
    },
    manager::{domain::Basis, error::Refusal, grants::Grants, offers::Offering, sign_in::SignIn},
    model::EntityId,
};

pub struct Hosting {
    pub(in crate::manager) auth: Arc<Auth>,
    pub(in crate::manager) sign_in: SignIn,
    pub(in crate::manager) offering: Offering,
    pub(in crate::manager) grants: Arc<Grants>,
}

type Later<'a, T> = BoxFuture<'a, Result<T, Refused>>;

fn later<'a, T>(work: impl Future<Output = Result<T, Refusal>> + Send + 'a) -> Later<'a, T> {
    Box::pin(async move { Ok(work.await?) })
}

pub fn routes(hosting: Arc<Hosting>) -> Router {
    Router::new()
        .route(sessions::INVITATIONS, post(invite))
        .with_state(hosting)
}

async fn invite(hosting: State<Arc<Hosting>>, request: Request) -> Answer<Invitation> {
    let received = Received::read(request).await?;
    let actor = hosting.auth.actor(&received).await?;
    (hosting.sign_in.invite(&actor, received.json()?).await).map(Json)
}

impl Registry for Hosting {
    fn verifier(&self) -> &Verifier {
        &self.auth.verifier
    }

    fn is_administrator(&self, headers: &HeaderMap) -> bool {
        bears(headers, &self.auth.admin_token)
    }

    fn admit(&self, signer: Signer) -> Later<'_, bool> {
        later(self.sign_in.admit(signer))
    }

    fn open_to(&self, key: EntityId) -> Later<'_, Vec<Entry>> {
        later(self.sign_in.services.open_to(key, Basis::NONE))
    }

    fn list(&self, key: EntityId, seen: Option<String>) -> Later<'_, List> {
        let look = move |basis: Arc<Basis>| async move {
            Ok(List {
                gateway: self.gateway(),
                services: self.sign_in.services.open_to(key, &basis).await?,
            })
        };
        later(self.grants.hold(look, move |it| seen != Some(digest(it))))
    }

    fn sign(&self, key: EntityId, asked: &Question, list: &List) -> Result<SignedList, Refused> {
        let domain = &self.sign_in.domain;
        let mandate = domain.view(|view| domain.users(view).managers())?;
        let signed = SignedList::new(list, (key, asked), &domain.key, mandate);
        Ok(signed.map_err(Refusal::unavailable)?)
    }

    fn gateway(&self) -> ServiceUrl {
        self.sign_in.services.guarded.url()
    }

    fn registrations(&self) -> Result<Vec<Registration>, Refused> {
        Ok(self.sign_in.services.registrations()?)
    }

    fn edit(&self, edit: Edit, by: String) -> Later<'_, Registration> {
        later(self.sign_in.services.edit(edit, by))
    }

    fn scope(&self, key: EntityId) -> Later<'_, (Secret, Timestamp)> {
        later(self.sign_in.scope(key))
    }

    fn scope_holder(&self, scope: Secret) -> Later<'_, Option<EntityId>> {
        later(async move { self.sign_in.scope_holder(&scope).await })
    }
}

impl Broker for Hosting {
    fn standing(&self) -> Result<Arc<OfferSet>, Refused> {
        Ok(self.offering.domain.standing_offers(Basis::NONE)?)
    }

    fn make(&self, signer: Signer, draft: Draft) -> Later<'_, Made> {
        later(self.offering.make(signer, draft))
    }

    fn withdraw(&self, offer: Arc<Offer>) -> BoxFuture<'_, ()> {
        Box::pin(self.offering.withdraw(offer))
    }
}

impl Portal for Hosting {
    fn link(&self, signer: Signer, to: Destination) -> Later<'_, Secret> {
        later(self.sign_in.link(signer, to))
    }

    fn preview(&self, link: &Secret) -> Result<Welcome, Refused> {
        Ok(self.sign_in.preview(link)?)
    }

    fn confirm(&self, link: Secret, old: Option<Secret>) -> Later<'_, (Secret, Destination)> {
        later(self.sign_in.confirm(link, old))
    }

    fn carry(&self, cookie: Secret, to: Handover) -> Later<'_, Secret> {
        later(self.sign_in.carry(cookie, to))
    }

    fn arrive(&self, link: Secret, host: String, state: String) -> Later<'_, (Secret, String)> {
        later(self.sign_in.arrive(link, host, state))
    }

    fn browser(&self, cookie: &Presented) -> Result<Option<EntityId>, Refused> {
        Ok(self.sign_in.browser(cookie, Basis::NONE)?)
    }

    fn signed_out(&self, cookie: Presented) -> BoxFuture<'_, ()> {
        let stands = move |basis: &Basis| Ok(self.sign_in.browser(&cookie, basis)?.is_some());
        Box::pin(self.grants.lapse(stands))
    }

    fn sign_out(&self, cookie: Secret) -> Later<'_, ()> {
        later(self.sign_in.sign_out(cookie))
    }

    fn overview<'a>(
        &'a self,
        cookie: &'a Secret,
        is_news: &'a (dyn Fn(&Overview) -> bool + Sync),
    ) -> Later<'a, Option<Overview>> {
        let look =
            move |basis: Arc<Basis>| async move { self.sign_in.overview(cookie, &basis).await };
        later((self.grants).hold(look, move |it| it.as_ref().is_none_or(is_news)))
    }

    fn change(&self, host: EntityId, change: Change) -> Later<'_, ()> {
        later(async move {
            let actor = self.sign_in.host(host)?;
            self.sign_in.sharing.change(&actor, change).await.map(drop)
        })
    }

    fn invite(&self, host: EntityId, whom: Invite) -> Later<'_, Invitation> {
        later(async move { self.sign_in.invite(&self.sign_in.host(host)?, whom).await })
    }
}
