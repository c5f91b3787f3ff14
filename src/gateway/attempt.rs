//! How far a request has come, so that any denial of it gets a record and a reference.

use std::{
    net::SocketAddr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use jiff::Timestamp;

use super::refusal::Refusal;
use crate::{
    api::{
        oversight::{Obstacle, Unjudged},
        portal::Portal,
        reference::Reference,
        signature::Message,
    },
    model::EntityId,
};

/// A browser asks for it unbidden, with every page.
const ICON: &str = "/favicon.ico";

pub(super) struct Attempt {
    /// The id that the audit log knows the request by.
    pub id: u128,
    pub source: SocketAddr,
    key: OnceLock<EntityId>,
    obstacle: OnceLock<Obstacle>,
    was_judged: AtomicBool,
}

impl Attempt {
    pub fn new(source: SocketAddr) -> Self {
        Self {
            id: Reference::new_request(Timestamp::now(), rand::random()),
            key: OnceLock::new(),
            obstacle: OnceLock::new(),
            was_judged: false.into(),
            source,
        }
    }

    pub fn is_by(&self, key: EntityId) {
        self.key.get_or_init(|| key);
    }

    /// What a denial from here on is put down to, unless it is the decision point's.
    pub fn meets(&self, obstacle: Obstacle) {
        self.obstacle.get_or_init(|| obstacle);
    }

    pub fn is_denied_by_decision(&self) {
        self.was_judged.store(true, Relaxed);
    }

    /// The reference, if this is a denial or a cut. A path with no resource behind it is recorded
    /// as any other denial is, so neither the answer nor its delay tells the two apart.
    pub async fn conclude(
        &self,
        portal: Option<&dyn Portal>,
        refusal: &Refusal,
        message: Message<'_>,
    ) -> Option<Reference> {
        let obstacle = self.obstacle.get().cloned();
        let is_new =
            !self.was_judged.load(Relaxed) && (obstacle.is_some() || message.path() != ICON);
        match (refusal, portal.zip(self.key.get())) {
            (Refusal::Denied, Some((portal, key))) if is_new => {
                let denial = Unjudged {
                    id: self.id,
                    key: *key,
                    method: message.method.clone(),
                    authority: message.authority.to_owned(),
                    path: message.path().to_owned(),
                    source: self.source,
                    obstacle: obstacle.unwrap_or(Obstacle::NoResource),
                };
                portal.note_denial(denial).await;
            }
            (Refusal::Denied | Refusal::Ended(_), _) => {}
            _ => return None,
        }
        Some(Reference::of_request(self.id))
    }
}
