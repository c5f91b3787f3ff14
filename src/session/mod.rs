//! From rooms to delegations.
//!
//! A [`Session`] is one domain's record of a call: its rooms, who is in them, and what the local
//! users offer. Every change edits that record, and [`Session::settle`] then signs and revokes
//! whatever makes the wallet agree with it. Whether it is live is a matter of its rooms' [`Lease`]s.

mod attendance;
mod card;
mod code;
mod credential;
mod hearing;
mod id;
mod lease;
mod participant;
mod pattern;
mod plan;
mod roll;
mod room;
mod settle;
mod sharer;
#[cfg(test)]
mod tests;
mod trust;
mod visitor;

use std::collections::BTreeMap;

pub use attendance::{Attendant, Movements, Standing};
pub use card::{Card, Holder};
pub use code::Code;
pub use credential::{Claim, Doubt, read_credential};
pub use id::{Instance, MemberId, RoomId, SessionId};
use jiff::Timestamp;
pub use lease::{Lease, LeaseName, Opener, Roster, Suspension};
pub use participant::{Admitted, Identity, Participant, Vouched};
pub use pattern::Pattern;
pub use roll::{Attendee, PastCall};
pub use room::{Conference, Member, Relayed, Room, RoomKey};
use serde::{Deserialize, Serialize};
pub use settle::{Departure, Keys, SettleError, Settlement};
pub use sharer::{By, Choices, Offer, Scope, Sharer};
pub use trust::{Failed, Failure, Fetch, Pin, Published, Trust, Verdict};
pub use visitor::NoSeat;

use crate::model::{Address, Entity, EntityId, Role};

/// The most members of one room, and the most that one conference may relay, present or left.
pub const MAX_MEMBERS: usize = 1024;
const FILE_ROLE: &str = "scaca:file-";
/// How many exemptions are kept that are no standing file's. They may be of drops on their way.
const MAX_DROPS: usize = 32;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The owner of the session role.
    pub owner: Entity,
    pub started: Timestamp,
    /// The hard cap: no delegation of the session lasts past it.
    pub deadline: Timestamp,
    pub conference: Option<Conference>,
    rooms: Vec<Room>,
    relayed: Vec<Relayed>,
    sharers: Vec<Sharer>,
    /// Those who have left after something was taken back. It stays so if they return.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    departed: Vec<Sharer>,
    issued: Vec<settle::Issued>,
    /// Whether a delegation has ever named the session role.
    role_made: bool,
    /// Whose `Activity` the wallet holds as this call.
    active: Vec<EntityId>,
    /// How many members a meeting has had, beside its host.
    #[serde(default, skip_serializing_if = "is_zero")]
    seats_made: u32,
    #[serde(default)]
    roll: roll::Roll,
    /// Those whom the audit log has as being on the call.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    attending: Vec<Attendant>,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

impl Session {
    pub fn new(id: SessionId, owner: Entity, started: Timestamp, deadline: Timestamp) -> Self {
        Self {
            id,
            owner,
            started,
            deadline,
            conference: None,
            rooms: Vec::new(),
            relayed: Vec::new(),
            sharers: Vec::new(),
            departed: Vec::new(),
            issued: Vec::new(),
            role_made: false,
            active: Vec::new(),
            seats_made: 0,
            roll: roll::Roll::default(),
            attending: Vec::new(),
        }
    }

    pub fn role(&self) -> Role {
        Role::new(self.owner.clone(), self.id.role_name())
    }

    pub fn rooms(&self) -> &[Room] {
        &self.rooms
    }

    pub fn room(&self, key: &RoomKey) -> Option<&Room> {
        self.rooms.iter().find(|it| it.key == *key)
    }

    pub fn sharers(&self) -> &[Sharer] {
        &self.sharers
    }

    pub fn sharer(&self, user: &Address) -> Option<&Sharer> {
        self.sharers.iter().find(|it| it.address == *user)
    }

    /// The rooms in which `user` is a local member.
    pub fn rooms_of<'a>(&'a self, user: &'a Address) -> impl Iterator<Item = &'a Room> {
        self.rooms.iter().filter(|it| it.has_user(user))
    }

