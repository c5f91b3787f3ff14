//! Services, as a directory lists them, and what the directory needs of the manager and the gateway.

use std::{borrow::Cow, fmt, str::FromStr};

use futures_util::future::BoxFuture;
use http::HeaderMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    portal::{Refused, Secret},
    resource::{BadResource, Resource},
    share::Offer,
    signature::{Signer, Verifier},
};
use crate::{
    format::document,
    model::{
        self, Delegation, Endpoint, EntityId, PrivateKey, RoleName, Signature, Statement, Subject,
        Writer, serde_as_text,
    },
    slp::{Attributes, ServiceType},
    text,
};

/// `POST` a signed [`Question`], and get the [`SignedList`] of what that key may use.
pub const LISTS: &str = "/v1/directory/lists";
/// `POST` a signed request, and get an [`SlpScope`].
pub const SCOPES: &str = "/v1/directory/scopes";
/// `GET` the base URL of the domain's gateway.
pub const GATEWAY: &str = "/v1/directory/gateway";
/// For the administrator: `GET` every [`Registration`], or `POST` an [`Edit`] and get its own.
pub const SERVICES: &str = "/v1/directory/services";

/// What the directory needs of the manager.
pub trait Registry: Send + Sync + 'static {
    fn verifier(&self) -> &Verifier;

    fn is_administrator(&self, headers: &HeaderMap) -> bool;

    /// Whether the key is a user's, is on a call, or may use a service. If so, its nonce is spent.
    fn admit(&self, signer: Signer) -> BoxFuture<'_, Result<bool, Refused>>;

    /// The services that a key may use now.
    fn open_to(&self, key: EntityId) -> BoxFuture<'_, Result<Vec<Entry>, Refused>>;

    fn gateway(&self) -> ServiceUrl;

    /// The signer's list, once its digest is not the one seen or a while has passed. A stranger,
    /// like one who has left, gets an empty list at once: she has no subscription.
    fn list(&self, signer: Signer, asked: Question) -> BoxFuture<'_, Result<SignedList, Refused>>;

    fn registrations(&self) -> Result<Vec<Registration>, Refused>;

    /// `by` is who asks, for the audit log.
    fn edit(&self, edit: Edit, by: String) -> BoxFuture<'_, Result<Registration, Refused>>;

    /// A new scope that names the view of an admitted key, and when it runs out.
    fn scope(&self, key: EntityId) -> BoxFuture<'_, Result<(Secret, Timestamp), Refused>>;

    fn scope_holder(&self, scope: Secret) -> BoxFuture<'_, Result<Option<EntityId>, Refused>>;
}

/// Where the gateway serves its resources.
pub trait Guarded: Send + Sync + 'static {
    fn url(&self) -> ServiceUrl;

    /// One for each resource that is to be listed.
    fn doors(&self) -> Vec<Door>;

    /// The files to list beside a folder.
    fn inside(&self, door: &Door) -> Vec<Door>;

    fn door_to(&self, offer: &Offer) -> Option<Door>;

    /// Serves these from now on, or else all that it served before.
    fn replace(&self, resources: &[Resource]) -> Result<(), BadResource>;
}

/// A way into a resource. It is listed for whoever may do one of its actions.
#[derive(Debug, Clone)]
pub struct Door {
    pub entry: Entry,
    pub resource: String,
    pub path: String,
    pub actions: Vec<String>,
}

/// A service as a participant is shown it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    pub name: ServiceName,
    #[serde(rename = "type")]
    pub kind: ServiceType,
    pub url: ServiceUrl,
    /// Where the resource begins, if `url` leads to a page inside it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root: Option<ServiceUrl>,
    pub attributes: Attributes,
}

impl Entry {
    /// Its type is the one that its URL begins with.
    pub fn new(name: ServiceName, url: ServiceUrl) -> Self {
        Self {
            name,
            kind: url.kind.clone(),
            url,
            root: None,
            attributes: Attributes::default(),
        }
    }
}

/// A `[[directory.service]]`, or a service to register. In an update, what is absent stays.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub name: ServiceName,
    pub url: Option<ServiceUrl>,
    #[serde(rename = "type")]
    pub kind: Option<ServiceType>,
    #[serde(default)]
    pub attributes: Attributes,
    /// It is listed for those who hold this role, in the notation,
    pub role: Option<String>,
    /// or for those who may use this resource.
    pub resource: Option<String>,
    pub lifetime: Option<text::Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Edit {
    /// Takes the place of any registration of that name.
    Register(Service),
    Update {
        service: Service,
        /// The tags of attributes to drop, as an SLP tag list.
        #[serde(default)]
        remove: String,
    },
    Deregister(ServiceName),
}

