//! Versioned JSON records under a kind and a key: the manager's sessions, tickets and the like.

use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Snapshot, Transaction,
    calls::Mirrored,
    changes::Change,
    error::{Error, Result},
    known::Ahead,
    sql::{Bulk, Effect, Row, params},
};

/// A type that is stored as a record.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &'static str;
    /// Stored with each record. One of a higher version is neither read nor overwritten.
    const VERSION: u32 = 1;
    /// Whether pruning drops it once it has expired, as with a ticket. Otherwise it waits to be
    /// found by [`Snapshot::expired`], as a lease does.
    const FLEETING: bool = false;
    /// Whether anyone waits for such a record to appear. If not, mirrors hear only of one that is
    /// changed or deleted.
    #[doc(hidden)]
    const AWAITED: bool = true;
}

/// PostgreSQL indexes no more than about 2,700 bytes.
const MAX_KEY_BYTES: usize = 2_560;

static PUT: Bulk = Bulk {
    each: "INSERT INTO records (kind, name, version, fleeting, expires, value)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (kind, name) DO UPDATE
        SET version = ?3, fleeting = ?4, expires = ?5, value = ?6",
    all: "INSERT INTO records (kind, name, version, fleeting, expires, value)
        SELECT * FROM unnest(?1::text[], ?2::bytea[], ?3::bigint[], ?4::bigint[], ?5::bigint[], ?6::text[])
        ON CONFLICT (kind, name) DO UPDATE SET version = excluded.version,
            fleeting = excluded.fleeting, expires = excluded.expires, value = excluded.value",
    effect: Effect::Settles("records", 2),
};
static DELETE: Bulk = Bulk {
    each: "DELETE FROM records WHERE kind = ?1 AND name = ?2",
    all: "DELETE FROM records WHERE ctid = ANY(ARRAY(
        SELECT (SELECT ctid FROM records WHERE kind = gone.kind AND name = gone.name)
        FROM unnest(?1::text[], ?2::bytea[]) AS gone (kind, name)))",
    effect: Effect::Settles("records", 2),
};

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
        if let Some(known) = (self.known).with(R::KIND, key, |it| it.map(read).transpose()) {
            return self.sql.failure().map_or(known, Err);
        }
        let row = self.sql.peek(SQL, params![R::KIND, key.as_bytes()])?.pop();
        let stored = row.as_ref().map(read).transpose();
        self.known.set(R::KIND, key, row);
        stored
    }

    /// Reads records now, together, where that is quicker than one at a time.
    pub(super) fn read_ahead(&self, reads: impl Fn(&mut Ahead<'_>)) -> Result<()> {
        match self.sql.is_remote() {
            true => self.known.read_ahead(&self.sql, reads),
            false => Ok(()),
        }
    }

    /// The version of the record under a key, if there is one.
    fn version_of(&self, kind: &'static str, key: &str) -> Result<Option<i64>> {
        const SQL: &str = "SELECT name, version FROM records WHERE kind = ?1 AND name = ?2";
        let version = |row: Option<&Row>| row.map(|it| it.int(1)).transpose();
        (self.known.with(kind, key, version))
            .unwrap_or_else(|| version(self.sql.peek(SQL, params![kind, key.as_bytes()])?.first()))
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
        let found = self.version_of(R::KIND, key)?;
        found.map_or(Ok(()), |it| check_version::<R>(key, it))?;
        self.store(key, value, expires, found.is_none())
    }

    /// Stores a record unless its key is taken, and says whether it did.
    pub fn insert<R: Record>(
        &mut self,
        key: &str,
        value: &R,
        expires: Option<Timestamp>,
    ) -> Result<bool> {
        let is_free = self.version_of(R::KIND, key)?.is_none();
        if is_free {
            self.store(key, value, expires, true)?;
        }
        Ok(is_free)
    }

    /// Says whether there was one.
    pub fn delete<R: Record>(&mut self, key: &str) -> Result<bool> {
        let is_there = self.version_of(R::KIND, key)?.is_some();
        if is_there {
            self.sql.queue(&DELETE, params![R::KIND, key.as_bytes()])?;
            self.known.set(R::KIND, key, None);
            self.changed::<R>(key, Change::Deleted);
        }
        Ok(is_there)
    }

    /// Spares the look for a record whose key has just been drawn at random.
    pub(crate) fn expect_none<R: Record>(&mut self, key: &str) {
        self.known.set(R::KIND, key, None);
    }

    pub(super) fn prune_records(&mut self, now: Timestamp) -> Result<u64> {
        const SQL: &str = "DELETE FROM records WHERE fleeting = 1 AND expires <= ?1 RETURNING kind";
        let mut kinds: Vec<String> = self.sql.all(SQL, params![now], |row| row.parse(0))?;
        let count = kinds.len() as u64;
        self.known.forget(&self.sql)?;
        kinds.sort_unstable();
        for kind in kinds {
            self.note(Change::Records(kind.into()));
        }
        Ok(count)
    }

    fn store<R: Record>(
        &mut self,
        key: &str,
        value: &R,
        expires: Option<Timestamp>,
        is_new: bool,
    ) -> Result<()> {
        let refuse = |why| Error::Record { kind: R::KIND, why };
        if key.len() > MAX_KEY_BYTES {
            return Err(refuse(format!("its key is over {MAX_KEY_BYTES} bytes")));
        }
        let json = serde_json::to_string(value).map_err(|it| refuse(it.to_string()))?;
        let (version, fleeting) = (i64::from(R::VERSION), i64::from(R::FLEETING));
        let row = params![R::KIND, key.as_bytes(), version, fleeting, expires, &*json];
        self.sql.queue(&PUT, row)?;
        let row = params![key, version, expires, &*json];
        self.known.set(R::KIND, key, Some(row.into()));
        if R::AWAITED || !is_new {
            self.changed::<R>(key, Change::Put);
        }
        Ok(())
    }

    fn changed<R: Record>(&mut self, key: &str, how: fn(Mirrored, String) -> Change) {
        self.note(match Mirrored::of(R::KIND) {
            Some(kind) => how(kind, key.to_owned()),
            None => Change::Records(R::KIND.into()),
        });
    }
}

impl Ahead<'_> {
    pub fn want<R: Record>(&mut self, key: &str) {
        self.row(R::KIND, key, |_| Some(()));
    }

    /// The same for a record that leads to others. It is given once it has been read.
    pub fn get<R: Record>(&mut self, key: &str) -> Option<R> {
        self.row(R::KIND, key, |row| Some(read(row).ok()?.value))
    }
}

fn read<R: Record>(row: &Row) -> Result<Stored<R>> {
    let key = row.text(0)?;
    check_version::<R>(key, row.int(1)?)?;
    let unreadable = |cause| format!("{} cannot be read: {cause}", name::<R>(key));
    Ok(Stored {
        key: key.to_owned(),
        expires: row.optional(2, Row::time)?,
        value: serde_json::from_str(row.text(3)?).map_err(|it| Error::damaged(unreadable(it)))?,
    })
}

fn check_version<R: Record>(key: &str, found: i64) -> Result<()> {
    let known = R::VERSION.into();
    if found > known {
        let what = name::<R>(key);
        return Err(Error::Newer { what, found, known });
    }
    Ok(())
}

fn name<R: Record>(key: &str) -> String {
    format!("the {} record {key:?}", R::KIND)
}
