//! What a source reports: rooms, and the members in them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{LeaseName, MemberId, Participant, RoomId};
use crate::model::{Address, CallId, ConferenceId, EntityId};

/// One room of one source.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoomKey {
    pub lease: LeaseName,
    pub id: RoomId,
}

/// Connections that can hear each other, on one source's word.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Room {
    pub key: RoomKey,
    /// What its members call it, where the key is only the source's name for it.
    pub alias: RoomId,
    /// What people and the audit log know it by.
    pub call_id: CallId,
    /// The receipt that the source held when it first reported the room.
    pub opened: Timestamp,
    pub members: Vec<Member>,
}

/// One connection, never a person.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    #[serde(flatten)]
    pub participant: Participant,
    /// In a conference, she joins this room to the others and says who is in them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub host: bool,
}

/// Rooms that one host has joined together.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Conference {
    /// The host's address and key.
    pub address: Address,
    pub host: EntityId,
    pub id: ConferenceId,
}

/// Someone in another room of a conference, on the host's word.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Relayed {
    /// The alias of her room.
    pub room: RoomId,
    pub version: u32,
    /// `None` once she has left.
    pub participant: Option<Participant>,
}

impl Member {
    /// What is relayed is worth no more than the host who signed it.
    pub(super) fn relays_to(&self, user: &Address) -> bool {
        self.host && !self.participant.is_user(user) && self.participant.recipient().is_some()
    }
}

impl Room {
    /// Whether the source has authenticated one of its members as `user`.
    pub fn has_user(&self, user: &Address) -> bool {
        self.members.iter().any(|it| it.participant.is_user(user))
    }

    pub fn has(&self, address: &Address) -> bool {
        (self.members.iter()).any(|it| it.participant.address == *address)
    }
}
