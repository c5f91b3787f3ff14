//! The enforcement point: it guards folders, web applications and TCP services, and answers front
//! ends that ask.
//!
//! A request goes through the same steps each time (`serve`): its path is normalised (`path`), its
//! sender is identified (`requester`), its resource is found (`routes`), the decision point is asked
//! (`guard`), and only then is it served (`folder`, `upstream`, `tcp`, `ssh`) for as long as the
//! right lasts (`grant`). A browser signs in by `portal` and `cookie`, and `doors` tells the
//! directory what is here.

mod attempt;
pub mod client;
mod cookie;
mod doors;
mod error;
mod folder;
mod forward_auth;
mod grant;
mod guard;
mod headers;
mod isolation;
mod keys;
mod origin;
mod page;
mod path;
mod pending;
mod portal;
mod range;
mod reach;
mod readers;
mod refusal;
mod requester;
mod route;
mod routes;
mod serve;
mod settings;
pub mod share;
mod splice;
mod ssh;
mod tcp;
mod trouble;
mod upload;
mod upstream;

use std::{net::SocketAddr, path::Path, sync::Arc};

use axum::{
    Json, Router,
    extract::{self, State},
    routing::{any, get},
};

use self::{doors::Doors, grant::Grants, guard::Guard, refusal::Refusal, routes::Surroundings};
pub use self::{error::Error, keys::Keys, settings::Settings};
use crate::{
    api::{
        about,
        decision::DecisionPoint,
        directory::{Guarded, ServiceUrl},
        portal::Portal,
        reload::Reload,
        resource::Resource,
        share::Broker,
        tunnel::{self, Ending},
    },
    transport::{Live, Stop, http::Listener},
};

/// A gateway whose socket is bound and whose resources have been checked.
pub struct Gateway {
    listener: Listener,
    settings: Live<Settings>,
    doors: Arc<Doors>,
    portal: Option<Arc<dyn Portal>>,
    broker: Option<Arc<dyn Broker>>,
}

/// Where a gateway would serve a set of resources that it has checked. It opens no socket.
pub struct Layout(Doors);

impl Gateway {
    /// Folders and certificates are relative to `home`.
    pub async fn bind(
        settings: &Settings,
        home: &Path,
        resources: &[Resource],
    ) -> Result<Self, Error> {
        settings.check_url()?;
        let listener = Listener::bind(&settings.listener()?, home).await?;
        let surroundings = Surroundings::new(settings, &listener.url(), home.to_owned())?;
        Ok(Self {
            doors: Arc::new(Doors::new(surroundings, resources)?),
            settings: Live::new(settings.clone()),
            portal: None,
            broker: None,
            listener,
        })
    }

    /// The address that was bound.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// The base URL that requesters use, without a closing slash.
    pub fn url(&self) -> &str {
        &self.doors.surroundings.gateway.url
    }

    /// Its resources, for the manager and the directory.
    pub fn guarded(&self) -> Arc<dyn Guarded> {
        self.doors.clone()
    }

    /// Lets browsers sign in, and serves them the page of their call.
    pub fn with_portal(mut self, portal: Arc<dyn Portal>) -> Self {
        self.portal = Some(portal);
        self
    }

    /// Lets users share from their own machines.
    pub fn with_broker(mut self, broker: Arc<dyn Broker>) -> Self {
        self.broker = Some(broker);
        self
    }

    /// Takes up its certificate and its limits.
    pub fn reload(&self) -> Reload {
        let (in_force, terms) = (self.settings.clone(), self.listener.terms());
        Box::new(move |config| {
            let settings: Settings = config.section("gateway")?.unwrap_or_default();
            let home = config.path().with_file_name("");
            let taken = (settings.listener()).and_then(|it| Ok(terms.replace(&it, &home)?));
            taken.map_err(|why| config.error("gateway", why))?;
            in_force.set(settings);
            Ok(())
        })
    }

    /// Serves until `stop`.
    pub async fn serve(self, decisions: Arc<dyn DecisionPoint>, keys: Keys, stop: Stop) {
        let (settings, portal) = (&self.settings, self.portal);
        let grants = Grants::new(settings, decisions.clone(), portal.clone(), stop.clone());
        let offers = self.broker.map(|broker| {
            let (surroundings, key) = (self.doors.surroundings.clone(), keys.relay.clone());
            let is_tls = self.listener.is_tls();
            Arc::new(share::offers::Offers::new(
                broker,
                surroundings,
                key,
                is_tls,
                stop.clone(),
            ))
        });
        let guard = Arc::new(Guard {
            offers: offers.clone(),
            doors: self.doors,
            portal: portal.clone(),
            grants: Arc::new(grants),
            settings: settings.clone(),
            decisions,
            keys,
        });
        let itself = portal.as_ref().map(|it| Json(it.about()));
        let itself = get(async move || itself.ok_or(Refusal::NotFound));
        let pages = portal.map(|it| portal::router(guard.clone(), it));
        let sharing = offers.map(|it| share::router(guard.clone(), it));
        let jwks = async |guard: State<Arc<Guard>>| Json(guard.keys.jwks());
        let router = Router::new()
            .route(forward_auth::PATH, any(forward_auth::answer))
            .route(about::PATH, itself)
            .route(keys::JWKS, get(jwks))
            .route(&format!("{}{{grant}}", tunnel::ENDED), get(ended))
            .fallback(serve::answer)
            .with_state(guard.clone())
            .merge(sharing.unwrap_or_default())
            .merge(pages.unwrap_or_default());
        self.listener.serve(router, stop).await;
        guard.grants.finish().await;
    }
}

impl Layout {
    pub fn new(settings: &Settings, home: &Path, resources: &[Resource]) -> Result<Self, Error> {
        let scheme = settings.tls.as_ref().map_or("http", |_| "https");
        let bound = format!("{scheme}://{}", settings.listen);
        let surroundings = Surroundings::new(settings, &bound, home.to_owned())?;
        Doors::new(surroundings, resources).map(Self)
    }

    pub fn url_of(&self, resource: &str) -> Option<ServiceUrl> {
        self.0.url_of(resource)
    }

    /// The host that `gateway.hosts` has for a resource of this name.
    pub fn host_for(&self, resource: &str) -> Option<String> {
        self.0.surroundings.addresses.host_for(resource)
    }
}

/// The id is random, and known only to the one whose grant it was.
async fn ended(
    guard: State<Arc<Guard>>,
    extract::Path(grant): extract::Path<String>,
) -> Result<Json<Ending>, Refusal> {
    let cause = guard.grants.cause_of(&grant).await;
    Ok(Json(cause.ok_or(Refusal::NotFound)?.into()))
}
