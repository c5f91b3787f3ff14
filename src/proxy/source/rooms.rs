//! The proxy's rooms and their set-ups: what follows for a room from each answer, or from its lack.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use super::{
    offers::{Lane, Offers, SHORTEST_REST},
    queue::Turn,
    remarks::Remarks,
    room::{Addition, Contents, Room, TooMuch},
};
use crate::{
    api::roster::{Outcome, Taken},
    model::Side,
    session::RoomId,
};

/// With these and their ends, a whole roster still fits in one request.
pub(super) const MAX_ROOMS: usize = 50_000;
const REST_AFTER_PARTIAL: Duration = Duration::from_secs(1);

pub(super) struct Rooms {
    /// Sets this process's ids apart from those of every other.
    prefix: u64,
    serial: u64,
    rooms: BTreeMap<RoomId, Room>,
    offers: Offers,
    remarks: Remarks,
    /// Rooms whose contents have changed since they were last stored.
    changed: VecDeque<RoomId>,
}

/// What an answer to a set-up means for the message that waits for it.
pub(super) enum Progress {
    /// It may go on.
    Settled,
    /// It may go on after the next report.
    NeedsReport,
    /// It waits for another set-up.
    Pending,
}

impl Rooms {
    pub fn new() -> Self {
        Self {
            prefix: rand::random(),
            serial: 0,
            rooms: BTreeMap::new(),
            offers: Offers::default(),
            remarks: Remarks::default(),
            changed: VecDeque::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.rooms.len()
    }

    pub fn get(&self, id: &RoomId) -> Option<&Room> {
        self.rooms.get(id)
    }

    pub fn open(&mut self, contents: Contents) -> Option<RoomId> {
        self.serial += 1;
        let id: RoomId = format!("{:016x}{:08x}", self.prefix, self.serial)
            .parse()
            .ok()?;
        self.rooms.insert(id.clone(), Room::new(contents));
        self.changed.push_back(id.clone());
        self.schedule(&id, Turn::First);
        Some(id)
    }

    /// It may have been sent before the restart, and its BYE may have come since.
    pub fn restore(&mut self, id: RoomId, contents: Contents) {
        let mut room = Room::new(contents);
        (room.offered, room.doubted) = (true, true);
        self.rooms.insert(id.clone(), room);
        self.schedule(&id, Turn::Retry);
    }

    pub fn add(&mut self, id: &RoomId, addition: Addition) -> Result<(), TooMuch> {
        if let Some(room) = self.rooms.get_mut(id) {
            room.add(addition)?;
            self.changed.push_back(id.clone());
            self.schedule(id, Turn::First);
        }
        Ok(())
    }

    pub fn set_doubted(&mut self, id: &RoomId, doubted: bool) {
        if let Some(room) = self.rooms.get_mut(id) {
            room.doubted = doubted;
            self.schedule(id, Turn::Retry);
        }
    }

    pub fn set_inconclusive(&mut self, id: &RoomId, side: Side, inconclusive: bool) {
        if let Some(room) = self.rooms.get_mut(id)
            && room.set_inconclusive(side, inconclusive)
        {
            self.changed.push_back(id.clone());
            self.schedule_remark(id);
        }
    }

    pub fn remove(&mut self, id: &RoomId) -> Option<Room> {
        self.offers.withdraw(id);
        self.rooms.remove(id)
    }

    /// Every room that a manager may have.
    pub fn offered(&self) -> impl Iterator<Item = &RoomId> {
        self.rooms.iter().filter(|it| it.1.offered).map(|it| it.0)
    }

    /// The rooms that a report is to list as unsure.
    pub fn list_unsure(&mut self) -> Vec<RoomId> {
        let listed = self.rooms.iter_mut().filter_map(|(id, room)| {
            room.suspended = room.is_unsure();
            room.suspended.then(|| id.clone())
        });
        listed.collect()
    }

    /// The next room to send. [`Rooms::on_set_up`] must follow.
    pub fn next_offer(&mut self) -> Option<(RoomId, &Room)> {
        let id = self.offers.pop()?;
        let room = self.rooms.get_mut(&id)?;
        room.offered = true;
        Some((id, room))
    }

    /// Takes the answer to a set-up of this revision, when `reports` reports have been sent.
    pub fn on_set_up(
        &mut self,
        id: &RoomId,
        revision: u32,
        answer: Option<Taken>,
        reports: u64,
        now: Instant,
    ) -> Progress {
        self.offers.finish(id);
        let Some(room) = self.rooms.get_mut(id) else {
            self.offers.withdraw(id);
            return Progress::Pending;
        };
        match answer.map(|it| it.outcome) {
            Some(Outcome::Taken) => {
                room.on_taken(revision, reports);
                self.changed.push_back(id.clone());
            }
            Some(Outcome::Partial) if room.on_partial(revision) => {
                self.changed.push_back(id.clone())
            }
            _ => {}
        }
        let overtaken = revision != room.revision();
        let progress = match answer {
            None if room.is_unconfirmed() => Progress::NeedsReport,
            None => Progress::Settled,
            Some(Taken {
                outcome: Outcome::Stale | Outcome::Over,
                ..
            }) => Progress::Pending,
            Some(_) if overtaken => Progress::Pending,
            Some(Taken { leased, .. }) if !leased || room.suspended => Progress::NeedsReport,
            Some(_) => Progress::Settled,
        };
        if overtaken || !room.needs_sending() {
            self.schedule(id, Turn::First);
        } else {
            let least = match answer.map(|it| it.outcome) {
                Some(Outcome::Stale) => Duration::ZERO,
                Some(_) => REST_AFTER_PARTIAL,
                None => SHORTEST_REST,
            };
            self.offers.back_off(id, least, now);
        }
        progress
    }

    /// The next room to send for its remark alone. [`Rooms::on_remark`] must follow.
    pub fn next_remark(&mut self) -> Option<(RoomId, &Room)> {
        loop {
            let id = self.remarks.pop()?;
            match self.rooms.get(&id).filter(|it| it.needs_remark()) {
                Some(room) => return Some((id, room)),
                None => self.remarks.finish(&id),
            }
        }
    }

    /// Takes the answer to a remark that said this of the two phones.
    pub fn on_remark(
        &mut self,
        id: &RoomId,
        inconclusive: [bool; 2],
        outcome: Option<Outcome>,
        now: Instant,
    ) {
        self.remarks.finish(id);
        match (outcome, self.rooms.get_mut(id)) {
            (Some(Outcome::Taken | Outcome::Over), Some(room)) => {
                room.on_told(inconclusive);
                self.changed.push_back(id.clone());
            }
            (Some(Outcome::Taken | Outcome::Over), None) => {}
            _ => self.remarks.rest(now),
        }
        self.schedule_remark(id);
    }

    /// Whether a set-up of the room is in line or in flight.
    pub fn is_pending(&self, id: &RoomId) -> bool {
        self.offers.is_pending(id)
    }

    pub fn has_additions(&self) -> bool {
        self.offers.has_additions()
    }

    pub fn poll_changed(&mut self) -> Option<RoomId> {
        self.changed.pop_front()
    }

    pub fn tick(&mut self, now: Instant) {
        self.remarks.tick(now);
        while let Some(id) = self.offers.poll_rested(now) {
            self.schedule(&id, Turn::Retry);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [self.offers.deadline(), self.remarks.deadline()];
        timers.into_iter().flatten().min()
    }

    fn schedule_remark(&mut self, id: &RoomId) {
        if self.rooms.get(id).is_some_and(Room::needs_remark) {
            self.remarks.enqueue(id);
        }
    }

    fn schedule(&mut self, id: &RoomId, turn: Turn) {
        self.schedule_remark(id);
        let Some(room) = self.rooms.get(id).filter(|it| it.needs_sending()) else {
            return self.offers.withdraw(id);
        };
        let lane = if room.is_unconfirmed() {
            Lane::Additions
        } else {
            Lane::SetUps
        };
        self.offers.enqueue(id, &room.domain, lane, turn);
    }
}
