//! Why a gateway cannot start.

use std::net::SocketAddr;

use crate::{
    api::{resource::BadResource, signature},
    transport::{http, tls},
};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Listen(#[from] http::Error),
    #[error(
        "gateway.listen is {0}, which is no address to sign a request for; set gateway.url to the one that requesters use"
    )]
    NoUrl(SocketAddr),
    #[error("gateway.url or gateway.aliases: {0}")]
    Url(signature::Error),
    #[error("gateway.hosts is {0:?}; write a * and a domain, as in \"*.apps.a.example\"")]
    Hosts(String),
    #[error("gateway.idle_timeout must be at least 1s")]
    IdleTimeout,
    #[error(transparent)]
    Resource(#[from] BadResource),
    #[error(transparent)]
    Authorities(#[from] tls::Error),
    #[error("cannot set up an HTTP client: {0}")]
    Client(String),
}
