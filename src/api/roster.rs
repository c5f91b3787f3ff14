//! How a source tells its manager who is together. docs/roster.md has the rules, and every route
//! needs the source's bearer token.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::events::Party;
use crate::{
    model::{Address, Dialog, Seat, Side},
    session::{Instance, MemberId, RoomId},
};

/// `POST` a [`Report`], and get its [`Renewal`].
pub const REPORTS: &str = "/v1/roster";
/// `POST` [`Ends`], and get `{}` once they are durable and in force.
pub const ENDS: &str = "/v1/roster/ends";
/// `POST` a SIP [`Call`], and get [`Taken`].
pub const CALLS: &str = "/v1/roster/calls";

/// The source that `[asterisk]` in `scaca.toml` makes.
pub const ASTERISK: &str = "asterisk";

/// Names one answer of the manager. A message that bears it was put together after that answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Receipt(pub Timestamp);

/// A source's word for its whole roster, which renews its lease. It sends one at a time.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Report {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<Instance>,
    /// From the latest [`Renewal`].
    pub receipt: Option<Receipt>,
    /// `rooms` lists every room, so any other has ended.
    pub whole: bool,
    pub rooms: Vec<Room>,
    /// Every end that no answer has acknowledged yet.
    pub ended: Vec<RoomId>,
    /// Every room that the source cannot vouch for now. Its session is suspended.
    pub unsure: Vec<RoomId>,
    /// The source is stopping, and gives up its lease.
    pub stopping: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Room {
    pub id: RoomId,
    /// Everyone who is in it. Without them it is as it was last reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<Vec<Member>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub id: MemberId,
    pub address: Address,
    /// The source has authenticated this connection as the domain's user with this address.
    #[serde(default)]
    pub local: bool,
    /// What the phone of a member who is not local says of her. It is shown, and never believed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller_id: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Renewal {
    pub receipt: Receipt,
    /// If not, only the ends were taken: send the whole roster at once, with the new receipt.
    pub renewed: bool,
    pub lease_seconds: u32,
    /// When to send the next report.
    pub renew_ms: u32,
    /// Rooms in the report whose sessions have ended for good.
    #[serde(default)]
    pub over: Vec<RoomId>,
    /// Rooms in the report whose members the manager lacks.
    #[serde(default)]
    pub missing: Vec<RoomId>,
    /// What the source's keeper should mend.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// Rooms that have ended. Any number of these may be under way, at any managers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ends {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instance: Option<Instance>,
    pub ended: Vec<RoomId>,
}

/// An answered SIP dialog as a room. It is sent again, whole, whenever something is added to it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Call {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instance: Option<Instance>,
    pub receipt: Receipt,
    pub room: RoomId,
    pub dialog: Dialog,
    /// Each with the announcement that it had made when the call was answered.
    pub caller: Party,
    pub callee: Party,
    /// The dialog named in the INVITE's Replaces header, its tags in either order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Dialog>,
    /// Later announcements. One with another key ends what the dialog gave.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reannounced: Vec<Reannounced>,
    /// Seats from the caller's conference NOTIFYs. Those that were taken before may be left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seats: Vec<Seat>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reannounced {
    pub side: Side,
    pub announcement: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Taken {
    pub outcome: Outcome,
    /// Whether this manager holds the source's lease as running. If not, send a report at once.
    pub leased: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// All of it is durable and in force.
    Taken,
    /// All that takes rights away is in force, but someone could not be identified yet, or the
    /// manager is too busy to try. Send all of it again in a few seconds.
    Partial,
    /// Nothing was taken, as the receipt is too old. Send it again with the next one.
    Stale,
    /// The room has no session, and never will. End it.
    Over,
}
