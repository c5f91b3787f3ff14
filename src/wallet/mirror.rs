//! The wallet in memory, for a manager's decisions, kept in step by the change log.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    fs::File,
    sync::{Arc, OnceLock},
    time::Instant,
};

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{
    Calls, Record, Snapshot, Stored, Wallet,
    changes::{Change, Position},
    error::{Error, Result},
    follower::{self, Preloading},
    preload::{Backlog, Preload},
    remembered::Remembered,
    sql::Mode,
    waiting::{BRIEF_WAIT, blocking},
};
use crate::{
    context::Facts,
    format::MemoryNames,
    model::{Delegation, EntityId, Fact},
    prove::Graph,
    session::{LeaseName, RoomKey, Session},
};

/// Every use asks the database for the head of the log, so a write that has returned, in any
/// process, holds for it. If the database cannot be asked, the use fails.
pub struct Mirror(Arc<Shared>);

struct Shared {
    wallet: Wallet,
    view: RwLock<View>,
    /// The view has every write that had returned by this time.
    current_at: Mutex<Option<Instant>>,
    remembered: Remembered,
    observer: Box<Observer>,
    _announcement: Option<File>,
}

/// It is called while no one reads the view, and must not use the mirror.
pub(super) type Observer = dyn Fn(Seen<'_>) + Send + Sync;

/// Something that a mirror has found added, changed or gone.
pub(crate) enum Seen<'a> {
    Delegation(&'a Delegation),
    Fact(&'a Fact),
    Records(&'a str),
    Session(&'a Session),
    /// A lease that upholds other rooms than before. A renewal is no news.
    Lease(&'a LeaseName),
    Ending(&'a RoomKey),
    Everything,
}

/// What a [`Mirror`] holds.
#[derive(Default)]
pub struct View {
    /// Nothing while a load is unfinished.
    position: Option<Position>,
    graph: Graph,
    preload: Preload,
    /// As they are stored: a call's lasts until the hard cap.
    facts: Facts,
    leased_facts: OnceLock<Facts>,
    calls: Calls,
    /// The starts of the delegations' periods, as far as they were still to come.
    starts: BTreeSet<Timestamp>,
    names: MemoryNames,
    /// Each revoker with a key that it has revoked.
    revoked_keys: HashSet<(EntityId, EntityId)>,
    generation: u64,
    loaded_at: u64,
    records_changed_at: HashMap<Cow<'static, str>, u64>,
}

impl Mirror {
    pub fn new(wallet: &Wallet) -> Result<Self> {
        Self::observed(wallet, |_| {})
    }

    pub(crate) fn observed(
        wallet: &Wallet,
        observer: impl Fn(Seen<'_>) + Send + Sync + 'static,
    ) -> Result<Self> {
        let mut view = View::default();
        let announcement = wallet.0.backend.announce_mirror();
        let announcement = announcement.map_err(|cause| Error::Database {
            place: wallet.to_string(),
            cause: cause.to_string(),
        })?;
        wallet.read(|it| view.catch_up(it, &observer))?;
        let shared = Arc::new(Shared {
            wallet: wallet.clone(),
            view: RwLock::new(view),
            current_at: Mutex::default(),
            remembered: Remembered::default(),
            observer: Box::new(observer),
            _announcement: announcement,
        });
        follower::start(Arc::downgrade(&shared))?;
        Ok(Self(shared))
    }

    /// Brings the view up to date and lends it. `work` must not use this mirror again, nor write.
    pub fn read<T>(&self, work: impl FnOnce(&View) -> T) -> Result<T> {
        Ok(work(&*self.current(Mode::Glance)?))
    }

    /// The same as a manager does it, without a system call for most reads. Every write holds as
    /// before, but a wallet's file that is deleted or replaced may be missed for a millisecond.
    #[doc(hidden)]
    pub fn read_quickly<T>(&self, work: impl FnOnce(&View) -> T) -> Result<T> {
        Ok(work(&*self.current(Mode::QuickGlance)?))
    }

    /// The same, but only the writes that had returned by `asked` are sure to be in it. Those who
    /// asked at about the same time share one question to the database.
    pub(crate) fn read_as_of<T>(&self, asked: Instant, work: impl FnOnce(&View) -> T) -> Result<T> {
        if Some(asked) < *self.0.current_at.lock()
            && let view = self.lend()
            && view.position.is_some()
        {
            return Ok(work(&view));
        }
        let (began, view) = (Instant::now(), self.current(Mode::QuickGlance)?);
        let mut current_at = self.0.current_at.lock();
        *current_at = current_at.max(Some(began));
        drop(current_at);
        Ok(work(&view))
    }

    /// A record as of a view in which its kind had this generation, or later.
    pub(crate) fn record<R: Record + Send + Sync + 'static>(
        &self,
        key: &str,
        generation: u64,
    ) -> Result<Option<Arc<Stored<R>>>> {
        self.0.remembered.get(&self.0.wallet, key, generation)
    }

    fn lend(&self) -> RwLockReadGuard<'_, View> {
        (self.0.view.try_read_for(BRIEF_WAIT)).unwrap_or_else(|| blocking(|| self.0.view.read()))
    }

    fn current(&self, mode: Mode) -> Result<RwLockReadGuard<'_, View>> {
        let head = Some(self.0.wallet.head(mode)?);
        let mut view = self.lend();
        if view.position != head {
            drop(view);
            let mut stale = (self.0.view.try_write_for(BRIEF_WAIT))
                .unwrap_or_else(|| blocking(|| self.0.view.write()));
            if stale.position != head {
                self.0
                    .wallet
                    .read(|it| stale.catch_up(it, &*self.0.observer))?;
            }
            view = RwLockWriteGuard::downgrade(stale);
        }
        Ok(view)
    }
}

impl Preloading for Shared {
    fn wallet(&self) -> &Wallet {
        &self.wallet
    }

    fn preload(&self) -> Result<Backlog> {
        let mut view = self.view.write();
        let backlog = self.wallet.read(|snapshot| {
            view.catch_up(snapshot, &*self.observer)?;
            let View { preload, graph, .. } = &mut *view;
            preload.step(graph, snapshot)
        });
        RwLockWriteGuard::unlock_fair(view);
        backlog
    }
}

impl View {
    /// The delegations that are not revoked. To learn why one is missing, ask a [`Snapshot`].
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// A call's fact expires with its lease.
    pub fn facts(&self) -> &Facts {
        if self.calls.is_empty() {
            return &self.facts;
        }
        let leased = || self.facts.iter().map(|it| self.calls.leased(it.clone()));
        self.leased_facts.get_or_init(|| leased().collect())
    }

    /// For a reader who knows the leases itself.
    pub(crate) fn stored_facts(&self) -> &Facts {
        &self.facts
    }

    pub(crate) fn calls(&self) -> &Calls {
        &self.calls
    }

    /// The next time at which a delegation's period begins.
    pub(crate) fn next_start(&self, now: Timestamp) -> Option<Timestamp> {
        self.starts.range(now..).find(|it| now < **it).copied()
    }

    /// The pins, and the home's own keys as they were when a pin last changed.
    pub fn names(&self) -> &MemoryNames {
        &self.names
    }

    /// Whether `revoker`, or the key itself, has revoked this key whole.
    pub fn has_revoked_key(&self, revoker: EntityId, key: EntityId) -> bool {
        [revoker, key]
            .iter()
            .any(|by| self.revoked_keys.contains(&(*by, key)))
    }

    pub(crate) fn has_revoked_keys(&self) -> bool {
        !self.revoked_keys.is_empty()
    }

    /// A number that grows whenever anything in the view may have changed.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// A number that grows whenever a record of this kind may have changed. Take it before
    /// reading the records that are to be cached under it.
    pub fn generation_of<R: Record>(&self) -> u64 {
        let changed_at = self.records_changed_at.get(R::KIND);
        changed_at.copied().unwrap_or(self.loaded_at)
    }

    fn catch_up(&mut self, snapshot: &Snapshot, observer: &Observer) -> Result<()> {
        let (head, changes) = match self.position {
            Some(position) => snapshot.changes_since(position)?,
            None => (Position::head(&snapshot.sql)?, None),
        };
        if self.position == Some(head) {
            return Ok(());
        }
        self.position = None;
        self.generation += 1;
        self.leased_facts.take();
        let pins_changed = match changes {
            Some(changes) => self.apply(changes, snapshot, observer)?,
            None => self.load(snapshot).map(|()| true)?,
        };
        if pins_changed {
            observer(Seen::Everything);
            self.names = snapshot.named_keys()?.into_iter().collect();
            self.revoked_keys = snapshot.revoked_keys()?;
        }
        self.position = Some(head);
        Ok(())
    }

    /// Says whether a pin has changed, or a key has been revoked.
    fn apply(
        &mut self,
        changes: Vec<Change>,
        snapshot: &Snapshot,
        observer: &Observer,
    ) -> Result<bool> {
        let (mut pins_changed, mut stored) = (false, HashMap::default());
        for change in changes {
            match change {
                Change::Added(delegation) => {
                    observer(Seen::Delegation(&delegation));
                    self.insert(delegation);
                }
                Change::Removed(id) => {
                    (self.graph.remove(id).iter()).for_each(|it| observer(Seen::Delegation(it)));
                }
                Change::FactSet(fact) => {
                    observer(Seen::Fact(&fact));
                    self.facts.insert(fact);
                }
                Change::FactCleared(fact) => {
                    observer(Seen::Fact(&fact));
                    self.facts.remove(&fact);
                }
                Change::Records(kind) => {
                    observer(Seen::Records(&kind));
                    self.records_changed_at.insert(kind, self.generation);
                }
                Change::Put(kind, key) => drop(stored.insert((kind, key), true)),
                Change::Deleted(kind, key) => drop(stored.insert((kind, key), false)),
                Change::ImportBegun => {}
                Change::Imported(batches) => {
                    observer(Seen::Everything);
                    let published = self.preload.publish(batches, &mut self.graph, snapshot)?;
                    self.revoked_keys.extend(published.revoked_keys);
                    self.starts.extend(published.starts);
                }
                Change::Pins | Change::Everything => pins_changed = true,
            }
        }
        snapshot.read_ahead(|ahead| {
            for ((kind, key), _) in stored.iter().filter(|it| *it.1) {
                ahead.row(kind.kind(), key, |_| Some(()));
            }
        })?;
        for ((kind, key), is_stored) in stored {
            (self.records_changed_at).insert(kind.kind().into(), self.generation);
            let from = is_stored.then_some(snapshot);
            self.calls.refresh(kind, &key, from, observer)?;
        }
        Ok(pins_changed)
    }

    fn insert(&mut self, delegation: Delegation) {
        let start = delegation.validity.valid;
        self.starts
            .extend(start.filter(|it| Timestamp::now() < *it));
        self.graph.insert(delegation);
    }

    fn load(&mut self, snapshot: &Snapshot) -> Result<()> {
        *self = Self {
            generation: self.generation,
            loaded_at: self.generation,
            facts: snapshot.stored_facts()?.into_iter().collect(),
            calls: Calls::read(snapshot)?,
            ..Self::default()
        };
        snapshot.each_delegation(|delegation, revocation| {
            if revocation.is_none() {
                self.insert(delegation);
            }
            Ok(())
        })
    }
}
