//! The audit log: numbered records, each hashed together with the hash of the one before it.

mod archiver;
mod chain;
mod file;
mod log;
mod settings;

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use self::chain::{Chain, Sealed, link};
#[doc(hidden)]
pub use self::{
    archiver::Moved,
    log::{Fault, Log, Places, Verified},
    settings::Settings,
};
use super::{
    Snapshot, Transaction,
    changes::Change,
    error::{Error, Result},
    sql::{Bulk, Effect, Row, params},
};
use crate::model::{self, CallId, DelegationId, serde_as_text};

/// More than a permit's record takes, and less than PostgreSQL would compress.
const REHEARSAL_BYTES: usize = 1_500;
/// `kind`, `who` and `what` are cut to this length.
const MAX_TEXT_BYTES: usize = 4_096;

static APPEND: Bulk = Bulk {
    each: "INSERT INTO audit (seq, time, kind, who, what, call_id, proof, detail, hash)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
    all: "INSERT INTO audit (seq, time, kind, who, what, call_id, proof, detail, hash)
        SELECT * FROM unnest(?1::bigint[], ?2::bigint[], ?3::text[], ?4::text[], ?5::text[],
            ?6::text[], ?7::bytea[], ?8::text[], ?9::bytea[])",
    effect: Effect::Adds,
};
static MOVE_HEAD: Bulk = Bulk {
    each: "UPDATE audit_head SET seq = ?1, last_hash = ?2",
    all: "UPDATE audit_head SET seq = (?1::bigint[])[1], last_hash = (?2::bytea[])[1]",
    effect: Effect::Settles("audit_head", 0),
};

/// Something that happened.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// Kept to the microsecond.
    pub time: Timestamp,
    /// `add`, `revoke`, `permit` and the like.
    pub kind: String,
    pub who: String,
    pub what: String,
    pub call: Option<CallId>,
    /// The delegations of the proof, or those that were added or revoked.
    pub proof: Vec<DelegationId>,
    pub detail: Value,
}

impl Event {
    pub fn new(time: Timestamp, kind: &str, who: impl ToString, what: impl ToString) -> Self {
        Self {
            time,
            kind: kind.to_owned(),
            who: who.to_string(),
            what: what.to_string(),
            call: None,
            proof: Vec::new(),
            detail: Value::Null,
        }
    }
}

/// An event as the log holds it. The first is number 1.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Entry {
    pub number: u64,
    #[serde(flatten)]
    pub event: Event,
}

/// Which records to read. Every part that is set must match.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Query {
    pub call: Option<CallId>,
    pub who: Option<String>,
    pub kind: Option<String>,
    pub since: Option<Timestamp>,
    /// Up to but not including.
    pub until: Option<Timestamp>,
    /// Only those with a higher number.
    pub after: Option<u64>,
    /// Only those whose `detail` names this `session`.
    pub session: Option<String>,
}

impl Query {
    fn matches(&self, Entry { number, event }: &Entry) -> bool {
        (self.call.is_none() || self.call == event.call)
            && self.who.as_ref().is_none_or(|it| *it == event.who)
            && self.kind.as_ref().is_none_or(|it| *it == event.kind)
            && self.overlaps(event.time, event.time)
            && self.after.is_none_or(|it| it < *number)
            && (self.session.as_ref()).is_none_or(|it| event.detail["session"] == **it)
    }

    /// To the microsecond, as times are kept.
    fn overlaps(&self, earliest: Timestamp, latest: Timestamp) -> bool {
        (self.since).is_none_or(|it| it.as_microsecond() <= latest.as_microsecond())
            && (self.until).is_none_or(|it| earliest.as_microsecond() < it.as_microsecond())
    }
}

/// The longest part of a text that JSON and SQL's `LIKE` both leave as it is.
fn plain_part(text: Option<&str>) -> &str {
    let parts = (text.unwrap_or_default()).split(|c: char| !c.is_ascii_alphanumeric());
    parts.max_by_key(|it| it.len()).unwrap_or_default()
}

/// The last record's number and hash, written `NUMBER:HASH`. Whoever can write to the database can
/// hash a whole new log, and only a head kept elsewhere shows that.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Head {
    pub number: u64,
    pub hash: [u8; 32],
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.number, hex::encode(self.hash))
    }
}

