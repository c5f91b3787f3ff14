//! The statements that a manager signs for its calls. They are queued, and what they mean for the
//! mirrors is worked out once for the whole transaction.

use foldhash::HashSet;
use jiff::Timestamp;

use super::{
    Transaction,
    changes::Change,
    delegations::{self, Columns},
    error::Result,
    revocations::{self, Revocations},
    slot,
    sql::{Bulk, Effect, params},
};
use crate::model::{Delegation, Statement, Target};

static DELEGATION: Bulk = Bulk {
    each: "INSERT INTO delegations (id, subject, object, third_party, prune_after, tagged, body)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
        ON CONFLICT (id) DO UPDATE SET batch = NULL, prune_after = excluded.prune_after",
    all: "INSERT INTO delegations (id, subject, object, third_party, prune_after, tagged, body)
        SELECT * FROM unnest(?1::bytea[], ?2::bytea[], ?3::bytea[], ?4::bytea[], ?5::bigint[],
            ?6::bigint[], ?7::bytea[])
        ON CONFLICT (id) DO UPDATE SET batch = NULL, prune_after = excluded.prune_after",
    effect: Effect::Settles("delegations", 1),
};

/// One that is known keeps the later of the two times, and no time is for ever.
static REVOCATION: Bulk = Bulk {
    each: "INSERT INTO revocations (target, revoker, prune_after, body) VALUES (?1, ?2, ?3, ?4)
        ON CONFLICT (target, revoker) DO UPDATE SET batch = NULL,
            prune_after = max(revocations.prune_after, excluded.prune_after)",
    all: "INSERT INTO revocations (target, revoker, prune_after, body)
        SELECT * FROM unnest(?1::bytea[], ?2::bytea[], ?3::bigint[], ?4::bytea[])
        ON CONFLICT (target, revoker) DO UPDATE SET batch = NULL,
            prune_after = CASE WHEN revocations.prune_after < excluded.prune_after
                THEN excluded.prune_after ELSE revocations.prune_after END",
    effect: Effect::Settles("revocations", 2),
};

static FILED_UNDER: Bulk = Bulk {
    each: "SELECT seq, body FROM held_revocations WHERE target = ?1",
    all: "SELECT seq, body FROM held_revocations WHERE target = ANY(?1::bytea[])",
    effect: Effect::Adds,
};

impl Transaction {
    /// As [`Transaction::add_until`], for what has just been signed by someone with the right.
    pub(crate) fn issue(&mut self, statement: Statement, until: Timestamp) -> Result<()> {
        match &statement {
            Statement::Delegation(it) => {
                let row = Columns::of(it).pruned_after(until);
                self.sql.queue(&DELEGATION, &row.params())?;
                self.mention(delegations::unindexed_keys(it))?;
                self.note(Change::Added(it.clone()));
            }
            Statement::Revocation(it) if matches!(it.target(), Target::Key(_)) => {
                return self.add_until(statement, until).map(drop);
            }
            Statement::Revocation(it) => {
                let (target, revoker, body) = (slot::of_target(it), it.revoker().id, it.to_bytes());
                let row = params![&target, revoker.as_bytes(), until, &body[..]];
                self.sql.queue(&REVOCATION, row)?;
                // Subscribers may rely on a delegation that is kept elsewhere.
                self.note(Change::Records("revocation".into()));
            }
        }
        self.issued.push(statement);
        Ok(())
    }

    /// Keeps from the mirrors what was revoked before it was issued, and tells them what the issued
    /// revocations have ended.
    pub(super) fn settle_issued(&mut self) -> Result<()> {
        let (mut given, mut signed) = (Vec::new(), Vec::new());
        for statement in std::mem::take(&mut self.issued) {
            match statement {
                Statement::Delegation(it) => given.push(it),
                Statement::Revocation(it) => signed.push(it),
            }
        }
        let targets: HashSet<_> = given.iter().flat_map(slot::targets_for).collect();
        let targets = targets.iter().map(|it| params![it].into()).collect();
        let [with_id, naming] = revocations::aims_of(&signed);
        let asked = [(&FILED_UNDER, targets), with_id, naming];
        let [filed, with_id, naming] = self.sql.query_each(asked)?;
        let stored: Revocations = filed.iter().map(revocations::read).collect::<Result<_>>()?;
        let signed = Revocations::from_iter(signed);
        let stillborn = given.iter().filter(|it| stored.of(it).is_some());
        let mut ended = Vec::from_iter(stillborn.map(Delegation::id));
        for row in with_id.iter().chain(&naming) {
            let delegation = delegations::read(row)?;
            ended.extend(signed.of(&delegation).map(|_| delegation.id()));
        }
        // No reader sees a mirror between two changes of one write.
        (ended.into_iter()).for_each(|id| self.note(Change::Removed(id)));
        Ok(())
    }
}
