//! Who has been on a call, so that a user who leaves it can be shown a summary.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Identity, MAX_MEMBERS, Session, SessionId};
use crate::model::{Address, CallId};

/// The most people that a summary names.
const MAX_NAMED: usize = 32;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Roll {
    /// The local users who are on it, and since when.
    users: BTreeMap<Address, Timestamp>,
    /// Everyone, under the address that the source gave.
    people: BTreeMap<Address, Attendee>,
    /// Whether more have come than are named.
    is_cut: bool,
    calls: BTreeSet<CallId>,
    meeting: bool,
    /// Whether more than one local user has been on it.
    colleagues: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attendee {
    pub address: Address,
    /// Whether a domain vouched for that address.
    pub verified: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller_id: Option<String>,
}

/// One user's part in a session, once it is over.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PastCall {
    pub session: SessionId,
    pub started: Timestamp,
    pub ended: Timestamp,
    pub with: Vec<Attendee>,
    pub with_more: bool,
    /// The audit log has its requests under these.
    pub calls: BTreeSet<CallId>,
    pub meeting: bool,
    /// Whether another of the domain's users could share on it too.
    pub colleagues: bool,
    /// Its sharing was ended while the call itself went on, or it is a meeting that she did not end.
    pub cut_short: bool,
}

impl Session {
    /// Every call id that it has had.
    pub fn call_ids(&self) -> BTreeSet<&CallId> {
        let open = self.rooms.iter().map(|it| &it.call_id);
        open.chain(&self.roll.calls).collect()
    }

    pub fn has_had_colleagues(&self) -> bool {
        self.roll.colleagues || self.sharers.len() > 1
    }

    /// Notes who is here, and gives the users who were here the last time and are gone.
    pub fn take_roll(&mut self, now: Timestamp) -> Vec<(Address, PastCall)> {
        let mut roll = std::mem::take(&mut self.roll);
        roll.meeting |= self.is_meeting();
        for room in &self.rooms {
            if roll.calls.len() < MAX_MEMBERS {
                roll.calls.insert(room.call_id.clone());
            }
        }
        for it in self.participants() {
            let is_named = roll.people.contains_key(it.reported());
            // A meeting's empty seat is no one, and a line whose visitor has left is remembered by him.
            if it.identity == Identity::Unannounced && (roll.meeting || is_named) {
                continue;
            }
            if !is_named && roll.people.len() > MAX_NAMED {
                roll.is_cut = true;
                continue;
            }
            let attendee = Attendee {
                address: it.address.clone(),
                verified: matches!(it.identity, Identity::Verified(_)),
                caller_id: it.caller_id.clone(),
            };
            roll.people.insert(it.reported().clone(), attendee);
        }
        for sharer in &self.sharers {
            roll.users.entry(sharer.address.clone()).or_insert(now);
        }
        roll.colleagues |= roll.users.len() > 1;
        let sharers = self.sharers_by_address();
        let gone = roll.users.extract_if(.., |it, _| !sharers.contains_key(it));
        let past = |(user, started)| {
            let others = roll.people.values().filter(|it| it.address != user);
            let call = PastCall {
                session: self.id.clone(),
                with: others.cloned().collect(),
                with_more: roll.is_cut,
                calls: roll.calls.clone(),
                meeting: roll.meeting,
                colleagues: roll.colleagues,
                cut_short: false,
                ended: now,
                started,
            };
            (user, call)
        };
        let gone = gone.map(past).collect();
        self.roll = roll;
        gone
    }
}
