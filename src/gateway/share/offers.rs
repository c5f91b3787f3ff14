//! The offers that one gateway serves and lists.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use http::HeaderMap;
use parking_lot::Mutex;
use url::Url;

use super::{kept::KeptFile, link::Link, way::Way};
use crate::{
    api::{
        directory::{Door, Entry},
        resource::READ,
        share::{Broker, FROM, Offer, PREFIX},
    },
    gateway::{
        path,
        route::{Backend, Route},
        routes::{Site, Surroundings},
        upstream::Upstream,
    },
    model::PrivateKey,
    slp::Value,
    transport::{Stop, dial::Dial},
};

/// The hexadecimal digits of an offer's id, and how many letters of its name come before them in
/// its host's.
const ID_LENGTH: usize = 20;
const MAX_LABEL: usize = 32;
/// What a browser keeps for a whole origin, or sends to all of it.
const ORIGIN_WIDE: [&str; 10] = [
    "alt-svc",
    "authorization",
    "cookie",
    "nel",
    "report-to",
    "reporting-endpoints",
    "service-worker-allowed",
    "set-cookie",
    "strict-transport-security",
    "www-authenticate",
];

pub struct Offers {
    pub(super) broker: Arc<dyn Broker>,
    pub(super) surroundings: Arc<Surroundings>,
    /// The same at every gateway of the domain.
    pub(super) relay_key: PrivateKey,
    pub(super) is_tls: bool,
    pub(super) stop: Stop,
    /// The sharers' connections that this gateway has, and the sites that it has served, by id.
    pub(super) links: Mutex<HashMap<String, Weak<Link>>>,
    sites: Mutex<HashMap<String, Site>>,
}

impl Offers {
    pub fn new(
        broker: Arc<dyn Broker>,
        surroundings: Arc<Surroundings>,
        relay_key: PrivateKey,
        is_tls: bool,
        stop: Stop,
    ) -> Self {
        Self {
            broker,
            surroundings,
            relay_key,
            is_tls,
            stop,
            links: Mutex::default(),
            sites: Mutex::default(),
        }
    }

    /// The site of the offer that a request to `site` is for, if there is one.
    pub fn site(&self, site: &Site, path: &str) -> Option<Site> {
        let id = match &site.origin.host {
            Some(host) if site.routes().next().is_none() => {
                host.split('.').next()?.rsplit('-').next()
            }
            Some(_) => None,
            None => path.strip_prefix(PREFIX)?.split('/').next(),
        };
        let id = id.filter(|it| it.len() == ID_LENGTH)?;
        let standing = self.broker.standing().ok()?;
        let offer = (standing.with_id(id)).filter(|it| it.draft.host == site.origin.host)?;
        if let Some(known) = self.sites.lock().get(id) {
            return Some(known.clone());
        }
        let route = self.route(offer);
        let route = route.inspect_err(|why| tracing::error!("cannot serve an offer: {why}"));
        let site = Site::of_one(site.origin.clone(), route.ok()?);
        let mut sites = self.sites.lock();
        sites.retain(|id, _| standing.with_id(id).is_some());
        Some(sites.entry(id.to_owned()).or_insert(site).clone())
    }

    fn route(&self, offer: &Arc<Offer>) -> Result<Route, String> {
        let (draft, Surroundings { home, ca_file, .. }) = (&offer.draft, &*self.surroundings);
        let way: Arc<dyn Dial> = match (offer.kept.clone(), self.link(&draft.id)) {
            (Some(kept), _) => Arc::new(KeptFile {
                broker: self.broker.clone(),
                offer: offer.clone(),
                kept,
            }),
            (None, Some(link)) => Arc::new(Way::Here(Arc::downgrade(&link))),
            (None, None) => Arc::new(
                Way::through(draft, &self.relay_key, ca_file.as_deref())
                    .map_err(|it| it.to_string())?,
            ),
        };
        // A folder's listing links to whole paths, so the sharer is sent those.
        let base = match draft.proposal.port {
            Some(port) => format!("http://localhost:{port}/"),
            None => format!("http://localhost{}", draft.prefix()),
        };
        let base = Url::parse(&base).map_err(|it| it.to_string())?;
        let mut route = Route::new(&offer.resource(), home, None)?;
        let mut upstream = Upstream::over(base, way);
        upstream.is_folder = draft.proposal.port.is_none() && draft.proposal.file.is_none();
        route.backend = Backend::Upstream(upstream.into());
        route.offer = Some(offer.clone());
        Ok(route)
    }

    pub(super) fn link(&self, id: &str) -> Option<Arc<Link>> {
        self.links.lock().get(id)?.upgrade()
    }

    /// A new id, and a host with it if the gateway has any to give.
    pub fn place(&self, name: &str) -> (String, Option<String>) {
        let id = hex::encode(rand::random::<[u8; ID_LENGTH / 2]>());
        let label = String::from_iter(name.chars().take(MAX_LABEL));
        let addresses = &self.surroundings.addresses;
        let host = addresses.host_for(&format!("{label}-{id}"));
        (id, host.filter(|it| addresses.of_host(it).is_ok()))
    }
}

/// How the directory lists an offer.
pub fn door(surroundings: &Surroundings, offer: &Offer) -> Option<Door> {
    let (draft, file) = (&offer.draft, offer.draft.proposal.file.as_deref());
    let origin = match &draft.host {
        Some(host) => surroundings.addresses.of_host(host).ok()?.url,
        None => surroundings.gateway.url.clone(),
    };
    let (prefix, file) = (draft.prefix(), file.unwrap_or_default());
    let url = format!("{origin}{prefix}{}", path::encode(file));
    let mut entry = Entry::new(draft.proposal.name.clone(), url.parse().ok()?);
    let from = vec![Value::Text(offer.user.to_string())];
    entry.attributes.set(FROM, from).ok()?;
    Some(Door {
        entry,
        resource: offer.resource_name(),
        path: format!("{prefix}{file}"),
        actions: vec![READ.to_owned()],
    })
}

/// A user's machine is not trusted with the gateway's origin, as a configured application may be.
/// So under a path prefix these headers cross in neither direction.
pub fn confine(route: &Route, headers: &mut HeaderMap) {
    if route.offer.is_some() && route.resource.host.is_none() {
        ORIGIN_WIDE.iter().for_each(|it| drop(headers.remove(*it)));
    }
}
