//! Takes a source's reports: first what ends and keeps rights, and then the members who are new.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use jiff::Timestamp;

use super::{
    identify::{Identifier, doubted},
    setups::SetUps,
};
use crate::{
    api::{
        directory::digest,
        roster::{self, Ends, Renewal, Report},
    },
    manager::{
        domain::Domain,
        error::Refusal,
        sessions::{Cause, Found, Ledger, Sessions, Source, leases::Renewed},
    },
    session::{
        Doubt, Identity, Lease, LeaseName, MAX_MEMBERS, Member, MemberId, Participant, Room,
        RoomId, RoomKey, Sharer,
    },
};

/// The next report waits for this one's answer, so rooms that take longer are left to that one.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 32;
const MAX_WARNINGS: usize = 32;

pub struct Rosters {
    pub domain: Arc<Domain>,
    pub sessions: Arc<Sessions>,
    pub setups: Arc<SetUps>,
    pub identifier: Arc<Identifier>,
}

/// Why the source may not vouch for these members.
type Objections = HashMap<(RoomId, MemberId), String>;

/// The receipt that a report bore, and the one that it was given.
#[derive(Clone, Copy)]
struct Turn {
    cited: Timestamp,
    given: Timestamp,
}

impl Rosters {
    pub async fn end(&self, source: &Source, ends: Ends) -> Result<(), Refusal> {
        let lease = LeaseName::of_source(&source.name, ends.instance.as_ref());
        self.sessions.end(lease, ends.ended).await
    }

    pub async fn report(&self, source: &Source, mut report: Report) -> Result<Renewal, Refusal> {
        let lease = LeaseName::of_source(&source.name, report.instance.as_ref());
        let objections = &self.check(source, &mut report)?;
        let cited = report.receipt.map_or(Timestamp::MIN, |it| it.0);
        let Renewed { mut renewal, grown } = self.sessions.report(lease.clone(), report).await?;
        let (given, began) = (renewal.receipt.0, Instant::now());
        let grow = |room: roster::Room| {
            let (lease, id) = (lease.clone(), room.id.clone());
            async move {
                let key = RoomKey { lease, id };
                let in_time = began.elapsed() < LONGEST_WAIT;
                let turn = Turn { cited, given };
                // A failure has been logged, and the source sends the room again.
                let is_in = in_time
                    && self
                        .grow(&key, room, objections, turn)
                        .await
                        .unwrap_or(false);
                (!is_in).then_some(key.id)
            }
        };
        let missing: Vec<_> = stream::iter(grown)
            .map(grow)
            .buffered(AT_ONCE)
            .collect()
            .await;
        renewal.missing.extend(missing.into_iter().flatten());
        renewal
            .warnings
            .extend(BTreeSet::from_iter(objections.values().cloned()));
        renewal.warnings.truncate(MAX_WARNINGS);
        Ok(renewal)
    }

    /// Takes `local` from each member for whom the source may not vouch, and says why.
    fn check(&self, source: &Source, report: &mut Report) -> Result<Objections, Refusal> {
        let (mut objections, mut rooms) = (Objections::new(), HashSet::new());
        for roster::Room { id, members } in &mut report.rooms {
            let refuse = |why: &str| Refusal::invalid(format!("the room {:?} {why}", id.as_str()));
            if !rooms.insert(id.clone()) {
                return Err(refuse(
                    "is listed twice; list it once, with all its members",
                ));
            }
            let Some(members) = members else { continue };
            if members.len() > MAX_MEMBERS {
                return Err(refuse(&format!("has more than {MAX_MEMBERS} members")));
            }
            members.sort_by(|a, b| a.id.cmp(&b.id));
            if let Some([twice, _]) = members.array_windows().find(|[a, b]| a.id == b.id) {
                let id = twice.id.as_str();
                return Err(refuse(&format!(
                    "has two members {id:?}; give each connection its own id"
                )));
            }
            for member in members.iter_mut().filter(|it| it.local) {
                let (address, own) = (&member.address, &self.domain.name);
                let objection = match self.domain.is_own(address) {
                    true => source.objection(address),
                    false => Some(format!(
                        "{address} is called local, but this manager serves {own}"
                    )),
                };
                member.local = objection.is_none();
                objections.extend(objection.map(|why| ((id.clone(), member.id.clone()), why)));
            }
        }
        Ok(objections)
    }

    /// False if it could not be done now.
    async fn grow(
        &self,
        key: &RoomKey,
        room: roster::Room,
        objections: &Objections,
        turn: Turn,
    ) -> Result<bool, Refusal> {
        let listed = room.members.unwrap_or_default();
        let (mut members, mut sharers) = (Vec::new(), Vec::<Sharer>::new());
        for roster::Member {
            id,
            address,
            local,
            caller_id,
        } in &listed
        {
            if *local && sharers.iter().all(|it| it.address != *address) {
                sharers.push(self.identifier.sharer(address).await?);
            }
            members.push(Member {
                id: id.clone(),
                participant: match objections.get(&(key.id.clone(), id.clone())) {
                    Some(why) => doubted(address, false, &Doubt::OutOfScope(why.clone())),
                    None if *local => self.identifier.local(address, None)?,
                    None => Participant::new(address.clone(), false, Identity::Unannounced)
                        .with_caller_id(caller_id.as_deref()),
                },
                host: false,
            });
        }
        let room = Room {
            alias: key.id.clone(),
            call_id: key.id.as_str().parse().map_err(Refusal::invalid)?,
            key: key.clone(),
            opened: turn.cited,
            members,
        };
        let listed = digest(&listed);
        let write = move |ledger: &mut Ledger<'_>| enter(ledger, room, sharers, listed, turn);
        Ok(self.setups.write(write).await?.unwrap_or(false))
    }
}

fn enter(
    ledger: &mut Ledger<'_>,
    room: Room,
    sharers: Vec<Sharer>,
    listed: String,
    turn: Turn,
) -> Result<bool, Refusal> {
    // A later report may have said that one of them has left.
    let lease = ledger.wallet.get::<Lease>(room.key.lease.as_str())?;
    if lease.is_none_or(|it| it.value.receipt != turn.given) {
        return Ok(false);
    }
    let present = Vec::from_iter(
        room.members
            .iter()
            .map(|it| it.participant.address.as_str()),
    );
    let what = format!("in the room: {}", present.join(", "));
    let (key, cause) = (room.key.clone(), Cause::reported(what, &room));
    let session = match ledger.find(&key)? {
        Found::Over => None,
        Found::New => ledger.open(room, None, sharers)?,
        Found::Open(mut session) => {
            session.enter(&key, room.members, sharers);
            Some(*session)
        }
    };
    if let Some(mut session) = session {
        if let Some(room) = session.room(&key) {
            ledger.file(room, &session.id, Some(listed))?;
        }
        ledger.save(&mut session, &cause)?;
    }
    Ok(true)
}