    /// Whether `name` is its id, its role's name or the call id of a room.
    pub fn is_called(&self, name: &str) -> bool {
        name == self.id.as_str()
            || name == self.id.role_name().as_str()
            || self.rooms.iter().any(|it| it.call_id.as_str() == name)
    }

    pub fn is_over(&self) -> bool {
        self.rooms.is_empty()
    }

    /// Everyone with whom `user` is on this call.
    pub fn others(&self, user: &Address) -> Vec<&Participant> {
        let (mut others, mut hosted) = (Vec::new(), false);
        for room in self.rooms.iter().filter(|it| it.has_user(user)) {
            others.extend(room.members.iter().map(|it| &it.participant));
            hosted |= room.members.iter().any(|it| it.relays_to(user));
        }
        if hosted {
            others.extend(self.relayed.iter().filter_map(|it| it.participant.as_ref()));
        }
        others.retain(|it| it.address != *user);
        others
    }

    pub fn participants(&self) -> impl Iterator<Item = &Participant> {
        let members = self.rooms.iter().flat_map(|it| &it.members);
        let relayed = self.relayed.iter().filter_map(|it| it.participant.as_ref());
        members.map(|it| &it.participant).chain(relayed)
    }

    /// The participant, if any, to whose key the session gives something.
    pub fn participant(&self, key: EntityId) -> Option<&Participant> {
        self.participants()
            .find(|it| it.recipient().is_some_and(|entity| entity.id == key))
    }

    /// Names for the connections by which a key is on the call. One who comes back has new ones.
    pub fn seats(&self, key: EntityId) -> Vec<String> {
        let is_hers = |it: &Participant| it.recipient().is_some_and(|it| it.id == key);
        let mut seats = Vec::new();
        for room in &self.rooms {
            let hers = room.members.iter().filter(|it| is_hers(&it.participant));
            seats.extend(hers.map(|it| format!("{} {}", room.key.id, it.id)));
        }
        let relayed = self.relayed.iter();
        let relayed = relayed.filter(|it| it.participant.as_ref().is_some_and(is_hers));
        seats.extend(relayed.map(|it| it.room.to_string()));
        seats
    }

    /// Adds a room, and those of its local users who are not in the session yet.
    pub fn join(&mut self, room: Room, sharers: impl IntoIterator<Item = Sharer>) {
        self.rooms.push(room);
        self.add_sharers(sharers);
    }

    /// Adds to a room those of `members` whose ids it lacks.
    pub fn enter(
        &mut self,
        room: &RoomKey,
        members: impl IntoIterator<Item = Member>,
        sharers: impl IntoIterator<Item = Sharer>,
    ) {
        if let Some(room) = self.rooms.iter_mut().find(|it| it.key == *room) {
            for member in members {
                if room.members.iter().all(|it| it.id != member.id) {
                    room.members.push(member);
                }
            }
        }
        self.add_sharers(sharers);
    }

    /// Removes the members of a room for whom `stays` is false, and says whether there were any.
    pub fn keep_members(&mut self, room: &RoomKey, stays: impl Fn(&Member) -> bool) -> bool {
        let Some(room) = self.rooms.iter_mut().find(|it| it.key == *room) else {
            return false;
        };
        let before = room.members.len();
        room.members.retain(stays);
        let have_left = room.members.len() < before;
        self.forget_leavers();
        have_left
    }

    /// Removes the rooms for which `ends` holds, and gives them.
    pub fn leave(&mut self, ends: impl Fn(&Room) -> bool) -> Vec<Room> {
        let gone: Vec<Room> = self.rooms.extract_if(.., |it| ends(it)).collect();
        if self.conference.is_some() {
            // We have seen them leave, whatever the host says or has yet to say.
            for room in &gone {
                self.relay(Relayed {
                    room: room.alias.clone(),
                    version: u32::MAX,
                    participant: None,
                });
            }
        }
        self.forget_leavers();
        gone
    }

