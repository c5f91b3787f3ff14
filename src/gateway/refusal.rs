//! Every way in which the gateway says no, with its status and its words.

use std::{fmt::Display, net::SocketAddr};

use axum::response::{IntoResponse, Response};
use http::{
    HeaderValue, StatusCode,
    header::{ALLOW, UPGRADE, WWW_AUTHENTICATE},
};

use super::isolation::{self, Isolation};
use crate::api::{
    decision::Cause,
    reference::{self, Reference},
    signature, tunnel,
};

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the path is refused: {0}")]
    Path(&'static str),
    #[error("the method is refused: write it in capitals, and use neither CONNECT nor TRACE")]
    Method,
    #[error("the front end must set {0}, and any other header that says the same must agree")]
    Forwarded(&'static str),
    #[error("the request's body did not arrive whole")]
    BrokenBody,
    #[error(transparent)]
    Signature(#[from] signature::Error),
    #[error("this request was made before; sign each one with a new nonce")]
    Replayed,
    #[error("this browser is not signed in; get a new link")]
    SignedOut,
    #[error(
        "this request did not come from a page of this site, so it does not count as the user's"
    )]
    OtherSite,
    /// It carries no reason, and is also the answer where there is no resource.
    #[error("access denied")]
    Denied,
    #[error("access denied: {0}")]
    Ended(Cause),
    #[error("{1} is no web page; open it with: scaca {0} {1}")]
    Tunnel(&'static str, String),
    #[error(r#"the body must be {{"public_key": "ssh-ed25519 ..."}}"#)]
    SshKey,
    #[error(
        "the SSH server behind {0:?} has another host key than the one that was pinned; the gateway's log says how to accept it"
    )]
    HostKey(String),
    #[error(
        "a front end cannot cut an upgraded connection at the hang-up, so none is allowed here"
    )]
    NoUpgrade,
    #[error("the request has an X-Scaca- header of its own; leave it out")]
    Forged,
    #[error("this key has {0} connections open, which is gateway.max_connections; close some")]
    TooMany(usize),
    #[error("there is no such file")]
    NotFound,
    #[error("a folder can only be read, by GET or HEAD")]
    ReadOnly,
    #[error("this folder can be read, and takes uploads by PUT, but nothing else")]
    OnlyPut,
    #[error("the upload is refused: {1}")]
    Upload(StatusCode, &'static str),
    #[error("the file is not as the request's If- header expects; fetch it anew")]
    OtherVersion,
    #[error("the body is longer than max_upload, which is {0} bytes")]
    TooLong(u64),
    #[error("the gateway failed; its log says why")]
    Fault,
    #[error("the service behind {0:?} did not answer; the gateway's log says why")]
    Upstream(String),
    #[error("no decision can be made now; try again later")]
    Unavailable,
}

impl Refusal {
    /// Logs a fault of this machine, of which the requester learns nothing.
    pub fn fault(doing: &str, cause: impl Display) -> Self {
        tracing::error!("cannot {doing}: {cause}");
        Self::Fault
    }

    /// The requester learns the resource's name, and only the log its address.
    pub fn unreachable(resource: &str, address: impl Display, cause: impl Display) -> Self {
        tracing::warn!("cannot reach {address} for the resource {resource:?}: {cause}");
        Self::Upstream(resource.to_owned())
    }

    /// Whether a browser would get further by signing in.
    pub fn is_signed_out(&self) -> bool {
        matches!(
            self,
            Self::SignedOut | Self::Signature(signature::Error::Missing)
        )
    }

    /// A refused form or WebSocket has no audit record, and its user may not be shown the answer.
    pub fn log(&self, source: SocketAddr) {
        match self {
            Self::OtherSite | Self::NoUpgrade | Self::Forged => {
                tracing::info!("refused a request from {source}: {self}")
            }
            _ => tracing::debug!("refused a request from {source}: {self}"),
        }
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Path(_) | Self::Method | Self::Forwarded(_) | Self::BrokenBody => {
                StatusCode::BAD_REQUEST
            }
            Self::Signature(_) | Self::Replayed | Self::SignedOut => StatusCode::UNAUTHORIZED,
            Self::Denied | Self::Ended(_) | Self::OtherSite | Self::NoUpgrade | Self::Forged => {
                StatusCode::FORBIDDEN
            }
            Self::Tunnel(..) | Self::SshKey => StatusCode::BAD_REQUEST,
            Self::TooMany(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::ReadOnly | Self::OnlyPut => StatusCode::METHOD_NOT_ALLOWED,
            Self::Upload(status, _) => *status,
            Self::OtherVersion => StatusCode::PRECONDITION_FAILED,
            Self::TooLong(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Fault => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Upstream(_) | Self::HostKey(_) => StatusCode::BAD_GATEWAY,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

/// The answer, with the reference that it can be looked up by.
pub(super) fn referenced(mut answer: Response, reference: Option<Reference>) -> Response {
    if let Some(value) = reference.and_then(|it| it.to_string().try_into().ok()) {
        answer.headers_mut().insert(reference::HEADER, value);
    }
    answer
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status(), format!("{self}\n")).into_response();
        let headers = response.headers_mut();
        Isolation::Sandbox(isolation::NO_SCRIPTS).apply(headers);
        if self.status() == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Signature"));
        } else if matches!(self, Self::Tunnel(..)) {
            headers.insert(UPGRADE, HeaderValue::from_static(tunnel::PROTOCOL));
        } else if matches!(self, Self::ReadOnly) {
            headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        } else if matches!(self, Self::OnlyPut) {
            headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD, PUT"));
        }
        response
    }
}
