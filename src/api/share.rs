//! What a user offers, from her own machine or by dropping it on her page, and what the gateway
//! needs of the manager for it. docs/share.md describes the connection.

use std::{collections::HashMap, net::SocketAddr, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    decision::{Access, Permit},
    directory::ServiceName,
    portal::Refused,
    resource::{READ, Resource, WRITE},
    signature::Signer,
    tunnel::Ending,
};
use crate::{
    model::{Address, CallId, EntityId},
    session::{Participant, Session, SessionId},
};

/// On a gateway: a signed GET, with a [`Proposal`] as its query, that upgrades to [`PROTOCOL`].
pub const PATH: &str = "/.scaca/share";
pub const PROTOCOL: &str = "scaca-share/1";
/// The action of making an offer, and of keeping it up.
pub const OFFER: &str = "offer";
/// In a directory, the attribute of an offer that names its sharer.
pub const FROM: &str = "from";
/// The longest name of an offer, in bytes.
pub const MAX_NAME: usize = 128;
/// Where no host is to be had, an offer is served under this and its id.
pub const PREFIX: &str = "/.share/";
/// How the name of an offer's resource begins.
const RESOURCE: &str = "share:";

/// What the gateway needs of the manager.
pub trait Broker: Send + Sync + 'static {
    /// The offers of every manager on the wallet. Each request for one must still be decided on.
    fn standing(&self) -> Result<Arc<OfferSet>, Refused>;

    fn make(&self, signer: Signer, draft: Draft) -> BoxFuture<'_, Result<Made, Refused>>;

    fn withdraw(&self, offer: Arc<Offer>) -> BoxFuture<'_, ()>;

    /// The start of a range of a dropped file: all of it, or at least 64 KiB.
    fn read(&self, id: String, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, Refused>>;
}

/// What a user asks to share.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    pub name: ServiceName,
    /// The name of the one file that is shared,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// or the port of a web server. With neither it is a folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    /// Lets a folder take uploads of at most this many bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upload: Option<u64>,
    /// The one participant who is meant, by her address or its user part.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<String>,
}

/// A proposal with the place that the gateway has found for it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draft {
    /// Random. It is in the offer's URL, so no other offer ever has that URL.
    pub id: String,
    pub proposal: Proposal,
    pub host: Option<String>,
    /// A dropped file has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holder: Option<Holder>,
    /// Where the sharer's connection comes from.
    pub source: SocketAddr,
}

/// The gateway that has the sharer's connection, as the others reach it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub address: SocketAddr,
    pub tls: bool,
    /// The base URL that requests to it are signed for.
    pub url: String,
}

/// An offer as the wallet keeps it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    #[serde(flatten)]
    pub draft: Draft,
    pub user: Address,
    pub key: EntityId,
    pub session: SessionId,
    pub call: CallId,
    /// Those who were on the call when it was made, or for whom a dropped file has been switched on
    /// since. Each has it while she stays.
    pub audience: Vec<Recipient>,
    /// The manager at which it was made, by the name of its heartbeat.
    pub manager: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made: Option<Timestamp>,
    /// Set for a dropped file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<Kept>,
}

/// A file whose bytes the wallet keeps.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub size: u64,
    /// In hexadecimal.
    pub sha256: String,
    /// No one has it because its user took everything back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stopped: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Recipient {
    pub address: Address,
    pub key: EntityId,
    /// Her connections to the call at that time.
    pub seats: Vec<String>,
}

/// An offer that has been stored, with the sharer's right to keep it up.
pub struct Made {
    /// Once the last copy is dropped, the manager withdraws the offer by itself.
    pub offer: Arc<Offer>,
    pub access: Access,
    pub permit: Permit,
}

#[derive(Default)]
pub struct OfferSet {
    by_id: HashMap<String, Arc<Offer>>,
    by_resource: HashMap<String, Arc<Offer>>,
}

/// One line of JSON from the gateway to the sharer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    Offered(Offered),
    Ended(Ending),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offered {
    pub name: ServiceName,
    pub url: String,
    pub with: Vec<Address>,
    /// How the paths of requests for a file or a folder begin.
    pub prefix: String,
}

impl Proposal {
    pub fn allows(&self, action: &str) -> bool {
        action == READ || (action == WRITE && (self.port.is_some() || self.upload.is_some()))
    }
}

impl Draft {
    pub fn prefix(&self) -> String {
        match self.host {
            Some(_) => "/".to_owned(),
            None => format!("{PREFIX}{}/", self.id),
        }
    }
}

impl Offer {
    /// `share:USER/NAME`, as policies and the audit log know it.
    pub fn resource_name(&self) -> String {
        Self::resource_of(&self.user, self.draft.proposal.name.as_str())
    }

    pub fn resource_of(user: &Address, name: &str) -> String {
        format!("{RESOURCE}{user}/{name}")
    }

    /// The user in such a name.
    pub fn user_in(resource: &str) -> Option<Address> {
        let (user, _) = resource.strip_prefix(RESOURCE)?.rsplit_once('/')?;
        user.parse().ok()
    }

    pub fn resource(&self) -> Resource {
        Resource {
            name: self.resource_name(),
            host: self.draft.host.clone(),
            path: Some(self.draft.prefix()),
            max_upload: self.draft.proposal.upload,
            ..Resource::default()
        }
    }

    /// What a sharer must be permitted for as long as her offer is up.
    pub fn access(key: EntityId, resource: &str) -> Access {
        Access {
            subject: key,
            resource: resource.to_owned(),
            path: None,
            action: OFFER.to_owned(),
            nonce: None,
            via: None,
        }
    }

    pub fn is_shown_to(&self, key: EntityId) -> bool {
        self.key == key || self.recipient(key).is_some()
    }

    /// Whether someone is shown both, or may come to be.
    pub fn is_seen_with(&self, other: &Self) -> bool {
        let mut shown = self.audience.iter().map(|it| it.key).chain([self.key]);
        let can_grow = self.kept.is_some() || other.kept.is_some();
        self.user == other.user
            || (can_grow && self.session == other.session)
            || shown.any(|it| other.is_shown_to(it))
    }

    /// A name need only be clear to those who are shown it.
    pub fn clashes_with(&self, other: &Self) -> bool {
        self.draft.proposal.name == other.draft.proposal.name && self.is_seen_with(other)
    }

    pub fn recipient(&self, key: EntityId) -> Option<&Recipient> {
        self.audience.iter().find(|it| it.key == key)
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.audience.iter().map(|it| it.address.clone()).collect()
    }
}

impl Recipient {
    /// Nothing unless she is identified.
    pub fn of(session: &Session, participant: &Participant) -> Option<Self> {
        let key = participant.recipient()?.id;
        Some(Self {
            address: participant.address.clone(),
            seats: session.seats(key),
            key,
        })
    }
}

impl OfferSet {
    pub fn with_id(&self, id: &str) -> Option<&Arc<Offer>> {
        self.by_id.get(id)
    }

    pub fn of_resource(&self, name: &str) -> Option<&Arc<Offer>> {
        self.by_resource.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Offer>> {
        self.by_id.values()
    }
}

impl FromIterator<Offer> for OfferSet {
    fn from_iter<T: IntoIterator<Item = Offer>>(offers: T) -> Self {
        let mut all = Self::default();
        for offer in offers.into_iter().map(Arc::new) {
            all.by_resource.insert(offer.resource_name(), offer.clone());
            all.by_id.insert(offer.draft.id.clone(), offer);
        }
        all
    }
}
