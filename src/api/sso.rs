//! What the pages need of the manager for single sign-on.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde::Deserialize;

use super::portal::Secret;

/// The longest destination that is carried through a sign-in. Providers limit `state`.
pub const MAX_DESTINATION_BYTES: usize = 1024;

pub trait SingleSignOn: Send + Sync {
    /// The words on the button that starts it. Nothing where it is not set up.
    fn sign_in_label(&self) -> Option<String>;

    /// The provider's URL to send the browser to. Nothing is stored.
    fn begin_sign_in(&self, departure: Departure) -> BoxFuture<'_, Result<String, Failure>>;

    /// The cookie of the user whom the provider has vouched for. The same arrival gives the same
    /// cookie again, for as long as that is signed in.
    fn finish_sign_in(&self, arrival: Arrival) -> BoxFuture<'_, Result<Secret, Failure>>;
}

/// A browser on its way to the provider.
#[derive(Debug)]
pub struct Departure {
    /// A cookie of the browser's, without which no answer to this request counts.
    pub browser: Secret,
    /// Where the provider is to send it back to.
    pub callback: String,
    /// A path on the gateway, or nothing for the page of the call.
    pub to: Option<String>,
    pub prompt: Prompt,
}

/// When the provider is to ask who she is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Prompt {
    #[default]
    IfNeeded,
    /// Even if she is signed in there, so that she can choose another account.
    Login,
}

/// A browser that has come back. Nothing in it has been checked.
pub struct Arrival {
    pub state: Option<State>,
    /// The cookie that the state names.
    pub browser: Option<Secret>,
    pub callback: String,
    pub answer: Answer,
    /// The cookie with which it is signed in already.
    pub old: Option<Secret>,
}

/// What the provider has put in the callback's query (RFC 6749 4.1.2, RFC 9207).
#[derive(Default, Deserialize)]
pub struct Answer {
    pub state: Option<String>,
    pub code: Option<String>,
    pub iss: Option<String>,
    pub error: Option<String>,
    pub error_description: Option<String>,
}

/// OAuth's `state`. It holds all that a manager needs in order to finish what another began.
#[derive(Debug, Clone)]
pub struct State {
    /// Which of the browser's cookies it belongs to.
    pub cookie: String,
    pub salt: u64,
    pub expires: Timestamp,
    pub to: Option<String>,
    /// Binds the rest to that cookie, under the manager's key.
    pub seal: String,
}

impl State {
    /// What the seal covers.
    pub fn body(&self) -> String {
        let to = URL_SAFE_NO_PAD.encode(self.to.as_deref().unwrap_or_default());
        let expires = self.expires.as_second();
        format!("{}.{}.{expires}.{to}", self.cookie, self.salt)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.body(), self.seal)
    }
}

impl FromStr for State {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [cookie, salt, expires, to, seal] = Vec::from_iter(text.splitn(5, '.'))[..] else {
            return Err(());
        };
        let to = String::from_utf8(URL_SAFE_NO_PAD.decode(to).map_err(drop)?).map_err(drop)?;
        Ok(Self {
            cookie: cookie.to_owned(),
            salt: salt.parse().map_err(drop)?,
            expires: Timestamp::from_second(expires.parse().map_err(drop)?).map_err(drop)?,
            to: (1..=MAX_DESTINATION_BYTES)
                .contains(&to.len())
                .then_some(to),
            seal: seal.to_owned(),
        })
    }
}

/// A sign-in that did not work.
#[derive(Debug)]
pub struct Failure {
    pub reason: Reason,
    /// The word by which the manager's log has the detail.
    pub reference: String,
}

/// As much of the cause as the person is told.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reason {
    NotSetUp,
    /// It was not begun in this browser, or the browser keeps no cookies.
    NoCookie,
    /// It has been used, has run out, or was never begun.
    Stale,
    /// She or the provider has said no.
    Declined,
    ProviderDown,
    /// The provider's answer does not pass the checks, or it refuses the manager.
    Untrusted,
    /// The provider knows her, perhaps by this e-mail address, but she is matched to no user.
    Unknown(Option<String>),
    /// The manager cannot use its wallet.
    Unavailable,
}
