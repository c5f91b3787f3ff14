//! From a drop to an offer: who may, for whom it is, and under which name.

use std::{collections::HashSet, net::SocketAddr, sync::Arc};

use super::{
    audience::{exempt, recipients},
    names,
    upload::{self, Content, Received, call_is_over},
};
use crate::{
    api::{
        decision::{Access, Via},
        directory::ServiceName,
        files::Dropping,
        share::{self, Draft, Offer, Proposal, Recipient},
    },
    manager::{
        authorizer::{Calls, Judge},
        domain::{Basis, Offers, files},
        error::{Kind, Refusal},
        offers::{MAX_OFFERS, MAX_PER_USER, Offering},
        sessions::Ledger,
        sharing,
    },
    model::{Address, EntityId},
    session::{By, Participant, Session},
    wallet::Lane,
};

/// How often a name may be taken between its choice and its use.
const ATTEMPTS: usize = MAX_PER_USER;

/// What became of the write that was to make an offer.
enum Outcome {
    Made,
    Repeat,
    NameTaken,
}

/// The audience is fixed now, so one who joins while a file is on its way does not get it, and
/// taking everything back in that time holds for it.
pub async fn begin(
    offering: &Offering,
    (user, key): (Address, EntityId),
    call: &str,
    source: SocketAddr,
) -> Result<Dropping, Refusal> {
    let (domain, sharing) = (&offering.domain, &offering.sharing);
    let parts = domain.view(|it| sharing.parts(it, Some(&user), Basis::NONE))?;
    let part = parts.into_iter().find(|it| it.session.id.as_str() == call);
    let session = part.ok_or_else(call_is_over)?.session;
    // The `createRole` policy has had its say on her for this call.
    if domain.offers.role(Basis::NONE).is_none() || sharing::signer_of(&session, &user).is_err() {
        return Err(not_allowed());
    }
    let begin = move |ledger: &mut Ledger<'_>| {
        let mut session = ledger.session(&session.id)?.ok_or_else(call_is_over)?;
        let id = hex::encode(rand::random::<[u8; 10]>());
        let is_meant = |it: &Participant| match session.withholds_file(&user, &id, &it.address) {
            Some(By::Administrator) => false,
            // A colleague's word on who her visitor is does not count for this user.
            Some(By::User) => it.admitted.as_ref().is_none_or(|it| it.by == user),
            None => true,
        };
        let audience = recipients(&session, &user, is_meant);
        let_through(ledger, &mut session, (&user, &id), &audience)?;
        Ok(Dropping {
            session: session.id,
            id,
            user,
            key,
            source,
            audience,
        })
    };
    sharing.sessions.write(Lane::Normal, begin).await
}

/// `place` is the offer's id and its host.
pub async fn keep(
    offering: &Offering,
    dropping: &Dropping,
    place: (String, Option<String>),
    name: &str,
    content: Content<'_>,
) -> Result<(), Refusal> {
    let domain = &offering.domain;
    // The upkeep deletes the pieces as soon as this is dropped, unless they are offered by then.
    let held = domain.offers.hold(plan(offering, dropping, place, name)?);
    let made = make(offering, dropping, (*held).clone(), content).await;
    domain.erase_file(&held.draft.id).await;
    made
}

