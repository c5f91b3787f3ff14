//! The security agent: makes a room of each answered call, ends it with the call, and says which
//! messages must wait until the manager has acted. Whatever goes wrong, the call itself goes on.

mod call;
mod end;
mod liveness;
mod memory;
mod probe;
mod recovery;
mod redirects;
mod reports;
mod session;

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;
pub(super) use end::{Path, rewritten_body};
use foldhash::HashMap;
pub use memory::{Memory, Remember, SavedCall};
pub(super) use probe::routing_ids;
pub(super) use recovery::STALL;
pub(super) use session::is_conference_notify;

use super::{
    Settings,
    engine::{Output, Way},
    source::{ExchangeId, Source},
};
use crate::{
    model::{Address, Announcement, Dialog, Side},
    session::Instance,
    sip::transaction::ServerId,
};

/// What to do with a message.
pub(super) enum Gate {
    /// Forward it, with this announcement added.
    Pass(Option<Box<Announcement>>),
    /// Show it again after [`Action::Wake`].
    Wait(WaitKey),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum WaitKey {
    Call(ServerId),
    Dialog(Dialog),
    /// The first report of this process.
    Start,
}

pub(super) enum Action {
    Output(Output),
    Wake(WaitKey),
    Send(Box<OwnRequest>),
}

/// A probe or a BYE, sent to one end in the other's name.
pub(super) struct OwnRequest {
    pub bytes: Bytes,
    pub way: Way,
    /// The local user whose phone it is for.
    pub user: Option<Address>,
    pub probe: Option<Probe>,
}

pub(super) struct Probe {
    dialog: Dialog,
    side: Side,
    question: probe::Question,
    /// When the probe that began this round of questions was sent.
    sent: Instant,
}

/// Who made the response to a probe, as far as the response itself shows.
pub(super) enum Responder {
    Scaca,
    Other,
}

pub(super) struct Agent {
    /// The longest that a message waits for the manager's answer.
    patience: Duration,
    probe_gap: Duration,
    source: Source,
    /// Until when BYEs wait for the first report, which suspends or ends an earlier run's rooms.
    starting: Option<Instant>,
    stopping: bool,
    /// When the agent was last handed the time, and when it last woke from a stall.
    awake: Instant,
    recovered: Option<Instant>,
    calls: HashMap<ServerId, Box<call::Call>>,
    sessions: HashMap<Dialog, Box<session::Session>>,
    redirects: redirects::Redirects,
    asked: HashMap<ExchangeId, reports::Speaker>,
    /// An entry that has been overtaken does nothing when it comes up.
    timers: BinaryHeap<Reverse<(Instant, Timer)>>,
    actions: VecDeque<Action>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Forget(ServerId),
    Review(Dialog),
}

impl Agent {
    pub fn new(
        settings: &Settings,
        instance: Option<Instance>,
        memory: Memory,
        now: Instant,
    ) -> Self {
        let mut agent = Self {
            patience: settings.manager_wait(),
            probe_gap: Duration::from_secs(settings.probe_seconds.get().into()),
            source: Source::new(settings, instance, memory.receipt, now),
            starting: settings
                .access_control
                .then(|| now + settings.manager_wait()),
            stopping: false,
            awake: now,
            recovered: None,
            calls: HashMap::default(),
            sessions: HashMap::default(),
            redirects: redirects::Redirects::default(),
            asked: HashMap::default(),
            timers: BinaryHeap::new(),
            actions: VecDeque::new(),
        };
        agent.restore(memory, now);
        agent
    }

    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        while self.actions.is_empty() {
            let step = self.source.poll(now)?;
            self.follow(step, now);
        }
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.timers.peek().map(|it| it.0.0),
            self.source.deadline(),
            self.starting,
            self.next_heartbeat(),
        ];
        timers.into_iter().flatten().min()
    }

    pub fn tick(&mut self, now: Instant) {
        while self.timers.peek().is_some_and(|it| it.0.0 <= now)
            && let Some(Reverse((at, timer))) = self.timers.pop()
        {
            match timer {
                Timer::Forget(invite) => self.forget_call(invite, now),
                Timer::Review(dialog) => self.on_review_due(&dialog, at, now),
            }
        }
        if self.starting.is_some_and(|it| it <= now) {
            self.finish_starting();
        }
        self.source.tick(now);
    }

    /// Suspends every session. They are live again once the next run has probed their calls.
    pub fn stop(&mut self, now: Instant) {
        self.stopping = true;
        self.source.stop(now);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub fn has_stopped(&self) -> bool {
        self.stopping && self.source.has_stopped()
    }

    pub fn count(&self) -> usize {
        self.calls.len() + self.sessions.len()
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    fn finish_starting(&mut self) {
        if self.starting.take().is_some() {
            self.actions.push_back(Action::Wake(WaitKey::Start));
        }
    }

    fn set_timer(&mut self, at: Instant, timer: Timer) {
        self.timers.push(Reverse((at, timer)));
    }
}
