//! From call events to delegations.
//!
//! A [`Session`] is one domain's record of a call: its legs, who is on it, and what the local
//! users offer. Every change edits that record, and [`Session::settle`] then signs and revokes
//! whatever makes the wallet agree with it.

mod credential;
mod id;
mod participant;
mod pattern;
mod plan;
mod settle;
mod sharer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use credential::{Claim, Doubt};
pub use id::{Instance, MemberId, RoomId, SessionId};
use jiff::Timestamp;
pub use participant::{Identity, Participant, Vouched};
pub use pattern::Pattern;
use serde::{Deserialize, Serialize};
pub use settle::{Keys, SettleError, Settlement};
pub use sharer::{Choices, Offer, Scope, Sharer};

use crate::model::{Address, ConferenceId, Dialog, Entity, EntityId, Role, Side};

/// The most seats, present or left, that one conference may have.
pub const MAX_SEATS: usize = 1024;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The owner of the session role.
    pub owner: Entity,
    pub started: Timestamp,
    /// The hard cap: no lease and no delegation of the session lasts past it.
    pub deadline: Timestamp,
    pub conference: Option<Conference>,
    legs: Vec<Leg>,
    seats: Vec<Seated>,
    sharers: Vec<Sharer>,
    issued: Vec<settle::Issued>,
    /// Whether a delegation has ever named the session role.
    role_made: bool,
    /// Whose `Activity` the wallet holds as this call.
    active: Vec<EntityId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conference {
    /// The host's address and key.
    pub address: Address,
    pub host: EntityId,
    pub id: ConferenceId,
}

/// A dialog that passes through this domain's proxy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    pub dialog: Dialog,
    pub caller: Participant,
    pub callee: Participant,
    pub lease: Timestamp,
}

impl Leg {
    pub fn party(&self, side: Side) -> &Participant {
        match side {
            Side::Caller => &self.caller,
            Side::Callee => &self.callee,
        }
    }

    fn peer_of(&self, user: &Address) -> Option<&Address> {
        Some(&self.party(self.side_of(user)?.other()).address)
    }

    /// The side on which the proxy has authenticated `user`.
    fn side_of(&self, user: &Address) -> Option<Side> {
        [Side::Caller, Side::Callee]
            .into_iter()
            .find(|side| self.party(*side).local && self.party(*side).address == *user)
    }
}

/// Another participant of a conference, on the host's word.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Seated {
    pub dialog: Dialog,
    pub version: u32,
    /// `None` once she has left.
    pub participant: Option<Participant>,
}

impl Session {
    pub fn new(id: SessionId, owner: Entity, started: Timestamp, deadline: Timestamp) -> Self {
        Self {
            id,
            owner,
            started,
            deadline,
            conference: None,
            legs: Vec::new(),
            seats: Vec::new(),
            sharers: Vec::new(),
            issued: Vec::new(),
            role_made: false,
            active: Vec::new(),
        }
    }

    pub fn role(&self) -> Role {
        Role::new(self.owner.clone(), self.id.role_name())
    }

    pub fn legs(&self) -> &[Leg] {
        &self.legs
    }

    pub fn leg(&self, dialog: &Dialog) -> Option<&Leg> {
        self.legs.iter().find(|leg| leg.dialog == *dialog)
    }

    pub fn sharers(&self) -> &[Sharer] {
        &self.sharers
    }

    pub fn sharer(&self, user: &Address) -> Option<&Sharer> {
        self.sharers.iter().find(|it| it.address == *user)
    }

    /// The legs on which `user` is a local party.
    pub fn legs_of<'a>(&'a self, user: &'a Address) -> impl Iterator<Item = &'a Leg> {
        self.legs.iter().filter(|leg| leg.side_of(user).is_some())
    }

    /// Whether `name` is its id, its role's name or the Call-ID of a leg.
    pub fn is_called(&self, name: &str) -> bool {
        name == self.id.as_str()
            || name == self.id.role_name().as_str()
            || self
                .legs
                .iter()
                .any(|leg| leg.dialog.call_id.as_str() == name)
    }

    pub fn is_over(&self) -> bool {
        self.legs.is_empty()
    }

    /// When the session's rights lapse unless a lease is renewed. It is the earliest lease, so
    /// that no leg lives on another's.
    pub fn lapses(&self) -> Timestamp {
        let leases = self.legs.iter().map(|leg| leg.lease);
        leases.fold(self.deadline, Timestamp::min)
    }

    /// Everyone with whom `user` is on this call.
    pub fn others(&self, user: &Address) -> Vec<&Participant> {
        let mut others = Vec::new();
        let mut hosted = false;
        for leg in &self.legs {
            if let Some(side) = leg.side_of(user) {
                others.push(leg.party(side.other()));
                // Seats are worth no more than the host who signed them.
                hosted |= side == Side::Callee && leg.caller.recipient().is_some();
            }
        }
        if hosted {
            others.extend(self.seats.iter().filter_map(|it| it.participant.as_ref()));
        }
        others.retain(|it| it.address != *user);
        others
    }

    /// The participant, if any, to whose key the session gives something.
    pub fn participant(&self, key: EntityId) -> Option<&Participant> {
        let parties = self.legs.iter().flat_map(|leg| [&leg.caller, &leg.callee]);
        let seated = self.seats.iter().filter_map(|it| it.participant.as_ref());
        parties
            .chain(seated)
            .find(|it| it.recipient().is_some_and(|entity| entity.id == key))
    }

    /// Adds a leg, and those of its local users who are not in the session yet.
    pub fn join(&mut self, leg: Leg, sharers: impl IntoIterator<Item = Sharer>) {
        self.legs.push(leg);
        for sharer in sharers {
            if self.sharer(&sharer.address).is_none() {
                self.sharers.push(sharer);
            }
        }
    }

