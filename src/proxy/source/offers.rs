//! When each room is next sent to the manager: in its turn, or after a rest if it has failed.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use super::queue::{FarDomain, Position, Queue, Turn};
use crate::session::RoomId;

pub(super) const SHORTEST_REST: Duration = Duration::from_millis(250);
/// With the wait for an answer, it is well within the 10 s in which rights are to be back.
const LONGEST_REST: Duration = Duration::from_secs(4);

/// Additions have places of their own, so that new calls cannot crowd out those that are up.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Additions,
    SetUps,
}

#[derive(Default)]
pub(super) struct Offers {
    queues: [Queue; 2],
    offers: HashMap<RoomId, Offer>,
    resting: BTreeSet<(Instant, RoomId)>,
}

struct Offer {
    domain: FarDomain,
    stage: Stage,
    rest: Duration,
}

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    Queued(Lane, Position),
    Sent(Lane),
    Resting(Instant),
}

impl Offers {
    /// Puts a room in line, unless it is in flight: a room has one set-up under way at most.
    pub fn enqueue(&mut self, room: &RoomId, domain: &FarDomain, lane: Lane, turn: Turn) {
        self.unschedule(room);
        let offer = self.offers.entry(room.clone()).or_insert_with(|| Offer {
            domain: domain.clone(),
            stage: Stage::Idle,
            rest: Duration::ZERO,
        });
        if let Stage::Idle = offer.stage {
            let position = self.queues[lane as usize].push(domain, room.clone(), turn);
            offer.stage = Stage::Queued(lane, position);
        }
    }

    /// The next room to send, which is in flight until [`Offers::finish`].
    pub fn pop(&mut self) -> Option<RoomId> {
        [Lane::Additions, Lane::SetUps]
            .into_iter()
            .find_map(|lane| {
                let room = self.queues[lane as usize].pop()?;
                self.offers.get_mut(&room)?.stage = Stage::Sent(lane);
                Some(room)
            })
    }

    pub fn finish(&mut self, room: &RoomId) {
        if let Some(offer) = self.offers.get_mut(room)
            && let Stage::Sent(lane) = offer.stage
        {
            self.queues[lane as usize].finish(&offer.domain);
            offer.stage = Stage::Idle;
        }
    }

    /// Each rest is twice the last, and at least `least`.
    pub fn back_off(&mut self, room: &RoomId, least: Duration, now: Instant) {
        if let Some(offer) = self.offers.get_mut(room) {
            let rest = offer.rest.max(least);
            let at = now + rest;
            offer.rest = (rest * 2).clamp(SHORTEST_REST, LONGEST_REST);
            offer.stage = Stage::Resting(at);
            self.resting.insert((at, room.clone()));
        }
    }

    /// A room whose rest is over.
    pub fn poll_rested(&mut self, now: Instant) -> Option<RoomId> {
        let (_, room) = self.resting.first().filter(|it| it.0 <= now)?.clone();
        self.unschedule(&room);
        Some(room)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resting.first().map(|it| it.0)
    }

    /// Forgets a room. One that is in flight keeps its place until it is finished and withdrawn.
    pub fn withdraw(&mut self, room: &RoomId) {
        self.unschedule(room);
        if !self.is_pending(room) {
            self.offers.remove(room);
        }
    }

    /// Whether the room is in line or in flight.
    pub fn is_pending(&self, room: &RoomId) -> bool {
        let stage = self.offers.get(room).map(|it| it.stage);
        matches!(stage, Some(Stage::Queued(..) | Stage::Sent(_)))
    }

    pub fn has_additions(&self) -> bool {
        !self.queues[Lane::Additions as usize].is_idle()
    }

    fn unschedule(&mut self, room: &RoomId) {
        let Some(offer) = self.offers.get_mut(room) else {
            return;
        };
        match offer.stage {
            Stage::Idle | Stage::Sent(_) => return,
            Stage::Queued(lane, position) => {
                self.queues[lane as usize].remove(&offer.domain, position)
            }
            Stage::Resting(at) => drop(self.resting.remove(&(at, room.clone()))),
        }
        offer.stage = Stage::Idle;
    }
}
