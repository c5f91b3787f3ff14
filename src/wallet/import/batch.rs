//! Statements that are sent to the database together.

use crate::{
    model::{Entity, Revocation, Statement, Target},
    wallet::{
        Transaction,
        delegations::{self, Columns},
        error::Result,
        sql::Param,
    },
};

const SIZE: usize = 512;

#[derive(Default)]
pub struct Batch {
    delegations: Vec<Columns>,
    revocations: Vec<Revocation>,
    /// Those that the statements mention and no column holds.
    keys: Vec<Entity>,
}

impl Batch {
    pub fn push(&mut self, statement: Statement) {
        match statement {
            Statement::Delegation(it) => {
                self.keys.extend(delegations::unindexed_keys(&it).cloned());
                self.delegations.push(Columns::of(&it));
            }
            Statement::Revocation(it) => {
                if let Target::Key(key) = it.target() {
                    self.keys.extend([key, it.revoker()].map(Clone::clone));
                }
                self.revocations.push(it);
            }
        }
    }

    pub fn is_full(&self) -> bool {
        self.delegations.len() + self.revocations.len() == SIZE
    }

    /// Stores the delegations for all to see, and gives the number that are new.
    pub fn store_delegations(self, transaction: &mut Transaction) -> Result<u64> {
        transaction.mention(&self.keys)?;
        let rows: Vec<_> = self.delegations.iter().map(Columns::params).collect();
        transaction.sql.execute_each(Columns::INSERT, &rows)
    }

    /// Stores it unseen under this number, and gives the number of statements that are new.
    pub fn stage(self, transaction: &mut Transaction, number: i64) -> Result<u64> {
        transaction.stage_mentions(&self.keys, number)?;
        let numbered = |it| [Columns::params(it), vec![Param::Int(number)]].concat();
        let rows: Vec<_> = self.delegations.iter().map(numbered).collect();
        let new = transaction.sql.execute_each(Columns::STAGE, &rows)?;
        Ok(new + transaction.stage_revocations(&self.revocations, number)?)
    }
}
