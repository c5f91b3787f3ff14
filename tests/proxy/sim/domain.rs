//! One domain: its proxy with what that has stored, its managers, and a record of what they did.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Instant,
};

use scaca::{
    api::roster::{Call, Report},
    model::{Address, Dialog},
    proxy::{
        Settings,
        engine::{
            Alias, Aliases, Engine, Input, Memory, Registration, Remember, Request, Secrets, Setup,
        },
    },
    sip::{Hop, Message, Transport},
};

use super::{Manager, Roster, network::Delivery, proxy_address};
use crate::phone::{PASSWORD, belongs};

const NAMES: [&str; 2] = ["a.example", "b.example"];

pub struct Domain {
    pub address: SocketAddr,
    pub engine: Engine,
    pub settings: Settings,
    /// What the proxy has stored, and in how many writes for rooms.
    pub memory: Memory,
    pub writes: usize,
    /// It stands for all of the domain's managers, as they share a wallet.
    pub manager: Box<dyn Manager>,
    pub outage: Option<Outage>,
    /// Says which requests get no answer and have no effect.
    pub ignores: Box<dyn Fn(&Request) -> bool>,
    /// Each set-up and each batch of ends that a manager read.
    pub events: Vec<Request>,
    pub reports: Vec<Report>,
    /// Each request that the proxy sent: when, and to which manager.
    pub asked: Vec<(Instant, usize, Request)>,
    /// Each message that the proxy sent.
    pub sent: Vec<Sent>,
    pub(super) process: Process,
    /// Counts restarts, since an answer reaches only the process that asked.
    pub(super) run: u32,
    /// The managers that are frozen, each with the requests that wait for it.
    pub(super) frozen: BTreeMap<usize, Vec<Delivery>>,
    pub(super) registrations: BTreeMap<Address, Vec<Registration>>,
    index: usize,
}

pub(super) enum Process {
    Running,
    /// With the managers' answers that wait for it. Datagrams are lost, as from a full socket.
    Stalled(Vec<Input>),
    Dead,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outage {
    Refuses,
    /// It acts on a request, but its answer never comes.
    Mute,
}

pub struct Sent {
    pub to: Hop,
    pub message: Message,
    /// What was in force at the domain's manager as the message left.
    pub in_force: Vec<Dialog>,
    /// How many events the manager had read by then.
    pub events: usize,
}

impl Domain {
    pub(super) fn new(index: usize, configure: &dyn Fn(&mut Settings), now: Instant) -> Self {
        let mut settings = Settings::default();
        let other = proxy_address(1 - index).to_string();
        settings
            .routes
            .insert(NAMES[1 - index].to_owned(), other.parse().unwrap());
        configure(&mut settings);
        Self {
            address: proxy_address(index),
            engine: engine(index, settings.clone(), Memory::default(), now),
            settings,
            memory: Memory::default(),
            writes: 0,
            manager: Box::new(Roster::default()),
            outage: None,
            ignores: Box::new(|_| false),
            events: Vec::new(),
            reports: Vec::new(),
            asked: Vec::new(),
            sent: Vec::new(),
            process: Process::Running,
            run: 0,
            frozen: BTreeMap::new(),
            registrations: BTreeMap::new(),
            index,
        }
    }

    /// The messages of a dialog that the proxy sent: requests of a method, or responses to them.
    pub fn passed(&self, dialog: &Dialog, method: &str, status: Option<u16>) -> Vec<&Sent> {
        let fits = |it: &Message| {
            belongs(it, dialog) && it.method_name() == method && it.status() == status
        };
        self.sent.iter().filter(|it| fits(&it.message)).collect()
    }

    /// The set-ups among the first `events` events.
    pub fn set_ups(&self, events: usize) -> impl Iterator<Item = &Call> {
        self.events.iter().take(events).filter_map(|it| match it {
            Request::Call(call) => Some(&**call),
            _ => None,
        })
    }

    /// The first set-up of each room.
    pub fn answers(&self) -> Vec<&Call> {
        let mut rooms = BTreeSet::new();
        self.set_ups(usize::MAX)
            .filter(|it| rooms.insert(&it.room))
            .collect()
    }

    pub fn is_running(&self) -> bool {
        matches!(self.process, Process::Running)
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.engine = engine(self.index, self.settings.clone(), self.memory.clone(), now);
        for (user, all) in self.registrations.clone() {
            self.engine.handle(Input::Restore(user, all), now);
        }
        (self.process, self.run) = (Process::Running, self.run + 1);
    }

    /// A call goes through its stored form, as it would in the home.
    pub(super) fn remember(&mut self, change: Remember) {
        self.writes += usize::from(!matches!(change, Remember::Receipt(_)));
        match change {
            Remember::Receipt(receipt) => self.memory.receipt = Some(receipt),
            Remember::Room(room, call) => {
                let json = serde_json::to_string(&call).unwrap();
                self.memory
                    .rooms
                    .insert(room, serde_json::from_str(&json).unwrap());
            }
            Remember::Gone(room) => drop(self.memory.rooms.remove(&room)),
        }
    }
}

/// In each domain Bob is also 1001 and +15551230001, and Bob and Carol are `support`.
fn engine(proxy: usize, settings: Settings, memory: Memory, now: Instant) -> Engine {
    let sockets = [Transport::Udp, Transport::Tcp].map(|it| (it, proxy_address(proxy)));
    let mut setup = Setup::new(settings, sockets.into());
    let users = ["alice", "bob", "carol", "mallory"].map(|name| {
        let user: Address = format!("{name}@{}", NAMES[proxy]).parse().unwrap();
        (user.clone(), Secrets::new(&user, PASSWORD))
    });
    let mut aliases = Aliases::default();
    for (alias, user) in [
        ("1001", 1),
        ("+15551230001", 1),
        ("support", 1),
        ("support", 2),
    ] {
        let alias = Alias::typed(alias, NAMES[proxy]).unwrap();
        aliases.add(&users[user].0, alias).unwrap();
    }
    setup.aliases = Box::new(aliases);
    setup.domain = Some(NAMES[proxy].to_owned());
    setup.passwords = Some(Box::new(BTreeMap::from(users)));
    setup.route_key = NAMES[proxy].into();
    setup.memory = memory;
    Engine::new(setup, now)
}
