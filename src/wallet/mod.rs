//! The wallet: names, delegations, revocations, facts, records and the audit log, in SQLite or
//! PostgreSQL. Any number of processes may share one.

pub mod audit;
mod calls;
mod changes;
mod committer;
mod copy;
mod delegations;
mod error;
mod facts;
mod follower;
mod health;
mod import;
mod issued;
mod known;
mod mirror;
mod nonces;
mod pins;
mod preload;
mod prune;
mod records;
mod remembered;
mod revocations;
mod settings;
mod slot;
mod source;
mod sql;
mod staging;
mod transaction;
mod waiting;

use std::{path::Path, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tempfile::TempDir;

pub(crate) use self::{
    calls::{Calls, Ending},
    committer::{Hints, Lane},
    known::Ahead,
    mirror::Seen,
};
use self::{
    changes::Position,
    error::Result,
    nonces::Spent,
    sql::{Backend, LOCK_WAIT, Mode, Opening, Sql},
    waiting::{BRIEF_WAIT, Gate, Stopwatch, blocking},
};
pub use self::{
    committer::Committer,
    copy::{CopyError, Holdings},
    delegations::{Added, State},
    error::Error,
    import::{Import, Imported},
    mirror::{Mirror, View},
    prune::Pruned,
    records::{Record, Stored},
    transaction::{Snapshot, Transaction},
};
use crate::{format::MemoryNames, home::Home};

const FILE: &str = "wallet.db";
const MAX_IDLE_READERS: usize = 16;
/// In bytes. A permit takes about a quarter of it.
const MIN_ROOM: u64 = 128 << 10;
const STUCK_AFTER: Duration = Duration::from_secs(2);

/// A handle on a wallet. Clones share their connections. Every call blocks, and none minds being
/// made inside a runtime.
#[derive(Clone)]
pub struct Wallet(Arc<Shared>);

struct Shared {
    backend: Arc<dyn Backend>,
    home: Option<Home>,
    /// Holding it queues this process's writers, and keeps one connection's cache warm for them.
    writer: Mutex<(Option<Sql>, Spent)>,
    writing: Stopwatch,
    readers: Mutex<Vec<Sql>>,
    gate: Gate,
    _scratch: Option<TempDir>,
}

impl Wallet {
    /// The home's wallet, made on first use: `wallet.db`, or the database at `[wallet] url`.
    /// One that an older scaca made is upgraded, unless a manager of that scaca is running on it.
    pub fn of(home: &Home) -> Result<Self> {
        let backend: Arc<dyn Backend> = match settings::server(home)? {
            Some(server) => Arc::new(server),
            None => Arc::new(sql::File(home.dir().join(FILE))),
        };
        Self::open(backend, Some(home.clone()), None)
    }

    /// An empty wallet that ends with its last handle. It is a file in shared memory, where the
    /// system has that, so that reads and writes overlap as they do in any other wallet.
    pub fn in_memory() -> Result<Self> {
        let scratch = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new());
        let scratch = scratch.map_err(Error::setup)?;
        let file = sql::File(scratch.path().join(FILE));
        Self::open(Arc::new(file), None, Some(scratch))
    }

    /// Reads one consistent state, which holds every write that has returned. It holds up no writer.
    pub fn read<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&Snapshot) -> Result<T, E>,
    ) -> Result<T, E> {
        let (sql, ()) = self.begin_read(|sql| sql.begin(Mode::Read))?;
        let snapshot = self.snapshot(sql);
        let result = work(&snapshot);
        snapshot.sql.roll_back()?;
        self.rest(snapshot.sql);
        result
    }

    /// Writes all or nothing, after every earlier write of any process. It is durable on return.
    /// `work` must not start another write.
    pub fn write<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write_as(Mode::Write, work)
    }

    /// Runs [`Transaction::prune`] until nothing is left, letting other writers in between passes.
    pub fn prune(&self, now: jiff::Timestamp) -> Result<()> {
        while self.write(|it| it.prune(now))?.more {}
        Ok(())
    }

    /// Pauses between the writes of a long job, so that other processes find the lock free.
    pub(crate) fn let_others_in(&self) {
        std::thread::sleep(self.0.backend.gap_for_writers());
    }

    /// Whether a write has been waiting for the lock or the database for over two seconds.
    pub(crate) fn is_stuck(&self) -> bool {
        self.0.writing.elapsed() > STUCK_AFTER
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.0.backend.is_remote()
    }

    /// Whether its disk is known to have no room for more than a few writes.
    pub(crate) fn is_full(&self) -> bool {
        self.0.backend.room().is_some_and(|it| it < MIN_ROOM)
    }

    fn open(
        backend: Arc<dyn Backend>,
        home: Option<Home>,
        scratch: Option<TempDir>,
    ) -> Result<Self> {
        let first = Sql::connect(&backend, Opening::First)?;
        Ok(Self(Arc::new(Shared {
            backend,
            home,
            writer: Mutex::default(),
            writing: Stopwatch::default(),
            readers: Mutex::new(vec![first]),
            gate: Gate::default(),
            _scratch: scratch,
        })))
    }

    fn write_as<T, E: From<Error>>(
        &self,
        mode: Mode,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let busy = || Error::Abandoned("an earlier write has not ended".into());
        let writer = self.0.writer.try_lock_for(BRIEF_WAIT);
        let writer = writer.or_else(|| blocking(|| self.0.writer.try_lock_for(LOCK_WAIT)));
        let mut writer = writer.ok_or_else(busy)?;
        let running = self.0.writing.start();
        let idle = writer.0.take().or_else(|| self.0.readers.lock().pop());
        let (sql, ()) = self.begin(idle, |sql| sql.begin(mode))?;
        let mut transaction = Transaction::new(self.snapshot(sql), std::mem::take(&mut writer.1));
        // A connection that has failed is dropped, which undoes its transaction.
        let result = work(&mut transaction);
        match result {
            Ok(_) => transaction.commit()?,
            Err(_) => transaction.sql.roll_back()?,
        }
        *writer = (Some(transaction.snapshot.sql), transaction.spent);
        drop(running);
        parking_lot::MutexGuard::unlock_fair(writer);
        result
    }

    /// The head of the change log.
    fn head(&self, mode: Mode) -> Result<Position> {
        let (sql, head) = self.begin_read(|sql| sql.glance(mode))?;
        self.rest(sql);
        Ok(head)
    }

    fn begin_read<T>(&self, step: impl Fn(&Sql) -> Result<T>) -> Result<(Sql, T)> {
        let _place = self.0.gate.enter().ok_or_else(|| Error::Database {
            place: self.to_string(),
            cause: "it is not answering".into(),
        })?;
        let idle = self.0.readers.lock().pop();
        self.begin(idle, step)
    }

    /// Takes the first step on an idle connection, or on a new one if that has been lost.
    fn begin<T>(&self, idle: Option<Sql>, step: impl Fn(&Sql) -> Result<T>) -> Result<(Sql, T)> {
        if let Some(sql) = idle
            && let Ok(value) = step(&sql)
        {
            return Ok((sql, value));
        }
        let sql = Sql::connect(&self.0.backend, Opening::Again)?;
        step(&sql).map(|value| (sql, value))
    }

    fn snapshot(&self, sql: Sql) -> Snapshot {
        let home = self.0.home.as_ref();
        Snapshot {
            sql,
            own: home.map(|home| home.names(MemoryNames::default())),
            known: Default::default(),
            looked_up: Default::default(),
        }
    }

    fn rest(&self, sql: Sql) {
        let mut readers = self.0.readers.lock();
        if readers.len() < MAX_IDLE_READERS {
            readers.push(sql);
        }
    }

    fn home_dir(&self) -> Option<&Path> {
        self.0.home.as_ref().map(Home::dir)
    }
}

/// Where it is kept, without any password.
impl std::fmt::Display for Wallet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.backend.fmt(f)
    }
}

impl std::fmt::Debug for Wallet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Wallet({self})")
    }
}
