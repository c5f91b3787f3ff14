//! Why a manager cannot start, and why it refuses a request.

use crate::{
    api::{client, decision::Unavailable},
    federation, home, prove,
    transport::http as listener,
    wallet,
};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Setup(String),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Home(#[from] home::Error),
    #[error(transparent)]
    Wallet(#[from] wallet::Error),
    #[error(transparent)]
    Listen(#[from] listener::Error),
    #[error(transparent)]
    Client(#[from] client::Error),
}

/// Why a request is not carried out, in words that are fit for whoever asked.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: Kind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Invalid,
    Unauthenticated,
    Forbidden,
    NotFound,
    /// It does not fit how things stand now.
    Conflict,
    /// A link that has been used, or has run out.
    Spent,
    TooLarge,
    Full,
    Unavailable,
}

impl Refusal {
    pub fn new(kind: Kind, message: impl ToString) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(Kind::Invalid, message)
    }

    pub fn unauthenticated(message: impl ToString) -> Self {
        Self::new(Kind::Unauthenticated, message)
    }

    pub fn forbidden(message: impl ToString) -> Self {
        Self::new(Kind::Forbidden, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(Kind::NotFound, message)
    }

    pub fn conflict(message: impl ToString) -> Self {
        Self::new(Kind::Conflict, message)
    }

    /// The cause goes to the log alone, as it may name files and hosts.
    pub fn unavailable(cause: impl std::fmt::Display) -> Self {
        tracing::error!("{cause}");
        let message = "the manager cannot answer now; its log says why";
        Self::new(Kind::Unavailable, message)
    }
}

impl From<wallet::Error> for Refusal {
    fn from(error: wallet::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<prove::Error> for Refusal {
    fn from(error: prove::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<federation::Error> for Refusal {
    fn from(error: federation::Error) -> Self {
        match error {
            federation::Error::Invalid(why) => Self::invalid(why),
            federation::Error::Forbidden(why) => Self::forbidden(why),
            other => Self::unavailable(other),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.message)
    }
}

impl From<Refusal> for Unavailable {
    fn from(refusal: Refusal) -> Self {
        Self(refusal.message)
    }
}