    /// What the local users in a room have chosen about the others in it.
    pub fn choices(&self, room: &RoomKey) -> Vec<Choices> {
        let Some(room) = self.room(room) else {
            return Vec::new();
        };
        let mut choices = Vec::new();
        for sharer in self.sharers.iter().filter(|it| room.has_user(&it.address)) {
            let peers = room.members.iter().map(|it| &it.participant.address);
            let peers = peers.filter(|it| **it != sharer.address);
            choices.extend(peers.filter_map(|it| sharer.choices_about(it)));
        }
        choices
    }

    /// Takes over the choices from a room that `new` replaces, where the same two people are
    /// still talking. Anyone else is judged afresh.
    pub fn carry_over(&mut self, new: &RoomKey, choices: Vec<Choices>) {
        for earlier in choices {
            let goes_on = |it: &Room| it.has_user(&earlier.user) && it.has(&earlier.peer);
            if self.room(new).is_some_and(goes_on)
                && let Some(sharer) = self.sharer_mut(&earlier.user)
            {
                sharer.carry_over(earlier);
            }
        }
    }

    /// Whether the host's word of this version about a room would change anything.
    pub fn is_news(&self, room: &RoomId, version: u32) -> bool {
        match self.relayed.iter().find(|it| it.room == *room) {
            Some(known) => {
                let is_pending = known.participant.as_ref().is_some_and(|it| it.pending);
                known.version < version || (known.version == version && is_pending)
            }
            None => self.relayed.len() < MAX_MEMBERS,
        }
    }

    /// Whether it has the host's word of this version about a room, or a later one.
    pub fn has_heard(&self, room: &RoomId, version: u32) -> bool {
        (self.relayed.iter()).any(|it| it.room == *room && version <= it.version)
    }

    pub fn relay(&mut self, relayed: Relayed) {
        if self.is_news(&relayed.room, relayed.version) {
            self.relayed.retain(|it| it.room != relayed.room);
            let left = relayed.participant.is_none();
            self.relayed.push(relayed);
            if left {
                self.forget_gifts();
            }
        }
    }

    /// One member, for a change in how she is identified.
    pub fn member_mut(&mut self, room: &RoomKey, id: &MemberId) -> Option<&mut Participant> {
        let room = self.rooms.iter_mut().find(|it| it.key == *room)?;
        let member = room.members.iter_mut().find(|it| it.id == *id)?;
        Some(&mut member.participant)
    }

