//! Whom each user is on a call with, and so who is a member and who gets each share.
//!
//! The users of a conference nearly all hear one crowd and offer it the same, so that is worked out
//! once, and each user's own part is only where she differs.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{Participant, Session, Sharer};
use crate::model::{Address, Entity, EntityId, Role};

/// Each member of the session role, and who signs for that.
pub(super) type Members<'a> = BTreeMap<EntityId, (&'a Entity, &'a Entity)>;

/// Those of one room, or all who are relayed, as far as they may be given something.
type Crowd<'a> = Vec<(&'a Address, &'a Entity)>;

pub(super) struct Hearing<'a> {
    crowds: Vec<Crowd<'a>>,
    /// Each user who can sign, her signer, and the crowds that she hears.
    users: Vec<(&'a Sharer, &'a Entity, Vec<usize>)>,
}

/// Those of one crowd to whom one role is on offer.
#[derive(Default)]
struct Audience<'a> {
    keys: BTreeMap<EntityId, (&'a Entity, BTreeSet<&'a Address>)>,
    /// How many of them are members, and how many of those go by each address and no other.
    members: usize,
    members_at: BTreeMap<&'a Address, usize>,
    outsiders: Vec<&'a Entity>,
}

type Audiences<'a> = BTreeMap<&'a Role, Audience<'a>>;

impl<'a> Hearing<'a> {
    pub fn new(session: &'a Session) -> Self {
        let (mut crowds, mut heard) = (Vec::new(), HashMap::<_, (Vec<usize>, bool)>::default());
        for (index, room) in session.rooms.iter().enumerate() {
            let here = room.members.iter().map(|it| &it.participant);
            let hosts = Vec::from_iter(room.members.iter().filter(|it| it.host));
            for user in here.clone().filter(|it| it.local).map(|it| &it.address) {
                let (rooms, is_hosted) = heard.entry(user).or_default();
                if rooms.last() != Some(&index) {
                    rooms.push(index);
                }
                *is_hosted |= hosts.iter().any(|it| it.relays_to(user));
            }
            crowds.push(crowd(here));
        }
        crowds.push(crowd(session.relayed.iter().flat_map(|it| &it.participant)));
        let user = |sharer: &'a Sharer| {
            let (mut hers, is_hosted) = heard.get(&sharer.address)?.clone();
            hers.extend(is_hosted.then_some(session.rooms.len()));
            Some((sharer, sharer.signer.as_ref().ok()?, hers))
        };
        let users = session.sharers.iter().filter_map(user).collect();
        Self { crowds, users }
    }

    /// The first user whose rules name someone signs for her.
    pub fn members(&self) -> Members<'a> {
        let (mut members, mut unnamed) = (Members::new(), self.crowds.clone());
        for (sharer, signer, hers) in &self.users {
            for &crowd in hers {
                let is_named =
                    |it: &mut (&Address, _)| *it.0 != sharer.address && sharer.admits(it.0);
                for (_, key) in unnamed[crowd].extract_if(.., is_named) {
                    members.entry(key.id).or_insert((key, signer));
                }
            }
        }
        members
    }

    /// Gives each share's signer, its role, and whom it is for, unless that is every member.
    pub fn shares(
        &self,
        members: &Members<'a>,
        mut give: impl FnMut(&Entity, &Role, Option<&Entity>),
    ) {
        let mut known = BTreeMap::<usize, Vec<(&Sharer, Audiences<'_>)>>::new();
        let nobody = Audience::default();
        for (sharer, signer, hers) in &self.users {
            let Some(&largest) = hers.iter().max_by_key(|it| self.crowds[**it].len()) else {
                continue;
            };
            let known = known.entry(largest).or_default();
            let common = match known.iter().position(|it| it.0.offers_as(sharer)) {
                Some(index) => &known[index].1,
                None => {
                    let found = audiences(sharer, &self.crowds[largest], members);
                    &known.push_mut((sharer, found)).1
                }
            };
            let user = &sharer.address;
            let mut own = BTreeMap::from_iter(common.keys().map(|it| (*it, BTreeMap::new())));
            let rest = hers.iter().filter(|it| **it != largest);
            for &(address, key) in rest
                .flat_map(|it| &self.crowds[*it])
                .filter(|it| it.0 != user)
            {
                for role in sharer.roles_for(address, None) {
                    own.entry(role).or_default().insert(key.id, key);
                }
            }
            for (role, mut own) in own {
                let common = common.get(role).unwrap_or(&nobody);
                own.retain(|id, _| !common.has(id, user));
                let reached = common.members_beside(user)
                    + own.keys().filter(|it| members.contains_key(it)).count();
                // Beside a colleague she is a member too, and so holds what she may assign.
                let is_unreached = |id: &&EntityId| {
                    members.contains_key(id) && !common.has(id, user) && !own.contains_key(*id)
                };
                let herself = BTreeSet::from_iter(sharer.keys.iter().filter(is_unreached)).len();
                let singly: Vec<&Entity> = if reached > 0 && reached + herself == members.len() {
                    give(signer, role, None);
                    own.retain(|id, _| !members.contains_key(id));
                    common.outsiders.clone()
                } else {
                    common.keys.values().map(|it| it.0).collect()
                };
                let singly = singly.into_iter().filter(|it| common.has(&it.id, user));
                (singly.chain(own.into_values())).for_each(|it| give(signer, role, Some(it)));
            }
        }
    }
}

impl Audience<'_> {
    /// Whether a key is in it under an address that is not the user's own.
    fn has(&self, key: &EntityId, user: &Address) -> bool {
        (self.keys.get(key)).is_some_and(|(_, all)| all.iter().any(|it| *it != user))
    }

    /// Of how many members that is so.
    fn members_beside(&self, user: &Address) -> usize {
        self.members - self.members_at.get(user).unwrap_or(&0)
    }
}

fn crowd<'a>(all: impl Iterator<Item = &'a Participant>) -> Crowd<'a> {
    (all.filter_map(|it| Some((&it.address, it.recipient()?)))).collect()
}

fn audiences<'a>(sharer: &'a Sharer, crowd: &Crowd<'a>, members: &Members<'_>) -> Audiences<'a> {
    let mut audiences = Audiences::new();
    for &(address, key) in crowd {
        for role in sharer.roles_for(address, None) {
            let audience = audiences.entry(role).or_default();
            let (_, addresses) = audience
                .keys
                .entry(key.id)
                .or_insert((key, BTreeSet::new()));
            addresses.insert(address);
        }
    }
    for audience in audiences.values_mut() {
        for (key, addresses) in audience.keys.values() {
            if !members.contains_key(&key.id) {
                audience.outsiders.push(key);
                continue;
            }
            audience.members += 1;
            if let Some(only) = addresses.first().filter(|_| addresses.len() == 1) {
                *audience.members_at.entry(only).or_default() += 1;
            }
        }
    }
    audiences
}
