//! Two companies' real managers behind the simulated proxies and meeting servers.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use scaca::{
    api::sessions::{Action, Change},
    model::{Dialog, PrivateKey},
    proxy::engine::{Answer, Memory, Request},
};

use crate::{
    company::{Backup, Company, Health, Published, START, USERS, key},
    meetings::Meetings,
    sabotage::{Sabotage, Saboteur},
    sim::{Manager, World},
};

pub const DOMAINS: [&str; 2] = ["a.example", "b.example"];

/// The companies outlive each world, as their wallets would outlive a day's calls.
pub struct Stage {
    pub world: World,
    pub meetings: [Meetings; 2],
    pub meetings_silent: [bool; 2],
    desks: [Desk; 2],
    keys: HashMap<String, PrivateKey>,
    fault: Option<Sabotage>,
}

#[derive(Clone)]
struct Desk {
    company: Arc<Mutex<Company>>,
    /// The company's time at an instant of the world's.
    epoch: (Instant, Timestamp),
}

/// The way from a proxy to its company.
struct Line(Desk, Saboteur);

impl Stage {
    pub fn new() -> Self {
        let (published, world) = (Published::default(), World::perfect());
        let desks = DOMAINS.map(|domain| Desk {
            company: Arc::new(Mutex::new(Company::new(domain, &published))),
            epoch: (world.now, START),
        });
        let keys = DOMAINS
            .iter()
            .flat_map(|domain| USERS.map(|user| (format!("{user}@{domain}"), key(user, domain))));
        Self {
            meetings: [world.now; 2].map(Meetings::new),
            meetings_silent: [false; 2],
            world,
            desks,
            keys: keys.collect(),
            fault: None,
        }
    }

    pub fn sabotaged(fault: Sabotage) -> Self {
        Self {
            fault: Some(fault),
            ..Self::new()
        }
    }

    /// A new network, a day later. Seed 0 is one that loses, repeats and reorders nothing.
    pub fn reset(&mut self, seed: u64) {
        self.world = World::new(seed, |settings| {
            settings.managers = ["127.0.0.1:1", "127.0.0.1:2"]
                .map(|it| it.parse().unwrap())
                .into();
        });
        let latest = self
            .desks
            .iter()
            .map(|it| it.company.lock().now)
            .max()
            .unwrap();
        self.meetings = [self.world.now; 2].map(Meetings::new);
        for (domain, desk) in self.desks.iter_mut().enumerate() {
            desk.epoch = (self.world.now, latest + Duration::from_hours(24));
            desk.at(self.world.now, |it| it.tidy());
            let proxy = &mut self.world.domains[domain];
            proxy.manager = Box::new(Line(desk.clone(), Saboteur::new(self.fault)));
            // Its receipt is from the stand-in manager that a new world has.
            proxy.memory = Memory::default();
            self.world.restart(domain);
        }
    }

    pub fn company<T>(&self, domain: usize, work: impl FnOnce(&mut Company) -> T) -> T {
        self.desks[domain].at(self.world.now, work)
    }

    pub fn is_up(&self, domain: usize) -> bool {
        self.desks[domain].company.lock().health == Health::Up
    }

    /// Whether the other company lets this phone's user read its salaries.
    pub fn permits(&self, phone: usize) -> bool {
        let address = &self.world.phones[phone].address;
        self.permits_at(
            usize::from(address.domain() == Some(DOMAINS[0])),
            address.as_str(),
        )
    }

    pub fn permits_at(&self, domain: usize, user: &str) -> bool {
        self.company(domain, |it| it.permits(&self.keys[user]))
    }

    /// `session unshare` or `session share` for a phone's user. False if she is in no call.
    pub fn change(&self, phone: usize, action: Action) -> bool {
        self.change_for(self.world.phones[phone].address.as_str(), action)
    }

    pub fn change_for(&self, user: &str, action: Action) -> bool {
        let change: Change =
            serde_json::from_value(serde_json::json!({ "action": action, "user": user })).unwrap();
        self.company(usize::from(user.ends_with(DOMAINS[1])), |it| {
            it.block_on(it.manager.change(change)).is_ok()
        })
    }

    /// Runs the world until a manager has read a proxy's report, set-up or ends.
    pub fn run_to_next_request(&mut self, end: Instant) {
        let read = |world: &World| {
            world
                .domains
                .each_ref()
                .map(|it| it.events.len() + it.reports.len())
        };
        let before = read(&self.world);
        while self.world.step(end) && read(&self.world) == before {}
    }

    /// Sends the meeting servers' reports that are due, each after a round of the manager's upkeep.
    pub fn serve(&mut self) {
        let now = self.world.now;
        for (domain, meetings) in self.meetings.iter_mut().enumerate() {
            if meetings.due <= now && !self.meetings_silent[domain] {
                self.desks[domain].at(now, |company| {
                    let company = Some(&*company).filter(|it| it.health == Health::Up);
                    meetings.report(company.inspect(|it| it.tidy()), now);
                });
            }
        }
    }

    pub fn restart_proxy(&mut self, domain: usize) {
        if self.fault == Some(Sabotage::ForgetsCalls) {
            self.world.domains[domain].memory = Memory::default();
        }
        self.world.restart(domain);
    }

    pub fn kill_manager(&mut self, domain: usize) {
        self.company(domain, |it| it.health = Health::Dead);
    }

    pub fn start_manager(&mut self, domain: usize) {
        self.company(domain, Company::restart);
    }

    pub fn stall_manager(&mut self, domain: usize) {
        self.company(domain, |it| it.health = Health::Stalled);
        (0..2).for_each(|it| self.world.freeze(domain, it));
    }

    pub fn wake_manager(&mut self, domain: usize) {
        match self.fault {
            Some(Sabotage::HidesStall) => self.company(domain, |it| it.health = Health::Up),
            _ => self.company(domain, Company::wake),
        }
        (0..2).for_each(|it| self.world.thaw(domain, it));
    }

    /// Whether each of a company's sources holds a receipt that is later than this.
    pub fn have_receipts_since(&self, domain: usize, time: Timestamp) -> bool {
        let receipts = [
            self.world.domains[domain].memory.receipt,
            self.meetings[domain].receipt,
        ];
        receipts
            .iter()
            .all(|it| it.is_some_and(|it| it.0 > time + Duration::from_millis(1)))
    }

    pub fn restore(&mut self, domain: usize, backup: Backup) {
        self.company(domain, |it| it.restore(backup));
        if self.fault == Some(Sabotage::HidesRestore) {
            self.meetings[domain].receipt = None;
        }
    }
}

impl Desk {
    fn at<T>(&self, now: Instant, work: impl FnOnce(&mut Company) -> T) -> T {
        let mut company = self.company.lock();
        company.set_time(self.epoch.1 + (now - self.epoch.0));
        work(&mut company)
    }
}

impl Manager for Line {
    fn answer(&mut self, request: &Request, now: Instant) -> Option<Answer> {
        let (Self(desk, saboteur), mut request) = (self, request.clone());
        saboteur.on_request(&mut request);
        let answer = desk.at(now, |it| {
            (it.health == Health::Up).then(|| it.answer(request.clone()))
        });
        saboteur.on_answer(&request, answer)
    }

    /// A real manager is asked for permits instead.
    fn in_force(&self, _: Instant) -> Vec<Dialog> {
        Vec::new()
    }
}
