//! Who has joined a call or left it, for the audit log.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};

use super::{Identity, Participant, Session};
use crate::model::{Address, EntityId};

/// One person on a call, by however many connections.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attendant {
    /// Her address, or the name of a guest's key.
    pub who: String,
    pub standing: Standing,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub keys: BTreeSet<EntityId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller_id: Option<String>,
}

/// On whose word she is who she is said to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// The source has authenticated her as this domain's user.
    User,
    /// A pinned domain vouches for her.
    Verified,
    /// A host has let her in.
    Guest,
    Unverified,
}

#[derive(Debug, Default)]
pub struct Movements {
    pub joined: Vec<Attendant>,
    pub left: Vec<Attendant>,
}

impl Session {
    /// Notes who is here, and gives what has changed since the last time.
    pub fn take_attendance(&mut self) -> Movements {
        let is_meeting = self.is_meeting();
        let is_empty_seat =
            |it: &Participant| is_meeting && !it.local && it.identity == Identity::Unannounced;
        let (mut here, sharers) = (BTreeMap::new(), self.sharers_by_address());
        for it in self.participants().filter(|it| !is_empty_seat(it)) {
            let (who, standing) = match &it.identity {
                _ if it.local => (it.address.to_string(), Standing::User),
                Identity::Verified(_) => (it.address.to_string(), Standing::Verified),
                Identity::Guest(key) => (key.name.to_string(), Standing::Guest),
                _ => (it.address.to_string(), Standing::Unverified),
            };
            let attendant = here.entry((who.clone(), standing)).or_insert(Attendant {
                who,
                standing,
                keys: BTreeSet::new(),
                caller_id: it.caller_id.clone(),
            });
            attendant.keys.extend(it.key().map(|it| it.id));
            if let Some(sharer) = sharers.get(&it.address).filter(|_| it.local) {
                let signer = sharer.signer.iter().map(|it| it.id);
                (attendant.keys).extend(signer.chain(sharer.keys.iter().copied()));
            }
        }
        let here = BTreeSet::from_iter(here.into_values());
        let before = BTreeSet::from_iter(self.attending.drain(..));
        let moved = Movements {
            joined: here.difference(&before).cloned().collect(),
            left: before.difference(&here).cloned().collect(),
        };
        self.attending.extend(here);
        moved
    }
}

impl Movements {
    /// Takes out those of the people who go by these addresses.
    pub fn split_off(&mut self, addresses: &[Address]) -> Self {
        let is_meant = |it: &mut Attendant| addresses.iter().any(|who| who.as_str() == it.who);
        Self {
            joined: self.joined.extract_if(.., is_meant).collect(),
            left: self.left.extract_if(.., is_meant).collect(),
        }
    }
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::User => "user",
            Self::Verified => "verified",
            Self::Guest => "guest",
            Self::Unverified => "unverified",
        })
    }
}
