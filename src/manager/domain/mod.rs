//! The domain that a manager serves: its keys, users and pins, its wallet, its clock and its settings.

mod arrival;
mod clock;
pub mod files;
mod granting;
mod keyring;
mod offers;
mod peers;
mod recent;
mod resources;
mod rules;
mod settings;
mod topics;
mod users;
mod watched;

use std::sync::Arc;

pub use self::{
    clock::Clock,
    granting::Granting,
    keyring::Loan,
    offers::{Offers, read_sharing_role},
    peers::Peer,
    recent::LATELY,
    resources::{CREATE_ROLE, ROLE_DATABASE, on_its_line, read_resources},
    rules::{Rules, gateway_role, shareable_role},
    settings::Settings,
    topics::{Basis, Topic, Topics},
    watched::Watched,
};
use self::{
    keyring::Keyring,
    recent::Recent,
    resources::{Resources, no_domain},
    users::Users,
};
use super::error::{Error, Kind, Refusal};
use crate::{
    api::{
        about::{self, About, Part},
        client::Client,
        decision::Nonce,
        own::Location,
        share::OfferSet,
    },
    format::Names,
    home::{self, Config, Home},
    model::{Address, Endpoint, Entity, EntityId, PrivateKey},
    session::Trust,
    transport::Live,
    wallet::{Committer, Hints, Lane, Mirror, Record, Seen, Stored, Transaction, View, Wallet},
};

pub struct Domain {
    pub home: Home,
    pub settings: Live<Settings>,
    /// The SIP domain.
    pub name: String,
    /// The domain's public key.
    pub root: Entity,
    /// Owns the session roles, and speaks to peers.
    pub key: Arc<PrivateKey>,
    pub bound: Endpoint,
    pub advertised: Endpoint,
    /// Every address at which this manager is known, the advertised one first.
    pub addresses: Vec<Endpoint>,
    pub resources: Resources,
    pub offers: Offers,
    pub wallet: Wallet,
    pub clock: Clock,
    /// For addresses that peers give.
    pub peers: Client,
    pub topics: Arc<Topics>,
    pub recent: Arc<Recent>,
    pub keyring: Keyring,
    committer: Committer,
    mirror: Mirror,
    rotated: std::sync::Once,
    rules: Granting<Rules>,
}

/// What a manager has of the world beyond its home.
pub struct Surroundings {
    pub bound: Endpoint,
    pub clock: Clock,
    pub peers: Client,
}

impl Surroundings {
    pub fn real(home: &Home, settings: &Settings, bound: Endpoint) -> Result<Self, Error> {
        Ok(Self {
            bound,
            clock: Clock::new(),
            peers: settings.peers(home)?,
        })
    }
}

impl Domain {
    pub fn open(
        home: &Home,
        settings: Settings,
        Surroundings {
            bound,
            clock,
            peers,
        }: Surroundings,
    ) -> Result<Self, Error> {
        let config = home.config()?;
        let named = config.domain()?.ok_or_else(|| no_domain(&config))?;
        let (wallet, topics) = (Wallet::of(home)?, Arc::<Topics>::default());
        let observer = topics.clone();
        let recent = Arc::<Recent>::default();
        let (noted, time) = (recent.clone(), clock.clone());
        let mirror = Mirror::observed(&wallet, move |it| {
            if let Seen::Session(session) = it {
                noted.note(session, time.now());
            }
            observer.observe(it)
        })?;
        let rules = Rules::read(&config, &named.name).map_err(Error::Setup)?;
        let root = mirror.read(|view| check_names(&config, &named, &rules, view.names()))??;
        let resources = mirror.read(|view| Resources::new(&config, view.names()))??;
        let advertised = match &settings.advertise {
            Some(it) => it.clone().with_tls(it.is_tls() || bound.is_tls()),
            None => bound.clone(),
        };
        let mut addresses = vec![advertised.clone(), bound.clone()];
        addresses.extend(settings.aliases.iter().cloned());
        addresses.push(Location::of(&config)?.endpoint());
        let (keyring, key) = Keyring::open(home, &settings, &root)?;
        let domain = Self {
            key,
            resources,
            offers: Offers::new(mirror.read(|it| read_sharing_role(&config, &root, it.names()))??),
            committer: Committer::start(&wallet)?,
            keyring,
            rules: Granting::new(home, &config, rules, |header, _| {
                header.is_empty() || header.starts_with("[[") && header.contains("share")
            }),
            home: home.clone(),
            name: named.name,
            settings: Live::new(settings),
            root,
            bound,
            clock,
            peers,
            advertised,
            addresses,
            topics,
            recent,
            wallet,
            mirror,
            rotated: std::sync::Once::new(),
        };
        domain.check_mandate()?;
        Ok(domain)
    }

