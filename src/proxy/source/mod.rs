//! The proxy as a source of the roster API (docs/roster.md): one lease, and a room for each
//! answered dialog. Ends, reports and set-ups never wait for one another. It does no I/O.

mod ends;
mod lease;
mod link;
mod offers;
mod queue;
mod remarks;
mod room;
mod rooms;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

pub(super) use lease::REPORT_WAIT;
use lease::{Lease, SHORTEST_GAP};
pub(super) use link::ExchangeId;
pub use link::{Answer, Attempt, Request};
use link::{Hedge, Link};
pub(super) use room::{Addition, Contents, TooMuch};
use rooms::{MAX_ROOMS, Progress, Rooms};

use super::Settings;
use crate::{
    api::{
        events::Announce,
        roster::{self, Outcome, Receipt, Renewal, Report, Taken},
    },
    model::{Announcement, Dialog, Side},
    session::{Instance, RoomId},
};

const HEDGE_ENDS: Hedge = Hedge::All(Duration::from_millis(300));
const HEDGE_ANNOUNCEMENT: Hedge = Hedge::Next(Duration::from_millis(300));
/// A set-up may have to wait for a peer, so its silence says less of the manager.
const HEDGE_SET_UP: Hedge = Hedge::Next(Duration::from_secs(1));

/// What the source has to send, to store, or to tell the security agent.
pub(super) enum Step {
    Ask(Attempt, Arc<Request>),
    Announced(ExchangeId, Option<Box<Announcement>>),
    Receipt(Receipt),
    /// The room's contents have changed.
    Changed(Dialog),
    /// What the room's messages wait for is in force, or is not to be had for now.
    Settled(RoomId, Dialog),
    /// The manager has no session for the room, and is never to have one.
    Over(Dialog),
    /// The room's end has been acknowledged.
    Ended(RoomId, Option<Dialog>),
    /// The manager has had the whole roster.
    Renewed,
}

pub(super) struct Source {
    instance: Option<Instance>,
    patience: Duration,
    phase: Phase,
    link: Link<Purpose>,
    lease: Lease,
    rooms: Rooms,
    ends: ends::Ends,
    /// The report that is under way, and how many have been sent.
    reporting: Option<ExchangeId>,
    reports: u64,
    /// Rooms whose messages wait for the next report.
    waiting: Vec<RoomId>,
    /// When each recent addition must have been acknowledged, or else its room is suspended.
    additions: VecDeque<(Instant, RoomId, u32)>,
    steps: VecDeque<Step>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    Stopping,
    /// It has given up its lease, or access control is off.
    Stopped,
}

enum Purpose {
    Announcement,
    Ends(Vec<RoomId>),
    SetUp {
        room: RoomId,
        revision: u32,
        receipt: Receipt,
    },
    Remark {
        room: RoomId,
        inconclusive: [bool; 2],
    },
    Report {
        ended: Vec<RoomId>,
        waiting: Vec<RoomId>,
    },
}

impl Source {
    pub fn new(
        settings: &Settings,
        instance: Option<Instance>,
        receipt: Option<Receipt>,
        now: Instant,
    ) -> Self {
        Self {
            instance,
            patience: settings.manager_wait(),
            phase: if settings.access_control {
                Phase::Running
            } else {
                Phase::Stopped
            },
            link: Link::new(settings.managers.len()),
            lease: Lease::new(receipt, now),
            rooms: Rooms::new(),
            ends: ends::Ends::default(),
            reporting: None,
            reports: 0,
            waiting: Vec::new(),
            additions: VecDeque::new(),
            steps: VecDeque::new(),
        }
    }

    pub fn announce(&mut self, asked: Announce, now: Instant) -> ExchangeId {
        let request = Request::Announce(Box::new(asked));
        self.link.ask(
            Purpose::Announcement,
            request,
            HEDGE_ANNOUNCEMENT,
            self.patience,
            now,
        )
    }

