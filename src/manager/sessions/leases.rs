//! Renews a source's lease. A renewal vouches for the whole roster, so it is taken only from a
//! report that was put together after the last answer, and after every end before it.

use std::{collections::HashMap, time::Duration};

use jiff::{SignedDuration, Timestamp};

use super::{
    journal::Cause,
    ledger::{Found, Ledger},
    records::RoomRecord,
};
use crate::{
    api::{
        directory::digest,
        roster::{self, Receipt, Renewal, Report},
    },
    manager::error::Refusal,
    session::{Lease, LeaseName, Member, RoomId, RoomKey, Roster},
    wallet::Ending,
};

/// More ends than this are put in force by one record, and revoked afterwards.
pub const MAX_ENDS_AT_ONCE: usize = 32;
const MAX_INSTANCES: usize = 256;
/// A suspended call waits no longer than this for the report that brings it back.
const LONGEST_RENEWAL: Duration = Duration::from_secs(3);
const TICK: SignedDuration = SignedDuration::from_micros(1);
const ENDED: &str = "the call has ended";

/// The answer to a report, and its rooms that have members whom no session has yet.
pub struct Renewed {
    pub renewal: Renewal,
    pub grown: Vec<roster::Room>,
}

/// `in_turn` puts off the revocations, however few. So does a key that is still locked.
pub fn end(
    ledger: &mut Ledger<'_>,
    lease: &LeaseName,
    rooms: Vec<RoomId>,
    in_turn: bool,
) -> Result<(), Refusal> {
    let ending = Ending {
        lease: lease.clone(),
        rooms,
    };
    let in_turn = in_turn || ledger.is_short_of_keys;
    if ending.rooms.len() > if in_turn { 0 } else { MAX_ENDS_AT_ONCE } {
        let key = hex::encode(rand::random::<[u8; 12]>());
        ledger.wallet.expect_none::<Ending>(&key);
        return Ok(ledger.wallet.put(&key, &ending, Some(ledger.now))?);
    }
    ledger.together(|it| (ending.keys()).try_for_each(|room| it.end(&room, lease.source(), ENDED)))
}

/// Ends the first of these rooms, as far as they are of `most` sessions, and says how many.
pub fn end_first(
    ledger: &mut Ledger<'_>,
    rooms: &[RoomKey],
    most: usize,
) -> Result<usize, Refusal> {
    ledger.together(|ledger| {
        let (mut ended, mut sessions) = (0, 0);
        for room in rooms {
            sessions += usize::from(!ledger.is_unsettled(room));
            if sessions > most {
                break;
            }
            ledger.end(room, room.lease.source(), ENDED)?;
            ended += 1;
        }
        Ok(ended)
    })
}

