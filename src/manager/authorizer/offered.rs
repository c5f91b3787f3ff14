//! Who may use what a user offers or has dropped in. No delegation gives that: the offer names
//! its audience, and counts while the sharer may make it and both are on its call.

use std::sync::Arc;

use super::{
    admitted::Calls,
    attributes::Case,
    cause,
    finding::{Finding, Judgement},
    judge::{Holding, Judge},
    policies::InForce,
    requester::{self, ThroughCall},
};
use crate::{
    api::{
        decision::{Access, Cause, Permit},
        share::{OFFER, Offer, Recipient},
    },
    format::{Names, Notation},
    manager::{error::Refusal, sessions::Status},
    model::{Address, EntityId},
    prove::Proof,
    session::{Identity, Participant, Session, SessionId},
};

/// A call that a sharer is on, less the rooms that have just ended.
struct Call<'a> {
    session: Arc<Session>,
    user: &'a Address,
    is_live: bool,
}

/// The user in the name of an offer's resource. A `[[resource]]` of such a name comes first.
pub fn sharer_of(judge: &Judge<'_, '_>, resource: &str) -> Option<Address> {
    Offer::user_in(resource).filter(|_| judge.admission.domain.resources.get(resource).is_none())
}

pub fn weigh_named(
    judge: &Judge<'_, '_>,
    policies: &InForce,
    access: &Access,
) -> Result<Finding, Refusal> {
    let domain = judge.admission.domain;
    let standing = (domain.offers).standing(judge.view, &domain.wallet, judge.basis)?;
    // A later offer may have the same name, but never the same place.
    let is_meant = |it: &&Arc<Offer>| {
        (access.via.as_ref()).is_none_or(|via| via.resource.leads_as(&it.resource()))
    };
    match standing.of_resource(&access.resource).filter(is_meant) {
        Some(offer) => weigh(judge, policies, offer, access),
        None => Ok(Finding::denial("there is no such offer")),
    }
}

pub fn weigh(
    judge: &Judge<'_, '_>,
    policies: &InForce,
    offer: &Offer,
    access: &Access,
) -> Result<Finding, Refusal> {
    let Some(call) = Call::of(judge, &offer.session, &offer.user) else {
        return Ok(Finding::denial("the offer's call has ended"));
    };
    let (key, is_sharer) = (access.subject, access.subject == offer.key);
    let hers = || {
        let access = Offer::access(offer.key, &access.resource);
        keep_up(
            judge,
            policies,
            &offer.user,
            &access,
            Some(ThroughCall::to(offer)),
        )
    };
    if is_sharer && access.action == OFFER {
        // A dropped file waits for those whom she will switch it on for.
        let is_served = |it| recipient_of(&call.session, offer, it).is_some();
        return match offer.kept.is_some() || offer.audience.iter().any(is_served) {
            true => hers(),
            false => Ok(Finding::denial("no one is left to share it with")),
        };
    }
    let participant = offer
        .recipient(key)
        .and_then(|it| recipient_of(&call.session, offer, it));
    let objection = match participant {
        None if !is_sharer => Some("it is not offered to this key"),
        _ if judge.admission.is_revoked(key) => Some("the domain has revoked this key"),
        _ if !call.is_live => Some("the offer's call is suspended"),
        _ if !offer.draft.proposal.allows(&access.action) => Some("it is not offered for this"),
        _ => None,
    };
    if let Some(why) = objection {
        return Ok(Finding::denial(why));
    }
    let proof = match hers()?.judgement {
        Judgement::Permit(grounds) => grounds.proof,
        Judgement::Deny(why) => {
            return Ok(Finding::denial(format!("the offer may not stand: {why}")));
        }
    };
    let through = ThroughCall {
        address: participant.map(|it| it.address.clone()),
        guest: participant.is_some_and(|it| matches!(it.identity, Identity::Guest(_))),
        ..ThroughCall::to(offer)
    };
    let permit = lent(judge, key, &call, &proof, &through);
    let case = Case::Access {
        access,
        permit: &permit,
        call: participant.map(|_| &through),
    };
    let ruling = policies.ask(judge, &case)?;
    Ok(Finding::ruled(ruling, proof, permit, Some(through)))
}

/// Why an access that had this permit has none now. The offer itself may be gone already.
pub fn cause(
    judge: &Judge<'_, '_>,
    policies: &InForce,
    user: &Address,
    (access, had): (&Access, &Permit),
    finding: &Finding,
) -> Result<Cause, Refusal> {
    let id = had.call.as_ref().and_then(|it| it.1.parse().ok());
    let Some(call) = id.and_then(|id| Call::of(judge, &id, user)) else {
        return Ok(Cause::HangUp);
    };
    let domain = judge.admission.domain;
    let standing = (domain.offers).standing(judge.view, &domain.wallet, judge.basis)?;
    let offer = standing.of_resource(&access.resource);
    let has_left = match had.address.as_ref() == Some(user) {
        true => (offer.filter(|it| it.kept.is_none()))
            .is_some_and(|it| it.audience.iter().all(|it| call.with(it.key).is_none())),
        false => call.with(access.subject).is_none(),
    };
    let (users, mut keys) = (
        domain.users(judge.view),
        had.proof.iter().map(|it| it.subject.entity().id),
    );
    let hers = keys.find(|it| users.address_of(*it).as_ref() == Some(user));
    let hers = hers.map(|key| Offer::access(key, &access.resource));
    let hers = hers
        .map(|it| keep_up(judge, policies, user, &it, None))
        .transpose()?;
    let is_ruled_out = |it: &Finding| it.who.is_some() && !it.is_permit();
    Ok(match cause::of_proof(judge, access.subject, had) {
        _ if has_left => Cause::HangUp,
        _ if domain.offers.role(judge.basis).is_none() => Cause::Removed,
        Some(cause) => cause,
        None if is_ruled_out(finding) || hers.as_ref().is_some_and(is_ruled_out) => Cause::Policy,
        None if !call.is_live && access.action != OFFER => Cause::Suspended,
        None => Cause::Unshared,
    })
}

