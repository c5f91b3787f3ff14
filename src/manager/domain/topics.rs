//! What answers rest on, and word of a change to it.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::{HashMap, HashSet, quality::RandomState};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    model::{CallId, ContextKey, DelegationId, EntityId, Subject},
    session::{LeaseName, RoomKey, SessionId},
    wallet::Seen,
};

#[derive(Clone, Copy, Hash)]
pub enum Topic<'a> {
    /// What every answer rests on: the pins, the revoked keys, and that no change has been missed.
    Everything,
    /// Any change to the wallet.
    Wallet,
    Delegation(DelegationId),
    /// The delegations that matter beyond one call and those on it.
    Standing,
    /// What is delegated to a key, and the calls that it is on.
    Key(EntityId),
    /// An entity's facts, but for those that its calls state.
    Facts(EntityId),
    /// The facts that an entity's calls state. Each is also part of its session's topic.
    Activities(EntityId),
    Session(&'a SessionId),
    Sessions,
    Room(&'a RoomKey),
    Lease(&'a LeaseName),
    Records(&'a str),
    Resources,
    /// What other wallets have said.
    Remote,
    /// The audit records of a call.
    Uses(&'a CallId),
    /// What whoever listens to those also rests on: that none has been missed.
    Audit,
}

/// Topics are kept by their hashes. Two that collide cost only a needless judgement.
#[derive(Default)]
pub struct Topics {
    listeners: Mutex<HashMap<u64, HashMap<u64, Arc<Notify>>>>,
    hasher: RandomState,
    next_id: AtomicU64,
    /// Told when the mirror should be read soon: after a write, and for a first listener.
    pub stirred: Notify,
}

/// What one answer rests on. Each topic is listened to before it is read, so no change can fall
/// between the answer and the listening.
pub struct Basis(Option<Listener>);

struct Listener {
    topics: Arc<Topics>,
    id: u64,
    touched: Arc<Notify>,
    rests: Mutex<(HashSet<u64>, Option<Timestamp>)>,
}

impl Topics {
    pub fn touch(&self, topic: Topic<'_>) {
        let listeners = self.listeners.lock();
        let found = listeners.get(&self.hasher.hash_one(topic));
        (found.into_iter().flatten()).for_each(|(_, it)| it.notify_one());
    }

    pub fn is_heard(&self, topic: Topic<'_>) -> bool {
        (self.listeners.lock()).contains_key(&self.hasher.hash_one(topic))
    }

    pub fn observe(&self, seen: Seen<'_>) {
        if self.listeners.lock().is_empty() {
            return;
        }
        self.touch(Topic::Wallet);
        match seen {
            Seen::Delegation(it) => {
                self.touch(Topic::Delegation(it.id()));
                if let Subject::Entity(subject) = &it.subject {
                    self.touch(Topic::Key(subject.id));
                }
                let named = SessionId::named_in(it).map(|id| self.touch(Topic::Session(&id)));
                let is_of_a_call = named.count() > 0
                    && match &it.subject {
                        Subject::Role(role) => role.name.is_session(),
                        Subject::Entity(_) => !it.object.assign || it.object.role.name.is_session(),
                    };
                if !is_of_a_call {
                    self.touch(Topic::Standing);
                }
            }
            Seen::Session(it) => {
                self.touch(Topic::Sessions);
                self.touch(Topic::Session(&it.id));
                let users = it.sharers().iter().flat_map(|it| it.keys.iter().copied());
                let others = it.participants().filter_map(|it| Some(it.recipient()?.id));
                (users.chain(others)).for_each(|key| self.touch(Topic::Key(key)));
            }
            Seen::Fact(it) => match SessionId::of_fact(it) {
                Some(id) if it.key == ContextKey::activity() => {
                    self.touch(Topic::Activities(it.entity));
                    self.touch(Topic::Session(&id));
                }
                _ => self.touch(Topic::Facts(it.entity)),
            },
            Seen::Records(kind) => self.touch(Topic::Records(kind)),
            Seen::Lease(name) => self.touch(Topic::Lease(name)),
            Seen::Ending(room) => self.touch(Topic::Room(room)),
            Seen::Everything => self.touch(Topic::Everything),
        }
    }

    pub fn listen(self: &Arc<Self>) -> Basis {
        if self.listeners.lock().is_empty() {
            self.stirred.notify_one();
        }
        let basis = Basis(Some(Listener {
            topics: self.clone(),
            id: self.next_id.fetch_add(1, Relaxed),
            touched: Arc::default(),
            rests: Mutex::default(),
        }));
        basis.on(Topic::Everything);
        basis
    }
}

impl Basis {
    /// For an answer that is used at once.
    pub const NONE: &Self = &Self(None);

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    pub fn on(&self, topic: Topic<'_>) {
        let Some(it) = &self.0 else { return };
        let hash = it.topics.hasher.hash_one(topic);
        if it.rests.lock().0.insert(hash) {
            let mut listeners = it.topics.listeners.lock();
            (listeners.entry(hash).or_default()).insert(it.id, it.touched.clone());
        }
    }

    /// The answer may turn with any value of this key, even one that a call is yet to state.
    pub fn on_values(&self, entity: EntityId, key: &ContextKey) {
        self.on(Topic::Facts(entity));
        // `Activity.Name` is read from the values of `Activity`.
        let owner = key.as_str().split('.').next().unwrap_or_default();
        if self.is_kept() && owner.parse().ok() == Some(ContextKey::activity()) {
            self.on(Topic::Activities(entity));
        }
    }

    /// The answer may turn at this time with no change at all.
    pub fn until(&self, time: Option<Timestamp>) {
        if let Some(it) = &self.0 {
            let until = &mut it.rests.lock().1;
            *until = crate::context::earlier(*until, time);
        }
    }

    pub fn end(&self) -> Option<Timestamp> {
        self.0.as_ref()?.rests.lock().1
    }

    pub async fn touched(&self) {
        match &self.0 {
            Some(it) => it.touched.notified().await,
            None => std::future::pending().await,
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut listeners = self.topics.listeners.lock();
        for hash in &self.rests.get_mut().0 {
            if let Some(others) = listeners.get_mut(hash) {
                others.remove(&self.id);
                if others.is_empty() {
                    listeners.remove(hash);
                }
            }
        }
    }
}
