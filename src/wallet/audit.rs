//! The audit log: numbered records, each hashed together with the hash of the one before it.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{
    Snapshot, Transaction,
    error::{Error, Result},
    sql::{Row, params},
};
use crate::model::{self, CallId, DelegationId, Writer, serde_as_text};

/// `kind`, `who` and `what` are cut to this length.
const MAX_TEXT_BYTES: usize = 4_096;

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
}

impl Snapshot {
    /// Streams the records that match, oldest first.
    pub fn each_audit_entry<E: From<Error>>(
        &self,
        query: &Query,
        mut visit: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        const ANY: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit
            WHERE seq > ?1 AND time >= ?2 AND time < ?3 AND who = COALESCE(?4, who)
            AND kind = COALESCE(?5, kind) ORDER BY seq LIMIT 2000";
        const CALL: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit
            WHERE seq > ?1 AND time >= ?2 AND time < ?3 AND who = COALESCE(?4, who)
            AND kind = COALESCE(?5, kind) AND call_id = ?6 ORDER BY seq LIMIT 2000";
        let since = query.since.unwrap_or(Timestamp::MIN);
        let until = query.until.unwrap_or(Timestamp::MAX);
        let (who, kind) = (query.who.as_deref(), query.kind.as_deref());
        let call = query.call.as_ref().map(CallId::as_str);
        let params = params![since, until, who, kind, call];
        let (sql, params) = call.map_or((ANY, &params[..4]), |_| (CALL, params));
        let after = (query.after).map_or(i64::MIN, |it| it.try_into().unwrap_or(i64::MAX));
        self.sql
            .scan_after(after, sql, params, |row| visit(entry(row)?))
    }

    /// The record with this number.
    pub fn audit_entry(&self, number: u64) -> Result<Option<Entry>> {
        const SQL: &str =
            "SELECT seq, time, kind, who, what, call_id, proof, detail FROM audit WHERE seq = ?1";
        self.sql.first(SQL, params![number.cast_signed()], entry)
    }

    pub fn audit_head(&self) -> Result<Head> {
        let head = self
            .sql
            .first("SELECT seq, last_hash FROM audit_head", &[], |row| {
                Ok(Head {
                    number: row.int(0)?.unsigned_abs(),
                    hash: row.optional(1, Row::array)?.unwrap_or_default(),
                })
            })?;
        head.ok_or_else(|| Error::damaged("the audit log has lost its head"))
    }

    /// Hashes the whole log again and gives its head. The log must pass through `kept`.
    pub fn verify_audit(&self, kept: Option<Head>) -> Result<Result<Head, Break>> {
        const SQL: &str = "SELECT seq, time, kind, who, what, call_id, proof, detail, hash
            FROM audit WHERE seq > ?1 ORDER BY seq LIMIT 2000";
        let stored = self.audit_head()?;
        let known = [Some(stored), kept];
        let mut reached = Ok(Head::default());
        self.sql.scan(SQL, &[], |row| {
            reached = reached.and_then(|head| follow(head, row, &known));
            Ok(())
        })?;
        Ok(reached.and_then(|head| {
            if known.iter().flatten().any(|it| it.number > head.number) {
                Err(Break::Removed(head.number + 1))
            } else if head.number > stored.number {
                Err(Break::Rewritten(stored.number + 1))
            } else {
                Ok(head)
            }
        }))
    }
}

impl Transaction {
    /// Appends a record, which stands or falls with the rest of this write, and gives its number.
    pub fn audit(&mut self, event: &Event) -> Result<u64> {
        const SQL: &str =
            "INSERT INTO audit (seq, time, kind, who, what, call_id, proof, detail, hash)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)";
        let previous = self.audit_head.map_or_else(|| self.audit_head(), Ok)?;
        let [kind, who, what] = [&event.kind, &event.who, &event.what].map(|it| storable(it));
        let proof: Vec<u8> = event.proof.iter().flat_map(|id| id.0).collect();
        let detail = event.detail.to_string();
        let call = event.call.as_ref().map(CallId::as_str);
        let texts = [&*kind, &*who, &*what, &*detail];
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
            &*detail,
            &head.hash
        ];
        self.sql.execute(SQL, row)?;
        self.audit_head = Some(head);
        Ok(head.number)
    }

    pub(super) fn save_audit_head(&mut self) -> Result<()> {
        if let Some(Head { number, hash }) = self.audit_head {
            const SQL: &str = "UPDATE audit_head SET seq = ?1, last_hash = ?2";
            (self.sql).execute(SQL, params![number.cast_signed(), &hash])?;
        }
        Ok(())
    }
}

/// PostgreSQL cannot store a NUL in text.
fn storable(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].replace('\0', "\u{fffd}")
}

fn link(previous: Head, time: i64, texts: [&str; 4], call: Option<&str>, proof: &[u8]) -> Head {
    let number = previous.number + 1;
    let mut out = Writer::new("scaca audit v1");
    (out.raw(&previous.hash).number(number)).raw(&time.to_be_bytes());
    texts.into_iter().fold(&mut out, Writer::text);
    let bytes = out.optional(call, Writer::text).raw(proof).finish();
    let hash = Sha256::digest(bytes).into();
    Head { number, hash }
}

/// The head after `row`, if it is the record that was written after `previous`.
fn follow(previous: Head, row: &Row, known: &[Option<Head>]) -> Result<Head, Break> {
    let number = previous.number + 1;
    let rehash = || -> Result<_> {
        let texts = [row.text(2)?, row.text(3)?, row.text(4)?, row.text(7)?];
        let call = row.optional(5, Row::text)?;
        let head = link(previous, row.int(1)?, texts, call, row.bytes(6)?);
        Ok((row.int(0)?, row.array(8)?, head))
    };
    let (seq, hash, head) = rehash().map_err(|_| Break::Edited(number))?;
    if seq > number.cast_signed() {
        Err(Break::Removed(number))
    } else if seq < number.cast_signed() || hash != head.hash {
        Err(Break::Edited(number))
    } else if (known.iter().flatten()).any(|it| it.number == number && *it != head) {
        Err(Break::Rewritten(number))
    } else {
        Ok(head)
    }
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
