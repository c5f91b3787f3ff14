//! Letting a visitor in by a spoken code, and meetings that a user holds open.
//! docs/admitting.md has the rules.

use std::{net::IpAddr, time::Duration};

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    portal::{Refused, Secret},
    sessions::ParticipantView,
};
use crate::{
    model::{Address, EntityId},
    session::{Card, Code, SessionId},
};

/// On a gateway: `POST` a signed [`Knock`], and get its [`Issued`] code.
pub const CODES: &str = "/.scaca/codes";
/// On a gateway: `POST` a [`Follow`], and get the [`Progress`].
pub const VISITS: &str = "/.scaca/visits";
/// On a gateway: `POST` a ticket to leave, and get `null`.
pub const DEPARTURES: &str = "/.scaca/departures";
/// On a gateway: the directory's lists, for a visitor who can reach nothing else.
pub const LISTS: &str = "/.scaca/lists";
/// On a manager: `POST` an [`Admit`], and get its [`Admission`].
pub const ADMISSIONS: &str = "/v1/sessions/admissions";
/// On a manager: `POST` a [`Meet`], and get the [`Meeting`].
pub const MEETINGS: &str = "/v1/sessions/meetings";
/// The longest that an admitted visitor waits for her [`Progress`], so that silence soon shows.
pub const PULSE: Duration = Duration::from_secs(3);

/// What the gateway needs of the manager for visitors and their hosts.
pub trait Reception: Send + Sync {
    /// A code for a visitor, who asks from this address.
    fn knock(&self, who: Visitor, from: IpAddr) -> BoxFuture<'_, Result<Issued, Refused>>;

    fn follow(&self, follow: Follow) -> BoxFuture<'_, Result<Progress, Refused>>;

    /// Gives up a code, or the seat that it has led to.
    fn leave(&self, ticket: Secret) -> BoxFuture<'_, Result<(), Refused>>;

    fn let_in(&self, host: EntityId, admit: Admit) -> BoxFuture<'_, Result<Admission, Refused>>;

    /// Opens a meeting that lasts while the host's page asks for its overview.
    fn meet(&self, host: EntityId) -> BoxFuture<'_, Result<(), Refused>>;
}

pub enum Visitor {
    /// It has no key, so her ticket will become its cookie.
    Browser,
    /// She has shown that she holds this key.
    Key(EntityId, Option<Box<Card>>),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Knock {
    /// Her own, with herself as its bearer. Without one she is a guest.
    #[serde(default)]
    pub card: Option<Box<Card>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Issued {
    pub code: Code,
    pub expires: Timestamp,
    /// Hers alone, unlike the code. With it she follows her visit, and leaves.
    pub ticket: Secret,
    pub domain: String,
    /// The key under which the domain's lists are signed.
    pub domain_key: EntityId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Follow {
    pub ticket: Secret,
    /// The answer waits a while for another stage than this.
    #[serde(default)]
    pub seen: Option<Stage>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Progress {
    #[serde(flatten)]
    pub stage: Stage,
    pub domain: String,
    /// The host's, for a visitor who has shown her own and was last seen waiting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub card: Option<Box<Card>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "stage", rename_all = "snake_case")]
pub enum Stage {
    Waiting {
        code: Code,
    },
    Admitted {
        /// Who let her in, while that user is on the call.
        host: Option<Address>,
        meeting: bool,
        suspended: bool,
    },
    /// The call has ended, or she is no longer on it.
    Ended,
    /// No one entered her code in time.
    Expired,
}

/// A host enters a code. `call` and `user` choose as in a [`super::sessions::Change`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admit {
    pub code: Code,
    #[serde(default)]
    pub call: Option<String>,
    #[serde(default)]
    pub user: Option<Address>,
    /// The member whom she is: by address, by its user part, or by caller ID.
    #[serde(default)]
    pub with: Option<String>,
    /// Roles to give her beyond the share rule, in the notation.
    #[serde(default)]
    pub roles: Vec<String>,
    /// Only says what would happen.
    #[serde(default)]
    pub preview: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Admission {
    /// False for a preview.
    pub admitted: bool,
    pub session: SessionId,
    pub host: Address,
    pub visitor: ParticipantView,
    /// The member whom she is, under the address that it had. None in a meeting's new seat.
    pub member: Option<Address>,
    /// Another visitor was that member, and loses everything.
    pub replaces: bool,
    /// Her domain was not known before, and admitting her pins its key.
    pub first_contact: bool,
    /// What the host shares with her.
    pub roles: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum Meet {
    Open {
        /// For an administrator: whose meeting.
        #[serde(default)]
        user: Option<Address>,
    },
    /// The user has been admitted elsewhere, and shares with that host in return.
    Return {
        card: Box<Card>,
        /// She reached the card's domain under its own name, so it is no stranger's first contact.
        #[serde(default)]
        dialled: bool,
    },
    /// She is still there.
    Hold {
        id: SessionId,
        /// She cannot tell whether the others are, so nothing is shared for now.
        #[serde(default)]
        unsure: bool,
    },
    Close {
        id: SessionId,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meeting {
    pub id: SessionId,
    /// False once it has ended, which is for good.
    pub open: bool,
    /// When to hold it again.
    pub renew_ms: u32,
}

impl Admit {
    pub fn new(code: Code) -> Self {
        Self {
            code,
            call: None,
            user: None,
            with: None,
            roles: Vec::new(),
            preview: false,
        }
    }
}

impl Admission {
    /// Who she is and what she gets, in sentences for the host.
    pub fn describe(&self) -> Vec<String> {
        let ParticipantView {
            address,
            domain_key,
            caller_id,
            ..
        } = &self.visitor;
        let domain = address.domain().unwrap_or_default();
        let mut lines = vec![match domain_key.map(|it| it.fingerprint()) {
            Some(key) if self.first_contact => format!(
                "The visitor is {address}. This is a first contact with {domain}: admitting pins its key, #{key}."
            ),
            Some(_) => format!("The visitor is {address}, verified by {domain}."),
            None => format!(
                "The visitor is a guest, here called {address}. No one vouches for a guest."
            ),
        }];
        if let Some(member) = &self.member {
            let claimed = caller_id.iter();
            let claimed = claimed.map(|it| format!(", caller ID {it:?} (unverified)"));
            let place = if self.replaces {
                "In the place of"
            } else {
                "On the call as"
            };
            lines.push(format!("{place} {member}{}.", String::from_iter(claimed)));
        }
        if self.replaces {
            lines.push("The visitor who was there before loses everything.".to_owned());
        }
        lines.push(match self.roles.is_empty() {
            true => {
                "Gets no role: you have named none, and your rule gives none or it was taken back."
                    .to_owned()
            }
            false => format!("Gets {}.", self.roles.join(", ")),
        });
        lines
    }
}
