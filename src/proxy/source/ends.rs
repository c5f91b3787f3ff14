//! The rooms that have ended, until a manager acknowledges it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use crate::{model::Dialog, session::RoomId};

const MAX_BATCH: usize = 2_000;
/// How long ends gather behind a batch that has had no answer.
const GATHER: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Ends {
    /// One from before a restart has no dialog.
    unacknowledged: BTreeMap<RoomId, Option<Dialog>>,
    fresh: VecDeque<RoomId>,
    failed: VecDeque<RoomId>,
    retry_at: Option<Instant>,
    in_flight: usize,
    last_sent: Option<Instant>,
}

impl Ends {
    pub fn add(&mut self, room: RoomId, dialog: Option<Dialog>) {
        self.unacknowledged.insert(room.clone(), dialog);
        self.fresh.push_back(room);
    }

    pub fn count(&self) -> usize {
        self.unacknowledged.len()
    }

    pub fn all(&self) -> Vec<RoomId> {
        self.unacknowledged.keys().cloned().collect()
    }

    /// The next batch to send, if one is due. New ends go before those that have failed.
    pub fn poll(&mut self, now: Instant) -> Option<Vec<RoomId>> {
        let first = self.in_flight == 0 && !self.fresh.is_empty();
        if !first && self.deadline()? > now {
            return None;
        }
        let waiting =
            std::iter::from_fn(|| self.fresh.pop_front().or_else(|| self.failed.pop_front()));
        let batch: Vec<_> = waiting
            .filter(|it| self.unacknowledged.contains_key(it))
            .take(MAX_BATCH)
            .collect();
        self.retry_at = self.retry_at.filter(|_| !self.failed.is_empty());
        if batch.is_empty() {
            return None;
        }
        self.in_flight += 1;
        self.last_sent = Some(now);
        Some(batch)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let gathered = self.last_sent? + GATHER;
        if self.fresh.is_empty() {
            self.retry_at.map(|it| it.max(gathered))
        } else {
            Some(gathered)
        }
    }

    pub fn on_answer(&mut self) {
        self.in_flight -= 1;
    }

    pub fn on_failure(&mut self, batch: Vec<RoomId>, now: Instant) {
        self.in_flight -= 1;
        self.failed.extend(batch);
        self.retry_at.get_or_insert(now + RETRY);
    }

    /// `None` if it was acknowledged before.
    pub fn acknowledge(&mut self, room: &RoomId) -> Option<(RoomId, Option<Dialog>)> {
        self.unacknowledged.remove_entry(room)
    }
}