impl FromStr for Head {
    type Err = model::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let head = text.split_once(':').and_then(|(number, hash)| {
            Some(Self {
                number: number.parse().ok()?,
                hash: hex::FromHex::from_hex(hash).ok()?,
            })
        });
        let why = "expected a number, a colon and 64 hexadecimal digits";
        head.ok_or_else(|| model::Error::invalid("an audit log's head", text, why))
    }
}

serde_as_text!(Head);

/// The first place at which the log is not as it was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(tag = "fault", content = "record", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Break {
    #[error("audit record {0} was edited, or moved from another place")]
    Edited(u64),
    #[error("audit record {0} was removed")]
    Removed(u64),
    #[error("the audit log was rewritten at or before record {0}")]
    Rewritten(u64),
    #[error("audit record {0} is in an archive that is missing")]
    Missing(u64),
    #[error("the archive was cut short before audit record {0}")]
    Cut(u64),
    #[error("another record stands in the place of audit record {0}: they were reordered")]
    Reordered(u64),
}

impl Snapshot {
    /// Streams the records that match, oldest first. Those that were archived are not among them.
    pub fn each_audit_entry<E: From<Error>>(
        &self,
        query: &Query,
        mut visit: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        const ANY: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit
            WHERE seq > ?1 AND time >= ?2 AND time < ?3 AND who = COALESCE(?4, who)
            AND kind = COALESCE(?5, kind) AND detail LIKE ?6 ORDER BY seq LIMIT 2000";
        const CALL: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit
            WHERE seq > ?1 AND time >= ?2 AND time < ?3 AND who = COALESCE(?4, who)
            AND kind = COALESCE(?5, kind) AND detail LIKE ?6 AND call_id = ?7
            ORDER BY seq LIMIT 2000";
        let since = query.since.unwrap_or(Timestamp::MIN);
        let until = query.until.unwrap_or(Timestamp::MAX);
        let (who, kind) = (query.who.as_deref(), query.kind.as_deref());
        let call = query.call.as_ref().map(CallId::as_str);
        let like = format!("%{}%", plain_part(query.session.as_deref()));
        let params = params![since, until, who, kind, &*like, call];
        let (sql, params) = call.map_or((ANY, &params[..5]), |_| (CALL, params));
        let after = (query.after).map_or(i64::MIN, |it| it.try_into().unwrap_or(i64::MAX));
        self.sql.scan_after(after, sql, params, |row| {
            let entry = Some(entry(row)?).filter(|it| query.matches(it));
            entry.map_or(Ok(()), &mut visit)
        })
    }

    /// The record with this number.
    pub fn audit_entry(&self, number: u64) -> Result<Option<Entry>> {
        const SQL: &str =
            "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit WHERE seq = ?1";
        self.sql.first(SQL, params![number.cast_signed()], entry)
    }

    /// The calls that have a record after this number.
    pub(crate) fn calls_audited_after(&self, number: u64) -> Result<Vec<CallId>> {
        // Leaving out the nulls here would let the planner scan the whole index of calls.
        const SQL: &str = "SELECT DISTINCT call_id FROM audit WHERE seq > ?1";
        let call = |row: &Row| row.optional(0, Row::parse);
        let calls = self.sql.all(SQL, params![number.cast_signed()], call)?;
        Ok(calls.into_iter().flatten().collect())
    }

    pub fn audit_head(&self) -> Result<Head> {
        head_in(&self.sql.page(HEAD, &[])?)
    }

    /// Hashes the whole log again and gives its head. The log must pass through `kept`. It reads no
    /// file, so a log that was archived in part gives [`Break::Missing`]: `scaca audit verify` checks that.
    pub fn verify_audit(&self, kept: Option<Head>) -> Result<Result<Head, Break>> {
        if self.archived()?.number > 0 {
            return Ok(Err(Break::Missing(1)));
        }
        self.verify_rest(Chain::new(Head::default(), kept))
    }

    /// Follows a chain through the wallet's records to the head.
    fn verify_rest(&self, mut chain: Chain) -> Result<Result<Head, Break>> {
        let stored = self.audit_head()?;
        chain.expect(stored);
        let mut followed = Ok(());
        self.each_sealed(chain.head(), |record| {
            followed = chain.follow(record.as_ref());
            Ok(followed.is_ok())
        })?;
        Ok(followed.and_then(|()| match chain.end()? {
            head if head.number > stored.number => Err(Break::Rewritten(stored.number + 1)),
            head => Ok(head),
        }))
    }

