//! Why a user cannot make an offer, or keep it up.

use std::{io, path::PathBuf};

use http::StatusCode;

use crate::home;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot share {}: {why}", path.display())]
    Path { path: PathBuf, why: String },
    #[error("nothing answers on port {port} of this machine: {cause}; start the server there")]
    Port { port: u16, cause: io::Error },
    #[error("cannot reach the gateway {url}: {cause}")]
    Unreachable { url: String, cause: io::Error },
    #[error("{reason}")]
    Declined { status: StatusCode, reason: String },
    #[error(
        "the connection to the gateway {0} was dropped, so the offer has ended; share it again"
    )]
    Dropped(String),
    #[error(transparent)]
    Home(#[from] home::Error),
}
