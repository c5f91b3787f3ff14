//! Guests: a participant who announced no key is given one, which a browser's cookie stands for.

use jiff::Timestamp;

use super::tickets::{Browser, Invited, Ticket};
use crate::{
    api::{
        directory::digest,
        portal::{Secret, Seen},
        sessions::Invite,
    },
    manager::{
        domain::Basis,
        error::Refusal,
        sessions::{Cause, Ledger},
        sharing::{Actor, LOCKED, Part, Sharing, goes_by, signer_of},
    },
    model::{Address, CallId, Entity, EntityId, PrivateKey, Role},
    session::{By, Identity, Participant, Room, Scope, Session, SessionId},
    wallet::{Lane, Snapshot, audit::Event},
};

const MAX_ROLES: usize = 64;
const AMBIGUOUS: &str = "more than one participant fits; choose with --with, --call or --user";

/// Makes a link in place of any earlier one, and gives its secret, its host and its guest. With
/// what her page has `seen`, a link that she has made since then is kept.
pub async fn invite(
    sharing: &Sharing,
    actor: &Actor,
    invite: Invite,
    seen: Option<Seen>,
) -> Result<(Secret, Address, Address), Refusal> {
    let seats = seen.as_ref().and_then(|it| it.seats);
    let (mut invited, call_id) = plan(sharing, actor, invite, seats).await?;
    let (host, guest) = (invited.host.clone(), invited.guest.clone());
    let key = sharing.domain.key.clone();
    let write = sharing.sessions.write(Lane::Normal, move |ledger| {
        let (whose, now) = ((&invited.session, &invited.guest), ledger.now);
        if let Some(seen) = seen
            && let Some((earlier, link)) = standing(ledger.wallet, &key, whose, now)?
            && (&earlier.host, &earlier.room) == (&invited.host, &invited.room)
            && seen.link != Some(digest(&link))
        {
            return Ok(link);
        }
        let mut event = Event::new(now, "invite", &invited.host, &invited.key.name);
        event.call = Some(call_id);
        ledger.wallet.audit(&event)?;
        let secret = secret_of(invited.seed.insert(Secret::new(b"")), &key);
        Ok(invited.issue_as(secret, ledger.wallet, now)?.0)
    });
    Ok((write.await?, host, guest))
}

/// The invitation that waits for a participant, and its link's secret, if this key can tell that.
pub fn standing(
    wallet: &Snapshot,
    key: &PrivateKey,
    (session, guest): (&SessionId, &Address),
    now: Timestamp,
) -> Result<Option<(Invited, Secret)>, Refusal> {
    let owner = Invited::owner_of(session, guest);
    let mut found = Invited::all_of(wallet, &owner, now)?.into_iter();
    Ok(found.find_map(|(place, it)| {
        let secret = secret_of(it.seed.as_ref()?, key).owned_by(&owner);
        (Invited::place(&secret) == place).then_some((it, secret))
    }))
}

fn secret_of(seed: &Secret, key: &PrivateKey) -> Secret {
    seed.under(key.secret().as_bytes(), "scaca invitation v1")
}

/// The invitation that a host asks for, and the call that it is for.
async fn plan(
    sharing: &Sharing,
    actor: &Actor,
    mut invite: Invite,
    seats: Option<u32>,
) -> Result<(Invited, CallId), Refusal> {
    let user = actor.acting_for(invite.user.as_ref())?;
    let user = user.cloned();
    let parts = || (sharing.domain).view(|view| sharing.parts(view, user.as_ref(), Basis::NONE));
    add_seat(sharing, &parts()?, &mut invite, seats).await?;
    let parts = parts()?;
    let (session, host, guest) = choose(&parts, &invite)?;
    let roles = roles_to_give(sharing, session, host, vec![guest], &invite.roles).await?;
    let key = PrivateKey::generate(sharing.domain.root.name.clone()).id();
    let shared = session.rooms_of(host).find(|it| it.has(guest));
    let room = shared.or_else(|| session.rooms_of(host).next());
    let room = room.ok_or_else(|| Refusal::conflict("the call is over"))?;
    let invited = Invited {
        session: session.id.clone(),
        room: Some(room.key.clone()),
        host: host.clone(),
        guest: guest.clone(),
        key: guest_key(guest, key)?,
        roles,
        seed: None,
    };
    Ok((invited, room.call_id.clone()))
}

/// The roles that a host has named for a visitor, who may go by any of `addresses`.
pub async fn roles_to_give(
    sharing: &Sharing,
    session: &Session,
    host: &Address,
    addresses: Vec<&Address>,
    named: &[String],
) -> Result<Vec<Role>, Refusal> {
    if named.len() > MAX_ROLES {
        let why = format!("a visitor can be given at most {MAX_ROLES} roles at once");
        return Err(Refusal::invalid(why));
    }
    signer_of(session, host)?;
    let mut roles = Vec::new();
    for typed in named {
        let role = sharing.role(typed)?;
        sharing.check_assign(session, host, &role, typed).await?;
        let by = |address| session.sharer(host)?.taken_back_by(&role, address);
        if (addresses.iter()).any(|it| by(it) == Some(By::Administrator)) {
            return Err(Refusal::forbidden(LOCKED));
        }
        roles.push(role);
    }
    Ok(roles)
}