/// A receipt from before `awake_since` renews nothing.
pub fn renew(
    ledger: &mut Ledger<'_>,
    name: &LeaseName,
    mut report: Report,
    awake_since: Timestamp,
) -> Result<Renewed, Refusal> {
    let (now, terms) = (ledger.now, ledger.terms);
    let mut lease = stored_or_new(ledger, name)?;
    let cited = report.receipt.map(|it| it.0);
    // A lease is forgotten only when no call of its last receipt's time can still be up.
    if cited.is_some_and(|it| lease.never_gave(it) && now < terms.max_call.after(it)) {
        tracing::error!(
            "the source {name} shows a receipt that this wallet never gave, as after a restore from a backup; its calls lose their rights for good"
        );
        (lease.roster, lease.until) = (Roster::Restored, lease.until.min(now));
    }
    let is_fresh = |it: &Timestamp| awake_since <= *it && now < terms.lease.after(*it);
    let cited = cited.filter(|it| *it == lease.receipt && is_fresh(it));
    let mut answer = Renewed {
        grown: Vec::new(),
        renewal: Renewal {
            receipt: Receipt(now.max(lease.receipt.checked_add(TICK).unwrap_or(now))),
            renewed: false,
            lease_seconds: terms.lease.as_secs().try_into().unwrap_or(u32::MAX),
            renew_ms: renewal(*terms.lease).as_millis() as u32,
            over: Vec::new(),
            missing: Vec::new(),
            warnings: Vec::new(),
        },
    };
    end(ledger, name, std::mem::take(&mut report.ended), false)?;
    let (stopping, unsure) = (report.stopping, std::mem::take(&mut report.unsure));
    match cited.filter(|_| report.whole || lease.roster == Roster::InStep) {
        Some(cited) if reconcile(ledger, name, &mut lease, cited, report, &mut answer)? => {
            answer.renewal.renewed = true;
            (lease.roster, lease.heard, lease.stopped) = (Roster::InStep, cited, false);
            (lease.until, lease.unsure) = (terms.lease.after(now), unsure.into_iter().collect());
        }
        _ if lease.roster == Roster::Restored => {}
        _ => lease.roster = Roster::Wanted,
    }
    if stopping {
        (lease.stopped, lease.until) = (true, lease.until.min(now));
    }
    lease.give(answer.renewal.receipt.0, answer.renewal.renewed);
    let forgotten = terms.max_call.after(terms.lease.after(lease.receipt));
    ledger.wallet.put(name.as_str(), &lease, Some(forgotten))?;
    Ok(answer)
}

/// How often a source should renew a lease of this length.
pub fn renewal(lease: Duration) -> Duration {
    (lease / 3).min(LONGEST_RENEWAL)
}

/// A lease, unless it has run out.
pub fn running(ledger: &Ledger<'_>, name: &LeaseName) -> Result<Option<Lease>, Refusal> {
    let stored = ledger.wallet.get::<Lease>(name.as_str())?;
    Ok(stored.map(|it| it.value).filter(|it| ledger.now < it.until))
}

/// Whether a room that was first reported with this receipt would be in the next whole roster.
pub fn may_open(ledger: &Ledger<'_>, name: &LeaseName, cited: Timestamp) -> Result<bool, Refusal> {
    let lease = ledger.wallet.get::<Lease>(name.as_str())?;
    Ok(lease.map(|it| it.value).is_some_and(|it| {
        it.roster != Roster::Restored && it.listed < Some(cited) && !it.never_gave(cited)
    }))
}

/// Starts or renews the lease of a room that has one of its own. `heard` is when its source spoke,
/// if that is known.
pub fn renew_one(
    ledger: &mut Ledger<'_>,
    name: &LeaseName,
    mut lease: Lease,
    heard: Option<Timestamp>,
) -> Result<(), Refusal> {
    lease.until = lease.until.max(ledger.terms.lease.after(ledger.now));
    (lease.heard, lease.roster) = (heard.unwrap_or(lease.heard), Roster::InStep);
    Ok((ledger.wallet).put(name.as_str(), &lease, Some(lease.until))?)
}

/// Drops a lease whose record has expired, and ends its rooms.
pub fn forget(ledger: &mut Ledger<'_>, name: &LeaseName) -> Result<(), Refusal> {
    ledger.together(|ledger| {
        rooms_of(ledger, name)?.into_keys().try_for_each(|id| {
            let lease = name.clone();
            ledger.end(&RoomKey { lease, id }, "manager", "the lease has run out")
        })
    })?;
    ledger.wallet.delete::<Lease>(name.as_str())?;
    Ok(())
}

pub fn is_same(member: &Member, listed: &roster::Member) -> bool {
    let known = &member.participant;
    (&member.id, known.reported(), known.local) == (&listed.id, &listed.address, listed.local)
}

