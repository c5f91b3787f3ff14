//! Tells a call that follows a redirect from one that its user has dialled.
//!
//! Some phones follow a 3xx with a new To and a new Call-ID, so only the time shows it. Taking a
//! dialled call for a redirected one costs no more than a question about a new domain's key.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{
    model::Address,
    sip::{Message, Uri},
};

/// How long after a redirect a user's calls to other domains are put down to it.
const WINDOW: Duration = Duration::from_secs(60);

/// By local user, so there are never more than there are users.
#[derive(Default)]
pub(super) struct Redirects(HashMap<Address, Redirect>);

struct Redirect {
    /// The domain that she had dialled herself.
    dialled: Option<String>,
    until: Instant,
}

impl Redirects {
    pub fn note(&mut self, user: &Address, dialled: Option<&str>, now: Instant) {
        let redirect = Redirect {
            dialled: dialled.map(str::to_owned),
            until: now + WINDOW,
        };
        self.0.insert(user.clone(), redirect);
    }

    /// Whether a redirect may have chosen the domain that her INVITE names or goes to.
    pub fn led_to(&self, user: &Address, invite: &Message, now: Instant) -> bool {
        let Some(redirect) = self.0.get(user).filter(|it| now < it.until) else {
            return false;
        };
        let named = [
            invite.uri().and_then(Uri::parse),
            invite.to().map(|it| it.uri),
        ];
        named.into_iter().any(|uri| {
            let address = uri.and_then(|it| it.address());
            let domain = address.as_ref().and_then(Address::domain);
            domain.is_none() || domain != redirect.dialled.as_deref()
        })
    }
}