    /// `None` if there are too many rooms.
    pub fn open(&mut self, contents: Contents, now: Instant) -> Option<RoomId> {
        if self.rooms.count() + self.ends.count() >= MAX_ROOMS {
            return None;
        }
        let id = self.rooms.open(contents)?;
        if self.lease.usable_receipt().is_none() {
            self.wait_for_report(id.clone(), now);
        }
        Some(id)
    }

    /// A room from before a restart, which is in doubt.
    pub fn restore(&mut self, id: RoomId, contents: Contents) {
        self.rooms.restore(id, contents);
    }

    pub fn restore_end(&mut self, id: RoomId) {
        self.ends.add(id, None);
    }

    pub fn contents(&self, id: &RoomId) -> Option<&Contents> {
        self.rooms.get(id).map(|it| &it.contents)
    }

    pub fn add(&mut self, id: &RoomId, addition: Addition, now: Instant) -> Result<(), TooMuch> {
        self.rooms.add(id, addition)?;
        // It leaves time for a report before the message goes on.
        let revision = self.rooms.get(id).map_or(0, |it| it.revision());
        self.additions
            .push_back((now + self.patience * 5 / 6, id.clone(), revision));
        if self.lease.usable_receipt().is_none() {
            self.wait_for_report(id.clone(), now);
        }
        Ok(())
    }

    /// The room's BYE may have been missed.
    pub fn doubt(&mut self, id: &RoomId) {
        self.rooms.set_doubted(id, true);
    }

    /// Both phones have shown that the call is up.
    pub fn vouch(&mut self, id: &RoomId, now: Instant) {
        self.rooms.set_doubted(id, false);
        self.lease.report_by(now + SHORTEST_GAP);
    }

    /// Whether a phone's answers fail to show that it is still on the call. Nothing waits for the
    /// manager to hear of it, and to say the same again costs nothing.
    pub fn note_inconclusive(&mut self, room: &RoomId, side: Side, inconclusive: bool) {
        self.rooms.set_inconclusive(room, side, inconclusive);
    }

    /// Says whether a manager must be told, so that [`Step::Ended`] follows.
    pub fn end(&mut self, id: &RoomId) -> bool {
        let room = self.rooms.remove(id).filter(|it| it.offered);
        room.map(|it| self.ends.add(id.clone(), Some(it.contents.dialog)))
            .is_some()
    }

    /// After a stall, whatever was said before it is replaced by a whole roster.
    pub fn start_over(&mut self, now: Instant) {
        self.abandon_report();
        self.lease.start_over(now);
    }

