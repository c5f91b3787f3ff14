//! Who sent a request: the holder of a bearer token, or of a key.

use std::{fmt::Display, sync::Arc};

use axum::{body::Bytes, extract::Request};
use http::{HeaderMap, header::AUTHORIZATION, request::Parts};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;

use crate::{
    api::{
        sessions::ADMIN_TOKEN,
        signature::{Signer, Verifier},
    },
    manager::{
        domain::Domain,
        error::{Error, Kind, Refusal},
        sharing::Actor,
    },
    model::Endpoint,
    text,
};

pub const NO_TOKEN: &str = "this route needs its bearer token, from tokens/ in the manager's home";
const MAX_BODY_BYTES: usize = 4 << 20;

pub struct Auth {
    pub verifier: Verifier,
    pub admin_token: String,
    domain: Arc<Domain>,
}

/// A request with its whole body.
pub struct Received {
    pub parts: Parts,
    pub body: Bytes,
}

impl Auth {
    pub fn new(domain: &Arc<Domain>) -> Result<Self, Error> {
        let verifier = Verifier::new(domain.addresses.iter().map(Endpoint::url));
        Ok(Self {
            verifier: verifier.map_err(|it| Error::Setup(it.to_string()))?,
            admin_token: domain.home.token(ADMIN_TOKEN)?,
            domain: domain.clone(),
        })
    }

    /// The key that signed. Spend its nonce once the key is known to be owed an answer, so that
    /// strangers cause no writes.
    pub fn signer(&self, Received { parts, body }: &Received) -> Result<Signer, Refusal> {
        let verified = self.verifier.verify(parts, body, Timestamp::now());
        verified.map_err(Refusal::unauthenticated)
    }

    /// The administrator by her token, or one of the domain's users by her key.
    pub async fn actor(&self, received: &Received) -> Result<Actor, Refusal> {
        if bears(&received.parts.headers, &self.admin_token) {
            return Ok(Actor::Administrator);
        }
        let Signer { key, nonce } = self.signer(received)?;
        let user = self.domain.address_of(key)?.ok_or_else(|| {
            Refusal::forbidden(format!("this key is no user's in {}", self.domain.name))
        })?;
        self.domain.spend_nonce(key, nonce).await?;
        Ok(Actor::User(user))
    }
}

impl Received {
    pub async fn read(request: Request) -> Result<Self, Refusal> {
        Self::up_to(request, MAX_BODY_BYTES).await
    }

    pub async fn up_to(request: Request, max_bytes: usize) -> Result<Self, Refusal> {
        let (parts, body) = request.into_parts();
        let body = axum::body::to_bytes(body, max_bytes).await.map_err(|_| {
            let why = format!("the body was cut short, or is longer than {max_bytes} bytes");
            Refusal::new(Kind::TooLarge, why)
        })?;
        Ok(Self { parts, body })
    }

    pub async fn with_token(request: Request, token: &str) -> Result<Self, Refusal> {
        match bears(request.headers(), token) {
            true => Self::read(request).await,
            false => Err(Refusal::unauthenticated(NO_TOKEN)),
        }
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let refuse =
            |why: &dyn Display| Refusal::invalid(format!("the body cannot be used: {why}"));
        // A script may post a file as an editor has saved it.
        let is_marked = self.body.first().is_some_and(|it| !it.is_ascii())
            || self.body.iter().take(2).any(|it| *it == 0);
        match is_marked {
            true => serde_json::from_str(&text::decode(&self.body).map_err(|it| refuse(&it))?),
            false => serde_json::from_slice(&self.body),
        }
        .map_err(|it| refuse(&it))
    }
}

pub fn bears(headers: &HeaderMap, token: &str) -> bool {
    let given = headers
        .get(AUTHORIZATION)
        .and_then(|it| it.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer")
            && bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()))
    })
}
