//! A SIP dialog as a room with two members, inside a write.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    manager::{
        domain::Peer,
        error::Refusal,
        sessions::{Cause, Found, KEEP_ENDED, Ledger, read_room},
    },
    model::{Dialog, EntityId, Side, Signature},
    session::{
        Conference, Doubt, Identity, Member, MemberId, Participant, Relayed, Room, RoomId, RoomKey,
        Session, Sharer,
    },
    wallet::{Ahead, Record},
};

/// Forks of one INVITE answer within 64*T1 of each other (RFC 3261 section 13.2.2.4).
const FORK_WINDOW: SignedDuration = SignedDuration::from_secs(32);
const MAX_FORKS: usize = 64;

/// An answered call whose parties have been identified, but for the pins of their domains.
#[derive(Clone)]
pub struct Answer {
    pub dialog: Dialog,
    pub caller: Participant,
    pub callee: Participant,
    /// A local user chose to call the callee's domain, which is her yes to its key.
    pub dialled: bool,
    /// The signature on a foreign caller's announcement.
    pub seal: Option<Signature>,
    pub conference: Option<Conference>,
    pub sharers: Vec<Sharer>,
    /// The alias of the room that it replaces, with its key while it is open.
    pub replaces: Option<(RoomId, Option<RoomKey>)>,
    pub reannounced: Vec<(Side, EntityId)>,
}

/// The rooms that one caller's seal has opened. It is kept until the seal is too old to be used.
#[derive(Serialize, Deserialize)]
pub struct Sealed {
    pub at: Timestamp,
    pub rooms: Vec<RoomKey>,
}

impl Record for Sealed {
    const KIND: &'static str = "caller-seal";
    const AWAITED: bool = false;
    const FLEETING: bool = true;
}

/// The same for the tags in either order, as a callee's BYE has them.
pub fn alias(dialog: &Dialog) -> Result<RoomId, Refusal> {
    let (a, b) = (&dialog.from_tag, &dialog.to_tag);
    let whole = format!("{}\n{}\n{}", dialog.call_id, a.min(b), a.max(b));
    let digest = hex::encode(&Sha256::digest(whole)[..16]);
    digest.parse().map_err(Refusal::invalid)
}

pub fn member_id(side: Side) -> Result<MemberId, Refusal> {
    let name = match side {
        Side::Caller => "caller",
        Side::Callee => "callee",
    };
    name.parse().map_err(Refusal::invalid)
}

pub fn room(
    key: RoomKey,
    dialog: &Dialog,
    opened: Timestamp,
    [caller, callee]: [Participant; 2],
) -> Result<Room, Refusal> {
    let member = |side, participant| {
        member_id(side).map(|id| Member {
            id,
            participant,
            host: side == Side::Caller,
        })
    };
    Ok(Room {
        key,
        alias: alias(dialog)?,
        call_id: dialog.call_id.clone(),
        opened,
        members: vec![member(Side::Caller, caller)?, member(Side::Callee, callee)?],
    })
}

/// Names the records that [`open`] reads.
pub fn reads(key: &RoomKey, answer: &Answer) -> impl Fn(&mut Ahead<'_>) + Send + Sync + use<> {
    let (key, seal) = (key.clone(), answer.seal);
    let parties = [&answer.caller, &answer.callee].map(|it| it.address.clone());
    move |ahead| {
        read_room(ahead, &key);
        seal.inspect(|it| ahead.want::<Sealed>(&it.to_string()));
        (parties.iter().filter_map(|it| it.domain())).for_each(|it| Peer::read_ahead(ahead, it));
    }
}

/// Opens a room that the ledger has found new, and says whether it has a session.
pub fn open(
    ledger: &mut Ledger<'_>,
    key: &RoomKey,
    opened: Timestamp,
    mut answer: Answer,
) -> Result<bool, Refusal> {
    if let Some(seal) = answer.seal
        && !spend(ledger, seal, key)?
    {
        answer.caller.identity = Identity::Doubted(Doubt::Replayed.to_string());
        answer.caller.pending = false;
    }
    ledger.recognise(&mut answer.caller, &answer.sharers, false)?;
    ledger.recognise(&mut answer.callee, &answer.sharers, answer.dialled)?;
    let conference = (answer.conference).filter(|_| answer.caller.vouched().is_some());
    let (caller, callee) = (&answer.caller.address, &answer.callee.address);
    let what = format!("answered: {caller} to {callee}");
    let parties = [answer.caller, answer.callee];
    let room = room(key.clone(), &answer.dialog, opened, parties)?;
    let cause = Cause::reported(what, &room);
    let choices = match &answer.replaces {
        Some((alias, open)) => ledger.choices_in(key.lease.source(), alias, open.as_ref())?,
        None => Vec::new(),
    };
    let Some(mut session) = ledger.open(room, conference, answer.sharers)? else {
        return Ok(false);
    };
    session.carry_over(key, choices);
    reannounce(&mut session, key, &answer.reannounced)?;
    ledger.save(&mut session, &cause)?;
    Ok(!session.is_over())
}

