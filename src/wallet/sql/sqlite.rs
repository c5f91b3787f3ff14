//! A wallet in one SQLite file, with a write-ahead log.

use std::{
    cell::{Cell, OnceCell},
    fmt, fs, io,
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt},
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use rusqlite::{
    ErrorCode, OpenFlags, ToSql,
    config::DbConfig,
    params_from_iter,
    types::{Assign, ValueRef},
};

use super::{
    Backend, Connection, Fault, LOCK_WAIT, Mode, Opening, Param, Row, Stamp, migrate, schema,
    value::Value, wal_index::WalIndex,
};
use crate::wallet::waiting::blocking;

/// A waiting writer looks this often, so that it finds the gaps between a busy manager's commits.
const RETRY: Duration = Duration::from_millis(2);
const RETRIES: u128 = LOCK_WAIT.as_millis() / RETRY.as_millis();
/// A checkpoint stops short of what is being read or written, so it may take a few.
const CHECKPOINTS: usize = 8;
/// A quick glance believes for this long that the file is still under its name. All else looks each time.
const NAME_LASTS: Duration = Duration::from_millis(1);
const CACHED_STATEMENTS: usize = 96;
/// Every commit empties the readers' caches, so theirs are small.
const READ_CACHE: &str = "PRAGMA cache_size = -1000; PRAGMA temp_store = MEMORY";
const WRITE_CACHE: &str = "PRAGMA cache_size = -16000; PRAGMA temp_store = MEMORY";
/// Enough for the indexes of a million delegations. A larger sort spills to a file.
const BULK_CACHE: &str = "PRAGMA cache_size = -160000; PRAGMA temp_store = FILE";

const WORDS: schema::Words = [
    ("{text}", "TEXT"),
    ("{bytes}", "BLOB"),
    ("{number}", "INTEGER"),
    ("{serial}", "INTEGER PRIMARY KEY"),
    ("{keyed}", "WITHOUT ROWID"),
];

pub struct File(pub PathBuf);

impl File {
    /// An empty file, on which each mirror holds a shared lock.
    fn mirrors(&self) -> PathBuf {
        self.0.with_extension("db-mirrors")
    }
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(f)
    }
}

impl Backend for File {
    fn connect(&self, opening: Opening) -> Result<Box<dyn Connection>, Fault> {
        // An absolute path is never read as a `file:` URI.
        let path = std::path::absolute(&self.0)?;
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, opening == Opening::First);
        let mut db = rusqlite::Connection::open_with_flags(&path, flags)?;
        db.busy_handler(Some(|tries: i32| {
            blocking(|| thread::sleep(RETRY));
            u128::from(tries.unsigned_abs()) < RETRIES
        }))?;
        db.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        // Otherwise SQLite plans a cached statement again whenever its parameters change.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        let version = version(&db)?;
        // What is refused is left untouched, its journal mode too.
        migrate::is_current(version, opening)?;
        db.execute_batch(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
             PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 67108864",
        )?;
        db.execute_batch(READ_CACHE)?;
        if version == 0 {
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        }
        use_log(&db)?;
        let open = Open {
            named_at: Cell::new(Instant::now()),
            inode: fs::metadata(&path)?.ino(),
            cache: Cell::new(READ_CACHE),
            index: OnceCell::new(),
            path,
            db,
        };
        migrate::run(&open, opening)?;
        Ok(Box::new(open))
    }

    fn announce_mirror(&self) -> io::Result<Option<fs::File>> {
        let mut options = fs::File::options();
        let file = options
            .append(true)
            .create(true)
            .mode(0o600)
            .open(self.mirrors())?;
        file.lock_shared().map(|()| Some(file))
    }

    fn may_be_mirrored(&self) -> bool {
        match fs::File::open(self.mirrors()) {
            Ok(file) => file.try_lock().is_err(),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    fn room(&self) -> Option<u64> {
        // Some file systems count no blocks at all.
        let disk = (rustix::fs::statvfs(&self.0).ok()).filter(|it| it.f_blocks > 0)?;
        let is_root = rustix::process::geteuid().is_root();
        let blocks = if is_root { disk.f_bfree } else { disk.f_bavail };
        Some(blocks.saturating_mul(disk.f_frsize))
    }

    /// A commit writes each page that it has touched, so short turns would be slow.
    fn turn(&self) -> Duration {
        Duration::from_millis(100)
    }

    fn gap_for_writers(&self) -> Duration {
        RETRY * 8
    }
}

fn version(db: &rusqlite::Connection) -> Result<i64, Fault> {
    Ok(db.query_row("PRAGMA user_version", [], |row| row.get(0))?)
}

/// SQLite does not call the busy handler when it changes the journal mode.
fn use_log(db: &rusqlite::Connection) -> rusqlite::Result<()> {
    let attempt = || db.query_row("PRAGMA journal_mode = WAL", [], |_| Ok(()));
    for _ in 0..RETRIES {
        match attempt() {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                thread::sleep(RETRY);
            }
            other => return other,
        }
    }
    attempt()
}

