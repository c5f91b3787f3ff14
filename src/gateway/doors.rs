//! The set of resources in force, and how the directory lists them: each by its URL, and a small
//! folder's files too.

use std::sync::Arc;

use http::Method;
use parking_lot::RwLock;

use super::{
    error::Error,
    path::{self, NormalPath},
    route::{Backend, Route},
    routes::{Routes, Site, Surroundings},
};
use crate::api::{
    directory::{Door, Entry, Guarded, ServiceName, ServiceUrl},
    resource::{BadResource, Resource},
    share::Offer,
    signature,
};

/// A folder with more in it than this is listed only as a whole.
const MAX_FILES: usize = 20;

pub(super) struct Doors {
    pub surroundings: Arc<Surroundings>,
    url: ServiceUrl,
    in_force: RwLock<(Arc<Routes>, Vec<Door>)>,
}

impl Doors {
    pub fn new(surroundings: Surroundings, resources: &[Resource]) -> Result<Self, Error> {
        let (url, surroundings) = (surroundings.gateway.url.clone(), Arc::new(surroundings));
        let doors = Self {
            url: (url.parse()).map_err(|_| Error::Url(signature::Error::BaseUrl(url)))?,
            in_force: RwLock::new((Arc::new(Routes::empty(surroundings.clone())), Vec::new())),
            surroundings,
        };
        doors.replace(resources)?;
        Ok(doors)
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.in_force.read().0.clone()
    }

    /// The URL of the resource with this name, whether or not it is listed.
    pub fn url_of(&self, name: &str) -> Option<ServiceUrl> {
        let routes = self.routes();
        let (route, site) = routes.named(name)?;
        Some(door(&routes, route, site).ok()?.entry.url)
    }

    fn files(&self, door: &Door) -> Option<Vec<Door>> {
        let routes = self.routes();
        let (route, site) = routes.named(&door.resource)?;
        let (Backend::Folder(folder), None) = (&route.backend, &route.resource.entry) else {
            return None;
        };
        let file = |name: String| {
            let encoded = format!("{}/{}", route.prefix.encoded(), path::encode(&name));
            let path = within(site, route, &encoded)?;
            let name = ServiceName::escaping(&format!("{}/{name}", route.name())).ok()?;
            Some(Door {
                entry: Entry::new(name, format!("{}{encoded}", site.origin.url).parse().ok()?),
                path: path.to_string(),
                actions: vec![route.action(&Method::GET).ok()?.to_owned()],
                ..door.clone()
            })
        };
        Some(folder.top_files(MAX_FILES)?.filter_map(file).collect())
    }
}

impl Guarded for Doors {
    fn url(&self) -> ServiceUrl {
        self.url.clone()
    }

    fn doors(&self) -> Vec<Door> {
        self.in_force.read().1.clone()
    }

    fn inside(&self, door: &Door) -> Vec<Door> {
        self.files(door).unwrap_or_default()
    }

    fn door_to(&self, offer: &Offer) -> Option<Door> {
        super::share::offers::door(&self.surroundings, offer)
    }

    fn replace(&self, resources: &[Resource]) -> Result<(), BadResource> {
        let (routes, mut doors) = (self.routes().with(resources)?, Vec::new());
        for (index, resource) in resources.iter().enumerate() {
            let listed = (routes.named(&resource.name)).filter(|_| resource.listed != Some(false));
            let door = listed.map(|(route, site)| door(&routes, route, site));
            doors.extend((door.transpose()).map_err(|why| resource.refuse(index, why))?);
        }
        *self.in_force.write() = (Arc::new(routes), doors);
        Ok(())
    }
}

fn door(routes: &Routes, route: &Route, site: &Site) -> Result<Door, String> {
    let (resource, prefix) = (&route.resource, route.prefix.encoded());
    let entry = resource.entry.as_deref().unwrap_or_default();
    let (kind, raw) = match route.backend {
        Backend::Tcp(_) => (ServiceUrl::TCP, prefix),
        Backend::Ssh(_) => (ServiceUrl::SSH, prefix),
        _ => ("", format!("{prefix}/{}", entry.trim_start_matches('/'))),
    };
    let path = within(site, route, &raw).filter(|_| !entry.contains("://"));
    let path = path.ok_or(match kind {
        "" => "its entry is not a path inside it; write one like \"index.html\"",
        _ => "a tunnel needs a path below the root; set one like \"/db\"",
    })?;
    let url = format!("{kind}{}{}", routes.origin_of(route, site), path.target()).parse();
    let named = ServiceName::escaping(&resource.name).and_then(|name| Ok(Entry::new(name, url?)));
    let actions = match (&route.backend, route.action(&Method::GET)) {
        (Backend::Folder(_), Ok(reading)) if !route.takes_uploads() => vec![reading.to_owned()],
        _ => resource.roles.keys().cloned().collect(),
    };
    let root = format!(
        "{}{}/",
        routes.origin_of(route, site),
        route.prefix.encoded()
    );
    Ok(Door {
        entry: Entry {
            root: resource.entry.as_ref().and_then(|_| root.parse().ok()),
            ..named.map_err(|it| it.to_string())?
        },
        resource: resource.name.clone(),
        path: path.to_string(),
        actions,
    })
}

/// The path, unless it is another resource's.
fn within(site: &Site, route: &Route, raw: &str) -> Option<NormalPath> {
    let path = NormalPath::resolve(raw).ok()?;
    (site.find(&path).ok()?.name() == route.name()).then_some(path)
}
