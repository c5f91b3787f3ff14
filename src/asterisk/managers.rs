//! The managers that are told of the PBX's calls.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::StatusCode;
use serde::de::IgnoredAny;

use super::{Error, settings::Settings};
use crate::{
    api::{
        client::{self, Client},
        own::Location,
        roster::{ASTERISK, ENDS, Ends, REPORTS, Renewal, Report},
    },
    home::{Config, Home},
    model::{Address, Endpoint},
    session::Claim,
};

const PATIENCE: Duration = Duration::from_secs(4);

pub(super) struct Managers {
    all: Vec<Endpoint>,
    client: Client,
    token: String,
}

impl Managers {
    pub fn new(home: &Home, config: &Config, settings: &Settings) -> Result<Self, Error> {
        let location = Location::of(config)?;
        let all = match &settings.managers[..] {
            [] => vec![location.endpoint()],
            listed => listed.to_vec(),
        };
        if all.iter().any(|it| it.port() == 0) {
            let why = "a manager on port 0 cannot be found; set managers = [\"HOST:PORT\"]";
            return Err(config.error("asterisk", why).into());
        }
        let ca_file = location.ca_file().or(settings.ca_file.as_deref());
        Ok(Self {
            all,
            client: Client::trusting(PATIENCE, ca_file)?,
            token: home.token(&format!("source-{ASTERISK}"))?,
        })
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// `turn` goes round the managers.
    pub async fn report(&self, turn: usize, report: &Report) -> Result<Renewal, client::Error> {
        let request = self.client.post(&self.url(turn, REPORTS), report);
        self.client.json(request.bearer_auth(&self.token)).await
    }

    /// Tells them all at once. A failure is left to the next report, which lacks those rooms.
    pub async fn end(&self, ends: &Ends) {
        let tell = |turn| {
            let request = self.client.post(&self.url(turn, ENDS), ends);
            (self.client).json::<IgnoredAny>(request.bearer_auth(&self.token))
        };
        join_all((0..self.count()).map(tell)).await;
    }

    /// `None` if no manager says.
    pub async fn is_user(&self, address: &Address) -> Option<bool> {
        for manager in &self.all {
            let request = self.client.get(&Claim::credential_at(manager, address));
            match self.client.bytes(request).await {
                Ok(_) => return Some(true),
                Err(client::Error::Refused { status, .. }) if status == StatusCode::NOT_FOUND => {
                    return Some(false);
                }
                Err(_) => {}
            }
        }
        None
    }

    fn url(&self, turn: usize, path: &str) -> String {
        self.all[turn % self.all.len()].url() + path
    }
}
