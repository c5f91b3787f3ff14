//! Which of its grounds a permit has lost. The requester is told no more than the kind.

use super::judge::Judge;
use crate::{
    api::decision::{Cause, Permit},
    context::Context,
    manager::sessions::Status,
    model::{Delegation, EntityId},
    prove::Source,
    session::SessionId,
};

/// Nothing if the permit's proof still stands, as far as this wallet can tell.
pub fn of_proof(judge: &Judge<'_, '_>, key: EntityId, permit: &Permit) -> Option<Cause> {
    let proof = &permit.proof;
    let has_expired = |it: &Delegation| !it.validity.contains(judge.now);
    let lost_call = || proof.iter().find_map(|it| of_call(judge, key, it));
    (permit.call.as_ref().and_then(|_| lost_call()))
        .or_else(|| proof.iter().any(has_expired).then_some(Cause::Expired))
        .or_else(|| of_revocation(judge, key, proof))
        .or_else(|| {
            judge.with_lens(|lens| {
                let is_false = |it: &Delegation| !lens.judge(it, judge.now).holds;
                proof.iter().any(is_false).then_some(Cause::Context)
            })
        })
}

fn of_call(judge: &Judge<'_, '_>, key: EntityId, delegation: &Delegation) -> Option<Cause> {
    SessionId::named_in(delegation).find_map(|id| {
        let Some(session) = judge.view.calls().session(&id) else {
            return Some(Cause::HangUp);
        };
        let was_hers = delegation.subject.entity().id == key;
        let is_sharer = || session.sharers().iter().any(|it| it.keys.contains(&key));
        let has_left = was_hers && session.participant(key).is_none() && !is_sharer();
        match (judge.admission.liveness).status(judge.view, session, judge.basis) {
            Status::Ended => Some(Cause::HangUp),
            Status::Suspended(_) => Some(Cause::Suspended),
            Status::Live(_, gone) => {
                (has_left || gone.delegations.contains(&delegation.id())).then_some(Cause::HangUp)
            }
        }
    })
}

fn of_revocation(judge: &Judge<'_, '_>, key: EntityId, proof: &[Delegation]) -> Option<Cause> {
    let (admission, graph) = (&judge.admission, judge.view.graph());
    let is_barred = |it: &Delegation| !admission.admits(it) || admission.bars(it, key);
    if admission.is_revoked(key) || proof.iter().any(is_barred) {
        return Some(Cause::Revoked);
    }
    let revoked = judge.with_lens(|lens| {
        proof.iter().find(|it| {
            // Only a wallet with discovery tags proves from delegations that it does not hold.
            (!graph.has_tags() && graph.get(it.id()).is_none())
                || lens.revocation(it).is_ok_and(|it| it.is_some())
        })
    })?;
    Some(match SessionId::named_in(revoked).next() {
        Some(_) => Cause::Unshared,
        None => Cause::Revoked,
    })
}
