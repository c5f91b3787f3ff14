//! The thin layer under which SQLite and PostgreSQL differ. Statements are written once, with
//! `?1` placeholders, and prepared once for each connection.

mod migrate;
mod postgres;
mod queue;
mod schema;
mod sqlite;
mod value;
mod wal_index;

use std::{
    cell::{Cell, RefCell},
    fmt, fs, io,
    sync::Arc,
    time::Duration,
};

pub(super) use self::{
    migrate::Opening,
    postgres::Server,
    queue::{Batch, Bulk, Effect},
    sqlite::File,
    value::{Param, Row, params},
};
use self::{queue::Queue, value::Value};
use super::{
    changes::Position,
    error::{Error, Result},
};

/// How long a write waits for the writers before it.
pub(super) const LOCK_WAIT: Duration = Duration::from_secs(120);

/// How many values a statement from [`any_of`] looks for.
const ANY_OF: usize = 256;

/// Completes a query that ends in a column, for [`Sql::all_of`].
pub(super) fn any_of(query: &str) -> String {
    let places: Vec<_> = (1..=ANY_OF).map(|place| format!("?{place}")).collect();
    format!("{query} IN ({})", places.join(", "))
}

/// Where a wallet is kept. Its `Display` holds no password.
pub(super) trait Backend: fmt::Display + Send + Sync {
    /// Connects to a wallet of our version.
    fn connect(&self, opening: Opening) -> Result<Box<dyn Connection>, Fault>;

    /// Shows every process that the wallet has a mirror, for as long as the result is kept.
    fn announce_mirror(&self) -> io::Result<Option<fs::File>> {
        Ok(None)
    }

    /// Whether each statement costs a round trip.
    fn is_remote(&self) -> bool {
        false
    }

    /// False only if no process has a mirror, so that a long write holds up no manager.
    fn may_be_mirrored(&self) -> bool {
        true
    }

    /// The bytes that are free for this process on the wallet's disk, where that can be seen.
    fn room(&self) -> Option<u64> {
        None
    }

    /// An import's turn takes no more batches after this long.
    fn turn(&self) -> Duration {
        Duration::from_millis(20)
    }

    /// How long a writer must leave the lock alone for a waiting one to get it.
    fn gap_for_writers(&self) -> Duration {
        Duration::ZERO
    }
}

pub(super) trait Connection: Send {
    fn begin(&self, mode: Mode) -> Result<(), Fault>;

    /// Ends the transaction with `COMMIT` or `ROLLBACK`.
    fn end(&self, how: &'static str) -> Result<(), Fault> {
        self.execute(how, &[]).map(drop)
    }

    /// Runs a part of the schema.
    fn script(&self, sql: &str) -> Result<(), Fault>;

    /// The schema's version, which is 0 in an empty database.
    fn version(&self) -> Result<i64, Fault>;

    fn set_version(&self, version: i64) -> Result<(), Fault>;

    fn execute(&self, sql: &'static str, params: &[Param<'_>]) -> Result<u64, Fault>;

    fn query(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>, Fault>;

    /// Runs one statement for each row of parameters, and sums the rows changed.
    fn execute_each(&self, sql: &'static str, rows: &[Vec<Param<'_>>]) -> Result<u64, Fault> {
        rows.iter().map(|params| self.execute(sql, params)).sum()
    }

    /// Runs these in order, and gives the rows that each has found.
    fn run_batches(&self, batches: &[Batch]) -> Result<Vec<Vec<Row>>, Fault> {
        let run = |(bulk, rows): &Batch| {
            let mut found = Vec::new();
            for row in rows {
                let params = Vec::from_iter(row.0.iter().map(Value::as_param));
                found.extend(self.query(bulk.each, &params)?);
            }
            Ok(found)
        };
        batches.iter().map(run).collect()
    }

    /// A value that every commit changes before it returns, where that is cheaper than a query.
    fn stamp(&self) -> Option<Stamp> {
        None
    }

    /// Drops or makes the delegations' lookup indexes, where that holds up no reader.
    fn keep_lookups(&self, _keep: bool) -> Result<(), Fault> {
        Ok(())
    }
}

type Stamp = wal_index::Header;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// One statement, outside any transaction.
    Glance,
    /// The same, for one who asks very often: the place of the database is looked at each millisecond.
    QuickGlance,
    /// A consistent snapshot.
    Read,
    /// The one write lock, and all that was committed before it was granted.
    Write,
    /// A write that touches much of the wallet.
    Bulk,
}

