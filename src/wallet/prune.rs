//! Drops what has run out, so that only the audit log grows with the number of calls.

use foldhash::HashSet;
use jiff::{SignedDuration, Timestamp};

use super::{
    Transaction,
    changes::Change,
    delegations,
    error::Result,
    revocations, slot,
    sql::{Bulk, Effect, Row, params},
};
use crate::model::{Delegation, DelegationId, Target};

/// A mirror that has not been used for this long reloads.
const KEEP_CHANGES: SignedDuration = SignedDuration::from_mins(5);
/// The most delegations, and the most revocations, that one pass visits under the write lock.
const PASS: i64 = 2_000;

/// `IS NOT NULL` would offer PostgreSQL the index of all that is to be pruned.
static HASTEN: Bulk = Bulk {
    each: "UPDATE delegations SET prune_after = ?2 WHERE id = ?1 AND prune_after > ?2",
    all: "UPDATE delegations SET prune_after = LEAST(prune_after,
            (SELECT min(times[place]) FROM unnest(array_positions(ids, id)) AS place))
        FROM (SELECT ?1::bytea[] AS ids, ?2::bigint[] AS times) AS asked
        WHERE id = ANY(ids) AND COALESCE(prune_after, 0) <> 0",
    effect: Effect::Amends,
};

static DROP_DELEGATION: Bulk = Bulk {
    each: "DELETE FROM delegations WHERE id = ?1",
    all: "DELETE FROM delegations WHERE id = ANY(?1::bytea[])",
    effect: Effect::Settles("delegations", 1),
};
static DROP_REVOCATION: Bulk = Bulk {
    each: "DELETE FROM revocations WHERE target = ?1 AND revoker = ?2",
    all: "DELETE FROM revocations WHERE ctid = ANY(ARRAY(
        SELECT (SELECT ctid FROM revocations WHERE target = gone.target AND revoker = gone.revoker)
        FROM unnest(?1::bytea[], ?2::bytea[]) AS gone (target, revoker)))",
    effect: Effect::Settles("revocations", 2),
};

/// What a pass dropped.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pruned {
    pub delegations: u64,
    pub revocations: u64,
    pub facts: u64,
    pub records: u64,
    pub nonces: u64,
    pub changes: u64,
    /// The pass stopped at its limit: another would drop more.
    pub more: bool,
}

impl Transaction {
    /// One bounded pass. What it drops is forgotten, so a caller whose clock may step back hands it
    /// a time some way behind the present.
    pub fn prune(&mut self, now: Timestamp) -> Result<Pruned> {
        const DELEGATIONS: &str =
            "SELECT seq, body FROM held_delegations WHERE prune_after <= ?1 LIMIT ?2";
        const REVOCATIONS: &str =
            "SELECT seq, body FROM revocations WHERE prune_after <= ?1 LIMIT ?2";
        let mut pruned = Pruned {
            facts: self.prune_facts(now)?,
            records: self.prune_records(now)?,
            nonces: self.prune_nonces(now)?,
            changes: self.prune_changes(now.checked_sub(KEEP_CHANGES).unwrap_or(now))?,
            ..Pruned::default()
        };
        let due = (self.sql).all(DELEGATIONS, params![now, PASS], delegations::read)?;
        pruned.more = self.prune_staging(now)? || due.len() as i64 == PASS;
        for delegation in &due {
            self.forget(delegation, now, &mut pruned)?;
        }
        let numbered = |row: &Row| Ok((row.int(0)?, revocations::read(row)?));
        let due = self.sql.all(REVOCATIONS, params![now, PASS], numbered)?;
        pruned.more |= due.len() as i64 == PASS;
        // A call's delegations go long before its revocation, which then needs no query of its own.
        let aims = revocations::aims_of(due.iter().map(|it| &it.1));
        let mut in_use = HashSet::default();
        for row in self.sql.query_each(aims)?.iter().flatten() {
            in_use.extend(slot::targets_for(&delegations::read(row)?));
        }
        for (seq, revocation) in due {
            let target = slot::of_target(&revocation);
            let revoked = in_use
                .contains(&target)
                .then(|| self.revoked_by(&revocation));
            let revoked = revoked.transpose()?.flatten().unwrap_or_default();
            let lasts = |it: &Delegation| it.validity.invalid.is_none_or(|until| now < until);
            // Someone has named a session role in a delegation that outlasts the session.
            if matches!(revocation.target(), Target::Role(_)) && revoked.iter().any(lasts) {
                const KEEP: &str = "UPDATE revocations SET prune_after = NULL WHERE seq = ?1";
                self.sql.execute(KEEP, params![seq])?;
                continue;
            }
            for delegation in &revoked {
                self.forget(delegation, now, &mut pruned)?;
            }
            let row = params![&target, revocation.revoker().id.as_bytes()];
            pruned.revocations += match in_use.contains(&target) {
                // It may have gone with a delegation.
                true => self.sql.execute(DROP_REVOCATION.each, row)?,
                false => self.sql.queue(&DROP_REVOCATION, row).map(|()| 1)?,
            };
        }
        Ok(pruned)
    }

    /// Lets a revoked delegation be dropped from `after` on. Its revocation stays until it expires.
    pub fn prune_revoked_after(&mut self, id: DelegationId, after: Timestamp) -> Result<()> {
        self.sql.queue(&HASTEN, params![&id.0, after])
    }

    /// Drops a delegation. If it has expired, its revocations have nothing left to guard against,
    /// and neither has that of a session role once no delegation names the role.
    fn forget(&mut self, old: &Delegation, now: Timestamp, pruned: &mut Pruned) -> Result<()> {
        const OF_IT: &str = "DELETE FROM revocations WHERE target = ?1
            AND COALESCE(batch, 0) <= (SELECT published FROM staging)";
        const OF_ROLE: &str = "DELETE FROM revocations WHERE target = ?1 AND prune_after IS NULL
            AND COALESCE(batch, 0) <= (SELECT published FROM staging)
            AND NOT EXISTS (SELECT 1 FROM delegations WHERE subject BETWEEN ?2 AND ?3)
            AND NOT EXISTS (SELECT 1 FROM delegations WHERE object BETWEEN ?2 AND ?3)";
        self.sql.queue(&DROP_DELEGATION, params![&old.id().0])?;
        self.note(Change::Removed(old.id()));
        pruned.delegations += 1;
        if old.validity.invalid.is_none_or(|until| now < until) {
            return Ok(());
        }
        pruned.revocations += self.sql.execute(OF_IT, params![&old.id().0])?;
        for role in delegations::session_roles(old) {
            let target = slot::role_target(role.owner.id, &role.name);
            let (plain, assign) = slot::both_of(role);
            pruned.revocations += (self.sql).execute(OF_ROLE, params![&target, &plain, &assign])?;
        }
        Ok(())
    }
}