    /// What the local users on a leg have chosen about each one's peer.
    pub fn choices(&self, dialog: &Dialog) -> Vec<Choices> {
        let of =
            |sharer: &Sharer| sharer.choices_about(self.leg(dialog)?.peer_of(&sharer.address)?);
        self.sharers.iter().filter_map(of).collect()
    }

    /// Takes over the choices from a dialog that `new` replaces, where the same two people are
    /// still talking. Anyone else is judged afresh.
    pub fn carry_over(&mut self, new: &Dialog, choices: Vec<Choices>) {
        for earlier in choices {
            let peer = self.leg(new).and_then(|leg| leg.peer_of(&earlier.user));
            if peer == Some(&earlier.peer)
                && let Some(sharer) = self
                    .sharers
                    .iter_mut()
                    .find(|it| it.address == earlier.user)
            {
                sharer.carry_over(earlier);
            }
        }
    }

    /// Removes the legs for which `ends` holds, and gives their dialogs.
    pub fn leave(&mut self, ends: impl Fn(&Leg) -> bool) -> Vec<Dialog> {
        let gone = self.legs.extract_if(.., |leg| ends(leg));
        let gone: Vec<Dialog> = gone.map(|leg| leg.dialog).collect();
        if gone.is_empty() {
            return gone;
        }
        if self.conference.is_some() {
            // We have seen them leave, whatever the host says or has yet to say.
            for dialog in &gone {
                self.seat(Seated {
                    dialog: dialog.clone(),
                    version: u32::MAX,
                    participant: None,
                });
            }
        }
        let legs = &self.legs;
        self.sharers
            .retain(|it| legs.iter().any(|leg| leg.side_of(&it.address).is_some()));
        self.forget_leavers();
        gone
    }

    /// Removes the legs whose lease has run out, or all at the hard cap.
    pub fn lapse(&mut self, now: Timestamp) -> Vec<Dialog> {
        let deadline = self.deadline;
        self.leave(|leg| leg.lease.min(deadline) <= now)
    }

    /// Extends a leg's lease. False if there is no such leg.
    pub fn renew(&mut self, dialog: &Dialog, until: Timestamp) -> bool {
        let leg = self.legs.iter_mut().find(|leg| leg.dialog == *dialog);
        leg.map(|leg| leg.lease = leg.lease.max(until)).is_some()
    }

    /// Whether a seat of this version would change anything.
    pub fn is_news(&self, dialog: &Dialog, version: u32) -> bool {
        match self.seats.iter().find(|it| it.dialog == *dialog) {
            Some(known) => known.version < version,
            None => self.seats.len() < MAX_SEATS,
        }
    }

    pub fn seat(&mut self, seated: Seated) {
        if self.is_news(&seated.dialog, seated.version) {
            self.seats.retain(|it| it.dialog != seated.dialog);
            let left = seated.participant.is_none();
            self.seats.push(seated);
            if left {
                self.forget_leavers();
            }
        }
    }

    /// A party has announced `key` in mid-call. If that is another key, neither keeps the rights.
    pub fn reannounce(&mut self, dialog: &Dialog, side: Side, key: EntityId) {
        for leg in self.legs.iter_mut().filter(|leg| leg.dialog == *dialog) {
            let party = match side {
                Side::Caller => &mut leg.caller,
                Side::Callee => &mut leg.callee,
            };
            if party.vouched().is_some_and(|it| it.key.id != key) {
                party.identity = Identity::Doubted(Doubt::KeyChangedInCall.to_string());
            }
        }
    }

    /// Everyone on the call, for a change in how she is identified.
    pub fn participants_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        let parties = self.legs.iter_mut();
        let seated = self
            .seats
            .iter_mut()
            .filter_map(|it| it.participant.as_mut());
        parties
            .flat_map(|leg| [&mut leg.caller, &mut leg.callee])
            .chain(seated)
    }

    /// Takes back what `user` shares within `scope`.
    pub fn unshare(&mut self, user: &Address, scope: Scope) {
        if let Some(sharer) = self.sharers.iter_mut().find(|it| it.address == *user) {
            sharer.withhold(scope);
        }
    }

    /// Gives again what was taken back. A role that her rules give to no one in `scope` is given
    /// to those in it who are here and identified now, and not to whoever joins later.
    pub fn share(&mut self, user: &Address, scope: Scope) {
        let others = self.others(user).into_iter();
        let present: Vec<Address> = others
            .filter(|it| it.recipient().is_some())
            .map(|it| it.address.clone())
            .filter(|address| scope.with.as_ref().is_none_or(|with| with == address))
            .collect();
        if let Some(sharer) = self.sharers.iter_mut().find(|it| it.address == *user) {
            sharer.give(scope, &present);
        }
    }

    /// What `user` shares now, and with whom.
    pub fn shares(&self, user: &Address) -> BTreeMap<Role, Vec<&Participant>> {
        let mut shares = BTreeMap::<Role, Vec<&Participant>>::new();
        let Some(sharer) = self.sharer(user) else {
            return shares;
        };
        for other in self.others(user) {
            for role in other
                .recipient()
                .map_or_else(Vec::new, |_| sharer.roles_for(&other.address))
            {
                shares.entry(role.clone()).or_default().push(other);
            }
        }
        shares
    }

    /// Someone who comes back has only what the rule gives her.
    fn forget_leavers(&mut self) {
        for index in 0..self.sharers.len() {
            if !self.sharers[index].has_extras() {
                continue;
            }
            let others = self.others(&self.sharers[index].address).into_iter();
            let present: Vec<Address> = others.map(|it| it.address.clone()).collect();
            self.sharers[index].keep_extras_of(&present);
        }
    }
}
