//! Spent nonces. An index of random keys would cost a page of disk for each request, so the table
//! is only appended to, and each process that writes keeps the index in memory.

use foldhash::HashMap;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::{
    Transaction,
    error::Result,
    sql::{Bulk, Effect, Row, Sql, params},
};
use crate::model::EntityId;

const PAGE: usize = 2_000;

static SPEND: Bulk = Bulk {
    each: "INSERT INTO nonces (digest, expires) VALUES (?1, ?2)",
    all: "INSERT INTO nonces (digest, expires) SELECT * FROM unnest(?1::bytea[], ?2::bigint[])",
    effect: Effect::Adds,
};

/// The start of the SHA-256 of a key and its nonce. A collision could only refuse a request.
type Mark = [u8; 16];

/// Each spent nonce with its end, as of one row of the table.
#[derive(Default)]
pub(super) struct Spent {
    ends: HashMap<Mark, Timestamp>,
    /// The latest time that a caller has given. What ended before it may have been let go.
    now: Option<Timestamp>,
    /// The last committed row that was read.
    last: Option<Line>,
    /// Whether the current transaction has read the rows after `last`.
    pub is_current: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct Line {
    seq: i64,
    mark: Mark,
    expires: Timestamp,
}

impl Transaction {
    /// Spends a key's nonce, and says whether it was fresh: neither expired, nor spent by any
    /// process. If the write is undone, this process may still hold it as spent.
    pub fn spend(
        &mut self,
        key: EntityId,
        nonce: &str,
        expires: Timestamp,
        now: Timestamp,
    ) -> Result<bool> {
        let (spent, sql) = (&mut self.spent, &self.snapshot.sql);
        spent.now = spent.now.max(Some(now));
        // The write lock keeps other processes' rows out from here on.
        if !spent.is_current {
            spent.catch_up(sql)?;
        }
        let hash = Sha256::new_with_prefix(key.as_bytes()).chain_update(nonce);
        let hash = hash.finalize();
        let mark = std::array::from_fn(|at| hash[at]);
        if !spent.is_live(expires) || spent.ends.get(&mark).is_some_and(|it| spent.is_live(*it)) {
            return Ok(false);
        }
        sql.queue(&SPEND, params![&mark, expires])?;
        spent.ends.insert(mark, expires);
        Ok(true)
    }

    /// Drops the rows before the first that is still needed.
    pub(super) fn prune_nonces(&mut self, now: Timestamp) -> Result<u64> {
        const LIVE: &str = "SELECT seq FROM nonces WHERE expires >= ?1 ORDER BY seq LIMIT 1";
        self.spent.forget_before(now);
        let live = self.sql.first(LIVE, params![now], |row| row.int(0))?;
        let keep = live.unwrap_or(i64::MAX);
        (self.sql).execute("DELETE FROM nonces WHERE seq < ?1", params![keep])
    }
}

impl Spent {
    fn catch_up(&mut self, sql: &Sql) -> Result<()> {
        const AT: &str = "SELECT seq, digest, expires FROM nonces WHERE seq = ?1";
        const AFTER: &str =
            "SELECT seq, digest, expires FROM nonces WHERE seq > ?1 ORDER BY seq LIMIT ?2";
        // After pruning or a restore, the numbers may have been given out again.
        if let Some(last) = self.last
            && (sql.peek(AT, params![last.seq])?.first().map(read)).transpose()? != Some(last)
        {
            self.last = None;
        }
        while !self.is_current {
            let after = self.last.map_or(i64::MIN, |it| it.seq);
            let rows = sql.peek(AFTER, params![after, PAGE as i64])?;
            self.is_current = rows.len() < PAGE;
            for row in &rows {
                let line = read(row)?;
                let end = self.ends.entry(line.mark).or_insert(line.expires);
                *end = line.expires.max(*end);
                self.last = Some(line);
            }
        }
        Ok(())
    }

    fn is_live(&self, end: Timestamp) -> bool {
        self.now <= Some(end)
    }

    fn forget_before(&mut self, time: Timestamp) {
        self.now = self.now.max(Some(time));
        self.ends.retain(|_, end| self.now <= Some(*end));
        self.ends.shrink_to(2 * self.ends.len());
    }
}

fn read(row: &Row) -> Result<Line> {
    Ok(Line {
        seq: row.int(0)?,
        mark: row.array(1)?,
        expires: row.time(2)?,
    })
}
