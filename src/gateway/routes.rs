//! One set of resources, found by host and then by path.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use super::{
    error::Error,
    origin::{self, Addresses, Origin},
    path::NormalPath,
    refusal::Refusal,
    route::{Backend, RESERVED, Route},
    settings::Settings,
};
use crate::api::resource::{BadResource, Resource};

/// What stays the same from one set to the next.
pub(super) struct Surroundings {
    pub addresses: Addresses,
    pub gateway: Arc<Origin>,
    pub home: PathBuf,
    pub ca_file: Option<PathBuf>,
}

pub(super) struct Routes {
    surroundings: Arc<Surroundings>,
    /// By host name. The gateway's own site has none.
    sites: HashMap<Option<String>, Site>,
    by_name: HashMap<String, (Arc<Route>, Option<String>)>,
}

/// The resources on one origin.
#[derive(Clone)]
pub(super) struct Site {
    pub origin: Arc<Origin>,
    /// The longest prefix comes first.
    routes: Arc<Vec<Arc<Route>>>,
}

impl Surroundings {
    pub fn new(settings: &Settings, bound: &str, home: PathBuf) -> Result<Self, Error> {
        let addresses = Addresses::new(settings, bound)?;
        Ok(Self {
            gateway: Arc::new(addresses.gateway()?),
            ca_file: settings.ca_file.as_ref().map(|it| home.join(it)),
            addresses,
            home,
        })
    }
}

impl Routes {
    pub fn empty(surroundings: Arc<Surroundings>) -> Self {
        Self {
            surroundings,
            sites: HashMap::new(),
            by_name: HashMap::new(),
        }
    }

    /// Another set. A resource that is as it was keeps its route, and its connections upstream.
    pub fn with(&self, resources: &[Resource]) -> Result<Self, BadResource> {
        let Surroundings { home, ca_file, .. } = &*self.surroundings;
        let mut next = Self::empty(self.surroundings.clone());
        for (index, resource) in resources.iter().enumerate() {
            let route = match self.named(&resource.name) {
                Some((kept, _)) if *kept.resource == *resource => Ok(kept.clone()),
                _ => Route::new(resource, home, ca_file.as_deref()).map(Arc::new),
            };
            (route.and_then(|it| next.add(it))).map_err(|why| resource.refuse(index, why))?;
        }
        Ok(next)
    }

    /// The site that a request is for. Any name that is no resource's leads to the gateway's own.
    pub fn site(&self, authority: &str) -> Site {
        let (addresses, name) = (&self.surroundings.addresses, origin::name_in(authority));
        let vacant = || {
            let origin = addresses.is_spare(&name).then(|| addresses.of_host(&name));
            Some(Site::new(Arc::new(origin?.ok()?)))
        };
        let own = || self.sites.get(&None).cloned();
        (self.sites.get(&Some(name.clone())).cloned())
            .or_else(vacant)
            .or_else(own)
            .unwrap_or_else(|| Site::new(self.surroundings.gateway.clone()))
    }

    pub fn named(&self, name: &str) -> Option<(&Arc<Route>, &Site)> {
        let (route, host) = self.by_name.get(name)?;
        Some((route, self.sites.get(host)?))
    }

    /// The origin at which requesters reach a resource.
    pub fn origin_of<'a>(&'a self, route: &Route, site: &'a Site) -> &'a str {
        let is_behind = matches!(route.backend, Backend::FrontEnd) && site.origin.host.is_none();
        let front_end = self.surroundings.addresses.aliases.first();
        front_end.filter(|_| is_behind).unwrap_or(&site.origin.url)
    }

    fn add(&mut self, route: Arc<Route>) -> Result<(), String> {
        let origin = match &route.resource.host {
            Some(host) => Arc::new(self.surroundings.addresses.of_host(host)?),
            None => self.surroundings.gateway.clone(),
        };
        let named = (route.clone(), origin.host.clone());
        if self.by_name.insert(route.name().into(), named).is_some() {
            return Err("two resources have this name; rename one".into());
        }
        let site = self.sites.entry(origin.host.clone());
        let site = site.or_insert_with(|| Site::new(origin.clone()));
        if site.origin.url != origin.url {
            let taken = &site.origin.url;
            return Err(format!("its host is already {taken}; give it another name"));
        }
        let mut others = site.routes.iter();
        if let Some(other) = others.find(|it| it.lenient_prefix == route.lenient_prefix) {
            let place = origin.host.as_ref().map_or("path", |_| "host and path");
            return Err(format!(
                "{:?} has the same {place}; change one",
                other.name()
            ));
        }
        let (routes, length) = (
            Arc::make_mut(&mut site.routes),
            route.prefix.segments().len(),
        );
        let place = routes.partition_point(|it| it.prefix.segments().len() >= length);
        routes.insert(place, route);
        Ok(())
    }
}

impl Site {
    /// Whether another resource, or scaca's own pages, lie below this one's prefix.
    pub fn has_more_below(&self, route: &Route) -> bool {
        let prefix = &route.lenient_prefix;
        let mut below = (self.routes()).filter(|it| it.lenient_prefix.starts_with(prefix));
        (prefix.is_empty() && self.origin.host.is_none())
            || below.any(|it| it.name() != route.name())
    }

    pub fn new(origin: Arc<Origin>) -> Self {
        let routes = Arc::default();
        Self { origin, routes }
    }

    pub fn of_one(origin: Arc<Origin>, route: Route) -> Self {
        let routes = Arc::new(vec![Arc::new(route)]);
        Self { origin, routes }
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> + Clone {
        self.routes.iter().map(|it| &**it)
    }

    /// The resource with the longest prefix of `path`. A path that a lenient server could take for
    /// another resource's, such as `/app/ADMIN;x` beside `/app/admin`, belongs to none.
    pub fn find(&self, path: &NormalPath) -> Result<&Route, Refusal> {
        let lenient = path.lenient();
        let route = (self.routes()).find(|it| path.segments().starts_with(it.prefix.segments()));
        let route = route.ok_or(Refusal::Denied)?;
        let is_nearer = |other: &Route| {
            other.lenient_prefix.len() > route.lenient_prefix.len()
                && lenient.starts_with(&other.lenient_prefix)
        };
        let is_reserved = lenient.first().is_some_and(|it| it == RESERVED);
        let climbs = lenient.iter().any(|it| it == "..");
        // A policy on a tunnel's path must not be got round by adding to it.
        let is_inside_tunnel = route.backend.is_tunnel()
            && (path.has_closing_slash() || path.segments() != route.prefix.segments());
        if is_reserved || climbs || is_inside_tunnel || self.routes().any(is_nearer) {
            return Err(Refusal::Denied);
        }
        Ok(route)
    }
}