/// Changes an open room's session, and says whether it still has one.
pub fn amend(
    ledger: &mut Ledger<'_>,
    key: &RoomKey,
    what: &str,
    change: impl FnOnce(&mut Ledger<'_>, &mut Session) -> Result<(), Refusal>,
) -> Result<bool, Refusal> {
    let Found::Open(mut session) = ledger.find(key)? else {
        return Ok(false);
    };
    let before = session.clone();
    change(ledger, &mut session)?;
    if let Some(room) = before.room(key).filter(|_| session != before) {
        ledger.save(&mut session, &Cause::reported(what, room))?;
    }
    Ok(!session.is_over())
}

pub fn reannounce(
    session: &mut Session,
    key: &RoomKey,
    announced: &[(Side, EntityId)],
) -> Result<(), Refusal> {
    for (side, announced) in announced {
        if let Some(party) = session.member_mut(key, &member_id(*side)?) {
            party.reannounce(*announced);
        }
    }
    Ok(())
}

/// Notes whether the caller's phone and the callee's are inconclusive.
pub fn remark(
    session: &mut Session,
    key: &RoomKey,
    inconclusive: [bool; 2],
) -> Result<(), Refusal> {
    for (side, inconclusive) in [Side::Caller, Side::Callee].into_iter().zip(inconclusive) {
        if let Some(party) = session.member_mut(key, &member_id(side)?) {
            party.inconclusive = inconclusive;
        }
    }
    Ok(())
}

/// Puts the parties of a second answer in the place of those whose domains had not answered.
pub fn identify_pending(
    ledger: &mut Ledger<'_>,
    session: &mut Session,
    key: &RoomKey,
    answer: Answer,
) -> Result<(), Refusal> {
    for (side, mut party) in [(Side::Caller, answer.caller), (Side::Callee, answer.callee)] {
        let id = member_id(side)?;
        let known = session.member_mut(key, &id);
        if party.pending || !known.is_some_and(|it| it.pending) {
            continue;
        }
        ledger.recognise(&mut party, session.sharers(), answer.dialled)?;
        if side == Side::Caller && party.vouched().is_some() && session.conference.is_none() {
            session.conference.clone_from(&answer.conference);
        }
        (session.member_mut(key, &id).into_iter()).for_each(|it| *it = party.clone());
    }
    reannounce(session, key, &answer.reannounced)
}

/// `seats` bear the signature of the host of the session's conference.
pub fn seat(
    ledger: &mut Ledger<'_>,
    session: &mut Session,
    seats: Vec<Relayed>,
) -> Result<(), Refusal> {
    for mut seat in seats {
        // The host tells each local participant, and all but the first report old news.
        if session.is_news(&seat.room, seat.version) {
            if let Some(participant) = &mut seat.participant {
                ledger.recognise(participant, session.sharers(), false)?;
            }
            session.relay(seat);
        }
    }
    Ok(())
}

/// A caller's seal cannot name the callee's tag, so only this stops its being played again. It
/// serves the forks of one INVITE, until one of them has ended.
fn spend(ledger: &mut Ledger<'_>, seal: Signature, room: &RoomKey) -> Result<bool, Refusal> {
    let (key, now) = (seal.to_string(), ledger.now);
    let stored = ledger.wallet.get::<Sealed>(&key)?.map(|it| it.value);
    let mut sealed = stored.unwrap_or(Sealed {
        at: now,
        rooms: Vec::new(),
    });
    if now.duration_since(sealed.at) > FORK_WINDOW || sealed.rooms.len() >= MAX_FORKS {
        return Ok(false);
    }
    for fork in &sealed.rooms {
        if !matches!(ledger.find(fork)?, Found::Open(_)) {
            return Ok(false);
        }
    }
    sealed.rooms.push(room.clone());
    ledger
        .wallet
        .put(&key, &sealed, Some(KEEP_ENDED.after(now)))?;
    Ok(true)
}
