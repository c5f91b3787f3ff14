//! Between an enforcement point and the decision point.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use futures_util::future::BoxFuture;
use http::{Method, StatusCode};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{reference::Reference, resource::Resource, share};
use crate::model::{Address, Amount, CallId, Delegation, EntityId};

/// The status with which a gateway answers a denial.
pub const DENIED: u16 = StatusCode::FORBIDDEN.as_u16();
/// The status with which it opens a WebSocket or a tunnel.
pub const UPGRADED: u16 = StatusCode::SWITCHING_PROTOCOLS.as_u16();

/// What the gateway needs of the manager.
pub trait DecisionPoint: Send + Sync + 'static {
    /// Takes up an edit of the resources, so that it holds for the request that has just come.
    fn refresh(&self);

    fn decide(&self, access: Access) -> BoxFuture<'_, Result<Decision, Unavailable>>;

    /// Resolves once `access` is no longer permitted, or can no longer be shown to be.
    fn ended(&self, access: Access, permit: Permit) -> BoxFuture<'_, Cause>;

    /// Writes to the audit log what became of a permitted access. It gives the write to run,
    /// or nothing if the record has joined one that was given before.
    fn record(
        &self,
        access: &Access,
        permit: &Permit,
        usage: Usage,
    ) -> Option<BoxFuture<'static, ()>>;

    /// Why a grant has lately been cut, by the records of any gateway of the domain.
    fn cause_of<'a>(&'a self, grant: &'a str) -> BoxFuture<'a, Option<Cause>>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Access {
    /// The key that the requester has shown to be hers.
    pub subject: EntityId,
    /// The name of a [`Resource`].
    pub resource: String,
    /// The normalised path that was asked for, for policies and the audit log.
    pub path: Option<String>,
    pub action: String,
    /// Spent if the access is permitted, so that the same request is never permitted again.
    pub nonce: Option<Nonce>,
    /// Set when a gateway asks.
    pub via: Option<Via>,
}

/// The request that an access is asked for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Via {
    /// Mostly random. It joins the audit log's records of one request or connection.
    pub grant: String,
    pub method: Method,
    pub source: SocketAddr,
    /// The protocol that the connection is to be upgraded to.
    pub upgrade: Option<&'static str>,
    /// The resource as the gateway has it. If it now leads elsewhere, the access is denied.
    pub resource: Arc<Resource>,
}

impl Via {
    /// What a refusal of this request is looked up by. A sharer is told her reason instead.
    pub fn reference(&self) -> Option<Reference> {
        let id = u128::from_str_radix(&self.grant, 16).ok()?;
        (self.upgrade != Some(share::PROTOCOL)).then(|| Reference::of_request(id))
    }
}

/// What became of a permitted request or connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Usage {
    pub started: Timestamp,
    /// Nothing if the requester left before the answer.
    pub status: Option<u16>,
    /// The bytes of content to the requester, and from her.
    pub sent: u64,
    pub received: u64,
    /// Set if the gateway closed it.
    pub cause: Option<Cause>,
}

/// Why a gateway has closed what was open. It names no role, delegation or policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    #[error("the call has ended")]
    HangUp,
    #[error("the call is suspended until its phone system confirms it")]
    Suspended,
    #[error("the share was taken back")]
    Unshared,
    #[error("the right was revoked")]
    Revoked,
    #[error("the right has expired")]
    Expired,
    #[error("a condition of the right no longer holds")]
    Context,
    #[error("a policy no longer permits it")]
    Policy,
    #[error("the resource was removed or changed")]
    Removed,
    #[error("the browser was signed out")]
    SignedOut,
    #[error("the right can no longer be checked")]
    Undecided,
    #[error("nothing was sent for too long")]
    Idle,
    #[error("the gateway is stopping")]
    Stopping,
    #[error("the service behind the gateway dropped the connection")]
    Dropped,
    #[error("an administrator has cut the connection")]
    Administrator,
    /// Also stands for a cause that a later version has added.
    #[error("the right has ended")]
    #[serde(other)]
    Ended,
}

impl Cause {
    /// Whether the right is gone or the cut was meant, and the connection has not merely closed.
    pub fn is_denial(self) -> bool {
        !matches!(self, Self::Idle | Self::Stopping | Self::Dropped)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Nonce {
    pub value: String,
    /// When the signature that carries it stops being accepted.
    pub expires: Timestamp,
}

/// A denial carries no reason: a requester learns nothing of the wallet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Decision {
    Permit(Permit),
    Deny,
    /// The nonce had been spent.
    Replayed,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Permit {
    /// The requester as the wallet shows her: a pinned name, or `name#fingerprint`.
    pub name: String,
    /// Her address, where a domain has vouched for it.
    pub address: Option<Address>,
    /// The role that the action needs, in the notation.
    pub role: String,
    /// The valued attributes of the chain, by their names in the notation.
    pub attributes: BTreeMap<String, Amount>,
    /// Headers that the policies' obligations add to the response.
    pub headers: Vec<(String, String)>,
    /// The call through which she has the role, and its session.
    pub call: Option<(CallId, String)>,
    /// The delegations that it rests on.
    pub proof: Vec<Delegation>,
}

impl Permit {
    /// The requester as logs know her: by her address, if she has one.
    pub fn who(&self) -> &str {
        self.address.as_ref().map_or(&self.name, Address::as_str)
    }
}

/// No decision could be made. It is never a permit.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("no decision could be made: {0}")]
pub struct Unavailable(pub String);
