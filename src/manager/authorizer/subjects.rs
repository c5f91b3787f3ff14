//! A subject that a caller names in words, where the gateway would have her key.

use crate::{
    api::decision::Access,
    format::{Names, notation},
    manager::{
        domain::{Basis, Domain},
        error::Refusal,
        sessions::Sessions,
    },
    model::{Address, EntityId},
    session::Identity,
    text::excerpt,
    wallet::{self, View},
};

const MAX_TEXT_BYTES: usize = 8192;

/// An access that lacks its subject.
#[derive(Clone, Copy)]
pub struct Deed<'a> {
    pub resource: &'a str,
    pub action: &'a str,
    pub path: Option<&'a str>,
}

impl Deed<'_> {
    /// A policy on `/docs/secret` must not be got round by `/docs//secret`.
    pub fn check(self) -> Result<Self, Refusal> {
        let is_normal = |path: &str| {
            path.starts_with('/')
                && path.len() <= MAX_TEXT_BYTES
                && !path.contains("//")
                && !path.contains(|c: char| c == '\\' || c.is_control())
                && !path.split('/').any(|it| it == "." || it == "..")
        };
        match self.path {
            Some(path) if !is_normal(path) => Err(Refusal::invalid(format!(
                "the path {:?} must begin with /, hold no //, \\ or dot segment, and be at most {MAX_TEXT_BYTES} bytes",
                excerpt(path)
            ))),
            _ => Ok(self),
        }
    }

    pub fn by(self, subject: EntityId) -> Access {
        Access {
            subject,
            resource: self.resource.to_owned(),
            path: self.path.map(str::to_owned),
            action: self.action.to_owned(),
            nonce: None,
            via: None,
        }
    }
}

/// The keys that an id stands for: none if it is unknown, and several for a user who has several.
pub fn keys_named(
    domain: &Domain,
    sessions: &Sessions,
    id: &str,
) -> Result<Vec<EntityId>, Refusal> {
    if id.len() > MAX_TEXT_BYTES {
        return Ok(Vec::new());
    }
    let named = domain.view(|view| {
        if let Some(pinned) = id.parse().ok().and_then(|it| view.names().entity(&it)) {
            return Ok::<_, Refusal>(vec![pinned.id]);
        }
        if let Ok(key) = id.parse() {
            return Ok(vec![key]);
        }
        match plain_address(id) {
            Some(user) if domain.is_own(&user) => Ok(domain
                .users(view)
                .keys(&user)
                .iter()
                .map(|it| it.id)
                .collect()),
            Some(address) => Ok(keys_on_calls(sessions, view, &address)),
            None => Ok(Vec::new()),
        }
    })??;
    if !named.is_empty() || !id.contains(['#', '"']) {
        return Ok(named);
    }
    let entity = domain
        .wallet
        .read(|it| Ok::<_, wallet::Error>(notation::parse_entity(id, it).ok()))?;
    Ok(Vec::from_iter(entity.map(|it| it.id)))
}

/// The keys that a pinned domain vouches for under this address, on calls that are live.
fn keys_on_calls(sessions: &Sessions, view: &View, address: &Address) -> Vec<EntityId> {
    let mut keys = Vec::new();
    for session in view.calls().sessions_with(address) {
        if sessions
            .liveness
            .status(view, session, Basis::NONE)
            .is_live()
        {
            let sharers = session.sharers().iter();
            let others = sharers.flat_map(|it| session.others(&it.address));
            keys.extend(others.filter_map(|it| match &it.identity {
                Identity::Verified(vouched) if it.address == *address => Some(vouched.key.id),
                _ => None,
            }));
        }
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}

pub fn unknown(id: &str) -> String {
    format!(
        "{:?} is no pinned name, known key, local user or verified party to a call",
        excerpt(id)
    )
}

/// Reading a URI drops its password, port and parameters, which would make the stranger
/// `alice@a.example:#fingerprint` into Alice.
fn plain_address(id: &str) -> Option<Address> {
    let bare = id.strip_prefix("sip:").or(id.strip_prefix("sips:"));
    let address: Address = id.parse().ok()?;
    let is_whole = address.as_str().eq_ignore_ascii_case(bare.unwrap_or(id));
    is_whole.then_some(address)
}
