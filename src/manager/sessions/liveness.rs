//! Whether a session is live now: by its leases, by the ends that have been heard and may not be
//! written yet, and by whether this manager may have missed one.

use std::sync::Arc;

use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};
use parking_lot::{Mutex, RwLock};

use crate::{
    manager::domain::{Basis, Clock, Topic, Topics},
    session::{Departure, LeaseName, Room, RoomKey, Session, Suspension},
    wallet::View,
};

/// A source holds an end back for three seconds at most. A manager that has been away for nearly as
/// long may have an unread one in its sockets.
const STALL: SignedDuration = SignedDuration::from_millis(2_500);
/// What arrives this soon after a stall may have been sent before it.
const BACKLOG: SignedDuration = SignedDuration::from_secs(1);
/// An end that has been written is still kept for a reader whose view is older.
const KEEP_WRITTEN: SignedDuration = SignedDuration::from_secs(5);

pub struct Liveness {
    clock: Clock,
    topics: Arc<Topics>,
    pulse: Mutex<Pulse>,
    /// Each until its lease has run out anyway, or until it has been written for a while.
    ends: RwLock<HashMap<RoomKey, Timestamp>>,
}

struct Pulse {
    /// When the manager last ran and could read its wallet.
    last: Timestamp,
    /// Since when it has done so without a break.
    awake_since: Timestamp,
    has_stalled: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Status {
    /// Until the first of its leases runs out, less what leaves with rooms that have just ended.
    Live(Timestamp, Departure),
    Suspended(Suspension),
    Ended,
}

impl Liveness {
    pub fn new(clock: Clock, topics: Arc<Topics>) -> Self {
        let now = clock.now();
        Self {
            pulse: Mutex::new(Pulse {
                last: now,
                awake_since: now,
                has_stalled: false,
            }),
            ends: RwLock::default(),
            clock,
            topics,
        }
    }

    /// The manager is running, and has just read its wallet. Gives the length of a stall before.
    pub fn beat(&self) -> Option<SignedDuration> {
        let (now, mut pulse) = (self.clock.now(), self.pulse.lock());
        let gap = now.duration_since(std::mem::replace(&mut pulse.last, now));
        if gap <= STALL {
            return None;
        }
        (pulse.awake_since, pulse.has_stalled) = (now, true);
        self.topics.touch(Topic::Everything);
        Some(gap)
    }

    /// Moves a clock that stands still, as if the manager had run all the while.
    pub fn run_until(&self, time: Timestamp) {
        self.beat();
        self.clock.advance_to(time);
        self.pulse.lock().last = self.clock.now();
    }

    pub fn is_stalled(&self) -> bool {
        self.clock.now().duration_since(self.pulse.lock().last) > STALL
    }

    /// A source's word from before this counts for nothing here.
    pub fn awake_since(&self) -> Timestamp {
        let (now, pulse) = (self.clock.now(), self.pulse.lock());
        match now.duration_since(pulse.last) > STALL {
            true => now,
            false => pulse.awake_since,
        }
    }

    /// For a word that bears no receipt: the present, unless it may have waited out a stall.
    pub fn heard_now(&self) -> Option<Timestamp> {
        let (now, pulse) = (self.clock.now(), self.pulse.lock());
        let has_just_woken = pulse.has_stalled && now.duration_since(pulse.awake_since) < BACKLOG;
        (now.duration_since(pulse.last) <= STALL && !has_just_woken).then_some(now)
    }

    /// These ends hold from now on, whether or not they can be written.
    pub fn note_ends(&self, rooms: &[RoomKey], until: Timestamp) {
        if !rooms.is_empty() {
            (self.ends.write()).extend(rooms.iter().map(|it| (it.clone(), until)));
            (rooms.iter()).for_each(|it| self.topics.touch(Topic::Room(it)));
        }
    }

    pub fn note_written(&self, rooms: &[RoomKey]) {
        let now = self.clock.now();
        self.note_ends(rooms, now.checked_add(KEEP_WRITTEN).unwrap_or(now));
    }

    pub fn forget_old_ends(&self) {
        let now = self.clock.now();
        self.ends.write().retain(|_, until| now < *until);
    }

    pub fn status(&self, view: &View, session: &Session, basis: &Basis) -> Status {
        basis.on(Topic::Session(&session.id));
        basis.until(Some(session.deadline));
        for Room { key, .. } in session.rooms() {
            basis.on(Topic::Room(key));
            basis.on(Topic::Lease(&key.lease));
        }
        let (awake_since, now) = (self.awake_since(), self.clock.now());
        let (calls, ends) = (view.calls(), self.ends.read());
        let has_ended = |room: &Room| is_over(view, &ends, room, now);
        let (mut until, mut some_have_ended) = (session.deadline, false);
        let mut suspension = None;
        for room in session.rooms() {
            let RoomKey { lease: name, id } = &room.key;
            match calls.lease(name).filter(|_| !has_ended(room)) {
                Some(lease) => {
                    until = until.min(lease.until);
                    let is_unsure = lease.unsure.contains(id);
                    suspension = (suspension.or_else(|| lease.suspension(name, awake_since, now)))
                        .or_else(|| is_unsure.then(|| Suspension::Unsure(name.clone())));
                }
                None => some_have_ended = true,
            }
        }
        let departure = match some_have_ended {
            true => session.departure(has_ended),
            false => Some(Departure::default()),
        };
        match (departure.filter(|_| now < session.deadline), suspension) {
            (None, _) => Status::Ended,
            (_, Some(why)) => Status::Suspended(why),
            (Some(departure), None) => Status::Live(until, departure),
        }
    }

    /// The session as it will be once the ends of its rooms have been written.
    pub fn remainder(&self, view: &View, session: &Arc<Session>) -> Arc<Session> {
        let (now, ends, mut rest) = (self.clock.now(), self.ends.read(), session.clone());
        let has_ended = |room: &Room| is_over(view, &ends, room, now);
        if session.rooms().iter().any(has_ended) {
            Arc::make_mut(&mut rest).leave(has_ended);
        }
        rest
    }

    /// Whether this manager holds a source's lease as running.
    pub fn is_leased(&self, view: &View, name: &LeaseName) -> bool {
        let (awake_since, now) = (self.awake_since(), self.clock.now());
        let lease = view.calls().lease(name);
        lease.is_some_and(|it| it.suspension(name, awake_since, now).is_none())
    }
}

fn is_over(view: &View, ends: &HashMap<RoomKey, Timestamp>, room: &Room, now: Timestamp) -> bool {
    let (calls, key) = (view.calls(), &room.key);
    let lease = calls.lease(&key.lease);
    ends.contains_key(key)
        || calls.is_ending(key)
        || lease.is_none_or(|it| key.lease.is_one_rooms() && it.until <= now)
}

impl Status {
    pub fn is_live(&self) -> bool {
        matches!(self, Self::Live(..))
    }
}
