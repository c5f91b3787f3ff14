//! Rooms whose set-up is to be sent again only to say which phones are inconclusive. No right
//! depends on that, so they have a few places of their own, and all wait when one fails.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use foldhash::HashSet;

use crate::session::RoomId;

const MAX_IN_FLIGHT: usize = 8;
const REST_AFTER_FAILURE: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Remarks {
    line: VecDeque<RoomId>,
    /// The rooms that are in line or in flight.
    pending: HashSet<RoomId>,
    resting_until: Option<Instant>,
}

impl Remarks {
    pub fn enqueue(&mut self, room: &RoomId) {
        if self.pending.insert(room.clone()) {
            self.line.push_back(room.clone());
        }
    }

    /// The next room to send, which is in flight until [`Remarks::finish`].
    pub fn pop(&mut self) -> Option<RoomId> {
        let in_flight = self.pending.len() - self.line.len();
        if self.resting_until.is_some() || in_flight >= MAX_IN_FLIGHT {
            return None;
        }
        self.line.pop_front()
    }

    pub fn finish(&mut self, room: &RoomId) {
        self.pending.remove(room);
    }

    pub fn rest(&mut self, now: Instant) {
        self.resting_until = Some(now + REST_AFTER_FAILURE);
    }

    pub fn tick(&mut self, now: Instant) {
        self.resting_until.take_if(|it| *it <= now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resting_until
    }
}