/// A backend's failure, before the wallet's place is added.
pub(super) enum Fault {
    Cause(String),
    Newer(i64),
    /// This manager runs on an earlier version of the schema.
    InUse(String),
}

/// A connection that remembers its first failure. After one, either database may have undone the
/// transaction, so nothing more is sent, even if the caller has ignored the error.
///
/// What has been queued is sent before any other statement, but for one that only peeks.
pub(super) struct Sql {
    connection: Box<dyn Connection>,
    backend: Arc<dyn Backend>,
    failure: RefCell<Option<Error>>,
    /// The head of the change log, and the stamp from just before it was read.
    head: Cell<Option<(Stamp, Position)>>,
    queue: RefCell<Queue>,
    step: Cell<Option<Step>>,
}

/// A part of a transaction that can be undone alone.
#[derive(Clone, Copy)]
enum Step {
    /// It has sent nothing, and its rows come after this many in the queue.
    Queued(usize),
    /// It has a savepoint, and all of the queue is its own.
    Saved,
}

impl Sql {
    pub fn connect(backend: &Arc<dyn Backend>, opening: Opening) -> Result<Self> {
        Ok(Self {
            connection: backend.connect(opening).map_err(|it| it.at(&**backend))?,
            backend: Arc::clone(backend),
            failure: RefCell::new(None),
            head: Cell::new(None),
            queue: RefCell::default(),
            step: Cell::new(None),
        })
    }

    pub fn begin(&self, mode: Mode) -> Result<()> {
        self.attempt(|it| it.begin(mode))
    }

    pub fn commit(&self) -> Result<()> {
        self.attempt(|it| it.end("COMMIT"))
    }

    pub fn roll_back(&self) -> Result<()> {
        self.queue.take();
        self.attempt(|it| it.end("ROLLBACK"))
    }

    /// The head of the change log, outside any transaction. It is queried only after a commit.
    pub fn glance(&self, mode: Mode) -> Result<Position> {
        self.begin(mode)?;
        let stamp = self.connection.stamp();
        if let Some((_, head)) = self.head.get().filter(|it| Some(it.0) == stamp) {
            return Ok(head);
        }
        let head = Position::head(self)?;
        self.head.set(stamp.map(|it| (it, head)));
        Ok(head)
    }

    pub fn run(&self, sql: &'static str) -> Result<()> {
        self.execute(sql, &[]).map(drop)
    }

