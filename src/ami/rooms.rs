//! Gives lasting names to groups and to the people in them.
//!
//! A call is its channels: with any other it is a new room, whichever bridge it is in. A conference
//! is its bridge, whoever comes and goes.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    picture::Picture,
    together::{Group, Person},
};
use crate::{model::Address, session::MAX_MEMBERS};

/// How long someone may be between two bridges, as when a Local channel is optimised away. Nobody
/// who has hung up, or is with someone else, gets it.
pub const GRACE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Who {
    User(Address),
    Unknown,
    /// Asterisk has yet to say.
    Unsettled,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Rooms {
    open: Vec<Room>,
    /// Rooms that have ended while what they were made of lives on, and could make another.
    past: Vec<(Basis, u32)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Room {
    pub id: String,
    pub members: Vec<Member>,
    basis: Basis,
    /// How many rooms this basis has made.
    turn: u32,
    joined: u32,
    strangers: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    /// A user's, or one at `unknown.invalid`.
    pub address: Address,
    pub caller_id: Option<String>,
    pub person: Person,
    #[serde(skip)]
    grace_until: Option<Instant>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Basis {
    Call(BTreeSet<Person>),
    Conference(String),
}

/// What one update goes by.
struct Scene<'a> {
    picture: &'a Picture,
    /// Everyone who is in a group.
    placed: BTreeSet<&'a Person>,
    who: &'a dyn Fn(&Person) -> Who,
    now: Instant,
}

impl Rooms {
    pub fn all(&self) -> &[Room] {
        &self.open
    }

    /// Whether an update is needed even if nothing happens.
    pub fn has_strays(&self) -> bool {
        let mut members = self.open.iter().flat_map(|it| &it.members);
        members.any(|it| it.grace_until.is_some())
    }

    /// Whoever the next update does not find may have left long ago, so she gets no grace.
    pub(super) fn after_a_gap(mut self, now: Instant) -> Self {
        for member in self.open.iter_mut().flat_map(|it| &mut it.members) {
            member.grace_until = Some(now);
        }
        self
    }

    /// `groups` are those of `picture`, which must have been checked against a channel list.
    pub fn update(
        &mut self,
        picture: &Picture,
        groups: &[Group],
        who: &dyn Fn(&Person) -> Who,
        now: Instant,
    ) {
        let scene = Scene {
            picture,
            placed: groups.iter().flat_map(|it| &it.people).collect(),
            who,
            now,
        };
        let mut unmatched = BTreeMap::from_iter(groups.iter().map(|it| (Basis::of(it), it)));
        self.open.retain_mut(|room| {
            let goes_on = room.follow(unmatched.remove(&room.basis), &scene);
            if !goes_on {
                self.past.push((room.basis.clone(), room.turn));
            }
            goes_on
        });
        // A conference that is empty for a moment is known until the next channel list.
        self.past.retain(|(basis, _)| match basis {
            Basis::Conference(bridge) => picture.bridges.contains_key(bridge),
            Basis::Call(_) => basis.lives_in(picture),
        });
        for (basis, group) in unmatched {
            let all = Vec::from_iter(group.people.iter().map(who));
            let settled = all.iter().filter(|it| **it != Who::Unsettled).count();
            let is_ready = settled == all.len() || group.conference.is_some();
            if is_ready && settled > 1 && all.iter().any(|it| matches!(it, Who::User(_))) {
                let earlier = self.past.extract_if(.., |it| it.0 == basis).map(|it| it.1);
                let turn = earlier.max().unwrap_or(0).saturating_add(1);
                let mut room = Room::new(basis, turn, group);
                room.follow(Some(group), &scene);
                self.open.push(room);
            }
        }
    }
}

impl Room {
    /// The id comes of the basis alone, so that a call keeps it even if this memory is lost.
    fn new(basis: Basis, turn: u32, group: &Group) -> Self {
        let (label, mark) = match &group.conference {
            Some((bridge, name)) => (format!("conference-{name}"), mark([bridge])),
            None => {
                let first = group.people.iter().map(|it| &it.unique).min();
                let parts = group.people.iter().flat_map(|it| [&it.channel, &it.unique]);
                (first.cloned().unwrap_or_default(), mark(parts))
            }
        };
        let is_plain = |it: &char| it.is_ascii_alphanumeric() || ".-_".contains(*it);
        let label = String::from_iter(label.chars().filter(is_plain).take(48));
        Self {
            id: match turn {
                1 => format!("{label}-{mark}"),
                _ => format!("{label}-{mark}-{turn}"),
            },
            members: Vec::new(),
            basis,
            turn,
            joined: 0,
            strangers: 0,
        }
    }

    /// Brings the members up to date with the group of its basis. False if the room has ended.
    fn follow(&mut self, group: Option<&Group>, scene: &Scene<'_>) -> bool {
        let present = group.iter().flat_map(|it| &it.people);
        let known = BTreeSet::from_iter(self.members.iter().map(|it| &it.person));
        let has_newcomer = present.clone().any(|it| !known.contains(it));
        let before = self.members.len();
        self.members.retain_mut(|member| {
            if group.is_some_and(|it| it.people.contains(&member.person)) {
                member.grace_until = None;
                return member.is(&(scene.who)(&member.person));
            }
            let until = *member.grace_until.get_or_insert(scene.now + GRACE);
            !has_newcomer
                && scene.now < until
                && member.person.may_return(scene.picture)
                && !scene.placed.contains(&member.person)
        });
        let known = BTreeSet::from_iter(self.members.iter().map(|it| it.person.clone()));
        for person in present.filter(|it| !known.contains(it)) {
            self.admit(person, scene);
        }
        match &self.basis {
            Basis::Call(_) => group.is_some() || self.members.len() == before,
            Basis::Conference(_) => self.basis.lives_in(scene.picture) || !self.members.is_empty(),
        }
    }

    fn admit(&mut self, person: &Person, scene: &Scene<'_>) {
        let (address, caller_id) = match (scene.who)(person) {
            _ if self.members.len() >= MAX_MEMBERS => return,
            Who::Unsettled => return,
            Who::User(address) => (address, None),
            Who::Unknown => {
                self.strangers = self.strangers.wrapping_add(1);
                let channel = person.in_picture(scene.picture);
                let address = Address::unknown(&format!("caller-{}", self.strangers));
                (address, channel.and_then(|it| it.caller_id.clone()))
            }
        };
        self.joined = self.joined.wrapping_add(1);
        let mark = mark([&person.channel, &person.unique]);
        self.members.push(Member {
            id: format!("{}-{mark}", self.joined),
            address,
            caller_id,
            person: person.clone(),
            grace_until: None,
        });
    }
}

impl Member {
    pub fn is_user(&self) -> bool {
        !self.address.is_unknown()
    }

    fn is(&self, who: &Who) -> bool {
        match who {
            Who::User(address) => self.address == *address,
            Who::Unknown | Who::Unsettled => !self.is_user(),
        }
    }
}

impl Basis {
    fn of(group: &Group) -> Self {
        match &group.conference {
            Some((bridge, _)) => Self::Conference(bridge.clone()),
            None => Self::Call(group.people.clone()),
        }
    }

    fn lives_in(&self, picture: &Picture) -> bool {
        match self {
            Self::Call(people) => people.iter().all(|it| it.in_picture(picture).is_some()),
            Self::Conference(bridge) => {
                (picture.channels.values()).any(|it| it.bridge.as_ref() == Some(bridge))
            }
        }
    }
}

fn mark<'a>(parts: impl IntoIterator<Item = &'a String>) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update(format!("{}:{part}", part.len()));
    }
    hex::encode(&hash.finalize()[..6])
}
