//! The origins that a gateway answers for: its own, and those of resources with a host.

use url::{Host, Url};

use super::{cookie::Cookie, error::Error, settings::Settings};
use crate::{
    api::signature::{self, Message, Verifier},
    transport::guard,
};

pub(super) struct Origin {
    /// As a browser writes it.
    pub url: String,
    /// A resource's own host name. The gateway's origin has none.
    pub host: Option<String>,
    pub verifier: Verifier,
    pub cookie: Cookie,
}

/// The addresses of one gateway.
pub(super) struct Addresses {
    pub url: Url,
    /// The origins of front ends. The first serves the resources that have no backend.
    pub aliases: Vec<String>,
    /// Every base URL of the gateway's own origin.
    own: Vec<String>,
    /// What follows the `*` of `gateway.hosts`.
    suffix: Option<String>,
}

impl Origin {
    /// The origin as this request spells it, which for the gateway's own may be any of its addresses.
    pub fn as_asked(&self, message: Message<'_>) -> String {
        match self.verifier.schemes(message).next() {
            Some(it) if self.url.split_once("://") == Some((it, message.authority)) => {
                self.url.clone()
            }
            Some(scheme) => serialize(&format!("{scheme}://{}", message.authority)),
            None => self.url.clone(),
        }
    }
}

impl Addresses {
    /// `bound` is the base URL of the address that is listened on.
    pub fn new(settings: &Settings, bound: &str) -> Result<Self, Error> {
        settings.check_url()?;
        let url = settings.url.as_deref().unwrap_or(bound);
        let own = [url, bound].map(str::to_owned).into_iter();
        let own = Vec::from_iter(own.chain(settings.aliases.iter().cloned()));
        Verifier::new(&own).map_err(Error::Url)?;
        let suffix = settings.hosts.as_ref().map(|pattern| {
            let domain = pattern.strip_prefix("*.").and_then(domain_name);
            (domain.map(|it| format!(".{it}"))).ok_or_else(|| Error::Hosts(pattern.clone()))
        });
        let not_a_url = |_| Error::Url(signature::Error::BaseUrl(url.to_owned()));
        Ok(Self {
            url: url.parse().map_err(not_a_url)?,
            aliases: settings.aliases.iter().map(|it| serialize(it)).collect(),
            suffix: suffix.transpose()?,
            own,
        })
    }

    pub fn gateway(&self) -> Result<Origin, Error> {
        let url = self.url.origin().ascii_serialization();
        Ok(Origin {
            verifier: Verifier::new(&self.own).map_err(Error::Url)?,
            cookie: Cookie::new(&url),
            host: None,
            url,
        })
    }

    /// The origin of a resource's `host`. A bare name has the gateway's scheme and port.
    pub fn of_host(&self, host: &str) -> Result<Origin, String> {
        let (scheme, port) = (self.url.scheme(), self.url.port_or_known_default());
        let text = match (host.contains("://"), host.contains(':')) {
            (true, _) => host.to_owned(),
            (false, true) => format!("{scheme}://{host}"),
            (false, false) => format!("{scheme}://{host}:{}", port.unwrap_or_default()),
        };
        let parsed = Url::parse(&text).ok();
        let name = parsed.as_ref().and_then(Url::domain).and_then(domain_name);
        let (Some(name), Ok(verifier)) = (name, Verifier::new([&text])) else {
            return Err(format!(
                "its host {host:?} is no host name; write one like \"wiki.a.example\""
            ));
        };
        // Cookies go to every port of a host, so a port of its own would not do.
        if name == "localhost" || self.url.domain() == Some(&name) {
            return Err(format!(
                "its host {name} is the gateway's own; give it another name"
            ));
        }
        let url = serialize(&text);
        Ok(Origin {
            cookie: Cookie::new(&url),
            host: Some(name),
            verifier,
            url,
        })
    }

    /// Whether a name is one of `gateway.hosts`, and none of the gateway's own.
    pub fn is_spare(&self, name: &str) -> bool {
        let is_own = |it: &String| Url::parse(it).is_ok_and(|it| it.domain() == Some(name));
        (self.suffix.as_ref()).is_some_and(|it| name.ends_with(it)) && !self.own.iter().any(is_own)
    }

    /// A host among `gateway.hosts` for something of this name. A gateway that other machines use
    /// has none in `*.localhost`, which would lead each requester to her own.
    pub fn host_for(&self, name: &str) -> Option<String> {
        let suffix = self.suffix.as_ref();
        let suffix = suffix.filter(|it| !it.ends_with(".localhost") || is_loopback(&self.url))?;
        let words = name.split(|c: char| !c.is_ascii_alphanumeric());
        let mut label = Vec::from_iter(words.filter(|it| !it.is_empty())).join("-");
        label.truncate(63);
        let label = Some(label.trim_end_matches('-')).filter(|it| !it.is_empty());
        Some(format!("{}{suffix}", label.unwrap_or("app")).to_ascii_lowercase())
    }
}

pub(super) fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|it| guard::is_loopback(&it))
}

/// The host name in a request's authority.
pub(super) fn name_in(authority: &str) -> String {
    let name = authority.split(':').next().unwrap_or_default();
    name.trim_end_matches('.').to_ascii_lowercase()
}

/// A base URL as a browser writes it.
pub(super) fn serialize(url: &str) -> String {
    Url::parse(url).map_or_else(|_| url.to_owned(), |it| it.origin().ascii_serialization())
}

fn domain_name(text: &str) -> Option<String> {
    let is_label = |it: &str| {
        (1..=63).contains(&it.len())
            && (it.bytes()).all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    match Host::parse(text) {
        Ok(Host::Domain(name)) if name.len() <= 253 && name.split('.').all(is_label) => Some(name),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_given_only_where_requesters_can_reach_it() {
        for (url, hosts, given) in [
            (
                "http://127.0.0.1:8901",
                "*.localhost",
                Some("my-wiki.localhost"),
            ),
            (
                "https://a.example",
                "*.apps.a.example",
                Some("my-wiki.apps.a.example"),
            ),
            ("https://a.example", "*.localhost", None),
        ] {
            let settings = Settings {
                hosts: Some(hosts.into()),
                ..Settings::default()
            };
            let addresses = Addresses::new(&settings, url).unwrap();
            assert_eq!(addresses.host_for("My Wiki").as_deref(), given);
        }
    }
}
