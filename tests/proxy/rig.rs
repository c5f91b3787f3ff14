//! Real proxy processes on loopback, scripted phones on real sockets, and a stand-in manager.

use std::{
    fs,
    future::poll_fn,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    body::Bytes,
    http::{HeaderMap, Uri},
};
use parking_lot::Mutex;
use scaca::{
    api::{
        events::ANNOUNCEMENTS,
        roster::{CALLS, ENDS, REPORTS},
    },
    home::Home,
    proxy::engine::{Answer, Request},
    sip::{Hop, Transport},
    transport::sip::{Event, Network, Options},
};
use serde_json::{from_slice, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::{
    phone::{PASSWORD, Phone},
    sim::{Manager, Roster},
    support::{self, PATIENCE, Process},
};

pub const OPEN: [&str; 5] = [
    "proxy",
    "--listen",
    "127.0.0.1:0",
    "--open",
    "--no-access-control",
];

pub struct Proxy {
    pub process: Process,
    pub home: TempDir,
}

impl Proxy {
    /// `settings` are the lines of `[proxy]`. Alice and Bob have passwords.
    pub fn start(domain: &str, settings: &str) -> Self {
        Self::start_in(Self::home(domain, settings), &["proxy"])
    }

    pub fn home(domain: &str, settings: &str) -> TempDir {
        let dir = TempDir::new().unwrap();
        let listen = if settings.starts_with("listen") {
            ""
        } else {
            "listen = '127.0.0.1:0'"
        };
        let config = format!(
            "[domain]\nname = '{domain}'\nentity = 'Company'\n[proxy]\n{listen}\n{settings}\n"
        );
        fs::write(dir.path().join("scaca.toml"), config).unwrap();
        for user in ["alice", "bob"] {
            scaca::proxy::set_password(&Home::open(dir.path()).unwrap(), user, PASSWORD).unwrap();
        }
        dir
    }

    pub fn start_in(home: TempDir, args: &[&str]) -> Self {
        let mut process = Process::start(support::command(home.path(), args));
        process.wait_for("ready");
        Self { process, home }
    }

    /// The last socket of a kind that the proxy listens on.
    pub fn address(&self, kind: &str) -> SocketAddr {
        self.addresses(kind).pop().unwrap()
    }

    pub fn addresses(&self, kind: &str) -> Vec<SocketAddr> {
        let (log, prefix) = (self.process.log(), format!("listening: {kind} "));
        log.lines()
            .filter_map(|it| it.strip_prefix(&prefix)?.parse().ok())
            .collect()
    }

    pub fn hop(&self, transport: Transport) -> Hop {
        Hop::new(transport, self.address(&transport.to_string()))
    }
}

/// Each request that a stand-in manager took, with the Authorization that it came with.
pub type Taken = Arc<Mutex<Vec<(Request, String)>>>;

pub struct Rig {
    pub phones: Vec<Phone>,
    /// The transport by which each message reached a phone.
    pub arrivals: Vec<(usize, Transport)>,
    pub ca_file: Option<PathBuf>,
    networks: Vec<Network>,
    pub runtime: Runtime,
}

impl Rig {
    pub fn new() -> Self {
        Self {
            phones: Vec::new(),
            arrivals: Vec::new(),
            ca_file: None,
            networks: Vec::new(),
            runtime: tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()
                .unwrap(),
        }
    }

    pub fn manager(&self) -> (SocketAddr, Taken) {
        let (taken, roster) = (Taken::default(), Arc::new(Mutex::new(Roster::default())));
        let log = taken.clone();
        let router =
            Router::new().fallback(async move |uri: Uri, headers: HeaderMap, body: Bytes| {
                let request = match uri.path() {
                    REPORTS => Request::Report(from_slice(&body).unwrap()),
                    ENDS => Request::Ends(from_slice(&body).unwrap()),
                    CALLS => Request::Call(from_slice(&body).unwrap()),
                    ANNOUNCEMENTS => Request::Announce(from_slice(&body).unwrap()),
                    other => panic!("{other}"),
                };
                let answer = roster.lock().answer(&request, Instant::now()).unwrap();
                log.lock().push((
                    request,
                    headers["authorization"].to_str().unwrap().to_owned(),
                ));
                Json(match answer {
                    Answer::Renewal(renewal) => json!(renewal),
                    Answer::Ended => json!({}),
                    Answer::Taken(taken) => json!(taken),
                    Answer::Announced(announcement) => json!({ "announcement": announcement }),
                })
            });
        let listener = self
            .runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let address = listener.local_addr().unwrap();
        self.runtime
            .spawn(axum::serve(listener, router).into_future());
        (address, taken)
    }

    pub fn add_visitor(&mut self, address: &str, proxy: Hop) -> usize {
        let _inside = self.runtime.enter();
        let mut options = Options::new(vec![(proxy.address.ip(), 0).into()]);
        options.ca_file = self.ca_file.clone();
        let network = Network::bind(options).unwrap();
        self.phones.push(Phone::new(
            address,
            network.bound()[0].1,
            proxy,
            Instant::now(),
        ));
        self.networks.push(network);
        self.phones.len() - 1
    }

    pub fn add_phone(&mut self, address: &str, proxy: Hop) -> usize {
        let phone = self.add_visitor(address, proxy);
        assert_eq!(self.request(phone, "REGISTER", Phone::register), 200);
        phone
    }

    /// Has a phone send a request, and gives the final status.
    pub fn request(&mut self, phone: usize, method: &str, send: impl FnOnce(&mut Phone)) -> u16 {
        let (before, phone_now) = (self.phones[phone].seen.len(), &mut self.phones[phone]);
        phone_now.now = Instant::now();
        send(phone_now);
        let outcome = |rig: &Self| {
            let phone = &rig.phones[phone];
            // An earlier call's 200 may come again at any time.
            let is_old = |it: &&scaca::sip::Message| {
                phone.seen[..before]
                    .iter()
                    .any(|old| old.bytes() == it.bytes())
            };
            let new = phone.seen[before..]
                .iter()
                .filter(|it| it.method_name() == method && !is_old(it));
            new.filter_map(|it| it.status()).find(|it| *it >= 200)
        };
        self.run_until(|it| outcome(it).is_some());
        outcome(self).unwrap()
    }

    pub fn connect(&mut self, caller: usize, callee: usize) {
        let address = self.phones[callee].address.to_string();
        assert_eq!(self.request(caller, "INVITE", |it| it.call(&address)), 200);
        self.run_until(|it| it.phones[callee].is_in_call());
    }

    /// A call that each end hangs up in turn.
    pub fn call_twice(&mut self, caller: usize, callee: usize) {
        for phone in [caller, callee] {
            self.connect(caller, callee);
            assert_eq!(
                self.request(phone, "BYE", |it| it.hang_up(it.legs.len() - 1)),
                200
            );
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let (give_up, runtime) = (Instant::now() + PATIENCE, self.runtime.handle().clone());
        let _inside = runtime.enter();
        loop {
            for (phone, network) in self.phones.iter_mut().zip(&mut self.networks) {
                phone.now = Instant::now();
                phone.poll().into_iter().for_each(|it| network.send(it));
            }
            if done(self) {
                return;
            }
            assert!(
                Instant::now() < give_up,
                "it did not happen: {:?}",
                self.phones
                    .iter()
                    .map(|it| it.seen.last())
                    .collect::<Vec<_>>()
            );
            let next = poll_fn(|context| {
                let polled = self
                    .networks
                    .iter_mut()
                    .enumerate()
                    .map(|(at, it)| it.poll_recv(context).map(|it| (at, it)));
                polled
                    .into_iter()
                    .find(Poll::is_ready)
                    .unwrap_or(Poll::Pending)
            });
            match runtime.block_on(tokio::time::timeout(Duration::from_millis(20), next)) {
                Ok((at, Event::Received { bytes, from })) => {
                    self.arrivals.push((at, from.transport));
                    self.phones[at].receive(bytes, &from);
                }
                Ok((at, Event::Undelivered { packet, .. })) => self.phones[at].undelivered(&packet),
                Err(_) => {}
            }
        }
    }
}
