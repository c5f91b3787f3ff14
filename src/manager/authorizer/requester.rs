//! Who a requester with a proof is, and the call that she has it through.

use super::judge::Judge;
use crate::{
    api::{decision::Permit, share::Offer},
    format::{Names, Notation},
    model::{Address, CallId, EntityId, Role},
    prove::Proof,
    session::{Identity, SessionId},
};

#[derive(Clone)]
pub struct ThroughCall {
    pub session: SessionId,
    pub call_id: CallId,
    /// The requester's address on that call. A guest's is only what was dialled.
    pub address: Option<Address>,
    pub guest: bool,
}

impl ThroughCall {
    pub fn to(offer: &Offer) -> Self {
        Self {
            session: offer.session.clone(),
            call_id: offer.call.clone(),
            address: None,
            guest: false,
        }
    }

    /// Of the calls that a proof names, the one that `key` is on, or else the first.
    pub fn of(judge: &Judge<'_, '_>, proof: &Proof, key: EntityId) -> Option<Self> {
        let named = || {
            let ids = proof.delegations().flat_map(|it| SessionId::named_in(it));
            ids.filter_map(|id| judge.view.calls().session(&id))
        };
        let hers = named().find(|it| it.participant(key).is_some());
        let session = hers.or_else(|| named().next())?;
        let participant = session.participant(key);
        let address = participant.map(|it| it.address.clone());
        let mut rooms = session.rooms().iter();
        let room = rooms.find(|it| address.as_ref().is_some_and(|address| it.has(address)));
        Some(Self {
            session: session.id.clone(),
            call_id: room.or(session.rooms().first())?.call_id.clone(),
            address,
            guest: participant.is_some_and(|it| matches!(it.identity, Identity::Guest(_))),
        })
    }
}

/// What an enforcement point is told of one who holds `role`.
pub fn permit(
    judge: &Judge<'_, '_>,
    key: EntityId,
    role: &Role,
    proof: &Proof,
    call: Option<&ThroughCall>,
) -> Permit {
    let (names, users) = (judge.view.names(), judge.admission.domain.users(judge.view));
    let on_call = call.and_then(|it| it.address.clone());
    let (name, on_call) = match on_call {
        // Nobody vouches for the address that a guest was called at.
        Some(dialled) if call.is_some_and(|it| it.guest) => {
            (format!("guest:{dialled}#{}", key.fingerprint()), None)
        }
        verified => {
            let chain = proof.chain();
            let hint = || chain.first().map(|it| it.subject.entity().notation(names));
            let pinned = names.name(key).map(|it| it.to_string());
            (pinned.or_else(hint).unwrap_or_default(), verified)
        }
    };
    let attributes = proof.attributes().into_iter();
    Permit {
        name,
        // Our own word comes first: any domain can say that a key is its user's.
        address: users.address_of(key).or(on_call),
        role: role.notation(names),
        attributes: attributes
            .map(|(name, it)| (name.notation(names), it))
            .collect(),
        headers: Vec::new(),
        call: call.map(|it| (it.call_id.clone(), it.session.as_str().to_owned())),
        proof: proof.delegations().cloned().collect(),
    }
}