/// A service as the administrator is shown it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Registration {
    #[serde(flatten)]
    pub entry: Entry,
    pub needs: Need,
    pub expires: Option<Timestamp>,
    /// It comes from `scaca.toml`, and can be changed only there.
    pub configured: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Need {
    Role(String),
    Resource(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Question {
    /// Random, so that no earlier answer can pass for this one's.
    pub challenge: String,
    /// The [`digest`] of the list that the asker has. The answer then waits for a change.
    #[serde(default)]
    pub seen: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct List {
    pub gateway: ServiceUrl,
    pub services: Vec<Entry>,
}

/// A list that one domain has made for one question of one key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignedList {
    /// A [`List`] in JSON, kept as the text that was signed.
    list: String,
    signer: EntityId,
    signature: Signature,
    /// A document with the delegations by which keys speak for the domain.
    mandate: String,
}

impl SignedList {
    pub fn new(
        list: &List,
        (asker, question): (EntityId, &Question),
        signer: &PrivateKey,
        mandate: Vec<Delegation>,
    ) -> serde_json::Result<Self> {
        let list = serde_json::to_string(list)?;
        Ok(Self {
            signature: signer.sign(&signed_bytes(&list, asker, question)),
            signer: signer.id(),
            mandate: document::to_string(mandate),
            list,
        })
    }

    /// The list, if `domain` or its manager signed it for this very question.
    pub fn verify(
        self,
        (asker, question): (EntityId, &Question),
        domain: EntityId,
        now: Timestamp,
    ) -> Result<List, String> {
        let appoints = |statement: &Statement| {
            matches!(statement, Statement::Delegation(it) if it.issuer.id == domain
                && it.object.role.name == RoleName::manager()
                && matches!(&it.subject, Subject::Entity(key) if key.id == self.signer)
                && it.is_outright(now))
        };
        let is_manager =
            || document::read_all(self.mandate.as_bytes()).is_ok_and(|it| it.iter().any(appoints));
        if self.signer != domain && !is_manager() {
            return Err("it is not signed by the domain on the call, nor by its manager".into());
        }
        let bytes = signed_bytes(&self.list, asker, question);
        if !self.signer.signed(&bytes, &self.signature) {
            return Err("it was changed, or made for another request".into());
        }
        serde_json::from_str(&self.list).map_err(|it| text::excerpt(&it.to_string()))
    }
}

fn signed_bytes(list: &str, asker: EntityId, question: &Question) -> Vec<u8> {
    Writer::new("scaca service list v1")
        .raw(asker.as_bytes())
        .text(&question.challenge)
        .text(list)
        .finish()
}

/// A short name for what has been seen, to wait for a change from.
pub fn digest(seen: &impl Serialize) -> String {
    hex::encode(&Sha256::digest(serde_json::to_vec(seen).unwrap_or_default())[..16])
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SlpScope {
    /// Where the directory speaks SLP, over UDP and TCP.
    pub address: Endpoint,
    pub scope: Secret,
    pub expires: Timestamp,
}

/// One word that no one can take for a URL: `printer`, or `documents/salary.txt`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServiceName(String);

impl ServiceName {
    const MAX_LENGTH: usize = 512;

    /// Any text as a name, with what a name cannot hold percent-encoded.
    pub fn escaping(text: &str) -> Result<Self, model::Error> {
        let mut name = String::new();
        for c in text.chars() {
            if Self::may_hold(c) && c != '%' {
                name.push(c);
            } else {
                let bytes = c.to_string().into_bytes().into_iter();
                name.extend(bytes.map(percent_encoding::percent_encode_byte));
            }
        }
        name.parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The text that was escaped.
    pub fn plain(&self) -> Cow<'_, str> {
        percent_encoding::percent_decode_str(&self.0).decode_utf8_lossy()
    }

    fn may_hold(c: char) -> bool {
        c.is_alphanumeric() || "-_./%+".contains(c)
    }
}

impl FromStr for ServiceName {
    type Err = model::Error;

    fn from_str(text: &str) -> Result<Self, model::Error> {
        if !(1..=Self::MAX_LENGTH).contains(&text.len()) || !text.chars().all(Self::may_hold) {
            let mend = "write up to 512 letters, digits and -_./%+, as in printer-1";
            return Err(model::Error::invalid("a service's name", text, mend));
        }
        Ok(Self(text.to_owned()))
    }
}

/// A URL in printable ASCII, of any scheme: `ipp://host/` or `service:printer:ipp://host/`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServiceUrl {
    text: String,
    kind: ServiceType,
}

impl ServiceUrl {
    /// Before a gateway's URL, these make the URL of a tunnel.
    pub const TCP: &str = "service:tcp:";
    pub const SSH: &str = "service:ssh:";
    const MAX_LENGTH: usize = 2048;

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The part that a browser or `scaca request` can open, if there is one.
    pub fn web(&self) -> Option<&str> {
        let scheme = self.text.split_once("://")?.0;
        let start = scheme.rfind(':').map_or(0, |it| it + 1);
        let is_web = matches!(&*scheme[start..].to_ascii_lowercase(), "http" | "https");
        is_web.then(|| &self.text[start..])
    }

    /// The subcommand that opens it, if it is a tunnel at a gateway.
    pub fn command(&self) -> Option<&'static str> {
        self.web()?;
        let tunnels = [(Self::TCP, "connect"), (Self::SSH, "ssh")].into_iter();
        (tunnels
            .filter(|it| self.text.starts_with(it.0))
            .map(|it| it.1))
        .next()
    }
}

impl FromStr for ServiceUrl {
    type Err = model::Error;

    fn from_str(text: &str) -> Result<Self, model::Error> {
        let is_plain = text.len() <= Self::MAX_LENGTH
            && text.bytes().all(|it| it.is_ascii_graphic())
            && !text.ends_with("://");
        let kind = ServiceType::of_url(text).ok().filter(|_| is_plain);
        let mend =
            "write up to 2,048 ASCII characters without spaces, as in ipp://printer.a.example/";
        Ok(Self {
            kind: kind.ok_or_else(|| model::Error::invalid("a service's URL", text, mend))?,
            text: text.to_owned(),
        })
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Display for ServiceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

serde_as_text!(ServiceName, ServiceUrl);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Role, Terms};

    #[test]
    fn a_list_stands_only_for_its_domain_its_asker_and_its_question() {
        let [domain, manager, bob] =
            ["domain", "manager", "bob"].map(|it| PrivateKey::generate(it.parse().unwrap()));
        let question = |challenge: &str| Question {
            challenge: challenge.into(),
            seen: None,
        };
        let (asked, now) = (question("1"), Timestamp::now());
        let list = List {
            gateway: "https://a.example".parse().unwrap(),
            services: Vec::new(),
        };
        let appoint = |owner: &PrivateKey, name| {
            let role = Role::new(owner.entity().clone(), name);
            let terms = Terms::new(manager.entity().clone(), role, owner.entity().clone());
            vec![terms.sign(owner).unwrap()]
        };
        let sign = |key, mandate| SignedList::new(&list, (bob.id(), &asked), key, mandate).unwrap();
        let stands = |it: SignedList| it.verify((bob.id(), &asked), domain.id(), now).is_ok();
        assert!(stands(sign(&domain, Vec::new())));
        assert!(stands(sign(
            &manager,
            appoint(&domain, RoleName::manager())
        )));
        assert!(!stands(sign(&manager, Vec::new())));
        assert!(!stands(sign(&manager, appoint(&bob, RoleName::manager()))));
        assert!(!stands(sign(&bob, appoint(&domain, RoleName::manager()))));
        let member = "member".parse().unwrap();
        assert!(!stands(sign(&manager, appoint(&domain, member))));
        let mut changed = sign(&domain, Vec::new());
        changed.list = changed.list.replace("a.example", "b.example");
        assert!(!stands(changed));
        for other in [(bob.id(), &question("2")), (manager.id(), &asked)] {
            let signed = sign(&domain, Vec::new());
            assert!(signed.verify(other, domain.id(), now).is_err());
        }
    }

    #[test]
    fn only_a_web_url_can_be_opened() {
        for (url, web) in [
            ("https://a.example/x", Some("https://a.example/x")),
            ("service:wiki:http://a.example", Some("http://a.example")),
            ("javascript://%0aalert(1)//http://", None),
            ("javascript:http://a.example", None),
            ("ipp://a.example", None),
        ] {
            let parsed = url.parse::<ServiceUrl>().ok();
            assert_eq!(parsed.as_ref().and_then(ServiceUrl::web), web, "{url}");
        }
    }
}