/// A policy that looks at an offer's name is asked about a plain one.
pub fn may_offer(
    judge: &Judge<'_, '_>,
    policies: &InForce,
    key: EntityId,
) -> Result<bool, Refusal> {
    let Some(user) = judge.admission.domain.users(judge.view).address_of(key) else {
        return Ok(false);
    };
    let access = Offer::access(key, &Offer::resource_of(&user, "file"));
    Ok(keep_up(judge, policies, &user, &access, None)?.is_permit())
}

/// The sharer's own right to have the offer up.
fn keep_up(
    judge: &Judge<'_, '_>,
    policies: &InForce,
    user: &Address,
    access: &Access,
    call: Option<ThroughCall>,
) -> Result<Finding, Refusal> {
    let (domain, key) = (judge.admission.domain, access.subject);
    let Some(role) = domain.offers.role(judge.basis) else {
        return Ok(Finding::denial(domain.no_sharing()));
    };
    // A role that is lent for one call must not earn its holder the right to share.
    let holding = judge
        .counting(Calls::None)
        .holds(key, &role.clone().into())?;
    let is_user = domain.users(judge.view).address_of(key).as_ref() == Some(user);
    let (Holding::Held(proof), true) = (holding, is_user) else {
        let role = role.notation(judge.view.names());
        return Ok(Finding::denial(format!(
            "sharing takes the role {role}, which {user} does not hold; an administrator can give it by `scaca user add NAME --role ROLE`"
        )));
    };
    let permit = requester::permit(judge, key, &role, &proof, call.as_ref());
    let case = Case::Access {
        access,
        permit: &permit,
        call: None,
    };
    let ruling = policies.ask(judge, &case)?;
    Ok(Finding::ruled(ruling, proof, permit, call))
}

/// It rests on the sharer's proof, but has neither her role nor her attributes.
fn lent(
    judge: &Judge<'_, '_>,
    key: EntityId,
    call: &Call<'_>,
    proof: &Proof,
    through: &ThroughCall,
) -> Permit {
    let mut permit = requester::permit(judge, key, &call.session.role(), proof, Some(through));
    let names = judge.view.names();
    let entity = call.with(key).and_then(Participant::recipient);
    if let Some(entity) = entity.filter(|_| !through.guest && names.name(key).is_none()) {
        permit.name = entity.notation(names);
    }
    permit.attributes.clear();
    permit
}

impl<'a> Call<'a> {
    fn of(judge: &Judge<'_, '_>, id: &SessionId, user: &'a Address) -> Option<Self> {
        let (liveness, session) = (judge.admission.liveness, judge.view.calls().session(id)?);
        let status = liveness.status(judge.view, session, judge.basis);
        let session = liveness.remainder(judge.view, session);
        let is_on = status != Status::Ended && session.sharer(user).is_some();
        is_on.then(|| Self {
            is_live: status.is_live(),
            session,
            user,
        })
    }

    fn with(&self, key: EntityId) -> Option<&Participant> {
        with(&self.session, self.user, key)
    }
}

/// The one with this key, if the sharer is with her.
fn with<'a>(session: &'a Session, sharer: &Address, key: EntityId) -> Option<&'a Participant> {
    let mut others = session.others(sharer).into_iter();
    others.find(|it| it.recipient().is_some_and(|it| it.id == key))
}

/// The same, unless she has left and come back, or everything has been taken back from her.
fn served<'a>(
    session: &'a Session,
    sharer: &Address,
    recipient: &Recipient,
) -> Option<&'a Participant> {
    staying(session, sharer, recipient).filter(|it| !session.withholds_all(sharer, &it.address))
}

/// The same for an offer of either kind: a dropped file can be exempt from what was taken back.
pub fn recipient_of<'a>(
    session: &'a Session,
    offer: &Offer,
    recipient: &Recipient,
) -> Option<&'a Participant> {
    let (sharer, id) = (&offer.user, &offer.draft.id);
    let is_open = |it: &&Participant| session.withholds_file(sharer, id, &it.address).is_none();
    match offer.kept {
        Some(_) => staying(session, sharer, recipient).filter(is_open),
        None => served(session, sharer, recipient),
    }
}

fn staying<'a>(
    session: &'a Session,
    sharer: &Address,
    recipient: &Recipient,
) -> Option<&'a Participant> {
    let seats = session.seats(recipient.key);
    let has_stayed = seats.iter().any(|it| recipient.seats.contains(it));
    with(session, sharer, recipient.key).filter(|it| has_stayed && it.address == recipient.address)
}
