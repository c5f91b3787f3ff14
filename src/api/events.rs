//! What a domain's proxy tells its manager. Every route needs the proxy's bearer token.

use serde::{Deserialize, Serialize};

use crate::model::{Address, Binding, Dialog, Seat, Side};

/// `POST` an [`Event`]. The [`Receipt`] comes once its effect is durable and in force.
pub const EVENTS: &str = "/v1/events";
/// `POST` an [`Announce`], and get [`Announced`].
pub const ANNOUNCEMENTS: &str = "/v1/announcements";
/// The name of the bearer token in the home.
pub const TOKEN: &str = "proxy";

/// Every event may be sent twice, and to another manager of the same wallet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    /// A 2xx to the first INVITE, or with a late offer its ACK. Ignored after `Ended`.
    Answered {
        #[serde(flatten)]
        dialog: Dialog,
        caller: Party,
        callee: Party,
        /// The dialog named in the INVITE's Replaces header, its tags in either order.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        replaces: Option<Dialog>,
    },
    /// An announcement in mid-call. One with another key ends what the dialog gave.
    Reannounced {
        #[serde(flatten)]
        dialog: Dialog,
        side: Side,
        announcement: String,
    },
    /// Seats from a conference NOTIFY that the caller sent in this dialog.
    Seats {
        #[serde(flatten)]
        dialog: Dialog,
        seats: Vec<Seat>,
    },
    /// The dialog is over. Its tags may come in either order, as in a BYE from the callee.
    Ended {
        #[serde(flatten)]
        dialog: Dialog,
    },
    /// Renews the leases of these dialogs. A lease that has run out is never renewed.
    Alive { dialogs: Vec<Dialog> },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    /// A local user's own address. For anyone else, the first INVITE's From or To.
    pub address: Address,
    /// That From or To, where a local user's is an alias or names someone who forwarded the call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written: Option<Address>,
    /// For a callee: a redirect sent the caller to this domain, which she did not dial.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub redirected: bool,
    /// The proxy has authenticated this party as its own user with this very address: by digest
    /// for a caller, and for a callee by the registration that the INVITE was sent to.
    #[serde(default)]
    pub local: bool,
    /// The value of `a=drbac:` as it came, so that a bad one is the manager's to report.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announcement: Option<String>,
    /// Its phone answers probes alike whether or not it knows the call. This is only ever shown.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inconclusive: bool,
}

impl Party {
    /// The party whose From or To is `written`, and whom the proxy has authenticated as `user`.
    pub fn new(written: Address, user: Option<Address>) -> Self {
        Self {
            local: user.is_some(),
            address: user.clone().unwrap_or_else(|| written.clone()),
            written: user.filter(|it| *it != written).map(|_| written),
            redirected: false,
            announcement: None,
            inconclusive: false,
        }
    }

    /// Its From or To, which both seals cover.
    pub fn written(&self) -> &Address {
        self.written.as_ref().unwrap_or(&self.address)
    }

    /// The local user who it is.
    pub fn user(&self) -> Option<&Address> {
        self.local.then_some(&self.address)
    }
}

/// A local user's place in a call, for the manager to seal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announce {
    #[serde(flatten)]
    pub binding: Binding,
    /// Who she is, where her From or To says otherwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Address>,
}

impl Announce {
    pub fn new(binding: Binding, user: &Address) -> Self {
        let user = (user != binding.speaker()).then(|| user.clone());
        Self { binding, user }
    }

    pub fn speaker(&self) -> &Address {
        self.user.as_ref().unwrap_or(self.binding.speaker())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// How long a lease lasts. Renew about three times in this span.
    pub lease_seconds: u32,
    /// The dialogs in the event that hold no lease now. There is no use in renewing them.
    #[serde(default)]
    pub unknown: Vec<Dialog>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announced {
    /// The value for `a=drbac:`.
    pub announcement: crate::model::Announcement,
}
