//! Sessions and the leases that uphold them. They are records that a mirror holds in memory.

use std::sync::Arc;

use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Record, Seen, Snapshot,
    error::{Error, Result},
    mirror::Observer,
};
use crate::{
    model::{Address, EntityId, Fact},
    session::{Lease, LeaseName, Room, RoomId, RoomKey, Session, SessionId},
};

/// It expires at its hard cap.
impl Record for Session {
    const KIND: &'static str = "room-session";
}

impl Record for Lease {
    const KIND: &'static str = "source-lease";
}

/// Rooms that have ended, too many to revoke at once. One write takes all their rights away.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ending {
    pub lease: LeaseName,
    pub rooms: Vec<RoomId>,
}

impl Record for Ending {
    const KIND: &'static str = "room-ending";
}

impl Ending {
    pub fn keys(&self) -> impl Iterator<Item = RoomKey> {
        self.rooms.iter().map(|id| RoomKey {
            lease: self.lease.clone(),
            id: id.clone(),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Mirrored {
    Session,
    Lease,
    Ending,
}

impl Mirrored {
    pub fn of(kind: &str) -> Option<Self> {
        match kind {
            Session::KIND => Some(Self::Session),
            Lease::KIND => Some(Self::Lease),
            Ending::KIND => Some(Self::Ending),
            _ => None,
        }
    }

    pub fn kind(self) -> &'static str {
        match self {
            Self::Session => Session::KIND,
            Self::Lease => Lease::KIND,
            Self::Ending => Ending::KIND,
        }
    }
}

#[derive(Default)]
pub(crate) struct Calls {
    sessions: HashMap<SessionId, Arc<Session>>,
    /// Where each room's alias, and each participant's address and key, is found.
    aliases: Index<RoomId>,
    addresses: Index<Address>,
    keys: Index<EntityId>,
    /// The same of each domain that vouches for a participant.
    domains: Index<String>,
    leases: HashMap<LeaseName, Lease>,
    endings: HashMap<String, Ending>,
    /// How many of those name each room.
    ending: HashMap<RoomKey, usize>,
}

struct Index<K>(HashMap<K, foldhash::HashSet<SessionId>>);

impl Calls {
    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn session(&self, id: &SessionId) -> Option<&Arc<Session>> {
        self.sessions.get(id)
    }

    pub fn sessions(&self) -> impl ExactSizeIterator<Item = &Arc<Session>> {
        self.sessions.values()
    }

    /// The sessions in which someone goes by this address, identified or not.
    pub fn sessions_with(&self, address: &Address) -> impl Iterator<Item = &Arc<Session>> {
        (self.addresses.get(address)).filter_map(|id| self.session(id))
    }

    /// The sessions in which this key is identified, whether or not they give it anything.
    pub fn sessions_of(&self, key: EntityId) -> impl Iterator<Item = &Arc<Session>> {
        (self.keys.get(&key)).filter_map(|id| self.session(id))
    }

    pub fn vouching_domains(&self) -> impl Iterator<Item = &String> {
        self.domains.0.keys()
    }

    pub fn sessions_vouched_by(&self, domain: &str) -> impl Iterator<Item = &Arc<Session>> {
        (self.domains.get(&domain.to_owned())).filter_map(|id| self.session(id))
    }

    /// The open rooms that go by this alias, of any source.
    pub fn rooms_called(&self, alias: &RoomId) -> impl Iterator<Item = (&Arc<Session>, &Room)> {
        let sessions = self.aliases.get(alias).filter_map(|id| self.session(id));
        let rooms = sessions.flat_map(|it| it.rooms().iter().map(move |room| (it, room)));
        rooms.filter(move |it| it.1.alias == *alias)
    }

    pub fn lease(&self, name: &LeaseName) -> Option<&Lease> {
        self.leases.get(name)
    }

    pub fn leases(&self) -> impl Iterator<Item = (&LeaseName, &Lease)> {
        self.leases.iter()
    }

    pub fn is_ending(&self, room: &RoomKey) -> bool {
        self.ending.contains_key(room)
    }

    /// Until when the wallet alone shows a session to be live. It is the earliest of its rooms'
    /// leases, so that no room lives on another's.
    pub fn until(&self, session: &Session) -> Timestamp {
        let ends = session.rooms().iter().map(|Room { key, .. }| {
            let lease = self.lease(&key.lease).filter(|_| !self.is_ending(key));
            let lease = lease.filter(|it| !it.unsure.contains(&key.id));
            lease.map_or(session.started, |it| it.until)
        });
        ends.fold(session.deadline, Timestamp::min)
    }

    pub(super) fn leased(&self, mut fact: Fact) -> Fact {
        if let Some(session) = SessionId::of_fact(&fact).and_then(|id| self.session(&id)) {
            fact.expires = Some(self.until(session));
        }
        fact
    }

    pub(super) fn read(wallet: &Snapshot) -> Result<Self> {
        let mut calls = Self::without_sessions(wallet)?;
        for it in wallet.list::<Session>("")? {
            calls.insert(it.value);
        }
        Ok(calls)
    }

    /// Reads one record again. Without a snapshot it is known to be gone.
    pub(super) fn refresh(
        &mut self,
        kind: Mirrored,
        key: &str,
        from: Option<&Snapshot>,
        observer: &Observer,
    ) -> Result<()> {
        fn get<R: Record>(from: Option<&Snapshot>, key: &str) -> Result<Option<R>> {
            let stored = from.map(|it| it.get(key)).transpose()?;
            Ok(stored.flatten().map(|it| it.value))
        }
        match kind {
            Mirrored::Session => {
                if let Some(old) = self.remove(&key.parse().map_err(Error::damaged)?) {
                    observer(Seen::Session(&old));
                }
                if let Some(new) = get(from, key)? {
                    observer(Seen::Session(&new));
                    self.insert(new);
                }
            }
            Mirrored::Lease => {
                let name = LeaseName::from(key);
                let (old, new) = (self.leases.remove(&name), get::<Lease>(from, key)?);
                let is_renewal = (old.as_ref().zip(new.as_ref())).is_some_and(|(old, new)| {
                    new.receipt < old.until && old.until <= new.until && old.unsure == new.unsure
                });
                if !is_renewal {
                    observer(Seen::Lease(&name));
                }
                self.leases.extend(new.map(|it| (name, it)));
            }
            Mirrored::Ending => {
                for room in self.endings.remove(key).iter().flat_map(Ending::keys) {
                    match self.ending.get_mut(&room) {
                        Some(count) if *count > 1 => *count -= 1,
                        _ => drop(self.ending.remove(&room)),
                    }
                }
                if let Some(new) = get::<Ending>(from, key)? {
                    new.keys().for_each(|it| observer(Seen::Ending(&it)));
                    self.insert_ending(key.to_owned(), new);
                }
            }
        }
        Ok(())
    }

    fn without_sessions(wallet: &Snapshot) -> Result<Self> {
        let mut calls = Self::default();
        for it in wallet.list::<Lease>("")? {
            calls.leases.insert(it.key.as_str().into(), it.value);
        }
        for it in wallet.list::<Ending>("")? {
            calls.insert_ending(it.key, it.value);
        }
        Ok(calls)
    }

    fn insert_ending(&mut self, key: String, ending: Ending) {
        for room in ending.keys() {
            *self.ending.entry(room).or_default() += 1;
        }
        self.endings.insert(key, ending);
    }

    fn insert(&mut self, session: Session) {
        let id = &session.id;
        (session.rooms().iter()).for_each(|it| self.aliases.insert(&it.alias, id));
        (session.participants()).for_each(|it| self.addresses.insert(&it.address, id));
        keys_in(&session).for_each(|it| self.keys.insert(it, id));
        domains_in(&session).for_each(|it| self.domains.insert(&it, id));
        self.sessions.insert(id.clone(), Arc::new(session));
    }

    fn remove(&mut self, id: &SessionId) -> Option<Arc<Session>> {
        let session = self.sessions.remove(id)?;
        (session.rooms().iter()).for_each(|it| self.aliases.remove(&it.alias, id));
        (session.participants()).for_each(|it| self.addresses.remove(&it.address, id));
        keys_in(&session).for_each(|it| self.keys.remove(it, id));
        domains_in(&session).for_each(|it| self.domains.remove(&it, id));
        Some(session)
    }
}

fn keys_in(session: &Session) -> impl Iterator<Item = &EntityId> {
    (session.participants()).filter_map(|it| Some(&it.recipient()?.id))
}

fn domains_in(session: &Session) -> impl Iterator<Item = String> {
    let vouched = session.participants().filter(|it| it.vouched().is_some());
    vouched.filter_map(|it| it.address.domain().map(str::to_owned))
}

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Clone + Eq + std::hash::Hash> Index<K> {
    fn get(&self, key: &K) -> impl Iterator<Item = &SessionId> + use<'_, K> {
        self.0.get(key).into_iter().flatten()
    }

    fn insert(&mut self, key: &K, id: &SessionId) {
        self.0.entry(key.clone()).or_default().insert(id.clone());
    }

    fn remove(&mut self, key: &K, id: &SessionId) {
        if let Some(ids) = self.0.get_mut(key) {
            ids.remove(id);
            if ids.is_empty() {
                self.0.remove(key);
            }
        }
    }
}

impl Snapshot {
    /// The sessions whose leases are running.
    #[doc(hidden)]
    pub fn live_sessions(&self, now: Timestamp) -> Result<Vec<Arc<Session>>> {
        let calls = Calls::read(self)?;
        let live = calls.sessions().filter(|it| now < calls.until(it));
        Ok(live.cloned().collect())
    }

    pub(super) fn leased(&self, facts: Vec<Fact>) -> Result<Vec<Fact>> {
        let mut named: Vec<_> = facts.iter().filter_map(SessionId::of_fact).collect();
        if named.is_empty() {
            return Ok(facts);
        }
        named.sort();
        named.dedup();
        let mut calls = Calls::without_sessions(self)?;
        for id in named {
            let stored = self.get::<Session>(id.as_str())?;
            calls
                .sessions
                .extend(stored.map(|it| (id, it.value.into())));
        }
        Ok(facts.into_iter().map(|it| calls.leased(it)).collect())
    }
}