    /// Everyone on the call, for a change in how she is identified.
    pub fn participants_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        let members = self.rooms.iter_mut().flat_map(|it| &mut it.members);
        let relayed = self.relayed.iter_mut();
        (members.map(|it| &mut it.participant)).chain(relayed.flat_map(|it| &mut it.participant))
    }

    /// Takes back what `user` shares within `scope`.
    pub fn unshare(&mut self, user: &Address, scope: Scope, by: By) {
        if let Some(sharer) = self.sharer_mut(user) {
            sharer.withhold(scope, by);
        }
    }

    /// Gives again what was taken back. A role that was taken back from no one in `scope` is given
    /// to those in it who are here and identified now, and not to whoever joins later.
    pub fn share(&mut self, user: &Address, scope: Scope, by: By) {
        let others = self.others(user).into_iter();
        let present: Vec<Address> = others
            .filter(|it| it.recipient().is_some())
            .map(|it| it.address.clone())
            .filter(|address| scope.with.as_ref().is_none_or(|with| with == address))
            .collect();
        if let Some(sharer) = self.sharer_mut(user) {
            sharer.give(scope, &present, by);
        }
    }

    /// Whether `user` can share nothing with `other`, or all was taken back and not only a role.
    pub fn withholds_all(&self, user: &Address, other: &Address) -> bool {
        // No command can name the session role, so only one about everything covers it.
        let is_off =
            |it: &Sharer| it.signer.is_err() || it.taken_back_by(&self.role(), other).is_some();
        self.sharer(user).is_none_or(is_off)
    }

    /// Whether a user has let this participant in, has named her in a rule, or has offered her a role.
    pub fn hosts(&self, user: &Address, other: &Participant) -> bool {
        let is_known = |it: &Sharer| other.is_visitor() || it.has_offered_to(&other.address);
        self.sharer(user).is_some_and(is_known) && self.others(user).contains(&other)
    }

    /// Who has taken everything back from `other`, unless that was `user` and she has exempted
    /// the file with this id since.
    pub fn withholds_file(&self, user: &Address, id: &str, other: &Address) -> Option<By> {
        let sharer = self.sharer(user).filter(|it| it.signer.is_ok());
        match sharer.zip(self.file_role(id)) {
            Some((sharer, role)) => sharer.taken_back_by(&role, other),
            None => Some(By::Administrator),
        }
    }

    /// What `user` has taken back so far does not hold for this file. What she takes back later
    /// does, at a manager that knows nothing of files too. `standing` has her files' ids.
    pub fn exempt_file(
        &mut self,
        user: &Address,
        id: &str,
        with: Option<Address>,
        standing: &[&str],
    ) {
        let is_spent = |role: &Role| {
            let id = role.name.as_str().strip_prefix(FILE_ROLE);
            id.is_some_and(|it| !standing.contains(&it))
        };
        if let (role @ Some(_), Some(sharer)) = (self.file_role(id), self.sharer_mut(user)) {
            sharer.forget_switches(is_spent, MAX_DROPS);
            sharer.give(Scope { role, with }, &[], By::User);
        }
    }

    /// What `user` shares now, and with whom.
    pub fn shares(&self, user: &Address) -> BTreeMap<Role, Vec<&Participant>> {
        self.shares_where(user, None)
    }

    /// What she would share, but that `by` has taken back.
    pub fn taken_back(&self, user: &Address, by: By) -> BTreeMap<Role, Vec<&Participant>> {
        self.shares_where(user, Some(by))
    }

    fn shares_where(
        &self,
        user: &Address,
        taken_back_by: Option<By>,
    ) -> BTreeMap<Role, Vec<&Participant>> {
        let mut shares = BTreeMap::<Role, Vec<&Participant>>::new();
        let Some(sharer) = self.sharer(user) else {
            return shares;
        };
        let others = self.others(user).into_iter();
        for other in others.filter(|it| it.recipient().is_some()) {
            for role in sharer.roles_for(&other.address, taken_back_by) {
                shares.entry(role.clone()).or_default().push(other);
            }
        }
        shares
    }

    /// It only names a file in a user's switches, and is never delegated.
    fn file_role(&self, id: &str) -> Option<Role> {
        let name = format!("{FILE_ROLE}{id}").parse().ok()?;
        Some(Role::new(self.owner.clone(), name))
    }

    fn sharers_by_address(&self) -> foldhash::HashMap<&Address, &Sharer> {
        self.sharers.iter().map(|it| (&it.address, it)).collect()
    }

    fn sharer_mut(&mut self, user: &Address) -> Option<&mut Sharer> {
        self.sharers.iter_mut().find(|it| it.address == *user)
    }

    fn add_sharers(&mut self, sharers: impl IntoIterator<Item = Sharer>) {
        for mut sharer in sharers {
            let user = sharer.address.clone();
            if self.sharer(&user).is_some() || self.rooms_of(&user).next().is_none() {
                continue;
            }
            if let Some(index) = self.departed.iter().position(|it| it.address == user) {
                sharer.resume(self.departed.swap_remove(index));
            }
            self.sharers.push(sharer);
            self.withhold_from_visitors(&user, |_| true);
        }
    }

    fn forget_leavers(&mut self) {
        let members = self.rooms.iter().flat_map(|it| &it.members);
        let users = members.map(|it| &it.participant).filter(|it| it.local);
        let users = foldhash::HashSet::from_iter(users.map(|it| &it.address));
        let has_left = |it: &mut Sharer| !users.contains(&it.address);
        let left = self.sharers.extract_if(.., has_left);
        self.departed.extend(left.filter(Sharer::has_taken_back));
        self.forget_gifts();
    }

    /// Someone who comes back has only what the rule gives her.
    fn forget_gifts(&mut self) {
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
