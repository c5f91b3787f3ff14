//! The enforcement point: it guards folders and web applications, and answers front ends that ask.
//!
//! A request goes through the same steps each time: its path is normalised (`path`), its sender is
//! identified (`requester`), its resource is found (`routes`), the decision point is asked
//! (`guard`), and only then is it served (`folder`, `upstream`) for as long as the right lasts
//! (`grant`). A browser signs in by `portal` and `cookie`, and `doors` tells the directory what is here.

pub mod client;
mod cookie;
mod doors;
mod folder;
mod forward_auth;
mod grant;
mod guard;
mod headers;
mod path;
mod portal;
mod range;
mod refusal;
mod requester;
mod routes;
mod upload;
mod upstream;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{Router, routing::any};

use self::{cookie::Cookie, doors::Doors, guard::Guard, routes::Routes};
use crate::{
    api::{
        client::root_cause,
        decision::{DecisionPoint, Resource},
        directory::Guarded,
        portal::Portal,
        signature::{self, Verifier},
    },
    transport::{
        Stop,
        http::{self, Listener},
        tls,
    },
};

/// `[gateway]` in `scaca.toml`.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub listen: SocketAddr,
    /// The base URL that requesters use, where it is not the address listened on.
    pub url: Option<String>,
    /// Other base URLs that requests may be signed for, such as those of front ends.
    pub aliases: Vec<String>,
    pub tls: Option<tls::Identity>,
    /// Allows HTTP without TLS off loopback.
    pub clear_text: bool,
    /// Requests a second from one source; 0 is no limit.
    pub rate_limit: Option<u32>,
    /// The longest body of a request, in bytes.
    pub max_upload: u64,
    /// More authorities to trust for `https` upstreams, relative to the home.
    pub ca_file: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8901).into(),
            url: None,
            aliases: Vec::new(),
            tls: None,
            clear_text: false,
            rate_limit: None,
            max_upload: 1 << 30,
            ca_file: None,
        }
    }
}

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
    #[error("resource {name:?}: {problem}")]
    Resource { name: String, problem: String },
    #[error(transparent)]
    Authorities(#[from] tls::Error),
    #[error("cannot set up an HTTP client: {0}")]
    Client(String),
}

/// A gateway whose socket is bound and whose resources have been checked.
pub struct Gateway {
    listener: Listener,
    url: String,
    verifier: Verifier,
    routes: Arc<Routes>,
    doors: Arc<Doors>,
    portal: Option<Arc<dyn Portal>>,
    max_upload: u64,
}

impl Gateway {
    /// Folders and certificates are relative to `home`.
    pub async fn bind(
        settings: &Settings,
        home: &Path,
        resources: &[Resource],
    ) -> Result<Self, Error> {
        let ca_file = settings.ca_file.as_ref().map(|it| home.join(it));
        let routes = Arc::new(Routes::new(resources, home, ca_file.as_deref())?);
        let mut options = http::Options::new("gateway", settings.listen);
        options.tls = settings.tls.clone();
        options.clear_text = settings.clear_text;
        options.rate_limit = settings.rate_limit;
        if settings.listen.ip().is_unspecified() && settings.url.is_none() {
            return Err(Error::NoUrl(settings.listen));
        }
        let listener = Listener::bind(&options, home).await?;
        let bound = listener.url();
        let url = settings.url.as_ref().unwrap_or(&bound);
        let own = [url, &bound].into_iter().chain(&settings.aliases);
        let verifier = Verifier::new(own).map_err(Error::Url)?;
        let (url, front_end) = (origin(url), origin(settings.aliases.first().unwrap_or(url)));
        let listed = url
            .parse()
            .map_err(|_| Error::Url(signature::Error::BaseUrl(url.clone())))?;
        Ok(Self {
            doors: Arc::new(Doors::new(listed, &front_end, routes.clone(), resources)?),
            portal: None,
            verifier,
            url,
            listener,
            routes,
            max_upload: settings.max_upload,
        })
    }

    /// The address that was bound.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// The base URL that requesters use, without a closing slash.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The URL of the resource with this name.
    pub fn url_of(&self, resource: &str) -> Option<String> {
        let route = self.routes.named(resource)?;
        Some(format!("{}{}", self.url, route.prefix.encoded()))
    }

    /// Its resources, for the directory.
    pub fn guarded(&self) -> Arc<dyn Guarded> {
        self.doors.clone()
    }

    /// Lets browsers sign in, and serves them the page of their call.
    pub fn with_portal(mut self, portal: Arc<dyn Portal>) -> Self {
        self.portal = Some(portal);
        self
    }

    /// Serves until `stop`.
    pub async fn serve(self, decisions: Arc<dyn DecisionPoint>, stop: Stop) {
        let guard = Arc::new(Guard {
            cookie: Cookie::new(&self.url),
            portal: self.portal.clone(),
            verifier: self.verifier,
            routes: self.routes,
            decisions,
            max_upload: self.max_upload,
            tls: self.listener.is_tls(),
        });
        let pages = self.portal.map(|it| portal::router(guard.clone(), it));
        let router = Router::new()
            .route(forward_auth::PATH, any(forward_auth::answer))
            .fallback(guard::answer)
            .with_state(guard)
            .merge(pages.unwrap_or_default());
        self.listener.serve(router, stop).await;
    }
}

/// A base URL as a browser writes it.
fn origin(url: &str) -> String {
    url::Url::parse(url).map_or_else(|_| url.to_owned(), |it| it.origin().ascii_serialization())
}

/// A client that sends a request where it is told and nowhere else. The system's authorities are
/// slow to load, so that is left to those that speak TLS. Any `addresses` are the only ones
/// that the URL's host may stand for.
fn http_client(
    url: &url::Url,
    ca_file: Option<&Path>,
    addresses: &[SocketAddr],
) -> Result<reqwest::Client, Error> {
    const CONNECT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(15);
    let mut builder = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .tls_built_in_root_certs(false)
        .connect_timeout(CONNECT_TIMEOUT);
    if let (Some(name), [_, ..]) = (url.domain(), addresses) {
        builder = builder.resolve_to_addrs(name, addresses);
    }
    if url.scheme() == "https" {
        builder = builder.use_preconfigured_tls(tls::client(ca_file)?);
    }
    builder.build().map_err(|it| Error::Client(root_cause(&it)))
}
