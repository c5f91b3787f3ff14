//! What the administrator's page, and the looking up of refusals, need of the manager.

use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use http::Method;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    decision::Cause,
    portal::{Refused, Secret},
    reference::{Presence, Reference},
    sessions::ParticipantView,
};
use crate::model::{Address, EntityId};

/// In characters. The rest of a search is dropped.
pub const MAX_SEARCH: usize = 200;

/// Each answer is `None` for one who may not ask.
type Guarded<'a, T> = BoxFuture<'a, Result<Option<T>, Refused>>;

pub trait Oversight: Send + Sync {
    /// What matches `search`. With `is_news`, it waits as long as a live page may for that to hold.
    fn survey<'a>(
        &'a self,
        cookie: &'a Secret,
        search: &'a str,
        is_news: Option<&'a (dyn Fn(&Survey) -> bool + Sync)>,
    ) -> Guarded<'a, Survey>;

    /// Ends a session for good. One that is over already is no error.
    fn end_session(&self, by: EntityId, id: String) -> Guarded<'_, ()>;

    /// Has a connection cut by the manager that carries it, and waits a little for that.
    fn cut_connection(&self, by: EntityId, id: String) -> Guarded<'_, ()>;

    /// For an administrator or a user. Without a reference it only says whether `by` is one.
    fn look_up(&self, by: EntityId, reference: Option<Reference>) -> Guarded<'_, Inquiry>;

    /// Records a denial on which the decision point had no say.
    fn note_denial(&self, denial: Unjudged) -> BoxFuture<'_, ()>;
}

/// What an administrator is shown.
#[derive(Debug, Clone)]
pub struct Survey {
    pub domain: String,
    pub who: String,
    pub sessions: Listed<Call>,
    pub connections: Listed<Connection>,
}

#[derive(Debug, Clone)]
pub struct Listed<T> {
    pub total: usize,
    pub matching: usize,
    /// The newest of those that match.
    pub shown: Vec<T>,
}

/// A session that has not ended.
#[derive(Debug, Clone)]
pub struct Call {
    pub id: String,
    pub started: Timestamp,
    pub meeting: bool,
    pub suspended: bool,
    pub users: Listed<Address>,
    pub others: Listed<ParticipantView>,
    pub shares: Listed<Shared>,
}

#[derive(Debug, Clone)]
pub struct Shared {
    pub by: Address,
    /// A role, or the name of an offer.
    pub what: String,
    pub with: Vec<Address>,
    /// False if she may not assign the role now.
    pub supported: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Connection {
    pub id: String,
    pub kind: Carries,
    pub who: String,
    pub resource: String,
    pub path: Option<String>,
    pub since: Timestamp,
    pub source: SocketAddr,
    /// The manager that has it.
    pub manager: String,
    /// An administrator has asked for the cut, and its manager has not confirmed it yet.
    #[serde(skip)]
    pub is_being_cut: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Carries {
    Download,
    Upload,
    WebSocket,
    Tunnel,
    /// A user's own machine serves an offer through it.
    SharersLink,
}

pub struct Inquiry {
    pub is_administrator: bool,
    /// Nothing alike if there is no record, and if the asker may not see it.
    pub found: Option<Explained>,
    /// Whether some denials of that hour were only counted.
    pub over_budget: bool,
}

pub struct Explained {
    pub who: String,
    pub time: Timestamp,
    pub resource: Option<String>,
    pub path: Option<String>,
    pub reason: Reason,
    /// For an administrator: the record's labels and texts.
    pub particulars: Vec<(&'static str, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// Nothing that the requester held opens it. Without a presence she was on no call in question.
    NotShared(Option<Presence>),
    Policy,
    NothingThere,
    NoOneMay,
    KeyRevoked,
    Cut(Cause),
    Other,
}

pub struct Unjudged {
    /// The request's id.
    pub id: u128,
    pub key: EntityId,
    pub method: Method,
    pub authority: String,
    pub path: String,
    pub source: SocketAddr,
    pub obstacle: Obstacle,
}

#[derive(Debug, Clone)]
pub enum Obstacle {
    NoResource,
    /// The gateway will not carry out this request for the resource of this name.
    Unfit(String),
    /// One of the gateway's own pages, which is for others.
    OwnPage,
}