async fn make(
    offering: &Offering,
    dropping: &Dropping,
    mut offer: Offer,
    content: Content<'_>,
) -> Result<(), Refusal> {
    let domain = &offering.domain;
    let standing = domain.standing_offers(Basis::NONE)?;
    let may_repeat = standing.iter().any(|it| is_namesake(it, &offer));
    if !may_repeat {
        check_count(&offer, standing.iter().map(|it| &**it))?;
        check(offering, &offer).await?;
    }
    let Received { kept, no_room } = upload::receive(domain, &offer, content, may_repeat).await?;
    offer.kept = Some(kept);
    for _ in 0..ATTEMPTS {
        let standing = domain.standing_offers(Basis::NONE)?;
        let is_repeat = standing.iter().any(|it| is_same_file(it, &offer));
        if !is_repeat {
            no_room.clone().map_or(Ok(()), Err)?;
            offer.draft.proposal.name = free_name(offering, &offer)?;
            check(offering, &offer).await?;
            let permit = offering.permit(&offer, &access(&offer)).await;
            permit.map_err(|it| match it.kind {
                Kind::Forbidden => not_allowed(),
                _ => it,
            })?;
        }
        let (offer, drop) = (offer.clone(), dropping.id.clone());
        let write = move |it: &mut Ledger<'_>| store(it, offer, &drop, !is_repeat);
        match offering.sharing.sessions.write(Lane::Normal, write).await? {
            Outcome::Made | Outcome::Repeat => return Ok(()),
            Outcome::NameTaken => {}
        }
    }
    Err(Refusal::conflict(
        "Too many files of this name came at once. Try again.",
    ))
}

fn plan(
    offering: &Offering,
    dropping: &Dropping,
    (id, host): (String, Option<String>),
    name: &str,
) -> Result<Offer, Refusal> {
    let (domain, file) = (&offering.domain, names::of_file(name));
    let call = domain.view(|view| {
        let session = view.calls().session(&dropping.session)?;
        Some(session.rooms_of(&dropping.user).next()?.call_id.clone())
    })?;
    let proposal = Proposal {
        name: ServiceName::escaping("file").map_err(Refusal::invalid)?,
        file: Some(file),
        port: None,
        upload: None,
        with: None,
        call: None,
    };
    let mut offer = Offer {
        draft: Draft {
            id,
            proposal,
            host,
            holder: None,
            source: dropping.source,
        },
        user: dropping.user.clone(),
        key: dropping.key,
        session: dropping.session.clone(),
        call: call.ok_or_else(call_is_over)?,
        audience: dropping.audience.clone(),
        manager: domain.instance(),
        made: None,
        kept: Some(share::Kept::default()),
    };
    offer.draft.proposal.name = free_name(offering, &offer)?;
    Ok(offer)
}

fn free_name(offering: &Offering, offer: &Offer) -> Result<ServiceName, Refusal> {
    let (domain, services) = (&offering.domain, offering.services.registrations()?);
    let standing = domain.standing_offers(Basis::NONE)?;
    let rivals = standing.iter().filter(|it| it.is_seen_with(offer));
    let taken = rivals.map(|it| &it.draft.proposal.name);
    let taken = HashSet::<_>::from_iter(taken.chain(services.iter().map(|it| &it.entry.name)));
    let is_free = |name: &ServiceName| {
        let resource = Offer::resource_of(&offer.user, name.as_str());
        !taken.contains(name) && domain.resources.get(&resource).is_none()
    };
    let file = offer.draft.proposal.file.as_deref().unwrap_or_default();
    let free = names::to_list(file).find(is_free);
    free.ok_or_else(|| Refusal::invalid("The file's name cannot be used. Rename the file."))
}

/// Her right as each request for the file will need it. Only a denial is recorded.
async fn check(offering: &Offering, offer: &Offer) -> Result<(), Refusal> {
    let (authorizer, asked) = (&offering.authorizer, access(offer));
    let standing = Offer::access(offer.key, &asked.resource);
    let weigh = |judge: &Judge<'_, '_>| authorizer.weigh_offer(judge, offer, &standing);
    let finding = authorizer.ask(Calls::Live, Basis::NONE, weigh).await?;
    if finding.is_permit() {
        return Ok(());
    }
    authorizer.enact(&asked, finding).await?;
    let (domain, sharing) = (&offering.domain, &offering.sharing);
    let parts = domain.view(|it| sharing.parts(it, Some(&offer.user), Basis::NONE))?;
    Err(
        match parts.iter().any(|it| it.session.id == offer.session) {
            true => not_allowed(),
            false => call_is_over(),
        },
    )
}

