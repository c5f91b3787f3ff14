//! A company's home with a real manager that has no sockets, and whose keys are off the server.

use std::{
    collections::HashMap,
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use jiff::Timestamp;
use parking_lot::Mutex;
use scaca::{
    api::{
        decision::Access,
        events::TOKEN,
        roster::{Renewal, Report},
    },
    format::{MemoryNames, notation},
    home::Home,
    manager::offline::Offline,
    model::{Address, Delegation, PrivateKey, Revocation, Target},
    proxy::engine::{Answer, Request},
    wallet::Wallet,
};
use tempfile::TempDir;
use tokio::runtime::Runtime;

pub const START: Timestamp = Timestamp::constant(1_900_000_000, 0);
pub const USERS: [&str; 5] = ["alice", "bob", "carol", "dave", "mallory"];
/// The name of the second source.
pub const MEETINGS: &str = "meetings";

/// The credentials that the companies' managers serve to each other.
pub type Published = Arc<Mutex<HashMap<Address, Vec<u8>>>>;

pub struct Company {
    pub manager: Offline,
    pub wallet: Wallet,
    pub now: Timestamp,
    pub health: Health,
    pub home: Home,
    runtime: Runtime,
    published: Published,
    peers_silent: Arc<AtomicBool>,
    domain: String,
    keys: Vec<PrivateKey>,
    dir: TempDir,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Up,
    Stalled,
    Dead,
}

/// A copy of a company's home.
pub struct Backup {
    pub taken: Timestamp,
    dir: TempDir,
}

/// The same key every time for one name in one domain.
pub fn key(name: &str, domain: &str) -> PrivateKey {
    use sha2::Digest;
    PrivateKey::from_seed(
        name.parse().unwrap(),
        &sha2::Sha256::digest(format!("{name} {domain}")).into(),
    )
}

impl Company {
    /// Each user shares `Company.member` with everyone but a Dave or a Mallory.
    pub fn new(domain: &str, published: &Published) -> Self {
        let dir = scratch();
        let home = Home::open(dir.path()).unwrap();
        let mut config = format!(
            "[domain]\nname = '{domain}'\nentity = 'Company'\n\
             [[resource]]\nname = 'salaries'\nroles = {{ read = 'Company.access' }}\n\
             [[source]]\nname = '{MEETINGS}'\nusers = ['*@{domain}']\n"
        );
        let mut served = vec![key("manager", domain)];
        let mut keys = vec![key("Company", domain)];
        let mut lines = vec![
            "[manager -> Company.scaca:manager] Company".to_owned(),
            "[Company.member -> Company.access] Company".to_owned(),
        ];
        for user in USERS {
            config += &format!("[[share]]\nuser = '{user}@{domain}'\nroles = ['Company.member']\n");
            config += "with = ['alice@*', 'bob@*', 'carol@*']\ntrust_first_contact = true\n";
            served.push(key(&format!("agent:{user}@{domain}"), domain));
            keys.push(key(user, domain));
            lines.push(format!(
                "[{user} -> Company.\"user:{user}@{domain}\"] Company"
            ));
            lines.push(format!("[{user} -> Company.member'] Company"));
            lines.push(standing(user, domain));
        }
        fs::write(dir.path().join("scaca.toml"), config).unwrap();
        home.add_keys(&served, None).unwrap().keep();
        keys.extend(served);
        let wallet = Wallet::of(&home).unwrap();
        wallet.write(|it| it.pin(keys[0].entity())).unwrap();
        for line in lines {
            wallet.write(|it| it.add(sign(&line, &keys))).unwrap();
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        let peers_silent = Arc::default();
        let manager = start(&runtime, &home, published, &peers_silent, START);
        Self {
            manager,
            wallet,
            now: START,
            health: Health::Up,
            peers_silent,
            home,
            runtime,
            published: published.clone(),
            domain: domain.to_owned(),
            keys,
            dir,
        }
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub fn set_time(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        if self.health == Health::Up {
            self.manager.set_time(now);
        }
    }

    pub fn set_peers_silent(&self, silent: bool) {
        self.peers_silent.store(silent, Relaxed);
    }

    /// Takes a request of the proxy's.
    pub fn answer(&self, request: Request) -> Answer {
        let manager = &self.manager;
        match request {
            Request::Report(report) => Answer::Renewal(self.report(TOKEN, report)),
            Request::Ends(ends) => self
                .block_on(manager.end(TOKEN, ends))
                .map(|()| Answer::Ended)
                .unwrap(),
            Request::Call(call) => {
                Answer::Taken(self.block_on(manager.call(TOKEN, *call)).unwrap())
            }
            Request::Announce(binding) => {
                self.publish(binding.speaker());
                Answer::Announced(Box::new(manager.announce(&binding).unwrap()))
            }
        }
    }

    pub fn report(&self, source: &str, report: Report) -> Renewal {
        self.block_on(self.manager.report(source, report)).unwrap()
    }

    pub fn tidy(&self) {
        self.block_on(self.manager.tidy()).unwrap();
    }

    /// Lets the other company fetch this user's credential as it is now.
    pub fn publish(&self, user: &Address) {
        if user.domain() == Some(&self.domain) {
            let credential = self.manager.credential(user).unwrap();
            self.published
                .lock()
                .insert(user.clone(), credential.into_bytes());
        }
    }

    /// The manager loses its memory without a word, and starts again.
    pub fn restart(&mut self) {
        self.manager = start(
            &self.runtime,
            &self.home,
            &self.published,
            &self.peers_silent,
            self.now,
        );
        self.health = Health::Up;
    }

    /// The manager goes on after a stall.
    pub fn wake(&mut self) {
        self.manager.stall_until(self.now);
        self.health = Health::Up;
    }

    pub fn back_up(&self) -> Backup {
        let dir = scratch();
        copy_all_but_the_wallet(self.dir.path(), dir.path());
        let copy = dir.path().join("wallet.db");
        let wallet = rusqlite::Connection::open(self.dir.path().join("wallet.db")).unwrap();
        wallet.execute("VACUUM INTO ?1", [copy.to_str()]).unwrap();
        Backup {
            taken: self.now,
            dir,
        }
    }

    pub fn restore(&mut self, backup: Backup) {
        self.home = Home::open(backup.dir.path()).unwrap();
        self.wallet = Wallet::of(&self.home).unwrap();
        self.restart();
        self.dir = backup.dir;
    }

    pub fn permits(&self, key: &PrivateKey) -> bool {
        let access = Access {
            subject: key.id(),
            resource: "salaries".into(),
            path: None,
            action: "read".into(),
            nonce: None,
            via: None,
        };
        self.block_on(self.manager.permits(&access)).unwrap()
    }

    /// Revokes from outside the manager, as `wallet revoke` does.
    pub fn revoke(&self, line: &str) {
        let like = sign(line, &self.keys);
        let issuer = self
            .keys
            .iter()
            .find(|it| it.id() == like.issuer.id)
            .unwrap();
        let revoke = |wallet: &mut scaca::wallet::Transaction| {
            for found in wallet.delegations_like(&like)? {
                wallet.add_until(
                    Revocation::sign(Target::Delegation(found.id()), issuer, self.now),
                    self.now,
                )?;
            }
            Ok::<_, scaca::wallet::Error>(())
        };
        self.wallet.write(revoke).unwrap();
    }

    pub fn delegate(&self, line: &str) -> Delegation {
        let delegation = sign(line, &self.keys);
        self.wallet.write(|it| it.add(delegation.clone())).unwrap();
        delegation
    }
}

pub fn standing(user: &str, domain: &str) -> String {
    format!(
        "[\"agent:{user}@{domain}\" -> Company.member'] (Activity == CommunicationSession) {user}"
    )
}

pub fn sign(line: &str, keys: &[PrivateKey]) -> Delegation {
    let names: MemoryNames = keys.iter().map(|it| it.entity().clone()).collect();
    let terms = notation::parse(line, &names).unwrap();
    let issuer = keys.iter().find(|it| it.id() == terms.issuer.id).unwrap();
    terms.sign(issuer).unwrap()
}

pub fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm")
        .or_else(|_| TempDir::new())
        .unwrap()
}

fn copy_all_but_the_wallet(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name(), entry.path());
        if path.is_dir() {
            fs::create_dir(to.join(&name)).unwrap();
            copy_all_but_the_wallet(&path, &to.join(&name));
        } else if !name.to_string_lossy().starts_with("wallet.db") {
            fs::copy(path, to.join(name)).unwrap();
        }
    }
}

fn start(
    runtime: &Runtime,
    home: &Home,
    published: &Published,
    silent: &Arc<AtomicBool>,
    now: Timestamp,
) -> Offline {
    let (published, silent) = (published.clone(), silent.clone());
    let fetch = Arc::new(move |user: &Address| {
        published
            .lock()
            .get(user)
            .filter(|_| !silent.load(Relaxed))
            .cloned()
    });
    runtime.block_on(Offline::start(home, fetch, now)).unwrap()
}
