//! Who has a dropped file: a host's switches, and the end of an offer.

use std::sync::Arc;

use crate::{
    api::share::{Offer, Recipient},
    manager::{
        domain::{Basis, Offers},
        error::Refusal,
        offers::Offering,
        sessions::{Cause, Ledger},
        sharing::LOCKED,
    },
    model::Address,
    session::{By, Participant, Session},
    wallet::Lane,
};

/// A session's id, and that of an offer in it.
type Meant<'a> = (&'a str, &'a str);

pub async fn switch(
    offering: &Offering,
    user: &Address,
    meant: Meant<'_>,
    with: String,
    on: bool,
) -> Result<(), Refusal> {
    let gone = move || match on {
        true => Err(Refusal::conflict("that file is no longer shared")),
        false => Ok(()),
    };
    let Some(offer) = hers(offering, user, meant)? else {
        return gone();
    };
    if offer.kept.is_none() {
        let why = "what you share from your own computer cannot be switched for one person";
        return Err(Refusal::conflict(why));
    }
    let write = move |ledger: &mut Ledger<'_>| {
        let stored = Offers::stored(ledger.wallet, &offer)?;
        let Some((before, mut session)) = stored.zip(ledger.session(&offer.session)?) else {
            return gone();
        };
        let mut after = before.clone();
        let stays = |it: &Recipient| session.participant(it.key).is_some();
        (after.audience).retain(|it| it.address.as_str() != with && stays(it));
        if on {
            let given = give(ledger, &mut session, &offer, &with)?;
            after.audience.extend(given);
            after.audience.sort();
            after.kept.iter_mut().for_each(|it| it.stopped = false);
        }
        if after != before {
            Offers::change(ledger.wallet, &after, ledger.now)?;
        }
        Ok(())
    };
    let lane = if on { Lane::Normal } else { Lane::Urgent };
    offering.sharing.sessions.write(lane, write).await
}

/// For an offer of either kind.
pub async fn withdraw(
    offering: &Offering,
    user: &Address,
    meant: Meant<'_>,
) -> Result<(), Refusal> {
    let Some(offer) = hers(offering, user, meant)? else {
        return Ok(());
    };
    let (domain, id) = (&offering.domain, offer.draft.id.clone());
    let now = domain.clock.now();
    let remove = move |wallet: &mut _| Ok(Offers::remove(wallet, &offer, now)?);
    domain.write(Lane::Urgent, remove).await?;
    domain.erase_file(&id).await;
    Ok(())
}

/// Those of the others on a call who are identified, and for whom `is_meant` holds.
pub fn recipients(
    session: &Session,
    user: &Address,
    is_meant: impl Fn(&Participant) -> bool,
) -> Vec<Recipient> {
    let meant = session.others(user).into_iter().filter(|it| is_meant(it));
    let mut all = Vec::from_iter(meant.filter_map(|it| Recipient::of(session, it)));
    all.sort();
    all.dedup();
    all
}

/// Lets one file, or one drop, through to those from whom its user had taken everything back.
pub fn exempt(
    ledger: &mut Ledger<'_>,
    session: &mut Session,
    (user, id): (&Address, &str),
    with: Option<Address>,
) -> Result<(), Refusal> {
    let Some(room) = session.rooms_of(user).next().cloned() else {
        return Ok(());
    };
    let files = Offers::files_of(ledger.wallet, user)?;
    let standing = Vec::from_iter(files.iter().map(|it| it.draft.id.as_str()));
    session.exempt_file(user, id, with, &standing);
    ledger.save(session, &Cause::new(user, "a file was shared", &room))
}

fn give(
    ledger: &mut Ledger<'_>,
    session: &mut Session,
    offer: &Offer,
    with: &str,
) -> Result<Vec<Recipient>, Refusal> {
    let (user, id) = (&offer.user, offer.draft.id.as_str());
    let given = recipients(session, user, |it| it.address.as_str() == with);
    let Some(Recipient { address, .. }) = given.first() else {
        let why = "that person has left the call, or is not identified yet";
        return Err(Refusal::conflict(why));
    };
    match session.withholds_file(user, id, address) {
        Some(By::Administrator) => {
            return Err(Refusal::forbidden(LOCKED));
        }
        Some(By::User) => exempt(ledger, session, (user, id), Some(address.clone()))?,
        None => {}
    }
    Ok(given)
}

fn hers(
    offering: &Offering,
    user: &Address,
    (call, id): Meant<'_>,
) -> Result<Option<Arc<Offer>>, Refusal> {
    let standing = offering.domain.standing_offers(Basis::NONE)?;
    let is_hers = |it: &&Arc<Offer>| it.user == *user && it.session.as_str() == call;
    Ok(standing.with_id(id).filter(is_hers).cloned())
}