fn access(offer: &Offer) -> Access {
    Access {
        via: Some(Via {
            grant: format!("{:032x}", rand::random::<u128>()),
            method: http::Method::POST,
            source: offer.draft.source,
            upgrade: None,
            resource: Arc::new(offer.resource()),
        }),
        ..Offer::access(offer.key, &offer.resource_name())
    }
}

/// Unless it `is_permitted`, it can only repeat a file that is there.
fn store(
    ledger: &mut Ledger<'_>,
    mut offer: Offer,
    drop: &str,
    is_permitted: bool,
) -> Result<Outcome, Refusal> {
    let mut session = ledger.session(&offer.session)?.ok_or_else(call_is_over)?;
    let user = offer.user.clone();
    let is_open = |it: &Recipient| session.withholds_file(&user, drop, &it.address).is_none();
    let had_any = !offer.audience.is_empty();
    offer.audience.retain(is_open);
    let is_stopped = had_any && offer.audience.is_empty();
    offer.kept.iter_mut().for_each(|it| it.stopped = is_stopped);
    let others = Offers::all(ledger.wallet)?;
    if let Some(first) = others.iter().find(|it| is_same_file(it, &offer)) {
        // A second copy leaves her switches alone, unless she has stopped the first since.
        if first.kept.as_ref().is_some_and(|it| it.stopped) && !offer.audience.is_empty() {
            let again = Offer {
                audience: offer.audience,
                kept: offer.kept,
                ..first.clone()
            };
            let_through(
                ledger,
                &mut session,
                (&user, &again.draft.id),
                &again.audience,
            )?;
            Offers::change(ledger.wallet, &again, ledger.now)?;
        }
        return Ok(Outcome::Repeat);
    }
    if !is_permitted || others.iter().any(|it| it.clashes_with(&offer)) {
        return Ok(Outcome::NameTaken);
    }
    check_count(&offer, others.iter())?;
    files::keep(ledger.wallet, &offer.draft.id)?;
    offer.made = Some(ledger.now);
    Offers::add(ledger.wallet, &offer, session.deadline, ledger.now)?;
    let_through(
        ledger,
        &mut session,
        (&user, &offer.draft.id),
        &offer.audience,
    )?;
    Ok(Outcome::Made)
}

fn let_through(
    ledger: &mut Ledger<'_>,
    session: &mut Session,
    (user, id): (&Address, &str),
    audience: &[Recipient],
) -> Result<(), Refusal> {
    let is_withheld = |it: &Recipient| session.withholds_file(user, id, &it.address).is_some();
    match audience.iter().any(is_withheld) {
        true => exempt(ledger, session, (user, id), None),
        false => Ok(()),
    }
}

fn is_namesake(one: &Offer, other: &Offer) -> bool {
    (one.kept.is_some() && one.draft.proposal.file == other.draft.proposal.file)
        && (&one.user, &one.session) == (&other.user, &other.session)
}

fn is_same_file(one: &Offer, other: &Offer) -> bool {
    let both = one.kept.as_ref().zip(other.kept.as_ref());
    is_namesake(one, other) && both.is_some_and(|(a, b)| a.sha256 == b.sha256)
}

fn check_count<'a>(offer: &Offer, others: impl Iterator<Item = &'a Offer>) -> Result<(), Refusal> {
    let are_hers = Vec::from_iter(others.map(|it| it.user == offer.user));
    let why = if are_hers.iter().filter(|it| **it).count() >= MAX_PER_USER {
        format!("You can share {MAX_PER_USER} files at a time. Remove one, and try again.")
    } else if are_hers.len() >= MAX_OFFERS {
        "Too many files are shared on this server now. Try again later.".to_owned()
    } else {
        return Ok(());
    };
    Err(Refusal::conflict(why))
}

fn not_allowed() -> Refusal {
    Refusal::forbidden("You are not allowed to share this file. Your administrator can allow it.")
}
