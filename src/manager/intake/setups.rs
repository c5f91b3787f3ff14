//! Writes that give rights. They yield to all others, and too many at once are refused.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::{
    manager::{
        error::Refusal,
        sessions::{Ledger, Sessions},
    },
    wallet::{Ahead, Lane},
};

/// About as many as a slow database takes in the time that a proxy waits.
const MAX_WAITING: usize = 512;

pub struct SetUps {
    sessions: Arc<Sessions>,
    places: Semaphore,
}

impl SetUps {
    pub fn new(sessions: &Arc<Sessions>) -> Self {
        Self {
            sessions: sessions.clone(),
            places: Semaphore::new(MAX_WAITING),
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
        self.write_reading(|_| {}, work).await
    }

    /// The same, for work that will read these records.
    pub async fn write_reading<T: Send + 'static>(
        &self,
        reads: impl Fn(&mut Ahead<'_>) + Send + Sync + 'static,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<T, Refusal> + Clone + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let Ok(_place) = self.places.try_acquire() else {
            return Ok(None);
        };
        (self
            .sessions
            .write(Lane::Patient.reading(reads), work)
            .await)
            .map(Some)
    }
}
