//! Why a sign-in did not work: a reason for the person, and the detail for the log.

use crate::{
    api::sso::{Failure, Reason},
    manager::error::Refusal,
    wallet,
};

const MAX_DETAIL_CHARS: usize = 1000;

#[derive(Debug, Clone)]
pub struct Fault {
    pub reason: Reason,
    pub detail: String,
}

impl Fault {
    /// `detail` may hold a provider's or a stranger's words, so it is made one bounded line.
    pub fn new(reason: Reason, detail: impl ToString) -> Self {
        let detail = detail.to_string().replace(char::is_control, " ");
        let detail = detail.chars().take(MAX_DETAIL_CHARS).collect();
        Self { reason, detail }
    }

    pub fn untrusted(detail: impl ToString) -> Self {
        Self::new(Reason::Untrusted, detail)
    }

    pub fn stale(detail: impl ToString) -> Self {
        Self::new(Reason::Stale, detail)
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        Self::new(Reason::Unavailable, refusal)
    }
}

impl From<wallet::Error> for Fault {
    fn from(error: wallet::Error) -> Self {
        Self::new(Reason::Unavailable, error)
    }
}

/// This is where it is logged.
impl From<Fault> for Failure {
    fn from(Fault { reason, detail }: Fault) -> Self {
        let reference = hex::encode(rand::random::<[u8; 4]>());
        match reason {
            Reason::NotSetUp | Reason::NoCookie | Reason::Stale | Reason::Declined => {
                tracing::info!(%reference, "no single sign-on: {detail}");
            }
            _ => tracing::warn!(%reference, "no single sign-on: {detail}"),
        }
        Self { reason, reference }
    }
}