    /// Visits the rows after a head for as long as `visit` says so. One that is no record is `None`.
    fn each_sealed(
        &self,
        after: Head,
        mut visit: impl FnMut(Option<Sealed>) -> Result<bool>,
    ) -> Result<()> {
        const SQL: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail, hash
            FROM audit WHERE seq > ?1 ORDER BY seq LIMIT 2000";
        let after = Some(after.number.cast_signed()).filter(|it| *it > 0);
        let step = |row: &Row| match visit(Sealed::read(row).ok())? {
            true => Ok(()),
            false => Err(None),
        };
        let scanned = (self.sql).scan_after(after.unwrap_or(i64::MIN), SQL, &[], step);
        scanned.or_else(|error: Option<Error>| error.map_or(Ok(()), Err))
    }
}

impl Transaction {
    /// Appends a record, which stands or falls with the rest of this write, and gives its number.
    pub fn audit(&mut self, event: &Event) -> Result<u64> {
        self.audit_with(event, &event.detail.to_string())
    }

    /// The same, with this JSON in place of the event's detail.
    pub(crate) fn audit_with(&mut self, event: &Event, detail: &str) -> Result<u64> {
        let stored = || head_in(&self.sql.peek(HEAD, &[])?);
        let previous = self.audit_head.map_or_else(stored, Ok)?;
        let [kind, who, what] = [&event.kind, &event.who, &event.what].map(|it| storable(it));
        let proof: Vec<u8> = event.proof.iter().flat_map(|id| id.0).collect();
        let call = event.call.as_ref().map(CallId::as_str);
        let texts = [&*kind, &*who, &*what, detail];
        let head = link(previous, event.time.as_microsecond(), texts, call, &proof);
        let (seq, time) = (head.number.cast_signed(), event.time);
        let row = params![
            seq,
            time,
            &*kind,
            &*who,
            &*what,
            call,
            &proof[..],
            detail,
            &head.hash
        ];
        self.sql.queue(&APPEND, row)?;
        self.audit_head = Some(head);
        Ok(head.number)
    }

    /// Writes what a permit does and takes it back, to learn whether one could be recorded.
    pub(crate) fn rehearse_permit(&mut self, now: Timestamp) -> Result<()> {
        const NONCE: &str = "INSERT INTO nonces (digest, expires) VALUES (?1, ?2)";
        let mut event = Event::new(now, "", "", " ".repeat(REHEARSAL_BYTES));
        event.call = "rehearsal".parse().ok();
        let head = self.audit_head;
        self.sql.run("SAVEPOINT rehearsal")?;
        self.sql.execute(NONCE, params![&[0_u8; 16], now])?;
        self.audit(&event)?;
        self.save_audit_head()?;
        self.audit_head = head;
        self.sql.run("ROLLBACK TO SAVEPOINT rehearsal")?;
        // A commit with nothing to write would not reach the disk.
        self.note(Change::Records("rehearsal".into()));
        self.sql.run("RELEASE SAVEPOINT rehearsal")
    }

    pub(super) fn save_audit_head(&mut self) -> Result<()> {
        if let Some(Head { number, hash }) = self.audit_head {
            (self.sql).queue(&MOVE_HEAD, params![number.cast_signed(), &hash])?;
        }
        Ok(())
    }
}

const HEAD: &str = "SELECT seq, last_hash FROM audit_head";

fn head_in(rows: &[Row]) -> Result<Head> {
    let row = (rows.first()).ok_or_else(|| Error::damaged("the audit log has lost its head"))?;
    Ok(Head {
        number: row.int(0)?.unsigned_abs(),
        hash: row.optional(1, Row::array)?.unwrap_or_default(),
    })
}

/// PostgreSQL cannot store a NUL in text.
fn storable(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].replace('\0', "\u{fffd}")
}

fn entry(row: &Row) -> Result<Entry> {
    let (proof, _) = row.bytes(6)?.as_chunks();
    Ok(Entry {
        number: row.int(0)?.unsigned_abs(),
        event: Event {
            time: row.time(1)?,
            kind: row.parse(2)?,
            who: row.parse(3)?,
            what: row.parse(4)?,
            call: row.optional(5, Row::parse)?,
            proof: proof.iter().copied().map(DelegationId).collect(),
            detail: row.parse(7)?,
        },
    })
}
