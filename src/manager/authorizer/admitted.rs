//! What the manager adds to the model: a call's delegations and facts count only while it is live,
//! and a key that the domain has revoked counts nowhere.

use jiff::Timestamp;

use crate::{
    context::{Context, Leases, Verdict},
    manager::{
        domain::{Basis, Domain, Topic},
        sessions::{Liveness, Status},
    },
    model::{Delegation, EntityId, Fact, Relation, Revocation},
    prove::{Lookup, Source, SourceError, Unreachable},
    session::{Departure, SessionId},
    wallet::View,
};

/// Which calls count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Calls {
    Live,
    /// Suspended ones too, to tell a user what her shares are worth. It decides no access.
    Unended,
    /// No role that a call has lent.
    None,
}

#[derive(Clone, Copy)]
pub struct Admission<'a> {
    pub domain: &'a Domain,
    pub liveness: &'a Liveness,
    pub view: &'a View,
    pub basis: &'a Basis,
    pub calls: Calls,
}

/// A source, less what is not admitted. With a holder, also less the roles of each owner who has
/// revoked her key.
pub struct Admitted<'a>(pub &'a dyn Source, pub Admission<'a>, pub Option<EntityId>);

/// A context that notes whose facts it has read, and how long each verdict lasts.
pub struct Noting<'a>(pub &'a dyn Context, pub &'a Basis);

impl Admission<'_> {
    pub fn is_revoked(&self, key: EntityId) -> bool {
        self.view.has_revoked_key(self.domain.root.id, key)
    }

    pub fn admits(&self, delegation: &Delegation) -> bool {
        let role = &delegation.object.role;
        let keys = [delegation.subject.entity(), &delegation.issuer, &role.owner];
        if keys.iter().any(|it| self.is_revoked(it.id)) {
            return false;
        }
        // The lease binds our session role even in a hand-made delegation that has no condition.
        let is_ours = role.name.is_session() && role.owner == *self.domain.key.entity();
        SessionId::named_in(delegation).all(|id| match self.standing_of(&id) {
            _ if self.calls == Calls::None => false,
            Some(Some((_, gone))) => !gone.delegations.contains(&delegation.id()),
            Some(None) => false,
            // Someone else's `PhoneSession` may be a fact like any other.
            None => !is_ours,
        })
    }

    /// Whether a role's owner has revoked the key of one who would hold it by this delegation.
    pub fn bars(&self, delegation: &Delegation, holder: EntityId) -> bool {
        let owner = delegation.object.role.owner.id;
        !delegation.object.assign && self.view.has_revoked_key(owner, holder)
    }

    /// Nothing for an unknown session. Of a known one, until when it counts and what does not.
    fn standing_of(&self, id: &SessionId) -> Option<Option<(Timestamp, Departure)>> {
        self.basis.on(Topic::Session(id));
        let session = self.view.calls().session(id)?;
        Some(match self.liveness.status(self.view, session, self.basis) {
            // Whoever keeps the answer is told of a lapse, and need not wake for each renewal.
            Status::Live(_, gone) if self.basis.is_kept() => Some((session.deadline, gone)),
            Status::Live(until, gone) => Some((until, gone)),
            Status::Suspended(_) if self.calls != Calls::Live => {
                Some((session.deadline, Departure::default()))
            }
            Status::Suspended(_) | Status::Ended => None,
        })
    }
}

impl Leases for Admission<'_> {
    fn expiry(&self, fact: &Fact) -> Option<Timestamp> {
        match SessionId::of_fact(fact).and_then(|id| self.standing_of(&id)) {
            Some(Some((until, gone))) if !gone.keys.contains(&fact.entity) => Some(until),
            Some(_) => Some(Timestamp::MIN),
            None => fact.expires,
        }
    }
}

impl Source for Admitted<'_> {
    fn delegations(
        &self,
        lookup: Lookup<'_>,
        limit: usize,
    ) -> Result<Vec<Delegation>, SourceError> {
        let Self(source, admission, holder) = self;
        let mut page = limit;
        loop {
            let mut found = source.delegations(lookup, page)?;
            let is_all = found.len() < page;
            found.retain(|it| {
                admission.admits(it) && !holder.is_some_and(|key| admission.bars(it, key))
            });
            if is_all || found.len() >= limit {
                found.truncate(limit);
                return Ok(found);
            }
            page = page.saturating_mul(4);
        }
    }

    fn revocation(&self, delegation: &Delegation) -> Result<Option<Revocation>, SourceError> {
        self.0.revocation(delegation)
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        self.0.unreachable()
    }
}

impl Context for Noting<'_> {
    fn judge(&self, delegation: &Delegation, now: Timestamp) -> Verdict {
        let Self(context, basis) = self;
        let (verdict, issuer) = (context.judge(delegation, now), delegation.issuer.id);
        basis.until(verdict.until);
        if let Some(condition) = delegation.condition.as_ref().filter(|_| basis.is_kept()) {
            basis.on(Topic::Facts(issuer));
            // Only `!=` can turn false by a new call. The others need the loss of one that was
            // read, and reading a call's fact listens to its session.
            let mut open = condition.comparisons();
            open.retain(|it| !verdict.holds || it.relation == Relation::NotEqual);
            open.iter().for_each(|it| basis.on_values(issuer, &it.key));
        }
        verdict
    }

    fn reasons(&self, delegation: &Delegation, issuer: &str, now: Timestamp) -> Vec<String> {
        self.0.reasons(delegation, issuer, now)
    }
}
