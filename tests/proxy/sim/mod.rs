//! Two domains on a made-up network, with a made-up clock. Nothing here opens a socket.

mod domain;
mod manager;
mod network;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use domain::Process;
pub use domain::{Domain, Outage, Sent};
pub use manager::{Manager, Roster, announcement_of};
use rand::{SeedableRng, rngs::StdRng};
use scaca::{
    model::Dialog,
    proxy::{Settings, engine::Input},
    sip::{Hop, Message, Transport},
};

use crate::phone::Phone;

/// The proxies of a.example and b.example.
pub const A: usize = 0;
pub const B: usize = 1;
/// The first two phones: alice@a.example and bob@b.example.
pub const ALICE: usize = 0;
pub const BOB: usize = 1;

const SEEDS: u64 = 12;

/// Runs a scenario on a perfect network, and then on bad ones.
pub fn on_any_network(scenario: impl Fn(&mut World)) {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut world = World::new(seed, |_| ());
        scenario(&mut world);
    }
}

type Filter = dyn FnMut(SocketAddr, &Message) -> bool;

pub struct World {
    pub now: Instant,
    pub domains: [Domain; 2],
    pub phones: Vec<Phone>,
    /// Addresses that neither send nor receive.
    pub dead: Vec<SocketAddr>,
    /// Loses each message to an address for which it says so.
    pub lose: Box<Filter>,
    /// A bad network loses nothing for now, and still delays and repeats.
    pub lossless: bool,
    /// Seed 0 is a network that loses, repeats and reorders nothing.
    faulty: bool,
    random: StdRng,
    pending: BTreeMap<(Instant, u64), network::Delivery>,
    serial: u64,
}

impl World {
    /// Alice and Bob have registered their stock phones.
    pub fn new(seed: u64, configure: impl Fn(&mut Settings)) -> Self {
        let now = Instant::now();
        let mut world = Self {
            now,
            domains: [A, B].map(|it| Domain::new(it, &configure, now)),
            phones: Vec::new(),
            dead: Vec::new(),
            lose: Box::new(|_, _| false),
            lossless: false,
            faulty: seed != 0,
            random: StdRng::seed_from_u64(seed),
            pending: BTreeMap::new(),
            serial: 0,
        };
        world.add_phone("alice@a.example");
        world.add_phone("bob@b.example");
        world
    }

    pub fn perfect() -> Self {
        Self::new(0, |_| ())
    }

    /// A phone that sends to this proxy and has not registered.
    pub fn add_visitor(&mut self, address: &str, proxy: usize) -> usize {
        let socket = (
            [127, 0, 1, u8::try_from(self.phones.len() + 1).unwrap()],
            5070,
        )
            .into();
        let proxy = Hop::new(Transport::Udp, proxy_address(proxy));
        self.phones
            .push(Phone::new(address, socket, proxy, self.now));
        self.phones.len() - 1
    }

    pub fn add_phone(&mut self, address: &str) -> usize {
        let phone = self.add_visitor(address, usize::from(address.ends_with("b.example")));
        assert_eq!(self.request(phone, "REGISTER", Phone::register), 200);
        phone
    }

    /// Has a phone send a request, and gives the final status.
    pub fn request(&mut self, phone: usize, method: &str, send: impl FnOnce(&mut Phone)) -> u16 {
        let before = self.phones[phone].responses(method).len();
        send(&mut self.phones[phone]);
        self.run_until(|it| it.phones[phone].responses(method).len() > before);
        self.phones[phone].outcome(method).unwrap()
    }

    pub fn dial(&mut self, caller: usize, callee: &str) -> u16 {
        self.request(caller, "INVITE", |it| it.call(callee))
    }

    /// A call that is answered and acknowledged.
    pub fn connect(&mut self, caller: usize, callee: usize) -> Dialog {
        let (address, legs) = (
            self.phones[callee].address.to_string(),
            self.phones[callee].legs.len(),
        );
        self.phones[caller].call(&address);
        self.run_until(|it| {
            it.phones[callee]
                .legs
                .get(legs)
                .is_some_and(|it| it.acknowledged)
        });
        self.phones[callee].legs[legs].dialog.clone()
    }

    pub fn run(&mut self, seconds: u64) {
        self.run_to(self.now + Duration::from_secs(seconds));
    }

    pub fn run_to(&mut self, end: Instant) {
        while self.step(end) {}
    }

    /// Runs, and checks after everything that happens.
    #[track_caller]
    pub fn holds_for(&mut self, seconds: u64, holds: impl Fn(&Self) -> bool) {
        let (start, end) = (self.now, self.now + Duration::from_secs(seconds));
        while self.step(end) {
            assert!(holds(self), "it failed after {:?}", self.now - start);
        }
    }

    /// Gives how long it took.
    #[track_caller]
    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(
                self.step(start + Duration::from_secs(600)),
                "it did not happen"
            );
        }
        self.now - start
    }

    /// Puts a datagram on the network.
    pub fn inject(&mut self, from: SocketAddr, proxy: usize, bytes: impl Into<Bytes>) {
        self.carry(from, proxy_address(proxy), bytes.into());
    }

    pub fn kill(&mut self, phone: usize) {
        self.dead.push(self.phones[phone].socket);
    }

    /// A new process, with what the last one had stored.
    pub fn restart(&mut self, proxy: usize) {
        self.domains[proxy].start(self.now);
    }

    /// `kill -9`.
    pub fn kill_proxy(&mut self, proxy: usize) {
        self.domains[proxy].process = Process::Dead;
    }

    /// SIGTERM, and the wait for the proxy to leave.
    pub fn stop_proxy(&mut self, proxy: usize) {
        self.feed(proxy, Input::Stop);
        let leave_by = self.now + Duration::from_secs(3);
        while !self.domains[proxy].engine.has_stopped() && self.step(leave_by) {}
        self.kill_proxy(proxy);
    }

    /// SIGSTOP.
    pub fn stall(&mut self, proxy: usize) {
        if self.domains[proxy].is_running() {
            self.domains[proxy].process = Process::Stalled(Vec::new());
        }
    }

    /// Lets a stalled proxy go on, or starts a dead one.
    pub fn recover(&mut self, proxy: usize) {
        match std::mem::replace(&mut self.domains[proxy].process, Process::Running) {
            Process::Running => {}
            Process::Stalled(inputs) => inputs.into_iter().for_each(|it| self.feed(proxy, it)),
            Process::Dead => self.restart(proxy),
        }
    }

    /// SIGSTOP of one of a domain's managers.
    pub fn freeze(&mut self, proxy: usize, manager: usize) {
        self.domains[proxy].frozen.entry(manager).or_default();
    }

    /// The manager reads what has waited for it, also what the proxy has long given up.
    pub fn thaw(&mut self, proxy: usize, manager: usize) {
        for delivery in self.domains[proxy]
            .frozen
            .remove(&manager)
            .unwrap_or_default()
        {
            self.later(delivery);
        }
    }

    /// What is in force in each domain.
    pub fn rights(&self) -> [Vec<Dialog>; 2] {
        self.domains
            .each_ref()
            .map(|it| it.manager.in_force(self.now))
    }

    pub fn gives(&self, dialog: &Dialog) -> [bool; 2] {
        self.rights().map(|it| it.contains(dialog))
    }
}

pub fn proxy_address(proxy: usize) -> SocketAddr {
    ([127, 0, 0, u8::try_from(proxy + 1).unwrap()], 5060).into()
}
