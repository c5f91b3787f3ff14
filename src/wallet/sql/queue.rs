//! Rows that a transaction has yet to send. PostgreSQL takes all the rows of one statement in one
//! round trip, and a step that only queues rows needs no savepoint in either database.

use foldhash::HashSet;

use super::value::{Param, Row};

/// A queue that holds more is sent, so that its memory and the time of its commit stay small.
const MAX_BYTES: usize = 256 << 10;

/// A statement for many rows at once.
pub struct Bulk {
    /// For one row.
    pub each: &'static str,
    /// For PostgreSQL. Each parameter is an array, and is cast once, in order. PostgreSQL keeps a
    /// plan that it made for an empty table, so this must leave it no join order to choose.
    pub all: &'static str,
    pub effect: Effect,
}

/// What lets rows be sent in another order than they were queued in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It appends a row, or only reads.
    Adds,
    /// It settles the row of this table that its first few values name, whatever was queued before.
    Settles(&'static str, usize),
    /// It changes a row that may be in the queue itself, so it goes last.
    Amends,
}

/// One statement with its rows.
pub type Batch = (&'static Bulk, Vec<Row>);

#[derive(Default)]
pub struct Queue {
    rows: Vec<(&'static Bulk, Row)>,
    bytes: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn push(&mut self, bulk: &'static Bulk, params: &[Param<'_>]) {
        let row = Row::from(params);
        self.bytes += row.size();
        self.rows.push((bulk, row));
    }

    /// Forgets all but the first rows.
    pub fn truncate(&mut self, count: usize) {
        self.bytes -= (self.rows.drain(count..).map(|it| it.1.size())).sum::<usize>();
    }

    /// Takes the first rows, less those that a later one among them overrules.
    pub fn take(&mut self, count: usize) -> Vec<Batch> {
        let mut settled = HashSet::default();
        let counts = self.rows[..count]
            .iter()
            .rev()
            .map(|(bulk, row)| match bulk.effect {
                Effect::Settles(table, key) => settled.insert((table, &row.0[..key])),
                Effect::Adds | Effect::Amends => true,
            });
        let (mut counts, mut batches) = (Vec::from_iter(counts), Vec::<Batch>::new());
        for (bulk, row) in self.rows.drain(..count) {
            self.bytes -= row.size();
            if counts.pop() == Some(true) {
                match batches.iter_mut().find(|it| std::ptr::eq(it.0, bulk)) {
                    Some((_, rows)) => rows.push(row),
                    None => batches.push((bulk, vec![row])),
                }
            }
        }
        batches.sort_by_key(|it| it.0.effect == Effect::Amends);
        batches
    }
}