/// The log starts afresh only if all of it has been copied to the database. Otherwise an import's
/// turns would grow it to gigabytes, and a later write would hold the lock while it cut it back.
fn drain_log(db: &rusqlite::Connection) {
    let is_behind = |row: &rusqlite::Row| Ok(row.get::<_, i64>(1)? != row.get::<_, i64>(2)?);
    for _ in 0..CHECKPOINTS {
        // The commit stands whatever happens here.
        match db.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], is_behind) {
            Ok(true) => thread::sleep(RETRY * 4),
            _ => return,
        }
    }
}

struct Open {
    db: rusqlite::Connection,
    path: PathBuf,
    inode: u64,
    named_at: Cell<Instant>,
    cache: Cell<&'static str>,
    index: OnceCell<Option<WalIndex>>,
}

impl Connection for Open {
    fn begin(&self, mode: Mode) -> Result<(), Fault> {
        // An open file outlives its name, and would go on answering for a wallet that is gone.
        let now = Instant::now();
        if mode == Mode::QuickGlance && now < self.named_at.get() + NAME_LASTS {
            return Ok(());
        }
        if fs::metadata(&self.path)?.ino() != self.inode {
            return Err(Fault::Cause("its file was replaced".into()));
        }
        self.named_at.set(now);
        let cache = match mode {
            Mode::Glance | Mode::QuickGlance | Mode::Read => READ_CACHE,
            Mode::Write => WRITE_CACHE,
            Mode::Bulk => BULK_CACHE,
        };
        if self.cache.replace(cache) != cache {
            self.db.execute_batch(cache)?;
        }
        match mode {
            Mode::Glance | Mode::QuickGlance => Ok(()),
            Mode::Read => self.execute("BEGIN", &[]).map(drop),
            Mode::Write | Mode::Bulk => self.execute("BEGIN IMMEDIATE", &[]).map(drop),
        }
    }

    fn end(&self, how: &'static str) -> Result<(), Fault> {
        self.execute(how, &[])?;
        if self.cache.get() == BULK_CACHE {
            drain_log(&self.db);
        }
        Ok(())
    }

    fn script(&self, sql: &str) -> Result<(), Fault> {
        Ok(self.db.execute_batch(&schema::worded(sql, WORDS))?)
    }

    fn version(&self) -> Result<i64, Fault> {
        version(&self.db)
    }

    fn set_version(&self, version: i64) -> Result<(), Fault> {
        Ok(self.db.pragma_update(None, "user_version", version)?)
    }

    fn execute(&self, sql: &'static str, params: &[Param<'_>]) -> Result<u64, Fault> {
        let mut statement = self.db.prepare_cached(sql)?;
        Ok(statement.execute(params_from_iter(params))? as u64)
    }

    fn query(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>, Fault> {
        let mut statement = self.db.prepare_cached(sql)?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(params), |row| {
            let values = (0..columns).map(|column| row.get_ref(column).map(value));
            values.collect::<Result<_, _>>().map(Row)
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn stamp(&self) -> Option<Stamp> {
        let index = self.index.get_or_init(|| WalIndex::of(&self.db));
        index.as_ref()?.header()
    }

    fn keep_lookups(&self, keep: bool) -> Result<(), Fault> {
        Ok(self.db.execute_batch(match keep {
            true => schema::MAKE_LOOKUPS,
            false => schema::DROP_LOOKUPS,
        })?)
    }
}

fn value(stored: ValueRef<'_>) -> Value {
    match stored {
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Value::Bytes(bytes.to_vec()),
        ValueRef::Real(number) => Value::Bytes(number.to_string().into_bytes()),
        ValueRef::Null => Value::Null,
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, out: Assign<'_>) -> rusqlite::Result<()> {
        let value = match *self {
            Self::Null => ValueRef::Null,
            Self::Int(number) => ValueRef::Integer(number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(out)
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        let mend = match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => "; make room on its disk",
            Some(ErrorCode::SystemIoFailure) => "; check that its disk works and has room",
            Some(ErrorCode::DatabaseBusy) => "; another writer holds it: try again",
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
                "; restore it from a backup"
            }
            Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly) => {
                "; check that you may write to it and to its folder"
            }
            _ => "",
        };
        Self::Cause(format!("{error}{mend}"))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Cause(error.to_string())
    }
}
