//! Who has lately been on a call with whom. The wallet forgets a session at its end, and a refusal
//! often comes just after.

use std::sync::Arc;

use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use crate::{
    model::{Address, EntityId},
    session::{Session, SessionId},
};

/// How far a call and a refusal may be apart, and still be of about the same time.
pub const LATELY: SignedDuration = SignedDuration::from_hours(1);
const MAX_KEYS: usize = 100_000;
const MAX_CALLS_OF_A_KEY: usize = 8;

#[derive(Default)]
pub struct Recent(Mutex<Stays>);

#[derive(Default)]
struct Stays {
    by_key: HashMap<EntityId, Vec<Stay>>,
    swept: Timestamp,
}

/// One key's time on one call.
#[derive(Clone)]
pub struct Stay {
    pub session: SessionId,
    pub users: Arc<[Address]>,
    pub known_as: Address,
    pub started: Timestamp,
    seen: Timestamp,
}

impl Recent {
    /// To be shown each session before and after a change.
    pub fn note(&self, session: &Session, now: Timestamp) {
        let users = Arc::from_iter(session.sharers().iter().map(|it| it.address.clone()));
        let stays = &mut *self.0.lock();
        if now.duration_since(stays.swept) > LATELY / 6 {
            let is_recent = |it: &Stay| now.duration_since(it.seen) < LATELY;
            stays.by_key.retain(|_, all| all.iter().any(is_recent));
            stays.swept = now;
        }
        for participant in session.participants() {
            let has_room =
                |key: &EntityId| stays.by_key.len() < MAX_KEYS || stays.by_key.contains_key(key);
            let Some(key) = participant.key().map(|it| it.id).filter(has_room) else {
                continue;
            };
            let hers = stays.by_key.entry(key).or_default();
            hers.retain(|it| it.session != session.id);
            hers.truncate(MAX_CALLS_OF_A_KEY - 1);
            let stay = Stay {
                session: session.id.clone(),
                users: Arc::clone(&users),
                known_as: participant.address.clone(),
                started: session.started,
                seen: now,
            };
            hers.insert(0, stay);
        }
    }

    pub fn of(&self, key: EntityId, now: Timestamp) -> Vec<Stay> {
        let mut stays = self.0.lock().by_key.get(&key).cloned().unwrap_or_default();
        stays.retain(|it| now.duration_since(it.seen) < LATELY);
        stays
    }
}
