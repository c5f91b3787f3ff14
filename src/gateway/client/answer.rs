//! A gateway's answer as it arrives, and why it stopped if it was cut.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use url::Url;

use super::error::Error;
use crate::{
    api::{
        client::Problem,
        decision::Cause,
        reference::{self, Reference},
        tunnel::{self, Ending},
    },
    gateway::grant::SMALL,
};

/// How many characters of a failure's body are shown.
const MAX_REASON: usize = 500;
/// How long a gateway has to say why it cut something.
const CAUSE_TIMEOUT: Duration = Duration::from_secs(5);

/// An answer whose head has arrived.
#[derive(Debug)]
pub struct Answer {
    pub(super) url: String,
    pub(super) response: reqwest::Response,
    pub(super) inquiry: Inquiry,
    pub(super) received: u64,
}

impl Answer {
    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    pub fn is_denial(&self) -> bool {
        self.status() == StatusCode::FORBIDDEN
    }

    /// Fails for the gateway's own denial. An application's 403 comes under a grant.
    pub(super) fn check_permitted(&self) -> Result<(), Error> {
        if !self.is_denial() || self.headers().contains_key(tunnel::GRANT) {
            return Ok(());
        }
        Err(Error::Failed {
            url: self.url.clone(),
            status: self.status(),
            reason: self.with_reference("access denied"),
        })
    }

    /// Whether the body is what was asked for, and not the text of a refusal.
    pub fn is_served(&self) -> bool {
        self.status().is_success() || self.status().is_redirection()
    }

    /// The status line and the headers, as they were sent.
    pub fn head(&self) -> Vec<u8> {
        let mut head = format!("{:?} {}\r\n", self.response.version(), self.status()).into_bytes();
        for (name, value) in self.headers() {
            head.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
        }
        head.extend(b"\r\n");
        head
    }

    /// The next piece of the body, or `None` once it has all arrived.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, Error> {
        let Ok(piece) = self.response.chunk().await else {
            return Err(Error::Cut {
                url: self.url.clone(),
                received: self.received,
                cause: self.inquiry.cause().await,
            });
        };
        self.received += piece.as_ref().map_or(0, |it| it.len() as u64);
        Ok(piece)
    }

    /// The whole of a short body.
    pub(super) async fn start(&mut self) -> Vec<u8> {
        start(&mut self.response).await
    }

    /// The error that an answer which was not served stands for, fit to show on a terminal.
    pub async fn into_failure(mut self) -> Error {
        let start = self.piece().await.ok().flatten().unwrap_or_default();
        let text = Problem::reason_in(&start);
        let reason = Some(text.as_str())
            .filter(|it| !it.is_empty())
            .unwrap_or("no reason given");
        Error::Failed {
            status: self.status(),
            reason: self.with_reference(&String::from_iter(reason.chars().take(MAX_REASON))),
            url: self.url,
        }
    }

    /// Adds the refusal's reference, if it has one.
    pub fn with_reference(&self, reason: &str) -> String {
        let header = self.headers().get(reference::HEADER);
        match header.and_then(|it| it.to_str().ok()?.parse::<Reference>().ok()) {
            Some(it) => format!("{reason}; your host can look up why by the reference {it}"),
            None => reason.to_owned(),
        }
    }
}

/// Where a gateway tells why it cut one grant.
#[derive(Debug)]
pub(super) struct Inquiry(Option<(reqwest::Client, Url)>);

impl Inquiry {
    pub fn new(client: reqwest::Client, response: &reqwest::Response) -> Self {
        let id = response.headers().get(tunnel::GRANT);
        let id = id.and_then(|it| it.to_str().ok());
        let id = id.filter(|it| it.bytes().all(|b| b.is_ascii_hexdigit()));
        let url = id.and_then(|id| response.url().join(&format!("{}{id}", tunnel::ENDED)).ok());
        Self(url.map(|it| (client, it)))
    }

    /// Nothing if the gateway has not cut it, or does not answer.
    pub async fn cause(&self) -> Option<Cause> {
        let (client, url) = self.0.as_ref()?;
        let asked = client.get(url.clone()).timeout(CAUSE_TIMEOUT);
        let body = start(&mut asked.send().await.ok()?).await;
        Some(serde_json::from_slice::<Ending>(&body).ok()?.cause)
    }
}

async fn start(response: &mut reqwest::Response) -> Vec<u8> {
    let mut start = Vec::new();
    while start.len() < SMALL
        && let Ok(Some(piece)) = response.chunk().await
    {
        start.extend_from_slice(&piece);
    }
    start
}
