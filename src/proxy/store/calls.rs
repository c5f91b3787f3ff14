//! Keeps one proxy's live dialogs, its unacknowledged ends and its receipt.
//!
//! Nothing here waits for the disk: the system has each write when it returns, which is enough for
//! `kill -9`. To lose the file is safe, as the next whole roster ends the rooms that it leaves out.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use rusqlite::{Connection, ErrorCode, OptionalExtension};

use super::{private_file, too_new};
use crate::{
    home::Home,
    proxy::{
        Error,
        engine::{Memory, Remember},
    },
    session::Instance,
};

const FOLDER: &str = "calls";
const VERSION: i64 = 1;
const SCHEMA: &str = "
    PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS room (id TEXT PRIMARY KEY, call TEXT);
    CREATE TABLE IF NOT EXISTS lease (instance TEXT PRIMARY KEY, receipt TEXT NOT NULL);";

/// A room's row holds its call as JSON, or null once it has ended.
pub(in crate::proxy) struct Calls {
    path: PathBuf,
    instance: Instance,
    database: Connection,
}

/// The same at every start, and never that of another running proxy: two cannot share a socket.
pub(in crate::proxy) fn instance_name(listen: SocketAddr) -> Result<Instance, Error> {
    let system = rustix::system::uname();
    let host = system.nodename().to_string_lossy();
    let plain = |it: char| {
        if it.is_ascii_alphanumeric() || it == '.' {
            it
        } else {
            '-'
        }
    };
    let [host, ip] = [&*host, &listen.ip().to_string()]
        .map(|it| it.chars().take(64).map(plain).collect::<String>());
    Ok(format!("{host}_{ip}_{}", listen.port()).parse()?)
}

impl Calls {
    /// The file bears the instance's name, so a copy of the home elsewhere starts with no calls.
    pub fn open(home: &Home, instance: &Instance) -> Result<(Self, Memory), Error> {
        let folder = home.dir().join(FOLDER);
        fs::create_dir_all(&folder).map_err(|it| Error::file(&folder, it))?;
        let path = folder.join(format!("{instance}.db"));
        let attempt = || {
            private_file(&path)?;
            match Self::read(&path, instance) {
                Ok(Ok(opened)) => Ok(Ok(opened)),
                Ok(Err(version)) => Err(too_new(&path, version)),
                Err(cause) => Ok(Err(cause)),
            }
        };
        let is_damage = |it: &rusqlite::Error| {
            matches!(
                it.sqlite_error_code(),
                Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
            )
        };
        let opened = match attempt()? {
            Err(cause) if is_damage(&cause) => {
                tracing::warn!(
                    "{}: {cause}; the sessions of the calls in it end",
                    path.display()
                );
                remove(&path);
                attempt()?
            }
            other => other,
        };
        opened.map_err(|it| Error::file(&path, it))
    }

    /// Stores these in one transaction.
    pub fn write(&self, changes: &[Remember]) -> Result<(), Error> {
        self.run("BEGIN", &[])?;
        changes.iter().try_for_each(|it| self.apply(it))?;
        self.run("COMMIT", &[])
    }

    fn run(&self, sql: &str, values: &[Option<&str>]) -> Result<(), Error> {
        let statement = self.database.prepare_cached(sql);
        let written = statement.and_then(|mut it| it.execute(rusqlite::params_from_iter(values)));
        written.map(drop).map_err(|it| Error::file(&self.path, it))
    }

    fn apply(&self, change: &Remember) -> Result<(), Error> {
        let unwritable = |it: serde_json::Error| Error::file(&self.path, it);
        let run = |sql, values: &[Option<&str>]| self.run(sql, values);
        match change {
            Remember::Receipt(receipt) => {
                let json = serde_json::to_string(receipt).map_err(unwritable)?;
                run(
                    "REPLACE INTO lease VALUES (?1, ?2)",
                    &[Some(self.instance.as_str()), Some(&json)],
                )
            }
            Remember::Room(id, call) => {
                let json = call
                    .as_ref()
                    .map(serde_json::to_string)
                    .transpose()
                    .map_err(unwritable)?;
                // Unlike `REPLACE`, it leaves the index's page as it is.
                run(
                    "INSERT INTO room VALUES (?1, ?2) ON CONFLICT (id) DO UPDATE SET call = ?2",
                    &[Some(id.as_str()), json.as_deref()],
                )
            }
            Remember::Gone(id) => run("DELETE FROM room WHERE id = ?1", &[Some(id.as_str())]),
        }
    }

    /// A file that has missed a change must not be believed at the next start.
    pub fn discard(self) {
        drop(self.database);
        remove(&self.path);
    }

    /// The inner error is the version of a file that is too new.
    fn read(path: &Path, instance: &Instance) -> rusqlite::Result<Result<(Self, Memory), i64>> {
        let database = Connection::open(path)?;
        database.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        let version = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version > VERSION {
            return Ok(Err(version));
        }
        database.execute_batch(SCHEMA)?;
        database.pragma_update(None, "user_version", VERSION)?;
        let receipt: Option<String> = database
            .query_row(
                "SELECT receipt FROM lease WHERE instance = ?1",
                [instance.as_str()],
                |row| row.get(0),
            )
            .optional()?;
        let rows: Vec<(String, Option<String>)> = database
            .prepare("SELECT id, call FROM room")?
            .query_map([], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        // A call that cannot be read counts as ended.
        let rooms = rows.into_iter().filter_map(|(id, call)| {
            Some((
                id.parse().ok()?,
                call.and_then(|it| serde_json::from_str(&it).ok()),
            ))
        });
        let memory = Memory {
            receipt: receipt.and_then(|it| serde_json::from_str(&it).ok()),
            rooms: rooms.collect(),
        };
        let calls = Self {
            path: path.to_owned(),
            instance: instance.clone(),
            database,
        };
        Ok(Ok((calls, memory)))
    }
}

fn remove(path: &Path) {
    for file in [path.to_owned(), path.with_extension("db-wal")] {
        if let Err(error) = fs::remove_file(&file)
            && error.kind() != std::io::ErrorKind::NotFound
        {
            tracing::error!("cannot remove {}: {error}", file.display());
        }
    }
}
