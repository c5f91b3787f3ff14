//! Writes that give rights. They yield to all others, and too many at once are refused.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::gathering::{Change, Gathering};
use crate::{
    api::roster::Outcome,
    manager::{
        error::Refusal,
        sessions::{Ledger, Sessions},
    },
    session::Conference,
    wallet::Lane,
};

/// About as many as a slow database takes in the time that a proxy waits.
const MAX_WAITING: usize = 512;

pub struct SetUps {
    sessions: Arc<Sessions>,
    places: Semaphore,
    gathering: Gathering,
}

impl SetUps {
    pub fn new(sessions: &Arc<Sessions>) -> Self {
        Self {
            sessions: sessions.clone(),
            places: Semaphore::new(MAX_WAITING),
            gathering: Gathering::new(sessions, Lane::Patient),
        }
    }

    /// There is then no use in identifying anyone.
    pub fn are_too_many(&self) -> bool {
        self.places.available_permits() == 0
    }

    /// Nothing if the manager is too busy.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<T, Refusal> + Clone + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let Ok(_place) = self.places.try_acquire() else {
            return Ok(None);
        };
        self.sessions.write(Lane::Patient, work).await.map(Some)
    }

    /// Changes one room, with the others of its conference if it is in one. `Partial` if too busy.
    pub async fn change(
        &self,
        conference: Option<&Conference>,
        change: Change,
    ) -> Result<Outcome, Refusal> {
        let Ok(_place) = self.places.try_acquire() else {
            return Ok(Outcome::Partial);
        };
        match conference {
            Some(conference) => self.gathering.write(conference, change).await,
            None => self.gathering.write_alone(change).await,
        }
    }
}
