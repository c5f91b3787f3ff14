//! The manager's side of the administrator's page.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::hosting::{Hosting, Later, later};
use crate::{
    api::{
        oversight::{Inquiry, Oversight, Survey, Unjudged},
        portal::{HOLD, Presented, Secret},
        reference::Reference,
    },
    manager::domain::Basis,
    model::EntityId,
};

impl Oversight for Hosting {
    fn survey<'a>(
        &'a self,
        cookie: &'a Secret,
        search: &'a str,
        is_news: Option<&'a (dyn Fn(&Survey) -> bool + Sync)>,
    ) -> Later<'a, Option<Survey>> {
        let key = move |basis: &Basis| {
            let (secret, host) = (cookie.clone(), None);
            self.sign_in.browser(&Presented { secret, host }, basis)
        };
        let may = move |basis: Arc<Basis>| async move {
            match key(&basis)? {
                Some(key) => self.overseer.is_administrator(key, &basis).await,
                None => Ok(false),
            }
        };
        let look = move |basis: Arc<Basis>| async move {
            if is_news.is_some() {
                self.overseer.rest().await;
            }
            match key(&basis)? {
                Some(key) => self.overseer.survey(key, search, &basis).await,
                None => Ok(None),
            }
        };
        later(async move {
            let has_news = |it: &Option<Survey>| {
                it.as_ref()
                    .zip(is_news)
                    .is_none_or(|(it, is_news)| is_news(it))
            };
            // The right is followed apart from the lists, since those may rest.
            let lost = async {
                while self.grants.hold(HOLD, may, |it| !it).await? {}
                Ok(None)
            };
            tokio::select! {
                biased;
                lost = lost => lost,
                survey = self.grants.hold(HOLD, look, has_news) => survey,
            }
        })
    }

    fn end_session(&self, by: EntityId, id: String) -> Later<'_, Option<()>> {
        later(async move { self.overseer.end_session(by, &id).await })
    }

    fn cut_connection(&self, by: EntityId, id: String) -> Later<'_, Option<()>> {
        later(async move { self.overseer.cut_connection(by, &id).await })
    }

    fn look_up(&self, by: EntityId, reference: Option<Reference>) -> Later<'_, Option<Inquiry>> {
        later(self.overseer.look_up(by, reference))
    }

    fn note_denial(&self, denial: Unjudged) -> BoxFuture<'_, ()> {
        Box::pin(
            self.sign_in
                .sharing
                .authorizer
                .recorder
                .deny_unjudged(denial),
        )
    }
}
