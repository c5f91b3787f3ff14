//! What is stored beside a session: where its rooms and its conference are, and what has ended.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    session::{
        Choices, Conference, Lease, LeaseName, PastCall, RoomId, RoomKey, Session, SessionId,
    },
    wallet::{Ahead, Hints, Lane, Record},
};

/// A room that its source has reported, and has not yet ended.
#[derive(Serialize, Deserialize)]
pub struct RoomRecord {
    /// `None` once its session has been ended for good, while the call goes on.
    pub session: Option<SessionId>,
    /// The receipt that the source held when it first reported the room.
    pub opened: Timestamp,
    /// A digest of the members, as the session has them from a roster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<String>,
}

impl Record for RoomRecord {
    const KIND: &'static str = "source-room";
    const AWAITED: bool = false;
}

/// None of a key's parts can hold a line feed.
impl RoomRecord {
    pub fn key(room: &RoomKey) -> String {
        Self::prefix(&room.lease) + room.id.as_str()
    }

    pub fn prefix(lease: &LeaseName) -> String {
        format!("{}\n", lease.as_str())
    }
}

/// A room that has ended, under the same key, so that nothing late can open it again.
#[derive(Serialize, Deserialize)]
pub struct Tombstone;

impl Record for Tombstone {
    const KIND: &'static str = "room-ended";
    const AWAITED: bool = false;
    const FLEETING: bool = true;
}

/// What had been taken back in a room that has ended, for one that replaces it.
#[derive(Serialize, Deserialize)]
pub struct TakenBack(pub Vec<Choices>);

impl Record for TakenBack {
    const KIND: &'static str = "taken-back";
    const FLEETING: bool = true;
}

impl TakenBack {
    pub fn key(source: &str, alias: &RoomId) -> String {
        format!("{source}\n{alias}")
    }
}

/// It lasts until the session's hard cap at most.
#[derive(Serialize, Deserialize)]
pub struct ConferenceRecord {
    /// `None` once its session has been ended for good.
    pub session: Option<SessionId>,
}

impl Record for ConferenceRecord {
    const KIND: &'static str = "room-conference";
    const FLEETING: bool = true;
}

impl ConferenceRecord {
    /// The address is part of it, because any domain can say that the host's key is its user's.
    pub fn key(source: &str, it: &Conference) -> String {
        format!("{source}\n{}\n{}\n{}", it.address, it.host, it.id)
    }
}

/// A user's last calls, the latest first, under her address.
#[derive(Default, Serialize, Deserialize)]
pub struct PastCalls(pub Vec<PastCall>);

impl Record for PastCalls {
    const KIND: &'static str = "past-calls";
    const FLEETING: bool = true;
}

/// Names what is read to find a room, and gives its session's id once that is known.
pub fn read_room(ahead: &mut Ahead<'_>, room: &RoomKey) -> Option<SessionId> {
    let key = RoomRecord::key(room);
    ahead.want::<Lease>(room.lease.as_str());
    ahead.want::<Tombstone>(&key);
    ahead.get::<RoomRecord>(&key)?.session
}

/// For a write that ends these rooms.
pub fn read_ends(lane: Lane, rooms: Vec<RoomKey>) -> Hints {
    lane.reading(move |ahead| {
        let ids = foldhash::HashSet::from_iter(rooms.iter().filter_map(|it| read_room(ahead, it)));
        for id in ids {
            let users = ahead.get::<Users>(id.as_str()).map(|it| it.sharers);
            (users.iter().flatten()).for_each(|it| ahead.want::<PastCalls>(&it.address));
        }
    })
}

/// The little of a session that says whose past calls its end will change.
#[derive(Serialize, Deserialize)]
struct Users {
    sharers: Vec<User>,
}

#[derive(Serialize, Deserialize)]
struct User {
    address: String,
}

impl Record for Users {
    const KIND: &'static str = Session::KIND;
}