/// A key under the name by which a guest at this address is known.
pub fn guest_key(address: &Address, id: EntityId) -> Result<Entity, Refusal> {
    let name = (format!("guest:{address}").parse()).or_else(|_| "guest".parse());
    let name = name.map_err(Refusal::invalid)?;
    Ok(Entity { id, name })
}

/// In a meeting, an invitation that names no one is for a new member. This makes her seat, and names it.
/// `seats` is how many there had been when the host asked.
async fn add_seat(
    sharing: &Sharing,
    parts: &[Part],
    invite: &mut Invite,
    seats: Option<u32>,
) -> Result<(), Refusal> {
    let is_called = |it: &&Part| (invite.call.iter()).all(|call| it.session.is_called(call));
    let called = Vec::from_iter(parts.iter().filter(is_called));
    if invite.with.is_some() || !called.iter().any(|it| it.session.is_meeting()) {
        return Ok(());
    }
    let [Part { session, user, .. }] = called[..] else {
        return Err(Refusal::conflict(format!(
            "{AMBIGUOUS}; see `scaca session list`"
        )));
    };
    roles_to_give(sharing, session, user, Vec::new(), &invite.roles).await?;
    let (id, host) = (session.id.clone(), user.clone());
    invite.call = Some(id.to_string());
    let seat = sharing.sessions.write(Lane::Normal, move |ledger| {
        let over = || Refusal::conflict("the meeting is over");
        let mut session = ledger.session(&id)?.ok_or_else(over)?;
        if let Some(seat) = seats.and_then(|it| session.empty_seat_after(it)) {
            return Ok(seat);
        }
        let cause = Cause::new(&host, "a seat", session.rooms().first().ok_or_else(over)?);
        let seat = session.add_seat().map_err(Refusal::conflict)?;
        ledger.save(&mut session, &cause).map(|()| seat)
    });
    invite.with = Some(seat.await?.to_string());
    Ok(())
}

/// The one call, host and guest that an invitation can mean.
fn choose<'a>(
    parts: &'a [Part],
    of: &Invite,
) -> Result<(&'a Session, &'a Address, &'a Address), Refusal> {
    if parts.is_empty() {
        return Err(Refusal::conflict("there is no call in progress"));
    }
    let mut fitting = Vec::new();
    for Part {
        session,
        user: host,
        ..
    } in parts
    {
        if of.call.as_ref().is_none_or(|it| session.is_called(it)) {
            let others = session.others(host).into_iter();
            let meant = others.filter(|other| {
                (of.with.as_ref()).is_none_or(|name| goes_by(&other.address, name))
            });
            fitting.extend(meant.map(|it| (&**session, host, it)));
        }
    }
    let someone = fitting.first().map(|it| it.2.address.clone());
    fitting.retain(|(session, host, it)| is_keyless(session, host, &it.address));
    // Those who have no browser yet come before those who would get another.
    if fitting.iter().any(|it| it.2.recipient().is_none()) {
        fitting.retain(|it| it.2.recipient().is_none());
    }
    fitting.dedup_by_key(|(session, host, it)| (&session.id, *host, &it.address));
    let why = match (&fitting[..], someone) {
        ([(session, host, it)], _) => {
            return Ok((*session, *host, &it.address));
        }
        ([], None) => "no call in progress has the id or the participant that you named".to_owned(),
        ([], Some(address)) => {
            format!("{address} cannot be a guest: only someone who announced no key can")
        }
        _ => AMBIGUOUS.to_owned(),
    };
    Err(Refusal::conflict(why + "; see `scaca session list`"))
}

pub fn is_open(invited: &Invited, session: &Session) -> bool {
    room_of(invited, session).is_some() && is_keyless(session, &invited.host, &invited.guest)
}

/// Makes the guest with this cookie a member, unless she or her host has left.
pub fn seat(
    ledger: &mut Ledger<'_>,
    mut invited: Invited,
    cookie: &Secret,
) -> Result<Option<Browser>, Refusal> {
    invited.key.id = cookie.pass().key().map_err(Refusal::invalid)?.id();
    let session = ledger.session(&invited.session)?;
    let Some(mut session) = session.filter(|it| is_open(&invited, it)) else {
        return Ok(None);
    };
    let Invited { host, guest, .. } = &invited;
    session.admit(
        (host, None),
        guest,
        None,
        &Identity::Guest(invited.key.clone()),
    );
    for role in &invited.roles {
        let (role, with) = (Some(role.clone()), Some(guest.clone()));
        session.share(host, Scope { role, with }, By::User);
    }
    let who = invited.key.name.to_string();
    let joined = |room| Cause::new(host, format!("{who} has joined"), room);
    if let Some(cause) = room_of(&invited, &session).map(joined) {
        ledger.save(&mut session, &cause)?;
    }
    Ok(Some(Browser {
        key: invited.key.id,
        who,
        call: Some(session.id),
    }))
}

fn room_of<'a>(invited: &'a Invited, session: &'a Session) -> Option<&'a Room> {
    let mut rooms = session.rooms_of(&invited.host);
    rooms.find(|it| invited.room.as_ref().is_none_or(|key| it.key == *key))
}

/// Shares go by address, so no one on the call may have announced a key under this one.
fn is_keyless(session: &Session, host: &Address, guest: &Address) -> bool {
    let mut namesakes = session.others(host);
    namesakes.retain(|it| it.address == *guest);
    !namesakes.is_empty() && namesakes.into_iter().all(Participant::has_no_key)
}
