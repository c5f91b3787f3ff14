//! The host's gateway, as a visitor speaks to it.

use std::{path::Path, time::Duration};

use jiff::Timestamp;
use scaca::{
    api::{
        admission::{self, Follow, Issued, Knock, PULSE, Progress, Stage},
        client::{self, Client},
        portal::HOLD,
        signature::sign_request,
    },
    model::{Address, PrivateKey},
    session::Card,
    transport::{
        dial,
        guard::{self, Range},
    },
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout},
};
use url::Url;

use crate::{
    outcome::{Error, Result},
    shell::note,
};

/// How much later than its longest wait an answer may come.
const SLACK: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// The least time between two questions, whatever the gateway answers.
const PACE: Duration = Duration::from_millis(50);
/// A gateway that is silent for longer than a code lasts is given up.
const PATIENCE: Duration = Duration::from_mins(10);

pub struct Reception {
    /// Without a closing slash.
    pub url: String,
    host: String,
    client: Client,
}

impl Reception {
    /// Any path is dropped, so the address of a page will do.
    pub fn at(typed: &str, ca_file: Option<&Path>) -> Result<Self> {
        let bare = typed.trim_matches(|c: char| c.is_whitespace() || "<>()\"'“”‘’.,;".contains(c));
        let whole = match bare.contains("://") {
            true => bare.to_owned(),
            false => format!("https://{bare}"),
        };
        let url = Url::parse(&whole).ok();
        let url =
            url.filter(|it| matches!(it.scheme(), "http" | "https") && it.username().is_empty());
        let url = url.ok_or_else(|| {
            Error::new(format!("{typed:?} is not a gateway's address"))
                .hint("ask your host for it; it looks like https://scaca.a.example:8901")
        })?;
        Ok(Self {
            url: url.origin().ascii_serialization(),
            host: url.host_str().unwrap_or_default().to_owned(),
            client: Client::guarded(HOLD + SLACK, &Range::ALL, ca_file)?,
        })
    }

    /// Whether TLS has shown the gateway to be in this address's domain.
    pub fn is_in_domain_of(&self, address: &Address) -> bool {
        let rest = address.domain().and_then(|it| self.host.strip_suffix(it));
        self.url.starts_with("https:") && rest.is_some_and(|it| it.is_empty() || it.ends_with('.'))
    }

    /// The closed ranges that the gateway is in.
    pub async fn ranges(&self) -> Vec<Range> {
        let found = dial::lookup(&self.host, 0).await.unwrap_or_default();
        found
            .iter()
            .filter_map(|it| guard::range_of(it.ip()))
            .collect()
    }

    pub async fn knock(&self, key: &PrivateKey, card: Option<Box<Card>>) -> Result<Issued> {
        let has_card = card.is_some();
        let request = (self.client).post(&(self.url.clone() + admission::CODES), &Knock { card });
        let issued = self
            .client
            .json(sign_request(request, key, Timestamp::now())?);
        let issued: Issued = issued.await.map_err(|error| {
            let hint = match &error {
                client::Error::Refused { message, .. } if has_card && message.contains("not believed") => {
                    "ask your administrator, or join with --guest"
                }
                client::Error::Unreachable { cause, .. } if cause.contains("UnknownIssuer") => {
                    "its certificate is from an authority that this machine does not know; get that authority's PEM file from your host, and add --cacert FILE"
                }
                _ => "check the address with your host, with its http:// or https:// and its port: it is the gateway's, and not the manager's",
            };
            Error::new(error).hint(hint)
        })?;
        // It is printed, and names the services.
        let sample = format!("user@{}", issued.domain).parse::<Address>();
        match sample.is_ok_and(|it| it.domain() == Some(&issued.domain)) {
            true => Ok(issued),
            false => Err(Error::new("its answer names no domain").at(&self.url)),
        }
    }

    /// Waits until her code is no longer waiting.
    pub async fn admitted(&self, issued: &Issued) -> Result<Progress> {
        let (seen, end) = (
            Stage::Waiting { code: issued.code },
            Instant::now() + PATIENCE,
        );
        loop {
            match self.ask(issued, Some(seen.clone()), HOLD).await {
                Ok(progress) if progress.stage != seen => return Ok(progress),
                Err(error) if end < Instant::now() => return Err(error),
                Ok(_) => {}
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    /// Tells each new stage until the visit has ended, and nothing while the gateway is silent.
    pub async fn follow(&self, issued: &Issued, news: &watch::Sender<Option<Stage>>) {
        let mut heard = Instant::now();
        while heard.elapsed() < PATIENCE {
            let seen = news.borrow().clone();
            let answer = self.ask(issued, seen.clone(), PULSE).await;
            let stage = answer.as_ref().ok().map(|it| it.stage.clone());
            match &answer {
                Ok(_) if !matches!(stage, Some(Stage::Admitted { .. })) => break,
                Ok(_) => heard = Instant::now(),
                Err(_) if seen.is_none() => sleep(RETRY).await,
                Err(_) => note(format_args!("warning: {} is not answering", self.url)),
            }
            if stage != seen {
                if seen.is_none() {
                    note(format_args!("{} answers again", self.url));
                }
                match (is_suspended(&seen), is_suspended(&stage)) {
                    (false, true) => note(
                        "warning: your access is suspended until your host's side hears of the call again",
                    ),
                    (true, false) if stage.is_some() => note("your access is back"),
                    _ => {}
                }
                news.send_replace(stage);
            }
        }
        news.send_replace(Some(Stage::Ended));
    }

    /// If this fails, she is a member until the call ends.
    pub async fn leave(&self, issued: &Issued) {
        let url = self.url.clone() + admission::DEPARTURES;
        let left = self
            .client
            .json::<()>(self.client.post(&url, &issued.ticket));
        if !matches!(timeout(SLACK, left).await, Ok(Ok(()))) {
            note(format_args!(
                "warning: {} was not told that you have left",
                self.url
            ));
        }
    }

    async fn ask(&self, issued: &Issued, seen: Option<Stage>, wait: Duration) -> Result<Progress> {
        let (ticket, next) = (issued.ticket.clone(), Instant::now() + PACE);
        let follow = Follow { ticket, seen };
        let request = (self.client).post(&(self.url.clone() + admission::VISITS), &follow);
        let answer = self.client.json(request.timeout(wait + SLACK)).await;
        sleep_until(next).await;
        Ok(answer?)
    }
}

fn is_suspended(stage: &Option<Stage>) -> bool {
    matches!(
        stage,
        Some(Stage::Admitted {
            suspended: true,
            ..
        })
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_speaks_for_a_domain_only_over_tls_and_under_its_name() {
        let alice = "alice@a.example".parse().unwrap();
        for (typed, url, speaks) in [
            (
                "“scaca.A.example:8901”.",
                "https://scaca.a.example:8901",
                true,
            ),
            (
                " https://a.example/.scaca/join\r\n",
                "https://a.example",
                true,
            ),
            ("http://a.example", "http://a.example", false),
            ("https://nota.example", "https://nota.example", false),
            (
                "https://a.example.b.example",
                "https://a.example.b.example",
                false,
            ),
        ] {
            let reception = Reception::at(typed, None).unwrap();
            assert_eq!(
                (&*reception.url, reception.is_in_domain_of(&alice)),
                (url, speaks)
            );
        }
        for typed in [
            "",
            "sip:alice@a.example",
            "ftp://a.example",
            "a.example@b.example",
        ] {
            assert!(Reception::at(typed, None).is_err(), "{typed}");
        }
    }
}