    /// The wallet as it is now, with every write that has returned anywhere.
    pub fn view<T>(&self, work: impl FnOnce(&View) -> T) -> Result<T, Refusal> {
        let checked = |view: &View| self.check_key(view).map(|()| work(view));
        match arrival::cutoff() {
            Some(asked) => {
                let asked = asked.max(self.committer.last_commit().unwrap_or(asked));
                self.mirror.read_as_of(asked, checked)?
            }
            None => self.mirror.read_quickly(checked)?,
        }
    }

    /// Serves a request that only gives or describes rights. Its views need only the writes that had
    /// returned when it came, or by this manager's last commit.
    pub async fn on_arrival<T>(&self, work: impl Future<Output = T>) -> T {
        arrival::scope(self.wallet.is_remote(), work).await
    }

    /// A record, from memory if none of its kind has changed. It is as fresh as a view.
    pub fn record<R: Record + Send + Sync + 'static>(
        &self,
        key: &str,
    ) -> Result<Option<Arc<Stored<R>>>, Refusal> {
        let generation = self.view(View::generation_of::<R>)?;
        Ok(self.mirror.record(key, generation)?)
    }

    /// What is known of a foreign domain's keys.
    pub fn trust_in(&self, peer: &str) -> Result<Trust, Refusal> {
        Ok(Peer::trust_from(
            &self.wallet,
            self.record(peer)?,
            self.record(peer)?,
        )?)
    }

    /// One durable write, all or none.
    pub async fn write<T: Send + 'static>(
        &self,
        hints: impl Into<Hints>,
        work: impl FnOnce(&mut Transaction) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let topics = &self.topics;
        let noting = move |wallet: &mut Transaction| {
            let before = wallet.changes_made();
            Ok::<_, Refusal>((work(wallet)?, wallet.changes_made() > before))
        };
        let (value, has_changed) = self.committer.submit_in(hints.into(), noting).await?;
        if has_changed && topics.is_heard(Topic::Everything) {
            topics.stirred.notify_one();
        }
        Ok(value)
    }

    /// Refuses a signed request that has been seen before.
    pub async fn spend_nonce(&self, key: EntityId, nonce: Nonce) -> Result<(), Refusal> {
        let now = self.clock.now();
        let spend = move |wallet: &mut Transaction| {
            let is_fresh = wallet.spend(key, &nonce.value, nonce.expires, now)?;
            let why = "this request has been seen before; sign it anew";
            (is_fresh.then_some(())).ok_or_else(|| Refusal::unauthenticated(why))
        };
        self.write(Lane::Normal, spend).await
    }

    pub fn users<'a>(&'a self, view: &'a View) -> Users<'a> {
        Users {
            view,
            domain: &self.root,
            now: self.clock.now(),
        }
    }

    /// The user whose key this is.
    pub fn address_of(&self, key: EntityId) -> Result<Option<Address>, Refusal> {
        self.view(|view| self.users(view).address_of(key))
    }

    /// Whether we know that this domain, or the one that vouches for a key, has revoked it.
    pub fn is_revoked(&self, view: &View, key: EntityId, hers: &Entity) -> bool {
        [hers, &self.root]
            .iter()
            .any(|by| view.has_revoked_key(by.id, key))
    }

    pub fn is_own(&self, address: &Address) -> bool {
        address.domain() == Some(&self.name)
    }

    /// Whether a user may share with no phone system's word.
    pub fn may_meet(&self, user: &Address) -> bool {
        self.is_own(user) && (self.settings.get().meetings.iter()).any(|it| it.matches(user))
    }

    /// The share rules as the file has them now.
    pub fn rules(&self) -> Result<Arc<Rules>, String> {
        let read = |config: &Config| Rules::read(config, &self.name);
        self.rules.get("new calls share nothing", read)
    }

    /// Takes up an edit of `[[resource]]` or `gateway.share`. It costs one look at the file's time.
    pub fn refresh_resources(&self) {
        let read = |config: &Config| {
            let read = self.view(|view| {
                let resources = read_resources(config, view.names())?;
                read_sharing_role(config, &self.root, view.names()).map(|role| (resources, role))
            });
            let (resources, role) =
                (read.map_err(|it| it.message)?).map_err(|it| it.to_string())?;
            if self.offers.set_role(role) {
                self.topics.touch(Topic::Resources);
            }
            Ok(resources)
        };
        if self.resources.refresh(&self.home, read) {
            self.topics.touch(Topic::Resources);
        }
    }

    pub fn standing_offers(&self, basis: &Basis) -> Result<Arc<OfferSet>, Refusal> {
        Ok(self.view(|view| self.offers.standing(view, &self.wallet, basis))??)
    }

    /// Deletes the bytes of a file that is not offered, in short writes. A failure has been logged,
    /// and the upkeep tries again.
    pub async fn erase_file(&self, id: &str) {
        let erase = |id: String| move |it: &mut Transaction| Ok(files::erase_some(it, &id)?);
        while let Ok(true) = self.write(Lane::Patient, erase(id.to_owned())).await {}
    }

    /// Why no one can share from her own machine while `gateway.share` is not set.
    pub fn no_sharing(&self) -> String {
        format!(
            "{} does not allow sharing from a user's machine; its administrator can set gateway.share to the role that may",
            self.name
        )
    }

    /// This manager among those on the wallet. Whoever had this name before is gone, since we hold
    /// its socket.
    pub fn instance(&self) -> String {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        format!("{} {}", host.trim(), self.bound)
    }

    pub fn about(&self, part: Part) -> About {
        About {
            version: about::VERSION,
            domain: self.name.clone(),
            key: self.root.clone(),
            mark: about::mark(&self.instance()),
            part,
        }
    }

    /// After a rotation this manager would miss what the domain's new key revokes.
    fn check_key(&self, view: &View) -> Result<(), Refusal> {
        let Entity { id, name } = &self.root;
        let is_revoked = view.has_revoked_keys() && view.has_revoked_key(*id, *id);
        if !is_revoked || view.names().entity(name).is_none_or(|it| it.id == *id) {
            return Ok(());
        }
        let why = "the domain's key has been rotated; restart the manager";
        self.rotated.call_once(|| tracing::error!("{why}"));
        Err(Refusal::new(Kind::Unavailable, why))
    }

    /// Peers believe a manager only if it is the domain, or the domain has said that it speaks for it.
    fn check_mandate(&self) -> Result<(), Error> {
        let key = self.key.entity();
        let is_named = |view: &View| {
            self.users(view)
                .managers()
                .iter()
                .any(|it| it.subject.entity() == key)
        };
        if *key == self.root || self.mirror.read(is_named)? {
            return Ok(());
        }
        Err(Error::Setup(format!(
            "{root} has not made {key} its manager; where its key is, run: scaca delegate '[{key} -> {root}.\"scaca:manager\"] {root}', and add that to this wallet",
            key = key.name,
            root = self.root.name,
        )))
    }
}

/// Checks every name in the settings, and gives the domain's key.
fn check_names(
    config: &Config,
    domain: &home::Domain,
    rules: &Rules,
    names: &dyn Names,
) -> Result<Entity, Error> {
    let root = names.entity(&domain.entity).ok_or_else(|| {
        let name = &domain.entity;
        let why = format!("there is no key named {name}; if the wallet has been moved, set [wallet] url; for a new domain run `scaca keygen {name}`, or pin it with `scaca wallet trust`");
        config.error("domain", why)
    })?;
    rules
        .check(names)
        .map_err(|why| config.error("share", why))?;
    Ok(root)
}

/// The key that owns the session roles.
pub fn own_key(home: &Home, settings: &Settings, root: &Entity) -> Result<Arc<PrivateKey>, Error> {
    Ok(Keyring::open(home, settings, root)?.1)
}
