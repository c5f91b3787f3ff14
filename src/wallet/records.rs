//! Versioned JSON records under a kind and a key: the manager's sessions, tickets and the like.

use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Snapshot, Transaction,
    calls::Mirrored,
    changes::Change,
    error::{Error, Result},
    sql::{Row, params},
};

/// A type that is stored as a record.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &'static str;
    /// Stored with each record. One of a higher version is neither read nor overwritten.
    const VERSION: u32 = 1;
    /// Whether pruning drops it once it has expired, as with a ticket. Otherwise it waits to be
    /// found by [`Snapshot::expired`], as a lease does.
    const FLEETING: bool = false;
}

/// PostgreSQL indexes no more than about 2,700 bytes.
const MAX_KEY_BYTES: usize = 2_560;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored<R> {
    pub key: String,
    pub value: R,
    pub expires: Option<Timestamp>,
}

/// A record is there until it is deleted or pruned: the caller judges its expiry.
impl Snapshot {
    pub fn get<R: Record>(&self, key: &str) -> Result<Option<Stored<R>>> {
        const SQL: &str =
            "SELECT name, version, expires, value FROM records WHERE kind = ?1 AND name = ?2";
        self.sql.first(SQL, params![R::KIND, key.as_bytes()], read)
    }

    /// Those whose keys begin with `prefix`, by key. An empty prefix gives the whole kind.
    pub fn list<R: Record>(&self, prefix: &str) -> Result<Vec<Stored<R>>> {
        const SQL: &str = "SELECT name, version, expires, value FROM records
            WHERE kind = ?1 AND name >= ?2 AND name < ?3 ORDER BY name";
        // No UTF-8 text holds this byte.
        let end = [prefix.as_bytes(), &[0xff]].concat();
        (self.sql).all(SQL, params![R::KIND, prefix.as_bytes(), &end[..]], read)
    }

    /// Up to `limit` that expire at `now` or before, the oldest first.
    pub fn expired<R: Record>(&self, now: Timestamp, limit: u32) -> Result<Vec<Stored<R>>> {
        // Joining the kind to nothing keeps the planner on the index of expiries.
        const SQL: &str = "SELECT name, version, expires, value FROM records
            WHERE fleeting = ?1 AND expires <= ?2 AND kind || '' = ?3 ORDER BY expires LIMIT ?4";
        let params = params![i64::from(R::FLEETING), now, R::KIND, i64::from(limit)];
        self.sql.all(SQL, params, read)
    }

    pub fn count<R: Record>(&self) -> Result<u64> {
        const SQL: &str = "SELECT COUNT(*) FROM records WHERE kind = ?1";
        let count = self.sql.first(SQL, params![R::KIND], |row| row.int(0))?;
        Ok(count.unwrap_or(0).unsigned_abs())
    }
}

impl Transaction {
    /// Stores a record in place of any under its key.
    pub fn put<R: Record>(
        &mut self,
        key: &str,
        value: &R,
        expires: Option<Timestamp>,
    ) -> Result<()> {
        const SQL: &str = "INSERT INTO records (kind, name, version, fleeting, expires, value)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (kind, name) DO UPDATE
            SET version = ?3, fleeting = ?4, expires = ?5, value = ?6 WHERE records.version <= ?3";
        if !self.store(SQL, key, value, expires)? {
            // Only a newer record stands in the way, and reading it says so.
            self.get::<R>(key)?;
        }
        Ok(())
    }

    /// Stores a record unless its key is taken, and says whether it did.
    pub fn insert<R: Record>(
        &mut self,
        key: &str,
        value: &R,
        expires: Option<Timestamp>,
    ) -> Result<bool> {
        const SQL: &str = "INSERT INTO records (kind, name, version, fleeting, expires, value)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO NOTHING";
        self.store(SQL, key, value, expires)
    }

    /// Says whether there was one.
    pub fn delete<R: Record>(&mut self, key: &str) -> Result<bool> {
        const SQL: &str = "DELETE FROM records WHERE kind = ?1 AND name = ?2";
        let rows = self.sql.execute(SQL, params![R::KIND, key.as_bytes()])?;
        Ok(self.changed::<R>(rows, key, Change::Deleted))
    }

    pub(super) fn prune_records(&mut self, now: Timestamp) -> Result<u64> {
        const SQL: &str = "DELETE FROM records WHERE fleeting = 1 AND expires <= ?1 RETURNING kind";
        let mut kinds: Vec<String> = self.sql.all(SQL, params![now], |row| row.parse(0))?;
        let count = kinds.len() as u64;
        kinds.sort_unstable();
        for kind in kinds {
            self.note(Change::Records(kind.into()));
        }
        Ok(count)
    }

    fn store<R: Record>(
        &mut self,
        sql: &'static str,
        key: &str,
        value: &R,
        expires: Option<Timestamp>,
    ) -> Result<bool> {
        let refuse = |why| Error::Record { kind: R::KIND, why };
        if key.len() > MAX_KEY_BYTES {
            return Err(refuse(format!("its key is over {MAX_KEY_BYTES} bytes")));
        }
        let json = serde_json::to_string(value).map_err(|it| refuse(it.to_string()))?;
        let (version, fleeting) = (i64::from(R::VERSION), i64::from(R::FLEETING));
        let row = params![R::KIND, key.as_bytes(), version, fleeting, expires, &*json];
        let rows = self.sql.execute(sql, row)?;
        Ok(self.changed::<R>(rows, key, Change::Put))
    }

    fn changed<R: Record>(
        &mut self,
        rows: u64,
        key: &str,
        how: fn(Mirrored, String) -> Change,
    ) -> bool {
        if rows > 0 {
            self.note(match Mirrored::of(R::KIND) {
                Some(kind) => how(kind, key.to_owned()),
                None => Change::Records(R::KIND.into()),
            });
        }
        rows > 0
    }
}

fn read<R: Record>(row: &Row) -> Result<Stored<R>> {
    let (key, found, known) = (row.text(0)?, row.int(1)?, R::VERSION.into());
    let what = || format!("the {} record {key:?}", R::KIND);
    if found > known {
        let what = what();
        return Err(Error::Newer { what, found, known });
    }
    Ok(Stored {
        key: key.to_owned(),
        expires: row.optional(2, Row::time)?,
        value: serde_json::from_slice(row.bytes(3)?)
            .map_err(|cause| Error::damaged(format!("{} cannot be read: {cause}", what())))?,
    })
}
