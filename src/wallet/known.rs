//! The records that one read or write has already seen, and reading many of them in one round trip.

use std::{cell::RefCell, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::{
    error::Result,
    sql::{Bulk, Effect, Row, Sql, params},
};

/// What one record leads to is wanted in the round after it.
const ROUNDS: usize = 3;

static READ: Bulk = Bulk {
    each: "SELECT name, version, expires, value, kind FROM records WHERE kind = ?1 AND name = ?2",
    all: "SELECT found.* FROM unnest(?1::text[], ?2::bytea[]) AS wanted (kind, name), LATERAL (
            SELECT name, version, expires, value, kind FROM records
            WHERE kind = wanted.kind AND name = wanted.name OFFSET 0) AS found",
    effect: Effect::Adds,
};

/// Rows of `name, version, expires, value`, or the lack of one, by kind and key. Each record that is
/// queued to be written is among them, so any other can be read without sending the queue.
#[derive(Default)]
pub(super) struct Known(RefCell<HashMap<&'static str, HashMap<String, Option<Row>>>>);

/// Names the records that a write is likely to read. To name too few or too many costs only time.
pub(crate) type Reads = Arc<dyn Fn(&mut Ahead<'_>) + Send + Sync>;

/// Gathers the names of the records to read ahead.
pub(crate) struct Ahead<'a> {
    known: &'a Known,
    lacking: HashSet<(&'static str, String)>,
}

impl Known {
    /// Nothing if the record has not been seen.
    pub fn with<T>(
        &self,
        kind: &str,
        key: &str,
        read: impl FnOnce(Option<&Row>) -> T,
    ) -> Option<T> {
        Some(read(self.0.borrow().get(kind)?.get(key)?.as_ref()))
    }

    pub fn set(&self, kind: &'static str, key: &str, row: Option<Row>) {
        (self.0.borrow_mut().entry(kind).or_default()).insert(key.to_owned(), row);
    }

    pub fn forget(&self, sql: &Sql) -> Result<()> {
        self.0.borrow_mut().clear();
        sql.flush()
    }

    pub fn read_ahead(&self, sql: &Sql, reads: impl Fn(&mut Ahead<'_>)) -> Result<()> {
        for _ in 0..ROUNDS {
            let mut ahead = Ahead {
                known: self,
                lacking: HashSet::default(),
            };
            reads(&mut ahead);
            let lacking = ahead.lacking;
            if lacking.is_empty() {
                break;
            }
            let rows = (lacking.iter()).map(|it| params![it.0, it.1.as_bytes()].into());
            let mut found = HashMap::default();
            for row in sql.peek_each(&READ, rows.collect())? {
                found.insert((row.text(4)?.to_owned(), row.text(0)?.to_owned()), row);
            }
            for (kind, key) in lacking {
                let name = (kind.to_owned(), key);
                self.set(kind, &name.1, found.remove(&name));
            }
        }
        Ok(())
    }
}

impl Ahead<'_> {
    /// Asks for a record. Once it has been read, this gives what `read` makes of it.
    pub(super) fn row<T>(
        &mut self,
        kind: &'static str,
        key: &str,
        read: impl FnOnce(&Row) -> Option<T>,
    ) -> Option<T> {
        let seen = self.known.with(kind, key, |row| row.and_then(read));
        if seen.is_none() {
            self.lacking.insert((kind, key.to_owned()));
        }
        seen?
    }
}
