//! Guests: a participant who announced no key is given one, which a browser's cookie stands for.

use super::tickets::{Browser, Invited};
use crate::{
    api::sessions::Invite,
    manager::{
        domain::Basis,
        error::Refusal,
        sessions::{Cause, Ledger},
        sharing::{Actor, LOCKED, Part, Sharing, goes_by, signer_of},
    },
    model::{Address, CallId, PrivateKey},
    session::{By, Participant, Room, Scope, Session},
};

const MAX_ROLES: usize = 64;

/// The invitation that a host asks for, and the call that it is for.
pub async fn invite(
    sharing: &Sharing,
    actor: &Actor,
    invite: Invite,
) -> Result<(Invited, CallId), Refusal> {
    let user = actor.acting_for(invite.user.as_ref())?;
    let parts = (sharing.domain).view(|view| sharing.parts(view, user, Basis::NONE))?;
    let (session, host, guest) = choose(&parts, &invite)?;
    if invite.roles.len() > MAX_ROLES {
        let why = format!("an invitation can name at most {MAX_ROLES} roles");
        return Err(Refusal::invalid(why));
    }
    signer_of(session, host)?;
    let mut roles = Vec::new();
    for typed in &invite.roles {
        let role = sharing.role(typed)?;
        sharing.check_assign(session, host, &role, typed).await?;
        let by = session
            .sharer(host)
            .and_then(|it| it.taken_back_by(&role, guest));
        if by == Some(By::Administrator) {
            return Err(Refusal::forbidden(LOCKED));
        }
        roles.push(role);
    }
    let name = (format!("guest:{guest}").parse()).or_else(|_| "guest".parse());
    let key = PrivateKey::generate(name.map_err(Refusal::invalid)?);
    let shared = session.rooms_of(host).find(|it| it.has(guest));
    let room = shared.or_else(|| session.rooms_of(host).next());
    let room = room.ok_or_else(|| Refusal::conflict("the call is over"))?;
    let invited = Invited {
        session: session.id.clone(),
        room: Some(room.key.clone()),
        host: host.clone(),
        guest: guest.clone(),
        key: key.entity().clone(),
        roles,
    };
    Ok((invited, room.call_id.clone()))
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
        _ => "more than one participant fits; choose with --with, --call or --user".to_owned(),
    };
    Err(Refusal::conflict(why + "; see `scaca session list`"))
}

pub fn is_open(invited: &Invited, session: &Session) -> bool {
    room_of(invited, session).is_some() && is_keyless(session, &invited.host, &invited.guest)
}

/// Makes the guest a member, unless she or her host has left.
pub fn seat(ledger: &mut Ledger<'_>, invited: Invited) -> Result<Option<Browser>, Refusal> {
    let session = ledger.session(&invited.session)?;
    let Some(mut session) = session.filter(|it| is_open(&invited, it)) else {
        return Ok(None);
    };
    let Invited { host, guest, .. } = &invited;
    session.admit_guest(host, guest, &invited.key);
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
