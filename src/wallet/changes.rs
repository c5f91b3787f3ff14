//! The change log: a row for each write, from which a mirror learns what is new.

use jiff::Timestamp;

use super::{
    Snapshot, Transaction,
    calls::Mirrored,
    error::{Error, Result},
    sql::{Bulk, Effect, Row, Sql, params},
    staging::Batches,
};
use crate::model::{Delegation, DelegationId, Fact};

/// A write with more changes than this tells the mirrors to reload.
pub(super) const MAX_CHANGES: usize = 20_000;

static LOG: Bulk = Bulk {
    each: "INSERT INTO changes (tag, time, body) VALUES (?1, ?2, ?3)",
    all: "INSERT INTO changes (tag, time, body)
        SELECT * FROM unnest(?1::bigint[], ?2::bigint[], ?3::bytea[])",
    effect: Effect::Adds,
};

#[derive(serde::Serialize, serde::Deserialize)]
pub(super) enum Change {
    /// A delegation that is not revoked.
    Added(#[serde(with = "compact")] Delegation),
    /// Revoked or pruned.
    Removed(DelegationId),
    FactSet(#[serde(with = "LoggedFact")] Fact),
    FactCleared(#[serde(with = "LoggedFact")] Fact),
    Records(std::borrow::Cow<'static, str>),
    /// A record of a kind that mirrors hold.
    Put(Mirrored, String),
    Deleted(Mirrored, String),
    Pins,
    Everything,
    /// An import has begun to stage its rows.
    ImportBegun,
    /// These batches have become part of the wallet.
    Imported(Batches),
}

/// A place in the log. The random mark tells it from the same place in a restored database's log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Position {
    seq: i64,
    mark: i64,
}

impl Position {
    pub fn head(sql: &Sql) -> Result<Self> {
        const HEAD: &str = "SELECT seq, tag FROM changes ORDER BY seq DESC LIMIT 1";
        Ok(sql.first(HEAD, &[], Self::read)?.unwrap_or_default())
    }

    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            seq: row.int(0)?,
            mark: row.int(1)?,
        })
    }
}

impl Snapshot {
    /// The head of the log, and the changes after `from` unless the log no longer lists them.
    pub(super) fn changes_since(&self, from: Position) -> Result<(Position, Option<Vec<Change>>)> {
        const SQL: &str = "SELECT seq, tag, CASE WHEN seq > ?1 THEN body END FROM changes
            WHERE seq >= ?1 ORDER BY seq";
        let rows = self.sql.page(SQL, params![from.seq])?;
        let (mut head, mut changes) = (from, Vec::new());
        if rows.first().map(Position::read).transpose()? != Some(from) {
            return Ok((Position::head(&self.sql)?, None));
        }
        for row in &rows[1..] {
            let write: Vec<_> = serde_json::from_slice(row.bytes(2)?).map_err(Error::damaged)?;
            changes.extend(write);
            head = Position::read(row)?;
        }
        let listed = !changes.iter().any(|it| matches!(it, Change::Everything));
        Ok((head, listed.then_some(changes)))
    }
}

impl Transaction {
    /// Grows with each change that a mirror will see.
    pub(crate) fn changes_made(&self) -> usize {
        self.changes.len()
    }

    pub(super) fn note(&mut self, change: Change) {
        let repeated = matches!((self.changes.last(), &change),
            (Some(Change::Records(last)), Change::Records(kind)) if last == kind);
        if !repeated && self.changes.len() <= MAX_CHANGES {
            self.changes.push(change);
        }
    }

    pub(super) fn log_changes(&mut self) -> Result<()> {
        let body = match self.changes.len() {
            0 => return Ok(()),
            1..=MAX_CHANGES => serde_json::to_vec(&self.changes),
            _ => serde_json::to_vec(&[Change::Everything]),
        };
        let body = body.map_err(Error::damaged)?;
        let row = params![rand::random::<i64>(), Timestamp::now(), &body[..]];
        self.sql.queue(&LOG, row)
    }

    /// Drops the rows up to the first that is newer than `before`, but never the head.
    pub(super) fn prune_changes(&mut self, before: Timestamp) -> Result<u64> {
        const RECENT: &str = "SELECT seq FROM changes WHERE time > ?1 ORDER BY seq LIMIT 1";
        let keep = match self.sql.first(RECENT, params![before], |row| row.int(0))? {
            // A mirror that has not seen this row stands at the one before it.
            Some(seq) => seq - 1,
            None => Position::head(&self.sql)?.seq,
        };
        self.sql
            .execute("DELETE FROM changes WHERE seq < ?1", params![keep])
    }
}

#[derive(serde::Serialize, serde::Deserialize)]
#[serde(remote = "Fact")]
struct LoggedFact {
    entity: crate::model::EntityId,
    key: crate::model::ContextKey,
    value: crate::model::ContextValue,
    source: String,
    expires: Option<Timestamp>,
}

mod compact {
    use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use crate::model::Delegation;

    pub fn serialize<S: Serializer>(delegation: &Delegation, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&STANDARD_NO_PAD.encode(delegation.to_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Delegation, D::Error> {
        let bytes = STANDARD_NO_PAD.decode(<&str>::deserialize(input)?);
        Delegation::from_stored(&bytes.map_err(Error::custom)?).map_err(Error::custom)
    }
}