    pub fn execute(&self, sql: &'static str, params: &[Param<'_>]) -> Result<u64> {
        self.attempt(|it| it.execute(sql, params))
    }

    pub fn execute_each(&self, sql: &'static str, rows: &[Vec<Param<'_>>]) -> Result<u64> {
        self.attempt(|it| it.execute_each(sql, rows))
    }

    /// Its failure may show only later, and then ends the whole transaction.
    pub fn queue(&self, bulk: &'static Bulk, params: &[Param<'_>]) -> Result<()> {
        self.failure().map_or(Ok(()), Err)?;
        self.queue.borrow_mut().push(bulk, params);
        let is_full = self.queue.borrow().is_full();
        if is_full { self.flush() } else { Ok(()) }
    }

    pub fn flush(&self) -> Result<()> {
        self.query_each([]).map(|[]| ())
    }

    /// Sends the queue and then these, all in one round trip, and gives the rows that each has found.
    pub fn query_each<const N: usize>(&self, asked: [Batch; N]) -> Result<[Vec<Row>; N]> {
        if let Some(Step::Queued(earlier)) = self.step.get() {
            let earlier = self.queue.borrow_mut().take(earlier);
            self.step.set(Some(Step::Queued(0)));
            self.directly(|it| it.run_batches(&earlier))?;
            self.directly(|it| it.execute("SAVEPOINT step", &[]))?;
            self.step.set(Some(Step::Saved));
        }
        let queued = self.queue.borrow().len();
        if queued + N == 0 {
            return Ok(std::array::from_fn(|_| Vec::new()));
        }
        let mut batches = self.queue.borrow_mut().take(queued);
        batches.extend(asked);
        let found = self.directly(|it| it.run_batches(&batches))?;
        let mut found = found.into_iter().skip(batches.len() - N);
        Ok(std::array::from_fn(|_| found.next().unwrap_or_default()))
    }

    /// A query whose answer no queued row can change.
    pub fn peek(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        self.directly(|it| it.query(sql, params))
    }

    pub fn peek_each(&self, bulk: &'static Bulk, rows: Vec<Row>) -> Result<Vec<Row>> {
        let found = self.directly(|it| it.run_batches(&[(bulk, rows)]))?;
        Ok(found.into_iter().flatten().collect())
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    pub fn keep_lookups(&self, keep: bool) -> Result<()> {
        self.attempt(|it| it.keep_lookups(keep))
    }

    pub fn all<T>(
        &self,
        sql: &'static str,
        params: &[Param<'_>],
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let rows = self.attempt(|it| it.query(sql, params))?;
        rows.iter().map(read).collect()
    }

    /// Runs a query from [`any_of`] for all these values.
    pub fn all_of<T>(
        &self,
        sql: &'static str,
        values: &[[u8; 32]],
        mut read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        for some in values.chunks(ANY_OF) {
            let params: Vec<_> = some.iter().cycle().take(ANY_OF).map(Param::from).collect();
            found.extend(self.all(sql, &params, &mut read)?);
        }
        Ok(found)
    }

    pub fn first<T>(
        &self,
        sql: &'static str,
        params: &[Param<'_>],
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        let rows = self.attempt(|it| it.query(sql, params))?;
        rows.first().map(read).transpose()
    }

    pub fn page(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        self.attempt(|it| it.query(sql, params))
    }

    /// Visits a table of any size a page at a time. `sql` selects `seq` first, for `seq > ?1` in
    /// order and with a limit; `params` are its other parameters.
    pub fn scan<E: From<Error>>(
        &self,
        sql: &'static str,
        params: &[Param<'_>],
        visit: impl FnMut(&Row) -> Result<(), E>,
    ) -> Result<(), E> {
        self.scan_after(i64::MIN, sql, params, visit)
    }

    /// The same, for the rows after one `seq`.
    pub fn scan_after<E: From<Error>>(
        &self,
        seq: i64,
        sql: &'static str,
        params: &[Param<'_>],
        mut visit: impl FnMut(&Row) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut params = [params![seq], params].concat();
        loop {
            let page = self.attempt(|it| it.query(sql, &params))?;
            let Some(last) = page.last() else {
                return Ok(());
            };
            params[0] = last.int(0)?.into();
            page.iter().try_for_each(&mut visit)?;
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.borrow().clone()
    }

    /// Fails the transaction, for a caller that has no way to return an error.
    pub fn fail(&self, error: Error) {
        self.failure.borrow_mut().get_or_insert(error);
    }

    pub fn begin_step(&self) {
        self.step.set(Some(Step::Queued(self.queue.borrow().len())));
    }

    /// If this fails, the step can still be undone.
    pub fn keep_step(&self) -> Result<()> {
        match self.step.get() {
            Some(Step::Saved) => self.run("RELEASE SAVEPOINT step")?,
            _ => self.failure().map_or(Ok(()), Err)?,
        }
        self.step.set(None);
        Ok(())
    }

    /// Goes back to the step's start. If that works, so does the transaction around it.
    pub fn undo_step(&self) -> Result<()> {
        if let Some(Step::Queued(earlier)) = self.step.take() {
            self.queue.borrow_mut().truncate(earlier);
            return self.failure().map_or(Ok(()), Err);
        }
        self.queue.take();
        let failure = self.failure.take();
        let undone = self.run("ROLLBACK TO SAVEPOINT step");
        if undone.is_err() && failure.is_some() {
            self.failure.replace(failure);
        }
        self.run("RELEASE SAVEPOINT step")
    }

    fn attempt<T>(&self, work: impl FnOnce(&dyn Connection) -> Result<T, Fault>) -> Result<T> {
        self.flush()?;
        self.directly(work)
    }

    fn directly<T>(&self, work: impl FnOnce(&dyn Connection) -> Result<T, Fault>) -> Result<T> {
        if let Some(failure) = self.failure() {
            return Err(failure);
        }
        work(&*self.connection).map_err(|fault| {
            let error = fault.at(&*self.backend);
            self.fail(error.clone());
            error
        })
    }
}

impl Fault {
    fn at(self, backend: &dyn Backend) -> Error {
        match self {
            Self::Cause(cause) => Error::Database {
                place: backend.to_string(),
                cause,
            },
            Self::InUse(manager) => Error::OlderManager {
                place: backend.to_string(),
                manager,
            },
            Self::Newer(found) => Error::Newer {
                what: format!("the wallet at {backend}"),
                found,
                known: schema::VERSION,
            },
        }
    }
}
