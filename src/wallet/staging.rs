//! The state of the one import that may be storing its rows unseen. Its rows bear batch numbers
//! above `published`, and one write that raises that number makes them all part of the wallet.

use jiff::{SignedDuration, Timestamp};

use super::{
    Snapshot, Transaction,
    changes::Change,
    error::{Error, Result},
    sql::{Row, params},
};

/// An import that has taken no turn for this long is taken for dead.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_secs(10);
/// The most batches that one write deletes.
const CLEARED_AT_ONCE: i64 = 4;

/// A random number. Batch numbers are given out again after an import has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) struct ImportId(i64);

/// An import's batches: those above `after`, up to `last`.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Batches {
    pub import: ImportId,
    pub after: i64,
    pub last: i64,
}

pub(super) struct Staging {
    published: i64,
    staged: i64,
    /// Without one, any batch above `published` is a leftover.
    import: Option<ImportId>,
    last_turn: Timestamp,
    /// How often a mirror has asked for time to read what is staged.
    pub delays: i64,
}

/// The answer to an import that wants to begin.
pub(super) enum Claim {
    Granted(ImportId),
    /// Some leftovers have been deleted, and more remain.
    Clearing,
    Taken,
}

impl Staging {
    /// What the import that is under way has stored so far.
    pub fn batches(&self) -> Option<Batches> {
        self.import.map(|import| Batches {
            import,
            after: self.published,
            last: self.staged,
        })
    }

    pub fn batches_of(&self, import: ImportId) -> Result<Batches> {
        let own = self.batches().filter(|it| it.import == import);
        let why = "the import stood still for too long, and none of it is stored: try again";
        own.ok_or_else(|| Error::Abandoned(why.into()))
    }

    fn is_alive(&self, now: Timestamp) -> bool {
        self.import.is_some() && now.duration_since(self.last_turn) < ABANDONED_AFTER
    }
}

impl Snapshot {
    pub(super) fn staging(&self) -> Result<Staging> {
        const SQL: &str = "SELECT published, staged, import, time, delays FROM staging";
        let found = self.sql.first(SQL, &[], |row| {
            Ok(Staging {
                published: row.int(0)?,
                staged: row.int(1)?,
                import: row.optional(2, Row::int)?.map(ImportId),
                last_turn: row.time(3)?,
                delays: row.int(4)?,
            })
        })?;
        found.ok_or_else(|| Error::damaged("the table staging has lost its row"))
    }
}

impl Transaction {
    pub(super) fn claim_staging(&mut self, now: Timestamp) -> Result<Claim> {
        const SQL: &str = "UPDATE staging SET import = ?1, time = ?2, delays = 0";
        if self.staging()?.is_alive(now) {
            return Ok(Claim::Taken);
        }
        if self.prune_staging(now)? {
            return Ok(Claim::Clearing);
        }
        let import = ImportId(rand::random());
        self.sql.execute(SQL, params![import.0, now])?;
        self.note(Change::ImportBegun);
        Ok(Claim::Granted(import))
    }

    /// Records that the import is alive, and has stored the batches up to `last`.
    pub(super) fn end_turn(&mut self, last: i64, now: Timestamp) -> Result<()> {
        const SQL: &str = "UPDATE staging SET staged = ?1, time = ?2";
        self.sql.execute(SQL, params![last, now]).map(drop)
    }

    pub(super) fn delay_import(&mut self) -> Result<()> {
        self.sql.run("UPDATE staging SET delays = delays + 1")
    }

    pub(super) fn publish_import(&mut self, import: ImportId) -> Result<()> {
        let batches = self.staging()?.batches_of(import)?;
        self.note(Change::Imported(batches));
        (self.sql).run("UPDATE staging SET published = staged, import = NULL")
    }

    pub(super) fn give_up_import(&mut self, import: ImportId) -> Result<()> {
        const SQL: &str = "UPDATE staging SET import = NULL WHERE import = ?1";
        self.sql.execute(SQL, params![import.0]).map(drop)
    }

    /// Deletes some of what a dead import has left, and says whether more remains.
    pub(super) fn prune_staging(&mut self, now: Timestamp) -> Result<bool> {
        const DELETIONS: [&str; 4] = [
            "DELETE FROM delegations WHERE batch > ?1",
            "DELETE FROM revocations WHERE batch > ?1",
            "DELETE FROM mentions WHERE batch > ?1",
            "UPDATE staging SET staged = ?1, import = NULL",
        ];
        let staging = self.staging()?;
        let is_clear = staging.import.is_none() && staging.staged == staging.published;
        if is_clear || staging.is_alive(now) {
            return Ok(false);
        }
        let left = staging.published.max(staging.staged - CLEARED_AT_ONCE);
        for sql in DELETIONS {
            self.sql.execute(sql, params![left])?;
        }
        Ok(left > staging.published)
    }
}