    /// Gives up the lease. The rooms stay, for the next start.
    pub fn stop(&mut self, now: Instant) {
        if self.phase == Phase::Running {
            self.phase = Phase::Stopping;
            self.start_over(now);
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    pub fn count(&self) -> usize {
        self.rooms.count()
    }

    pub fn unacknowledged_ends(&self) -> usize {
        self.ends.count()
    }

    pub fn on_answer(&mut self, attempt: Attempt, answer: Option<Answer>, now: Instant) {
        let closed = match answer {
            Some(_) => self.link.on_answer(attempt),
            None => self.link.on_failure(attempt, now),
        };
        if let Some((id, purpose)) = closed {
            self.conclude(id, purpose, answer, now);
        }
    }

    pub fn tick(&mut self, now: Instant) {
        while let Some((id, purpose)) = self.link.poll_timeout(now) {
            self.conclude(id, purpose, None, now);
        }
        while let Some((_, id, revision)) = self.additions.pop_front_if(|it| it.0 <= now) {
            if self.rooms.get(&id).is_some_and(|it| it.awaits(revision)) {
                self.wait_for_report(id, now);
            }
        }
        self.rooms.tick(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.link.deadline(),
            self.ends.deadline(),
            self.rooms.deadline(),
            self.additions.front().map(|it| it.0),
            self.report_due(),
        ];
        timers.into_iter().flatten().min()
    }

    /// A room's changes come before the request that tells of them, so that they are stored first.
    pub fn poll(&mut self, now: Instant) -> Option<Step> {
        while let Some(id) = self.rooms.poll_changed() {
            if let Some(contents) = self.contents(&id) {
                return Some(Step::Changed(contents.dialog.clone()));
            }
        }
        if let Some(step) = self.steps.pop_front() {
            return Some(step);
        }
        if let Some(ended) = self.ends.poll(now) {
            let (purpose, instance) = (Purpose::Ends(ended.clone()), self.instance.clone());
            let request = Request::Ends(roster::Ends { instance, ended });
            self.link
                .ask(purpose, request, HEDGE_ENDS, self.patience, now);
        }
        if self.report_due().is_some_and(|it| it <= now) {
            self.send_report(now);
        }
        self.send_set_up(now);
        self.send_remark(now);
        let (attempt, request) = self.link.poll_request()?;
        Some(Step::Ask(attempt, request))
    }

    /// A report would suspend a room whose addition is on its way, so a routine one waits a little.
    fn report_due(&self) -> Option<Instant> {
        (self.reporting.is_none() && self.phase != Phase::Stopped)
            .then(|| self.lease.due(self.rooms.has_additions()))
    }

    fn send_report(&mut self, now: Instant) {
        let whole = self.lease.wants_whole();
        let listed = self.rooms.offered().take_while(|_| whole);
        let report = Report {
            instance: self.instance.clone(),
            receipt: self.lease.receipt(),
            whole,
            rooms: listed
                .map(|id| roster::Room {
                    id: id.clone(),
                    members: None,
                })
                .collect(),
            ended: self.ends.all(),
            unsure: self.rooms.list_unsure(),
            stopping: self.phase == Phase::Stopping,
        };
        let purpose = Purpose::Report {
            ended: report.ended.clone(),
            waiting: std::mem::take(&mut self.waiting),
        };
        self.reports += 1;
        self.lease.on_sent();
        let (request, hedge) = (Request::Report(report), self.lease.hedge());
        self.reporting = Some(self.link.ask(purpose, request, hedge, REPORT_WAIT, now));
    }

    fn send_set_up(&mut self, now: Instant) {
        if self.phase == Phase::Running
            && let Some(receipt) = self.lease.usable_receipt()
            && let Some((id, room)) = self.rooms.next_offer()
        {
            let request = Request::Call(room.call(id.clone(), self.instance.clone(), receipt));
            let purpose = Purpose::SetUp {
                room: id,
                revision: room.revision(),
                receipt,
            };
            self.link
                .ask(purpose, request, HEDGE_SET_UP, self.patience, now);
        }
    }

    fn send_remark(&mut self, now: Instant) {
        if self.phase == Phase::Running
            && let Some(receipt) = self.lease.usable_receipt()
            && let Some((id, room)) = self.rooms.next_remark()
        {
            let request = Request::Call(room.call(id.clone(), self.instance.clone(), receipt));
            let purpose = Purpose::Remark {
                room: id,
                inconclusive: room.inconclusive(),
            };
            self.link
                .ask(purpose, request, Hedge::Never, self.patience, now);
        }
    }

    fn conclude(&mut self, id: ExchangeId, purpose: Purpose, answer: Option<Answer>, now: Instant) {
        match (purpose, answer) {
            (Purpose::Announcement, Some(Answer::Announced(it))) => {
                self.steps.push_back(Step::Announced(id, Some(it)));
            }
            (Purpose::Announcement, _) => self.steps.push_back(Step::Announced(id, None)),
            (Purpose::Ends(ended), Some(Answer::Ended)) => {
                self.ends.on_answer();
                self.acknowledge(&ended);
            }
            (Purpose::Ends(ended), _) => self.ends.on_failure(ended, now),
            (
                Purpose::SetUp {
                    room,
                    revision,
                    receipt,
                },
                answer,
            ) => {
                let taken = match answer {
                    Some(Answer::Taken(taken)) => Some(taken),
                    _ => None,
                };
                self.on_set_up(room, revision, receipt, taken, now);
            }
            (Purpose::Remark { room, inconclusive }, answer) => {
                let outcome = match answer {
                    Some(Answer::Taken(taken)) => Some(taken.outcome),
                    _ => None,
                };
                self.rooms.on_remark(&room, inconclusive, outcome, now);
                if outcome == Some(Outcome::Over) {
                    self.give_up(&room);
                }
            }
            (Purpose::Report { ended, waiting }, Some(Answer::Renewal(renewal))) => {
                self.acknowledge(&ended);
                self.on_renewal(&renewal, waiting, now);
            }
            (Purpose::Report { waiting, .. }, _) => {
                self.reporting = None;
                self.lease.on_failure(now);
                // One that may take rights away waits for as long as it can.
                self.settle(waiting, |rooms, id| {
                    rooms.get(id).is_some_and(|it| !it.is_unconfirmed())
                });
            }
        }
    }

    fn on_set_up(
        &mut self,
        id: RoomId,
        revision: u32,
        receipt: Receipt,
        answer: Option<Taken>,
        now: Instant,
    ) {
        match self
            .rooms
            .on_set_up(&id, revision, answer, self.reports, now)
        {
            Progress::Settled => self.settle([id.clone()], |_, _| true),
            Progress::NeedsReport => self.wait_for_report(id.clone(), now),
            Progress::Pending => {}
        }
        match answer.map(|it| it.outcome) {
            Some(Outcome::Stale) => self.lease.on_stale(receipt, now),
            Some(Outcome::Over) => self.give_up(&id),
            _ => {}
        }
    }

    fn on_renewal(&mut self, renewal: &Renewal, waiting: Vec<RoomId>, now: Instant) {
        self.reporting = None;
        self.lease.on_answer(renewal, now);
        self.steps.push_back(Step::Receipt(renewal.receipt));
        // To offer a lost room again would give back what its users had taken away.
        for id in &renewal.missing {
            if self
                .rooms
                .get(id)
                .is_some_and(|it| it.was_taken_before(self.reports))
            {
                self.give_up(id);
            }
        }
        renewal.over.iter().for_each(|it| self.give_up(it));
        if !renewal.renewed {
            return self.waiting.extend(waiting);
        }
        if self.phase == Phase::Stopping {
            self.phase = Phase::Stopped;
        }
        self.steps.push_back(Step::Renewed);
        self.settle(waiting, |rooms, id| {
            !rooms.is_pending(id) || rooms.get(id).is_some_and(|it| it.suspended)
        });
    }

    fn abandon_report(&mut self) {
        let abandoned = self.reporting.take().and_then(|it| self.link.close(it));
        if let Some((_, Purpose::Report { waiting, .. })) = abandoned {
            self.waiting.extend(waiting);
        }
    }

    fn wait_for_report(&mut self, id: RoomId, now: Instant) {
        self.waiting.push(id);
        self.lease.report_by(now);
    }

    fn settle(
        &mut self,
        ids: impl IntoIterator<Item = RoomId>,
        when: impl Fn(&Rooms, &RoomId) -> bool,
    ) {
        for id in ids.into_iter().filter(|it| when(&self.rooms, it)) {
            if let Some(room) = self.rooms.get(&id) {
                self.steps
                    .push_back(Step::Settled(id, room.contents.dialog.clone()));
            }
        }
    }

    fn give_up(&mut self, id: &RoomId) {
        let dialog = self.contents(id).map(|it| it.dialog.clone());
        self.steps.extend(dialog.map(Step::Over));
    }

    fn acknowledge(&mut self, ended: &[RoomId]) {
        let news = ended.iter().filter_map(|it| self.ends.acknowledge(it));
        self.steps
            .extend(news.map(|(id, dialog)| Step::Ended(id, dialog)));
    }
}
