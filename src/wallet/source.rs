//! A snapshot as the prover's source: it reads only the delegations that the search asks for.

use super::{
    Snapshot, delegations,
    error::Result,
    slot,
    sql::{Param, params},
};
use crate::{
    model::{Delegation, Revocation},
    prove::{Lookup, Source, SourceError},
};

impl Source for Snapshot {
    fn delegations(
        &self,
        lookup: Lookup<'_>,
        limit: usize,
    ) -> Result<Vec<Delegation>, SourceError> {
        self.look_up(lookup, limit).map_err(SourceError::new)
    }

    fn revocation(&self, delegation: &Delegation) -> Result<Option<Revocation>, SourceError> {
        self.revocation_of(delegation).map_err(SourceError::new)
    }
}

impl Snapshot {
    pub(super) fn look_up(&self, lookup: Lookup<'_>, limit: usize) -> Result<Vec<Delegation>> {
        const FROM: &str = "SELECT seq, body FROM held_delegations WHERE subject = ?2
            ORDER BY object DESC, seq DESC LIMIT ?1";
        const TO: &str =
            "SELECT seq, body FROM held_delegations WHERE object = ?2 ORDER BY seq DESC LIMIT ?1";
        const BETWEEN: &str =
            "SELECT seq, body FROM held_delegations WHERE subject = ?2 AND object = ?3
            ORDER BY seq DESC LIMIT ?1";
        let (sql, slots) = match lookup {
            Lookup::RolesOf(subject) => (FROM, vec![slot::of_subject(subject, false)]),
            Lookup::RightsOf(subject) => (FROM, vec![slot::of_subject(subject, true)]),
            Lookup::HoldersOf(object) => (TO, vec![slot::of_object(object)]),
            Lookup::Between(subject, object) => {
                let subject = slot::of_subject(subject, object.assign);
                (BETWEEN, vec![subject, slot::of_object(object)])
            }
        };
        let slots: Vec<_> = slots.iter().map(Param::from).collect();
        let mut rows = i64::try_from(limit).unwrap_or(i64::MAX);
        loop {
            let params = [params![rows], &slots].concat();
            let mut found = self.sql.all(sql, &params, delegations::read)?;
            let exhausted = (found.len() as i64) < rows;
            found.retain(|it| lookup.matches(it));
            if exhausted || found.len() >= limit {
                found.truncate(limit);
                return Ok(found);
            }
            // Others share the slot.
            rows = rows.saturating_mul(2);
        }
    }
}
