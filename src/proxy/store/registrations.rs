//! Keeps registrations in the home, so that they outlive a restart.

use std::{
    fs::{File, TryLockError},
    path::PathBuf,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use rusqlite::Connection;

use super::{private_file, too_new};
use crate::{
    home::Home,
    model::Address,
    proxy::{
        Error,
        engine::{Contact, Registration},
    },
};

const FILE: &str = "registrations.db";
const VERSION: i64 = 1;
/// If the clock has stepped back, a registration still lasts no longer than this.
const LONGEST: Duration = Duration::from_secs(3600);

/// A row holds one user's contacts as JSON, each with its expiry in Unix milliseconds.
pub(in crate::proxy) struct Registrations {
    path: PathBuf,
    database: Connection,
    _lock: File,
}

impl Registrations {
    /// `None` if another proxy keeps its registrations in this home.
    pub fn open(home: &Home) -> Result<Option<Self>, Error> {
        let path = home.dir().join(FILE);
        let lock = private_file(&path.with_extension("lock"))?;
        match lock.try_lock() {
            Ok(()) => drop(private_file(&path)?),
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(error) => return Err(Error::file(&path, error)),
        }
        let unusable = |cause| {
            Error::file(
                &path,
                format!("{cause}; delete the file, and the phones will register again"),
            )
        };
        let database = Connection::open(&path).map_err(unusable)?;
        let version: i64 = database
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(unusable)?;
        if version > VERSION {
            return Err(too_new(&path, version));
        }
        // A power cut may lose the last moments, which the phones' next REGISTER makes good.
        let schema = format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             CREATE TABLE IF NOT EXISTS registration (user TEXT PRIMARY KEY, contacts TEXT NOT NULL);
             PRAGMA user_version = {VERSION};"
        );
        database.execute_batch(&schema).map_err(unusable)?;
        Ok(Some(Self {
            path,
            database,
            _lock: lock,
        }))
    }

    /// Those that have expired come too, so that the engine has them deleted.
    pub fn load(&self, now: Instant) -> Result<Vec<(Address, Vec<Registration>)>, Error> {
        let wall = Timestamp::now().as_millisecond();
        let restore = |(contact, expiry): (Contact, i64)| {
            let left = Duration::from_millis(expiry.saturating_sub(wall).try_into().unwrap_or(0));
            Registration {
                contact,
                expires: now + left.min(LONGEST),
            }
        };
        let read = |(user, contacts): (String, String)| {
            let contacts: Vec<_> = serde_json::from_str(&contacts).ok()?;
            Some((
                user.parse().ok()?,
                contacts.into_iter().map(restore).collect(),
            ))
        };
        let rows = || -> rusqlite::Result<Vec<(String, String)>> {
            let mut query = self
                .database
                .prepare("SELECT user, contacts FROM registration")?;
            query.query_map([], |row| row.try_into())?.collect()
        };
        Ok(rows()
            .map_err(|it| Error::file(&self.path, it))?
            .into_iter()
            .filter_map(read)
            .collect())
    }

    pub fn save(&self, user: &Address, all: &[Registration], now: Instant) -> Result<(), Error> {
        let wall = Timestamp::now().as_millisecond();
        let expiry = |it: &Registration| wall + it.expires.duration_since(now).as_millis() as i64;
        let contacts: Vec<_> = all.iter().map(|it| (&it.contact, expiry(it))).collect();
        let json = serde_json::to_string(&contacts).map_err(|it| Error::file(&self.path, it))?;
        let written = if all.is_empty() {
            self.database
                .execute("DELETE FROM registration WHERE user = ?1", [user.as_str()])
        } else {
            self.database.execute(
                "REPLACE INTO registration VALUES (?1, ?2)",
                [user.as_str(), &json],
            )
        };
        written.map(drop).map_err(|it| Error::file(&self.path, it))
    }
}
