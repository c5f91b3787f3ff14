//! Which manager a request goes to, when the others are asked as well, and when it is given up.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use crate::{
    api::{
        events::Announce,
        roster::{Call, Ends, Renewal, Report, Taken},
    },
    model::Announcement,
};

/// What the proxy asks of a manager.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    Report(Report),
    Ends(Ends),
    Call(Box<Call>),
    Announce(Box<Announce>),
}

/// What a manager says to the [`Request`] in the same place.
#[derive(Debug, Clone)]
pub enum Answer {
    Renewal(Renewal),
    Ended,
    Taken(Taken),
    Announced(Box<Announcement>),
}

/// One copy of a request, for one manager.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Attempt {
    exchange: ExchangeId,
    /// Its place in the `managers` setting.
    pub manager: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(in crate::proxy) struct ExchangeId(u64);

/// Who else is asked while the first manager is silent. A failure always brings in the next.
#[derive(Clone, Copy)]
pub(super) enum Hedge {
    Never,
    /// One more manager each time that this has passed.
    Next(Duration),
    /// All the others once this has passed.
    All(Duration),
}

/// The requests that are under way, each with the purpose `P` that it was sent for.
pub(super) struct Link<P> {
    managers: usize,
    /// The manager that is asked first.
    current: usize,
    serial: u64,
    open: HashMap<ExchangeId, Exchange<P>>,
    timers: BTreeSet<(Instant, ExchangeId)>,
    outgoing: VecDeque<(Attempt, Arc<Request>)>,
}

struct Exchange<P> {
    purpose: P,
    request: Arc<Request>,
    hedge: Hedge,
    first: usize,
    asked: usize,
    failed: usize,
    /// When to ask another manager, or to give up.
    due: Instant,
    give_up: Instant,
}

impl<P> Link<P> {
    pub fn new(managers: usize) -> Self {
        Self {
            managers: managers.max(1),
            current: 0,
            serial: 0,
            open: HashMap::default(),
            timers: BTreeSet::new(),
            outgoing: VecDeque::new(),
        }
    }

    pub fn ask(
        &mut self,
        purpose: P,
        request: Request,
        hedge: Hedge,
        wait: Duration,
        now: Instant,
    ) -> ExchangeId {
        self.serial += 1;
        let id = ExchangeId(self.serial);
        let exchange = Exchange {
            purpose,
            request: Arc::new(request),
            hedge,
            first: self.current,
            asked: 0,
            failed: 0,
            due: now,
            give_up: now + wait,
        };
        self.open.insert(id, exchange);
        self.widen(id, now);
        id
    }

    /// The first answer ends an exchange, and later ones give `None`.
    pub fn on_answer(&mut self, attempt: Attempt) -> Option<(ExchangeId, P)> {
        if self.open.get(&attempt.exchange)?.first != attempt.manager {
            self.current = attempt.manager;
        }
        self.close(attempt.exchange)
    }

    /// Gives the exchange once every manager has failed it.
    pub fn on_failure(&mut self, attempt: Attempt, now: Instant) -> Option<(ExchangeId, P)> {
        let exchange = self.open.get_mut(&attempt.exchange)?;
        exchange.failed += 1;
        if exchange.failed == self.managers {
            return self.close(attempt.exchange);
        }
        self.widen(attempt.exchange, now);
        None
    }

    /// Runs the timers, and gives an exchange that has had no answer in time.
    pub fn poll_timeout(&mut self, now: Instant) -> Option<(ExchangeId, P)> {
        while self.deadline()? <= now {
            let (_, id) = self.timers.pop_first()?;
            if self.open.get(&id).is_some_and(|it| it.give_up <= now) {
                return self.close(id);
            }
            self.widen(id, now);
        }
        None
    }

    pub fn poll_request(&mut self) -> Option<(Attempt, Arc<Request>)> {
        self.outgoing.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|it| it.0)
    }

    /// Stops waiting for an exchange.
    pub fn close(&mut self, id: ExchangeId) -> Option<(ExchangeId, P)> {
        let exchange = self.open.remove(&id)?;
        self.timers.remove(&(exchange.due, id));
        Some((id, exchange.purpose))
    }

    fn widen(&mut self, id: ExchangeId, now: Instant) {
        let Some(exchange) = self.open.get_mut(&id) else {
            return;
        };
        let reach = match exchange.hedge {
            Hedge::All(_) if exchange.asked > 0 => self.managers,
            _ => self.managers.min(exchange.asked + 1),
        };
        for step in exchange.asked..reach {
            let attempt = Attempt {
                exchange: id,
                manager: (exchange.first + step) % self.managers,
            };
            self.outgoing.push_back((attempt, exchange.request.clone()));
        }
        self.timers.remove(&(exchange.due, id));
        exchange.asked = reach;
        exchange.due = match exchange.hedge {
            Hedge::Next(gap) | Hedge::All(gap) if reach < self.managers => {
                exchange.give_up.min(now + gap)
            }
            _ => exchange.give_up,
        };
        self.timers.insert((exchange.due, id));
    }
}
