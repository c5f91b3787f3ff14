//! One configured resource, checked: where it is found, and what serves it.

use std::{collections::HashMap, path::Path, sync::Arc};

use http::Method;

use super::{
    folder::Folder, path::NormalPath, refusal::Refusal, ssh::Ssh, tcp::Tcp, upstream::Upstream,
};
use crate::api::{
    resource::{READ, Resource, WRITE},
    share::Offer,
};

/// The first segment of the gateway's own paths.
pub(super) const RESERVED: &str = ".scaca";

pub(super) struct Route {
    pub resource: Arc<Resource>,
    pub prefix: NormalPath,
    pub lenient_prefix: Vec<String>,
    pub backend: Backend,
    /// Set when a user offers it.
    pub offer: Option<Arc<Offer>>,
    actions: HashMap<Method, String>,
}

pub(super) enum Backend {
    Folder(Folder),
    Upstream(Box<Upstream>),
    Tcp(Tcp),
    Ssh(Ssh),
    /// A front end serves it, and asks the gateway first.
    FrontEnd,
}

impl Route {
    pub fn new(resource: &Resource, home: &Path, ca_file: Option<&Path>) -> Result<Self, String> {
        let text = resource.prefix();
        let prefix = NormalPath::exact(&text)
            .and_then(NormalPath::without_encoded_slash)
            .map_err(|why| format!("{why}; set a path like \"/docs\" in place of {text:?}"))?;
        let lenient_prefix = prefix.lenient();
        if lenient_prefix.first().is_some_and(|it| it == RESERVED) {
            return Err(format!(
                "/{RESERVED} is the gateway's own; set another path"
            ));
        }
        let actions = resource.methods.iter().map(|(method, action)| {
            let parsed = method.to_ascii_uppercase().parse();
            let parsed = parsed.map_err(|_| format!("{method:?} in methods is no HTTP method"))?;
            Ok((parsed, action.clone()))
        });
        let backend = Backend::new(resource, home, ca_file)?;
        backend.check(resource)?;
        Ok(Self {
            resource: Arc::new(resource.clone()),
            actions: actions.collect::<Result<_, String>>()?,
            offer: None,
            backend,
            prefix,
            lenient_prefix,
        })
    }

    pub fn name(&self) -> &str {
        &self.resource.name
    }

    pub fn action(&self, method: &Method) -> Result<&str, Refusal> {
        // Some servers read `delete` as DELETE, which may need another role.
        let odd_case = method.as_str().bytes().any(|b| b.is_ascii_lowercase());
        if odd_case || [Method::CONNECT, Method::TRACE].contains(method) {
            return Err(Refusal::Method);
        }
        let like_get = || {
            self.actions
                .get(&Method::GET)
                .filter(|_| method == Method::HEAD)
        };
        let is_reading = method.is_safe() && !self.backend.is_tunnel();
        let default = if is_reading { READ } else { WRITE };
        Ok(self
            .actions
            .get(method)
            .or_else(like_get)
            .map_or(default, String::as_str))
    }

    /// Whether its pages must be kept from the origin that they are served on. An uploaded script
    /// would act as whoever opened it.
    pub fn is_sandboxed(&self) -> bool {
        self.resource
            .sandbox
            .unwrap_or(self.resource.host.is_none() || self.takes_uploads())
    }

    /// Whether it is a folder to which those with its `write` role, and no others, can PUT.
    pub fn takes_uploads(&self) -> bool {
        matches!(self.backend, Backend::Folder(_))
            && self.resource.roles.contains_key(WRITE)
            && self.action(&Method::PUT).is_ok_and(|it| it == WRITE)
    }

    /// Whether it is a folder, or a file or a folder that a user offers.
    pub fn has_files(&self) -> bool {
        matches!(self.backend, Backend::Folder(_))
            || (self.offer.as_ref()).is_some_and(|it| it.draft.proposal.port.is_none())
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        match &self.backend {
            Backend::Upstream(it) => Some(it),
            _ => None,
        }
    }
}

impl Backend {
    pub fn is_tunnel(&self) -> bool {
        matches!(self, Self::Tcp(_) | Self::Ssh(_))
    }

    fn new(resource: &Resource, home: &Path, ca_file: Option<&Path>) -> Result<Self, String> {
        let Resource {
            folder,
            upstream,
            tcp,
            ssh,
            ..
        } = resource;
        Ok(match (folder, upstream, tcp, ssh) {
            (None, None, None, None) => Self::FrontEnd,
            (Some(it), None, None, None) => {
                Self::Folder(Folder::new(home, it)?.overwriting(resource.overwrite == Some(true)))
            }
            (None, Some(it), None, None) => Self::Upstream(Upstream::new(it, ca_file)?.into()),
            (None, None, Some(it), None) => Self::Tcp(Tcp::new(it.clone())?),
            (None, None, None, Some(it)) => Self::Ssh(Ssh::new(it, resource, home)?),
            _ => {
                let why = "it has more than one of a folder, an upstream, tcp and ssh; keep one";
                return Err(why.into());
            }
        })
    }

    /// A setting that would do nothing is a mistake, and may be one about who gets in.
    fn check(&self, it: &Resource) -> Result<(), String> {
        let (is_web, is_ssh) = (!self.is_tunnel(), matches!(self, Self::Ssh(_)));
        let is_application = matches!(self, Self::Upstream(_)) && it.host.is_some();
        let settings = [
            ("host", it.host.is_some(), is_web, "web resources"),
            ("methods", !it.methods.is_empty(), is_web, "web resources"),
            ("entry", it.entry.is_some(), is_web, "web resources"),
            (
                "max_upload",
                it.max_upload.is_some(),
                is_web,
                "web resources",
            ),
            ("host_key", it.host_key.is_some(), is_ssh, "ssh"),
            ("ssh_from", it.ssh_from.is_some(), is_ssh, "ssh"),
            (
                "overwrite",
                it.overwrite.is_some(),
                it.folder.is_some() && it.roles.contains_key(WRITE),
                "a folder with a write role",
            ),
            (
                "preserve_host",
                it.preserve_host.is_some(),
                is_application,
                "an upstream with a host",
            ),
            (
                "allow_upgrade",
                !it.allow_upgrade.is_empty(),
                matches!(self, Self::FrontEnd),
                "what a front end serves",
            ),
        ];
        if let Some((name, .., kind)) = settings.iter().find(|(_, set, fits, _)| *set && !fits) {
            return Err(format!("{name} is a setting for {kind}; take it out"));
        }
        if self.is_tunnel() && !it.roles.keys().eq([WRITE]) {
            return Err(format!(
                "a tunnel is judged as a write, and as nothing else; set roles = {{ {WRITE} = \"Company.role\" }}"
            ));
        }
        Ok(())
    }
}
