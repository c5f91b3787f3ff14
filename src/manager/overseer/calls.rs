//! The sessions as an administrator is shown them.

use std::{collections::HashSet, sync::Arc};

use crate::{
    api::{
        oversight::{Call, Listed, Shared},
        sessions::ParticipantView,
    },
    format::Notation,
    manager::{
        authorizer::{Calls, Judge, recipient_of},
        domain::{Basis, Topic},
        error::Refusal,
        sessions::Status,
        sharing::{Sharing, may_assign},
    },
    model::Role,
    session::Session,
};

const MAX_SHOWN: usize = 50;
/// Of each list in one session.
const MAX_NAMED: usize = 8;
/// A view holds up the mirror, so each is used for only so many sessions.
const IN_ONE_VIEW: usize = 512;

/// `search` is in lower case.
pub async fn list(sharing: &Sharing, search: &str, basis: &Basis) -> Result<Listed<Call>, Refusal> {
    let (domain, liveness) = (&sharing.domain, &sharing.sessions.liveness);
    basis.on(Topic::Sessions);
    let stored = domain.view(|view| Vec::from_iter(view.calls().sessions().cloned()))?;
    let mut found = Vec::new();
    for some in stored.chunks(IN_ONE_VIEW) {
        domain.view(|view| {
            let is_on =
                |it: &&Arc<Session>| liveness.status(view, it, Basis::NONE) != Status::Ended;
            found.extend(some.iter().filter(is_on));
        })?;
        tokio::task::yield_now().await;
    }
    let total = found.len();
    if !search.is_empty() {
        let offers = domain.standing_offers(basis)?;
        let named = offers
            .iter()
            .filter(|it| has(&it.draft.proposal.name.plain(), search));
        let offering = HashSet::<_>::from_iter(named.map(|it| &it.session));
        found.retain(|it| offering.contains(&it.id) || matches(it, search));
    }
    found.sort_unstable_by(|a, b| (b.started, &b.id).cmp(&(a.started, &a.id)));
    // Callers choose their call ids, and must not be able to crowd out a session that is asked for by its own.
    if let Some(at) = found
        .iter()
        .position(|it| it.id.as_str().eq_ignore_ascii_case(search))
    {
        found[..=at].rotate_right(1);
    }
    let mut shown = Vec::new();
    for session in found.iter().take(MAX_SHOWN) {
        let show = |judge: &Judge<'_, '_>| show(judge, session);
        shown.push(sharing.authorizer.ask(Calls::Unended, basis, show).await?);
    }
    Ok(Listed {
        matching: found.len(),
        total,
        shown,
    })
}

/// The page shows `guest-1` as "Guest 1".
pub fn has(text: &str, search: &str) -> bool {
    let text = text.to_lowercase();
    text.contains(search) || text.replace('-', " ").contains(search)
}

fn matches(session: &Session, search: &str) -> bool {
    let has = |text: &str| has(text, search);
    let is_named = |it: &Role| has(&format!("{}.{}", it.owner.name, it.name.as_str()));
    let mut sharers = session.sharers().iter();
    has(session.id.as_str())
        || sharers
            .any(|it| it.roles().any(is_named) && session.shares(&it.address).keys().any(is_named))
        || session.rooms().iter().any(|it| has(it.call_id.as_str()))
        || (session.participants())
            .any(|it| has(it.address.as_str()) || it.caller_id.as_deref().is_some_and(has))
}

fn show(judge: &Judge<'_, '_>, session: &Arc<Session>) -> Result<Call, Refusal> {
    let (view, domain, liveness) = (judge.view, judge.admission.domain, judge.admission.liveness);
    let status = liveness.status(view, session, judge.basis);
    let session = liveness.remainder(view, session);
    let mut shares = Vec::new();
    for sharer in session.sharers() {
        for (role, with) in session.shares(&sharer.address) {
            let what = role.notation(view.names());
            let supported = match &sharer.signer {
                Ok(it) if shares.len() < MAX_NAMED => may_assign(judge, it, &role)?,
                _ => false,
            };
            shares.push(Shared {
                by: sharer.address.clone(),
                with: with.iter().map(|it| it.address.clone()).collect(),
                what,
                supported,
            });
        }
    }
    let offers = domain.offers.standing(view, &domain.wallet, judge.basis)?;
    let mut offers = Vec::from_iter(offers.iter().filter(|it| it.session == session.id));
    offers.sort_by_key(|it| it.resource_name());
    for offer in offers {
        let with = (offer.audience.iter()).filter_map(|it| recipient_of(&session, offer, it));
        shares.push(Shared {
            by: offer.user.clone(),
            what: offer.draft.proposal.name.plain().into(),
            with: with.map(|it| it.address.clone()).collect(),
            supported: true,
        });
    }
    shares.retain(|it| !it.with.is_empty());
    let others =
        (session.participants()).filter(|it| !it.local || session.sharer(&it.address).is_none());
    Ok(Call {
        id: session.id.to_string(),
        started: session.started,
        meeting: session.is_meeting(),
        suspended: !status.is_live(),
        users: first(session.sharers().iter().map(|it| it.address.clone())),
        others: first(others.map(|it| ParticipantView::of(it, view.names()))),
        shares: first(shares.into_iter()),
    })
}

fn first<T>(mut all: impl Iterator<Item = T>) -> Listed<T> {
    let shown = Vec::from_iter(all.by_ref().take(MAX_NAMED));
    let total = shown.len() + all.count();
    Listed {
        matching: total,
        total,
        shown,
    }
}
