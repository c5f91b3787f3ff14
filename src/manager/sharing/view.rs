//! A session as its local user is shown it.

use super::Part;
use crate::{
    api::{
        sessions::{OfferView, ParticipantView, SessionView, ShareView},
        share::OfferSet,
    },
    format::Notation,
    manager::authorizer::recipient_of,
    model::{Address, Role},
    session::{By, Participant, Session, Sharer},
    wallet::View,
};

pub(super) fn of(
    view: &View,
    part: &Part,
    sharer: &Sharer,
    offers: &OfferSet,
    supported: impl Fn(&Role) -> bool,
) -> SessionView {
    let (session, suspended) = (&*part.session, part.suspended.as_ref());
    let (user, names) = (&sharer.address, view.names());
    let share = |(role, with): (Role, Vec<&Participant>)| ShareView {
        role: role.notation(names),
        supported: supported(&role),
        with: with.iter().map(|it| it.address.clone()).collect(),
    };
    let taken_back = |by| {
        session
            .taken_back(user, by)
            .into_iter()
            .map(share)
            .collect()
    };
    SessionView {
        id: session.id.to_string(),
        user: user.clone(),
        role: session.role().notation(names),
        call_ids: session
            .rooms_of(user)
            .map(|it| it.call_id.clone())
            .collect(),
        conference: session.conference.is_some(),
        meeting: session.is_meeting(),
        started: session.started,
        lease: view.calls().until(session),
        deadline: Some(session.deadline),
        inconclusive: (session.participants()).any(|it| it.is_user(user) && it.inconclusive),
        suspended: suspended.map(ToString::to_string),
        refused: sharer.signer.clone().err(),
        participants: session
            .others(user)
            .into_iter()
            .map(|it| ParticipantView::of(it, names))
            .collect(),
        shares: session.shares(user).into_iter().map(share).collect(),
        withheld: taken_back(By::User),
        locked: taken_back(By::Administrator),
        offers: offers_in(session, user, offers),
    }
}

fn offers_in(session: &Session, user: &Address, all: &OfferSet) -> Vec<OfferView> {
    let hers = (all.iter()).filter(|it| it.session == session.id && it.user == *user);
    let mut hers = Vec::from_iter(hers);
    hers.sort_by_key(|it| (it.made, &it.draft.proposal.name));
    let shown = hers.into_iter().map(|offer| {
        let served = (offer.audience.iter()).filter_map(|it| recipient_of(session, offer, it));
        OfferView {
            name: offer.draft.proposal.name.clone(),
            with: served.map(|it| it.address.clone()).collect(),
            id: offer.draft.id.clone(),
            size: offer.kept.as_ref().map(|it| it.size),
            switchable: offer.kept.is_some(),
        }
    });
    (shown.filter(|it| it.switchable || !it.with.is_empty())).collect()
}
