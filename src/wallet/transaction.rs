//! What a read and a write are handed. Their methods stand in the file of each thing stored.

use std::ops::Deref;

use super::{
    audit::Head,
    changes::Change,
    error::{Error, Result},
    known::Known,
    nonces::Spent,
    pins::LookedUp,
    sql::Sql,
};
use crate::{format::MemoryNames, home::HomeNames, model::Statement};

/// The wallet as it stood at one instant.
pub struct Snapshot {
    pub(super) sql: Sql,
    /// The names of the home's own keys.
    pub(super) own: Option<HomeNames<MemoryNames>>,
    pub(super) known: Known,
    pub(super) looked_up: LookedUp,
}

/// The wallet under its write lock. It reads as a [`Snapshot`] that shows its own changes.
pub struct Transaction {
    pub(super) snapshot: Snapshot,
    pub(super) changes: Vec<Change>,
    pub(super) issued: Vec<Statement>,
    /// The audit log's head, once this transaction has moved it.
    pub(super) audit_head: Option<Head>,
    pub(super) spent: Spent,
}

impl Deref for Transaction {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.snapshot
    }
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot, mut spent: Spent) -> Self {
        spent.is_current = false;
        Self {
            snapshot,
            changes: Vec::new(),
            issued: Vec::new(),
            audit_head: None,
            spent,
        }
    }

    /// Runs `work`, and undoes it alone if it fails. The outer error ends the whole transaction.
    pub(super) fn step<T, E: From<Error>>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        let (changes, issued, audit_head) =
            (self.changes.len(), self.issued.len(), self.audit_head);
        self.sql.begin_step();
        let result = work(self).and_then(|value| {
            self.sql.keep_step()?;
            Ok(value)
        });
        if result.is_err() {
            self.changes.truncate(changes);
            self.issued.truncate(issued);
            self.audit_head = audit_head;
            self.snapshot.looked_up = LookedUp::default();
            self.sql.undo_step()?;
            self.known.forget(&self.sql)?;
        }
        Ok(result)
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        if !self.issued.is_empty() {
            self.settle_issued()?;
        }
        self.log_changes()?;
        self.save_audit_head()?;
        self.sql.commit()
    }
}