fn stored_or_new(ledger: &Ledger<'_>, name: &LeaseName) -> Result<Lease, Refusal> {
    if let Some(stored) = ledger.wallet.get::<Lease>(name.as_str())? {
        return Ok(stored.value);
    }
    let others = (ledger.wallet).list::<Lease>(&LeaseName::instances_of(name.source()))?;
    if others.len() >= MAX_INSTANCES {
        return Err(Refusal::conflict(format!(
            "a source has at most {MAX_INSTANCES} instances; give each server a name that lasts"
        )));
    }
    Ok(Lease::new())
}

fn rooms_of(ledger: &Ledger<'_>, name: &LeaseName) -> Result<HashMap<RoomId, RoomRecord>, Refusal> {
    let prefix = RoomRecord::prefix(name);
    let stored = ledger.wallet.list::<RoomRecord>(&prefix)?.into_iter();
    let named = stored.filter_map(|it| Some((it.key[prefix.len()..].parse().ok()?, it.value)));
    Ok(named.collect())
}

/// Takes away all that the report no longer lists. False if it cannot vouch for the rest.
fn reconcile(
    ledger: &mut Ledger<'_>,
    name: &LeaseName,
    lease: &mut Lease,
    cited: Timestamp,
    report: Report,
    answer: &mut Renewed,
) -> Result<bool, Refusal> {
    let key = |id: &RoomId| RoomKey {
        lease: name.clone(),
        id: id.clone(),
    };
    let mut unlisted = match report.whole {
        true => rooms_of(ledger, name)?,
        false => HashMap::new(),
    };
    if lease.roster == Roster::Restored {
        answer.renewal.over = report.rooms.into_iter().map(|it| it.id).collect();
        let all = unlisted.into_keys().chain(answer.renewal.over.clone());
        lease.listed = Some(cited);
        return end(ledger, name, all.collect(), false).map(|()| true);
    }
    let mut listed = Vec::new();
    for room in report.rooms {
        let record = match report.whole {
            true => unlisted.remove(&room.id),
            false => (ledger.wallet.get(&RoomRecord::key(&key(&room.id)))?).map(|it| it.value),
        };
        listed.push((room, record));
    }
    // A room that bears this very receipt may have begun after the roster was read, or have been
    // lost in a restart of the source. A roster that was asked for is read at once, which settles it.
    if lease.roster == Roster::InStep && unlisted.values().any(|it| cited <= it.opened) {
        return Ok(false);
    }
    unlisted.retain(|_, it| it.opened < cited);
    end(ledger, name, unlisted.into_keys().collect(), false)?;
    if report.whole {
        lease.listed = Some(cited);
    }
    for (room, record) in listed {
        let members = room.members.as_ref().map(digest);
        let is_as_known = |it: &RoomRecord| members.is_none() || it.members == members;
        if (record.as_ref()).is_some_and(|it| it.session.is_some() && is_as_known(it)) {
            continue;
        }
        let key = key(&room.id);
        match (ledger.find(&key)?, &room.members) {
            (Found::Over, _) => {
                if record.is_none() {
                    ledger.keep_closed(&key, cited)?;
                    answer.renewal.warnings.push(format!(
                        "the room {:?} has ended before, and shares nothing; give each call an id of its own",
                        room.id.as_str()
                    ));
                }
                answer.renewal.over.push(room.id);
            }
            (Found::New, None) => answer.renewal.missing.push(room.id),
            (Found::New, Some(_)) => answer.grown.push(room),
            (Found::Open(mut session), present) => {
                let present = present.as_deref().unwrap_or_default();
                let stays = |member: &Member| present.iter().any(|it| is_same(member, it));
                let have_left = session.keep_members(&key, stays);
                let Some(rest) = session.room(&key).cloned() else {
                    continue;
                };
                let is_whole = rest.members.len() == present.len();
                ledger.file(&rest, &session.id, members.filter(|_| is_whole))?;
                if have_left {
                    ledger.save(&mut session, &Cause::reported("a member has left", &rest))?;
                }
                answer.grown.extend((!is_whole).then_some(room));
            }
        }
    }
    Ok(true)
}
