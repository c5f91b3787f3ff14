//! The user agent (RFC 3261 sections 8, 12 to 15). It has no socket and no clock.
//!
//! Tell it the time with [`Agent::advance`], hand it messages and orders, then take its packets and
//! events. Every request goes to the outbound proxy, so that the proxy sees each call begin and end.

mod answer;
mod conference;
mod dial;
mod leg;
mod media;
mod register;
mod reinvite;
mod request;
mod serve;
#[cfg(test)]
mod tests;
mod transfer;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    fmt::Display,
    net::SocketAddr,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use self::{
    conference::Conference,
    leg::{Leg, State},
    register::Registration,
    request::{Pending, Purpose},
};
use super::{Error, Kind, LegId, Plan, Status, order::Order, sound::Stream};
use crate::{
    model::{Address, Announcement, PrivateKey},
    sdp::Style,
    sip::{
        Hop, Message, Method, Packet,
        transaction::{ClientId, Timeout, Transactions},
    },
};

/// How long a call may ring unless the user says otherwise.
const RING_TIME: Duration = Duration::from_secs(60);
/// How often the far side of a call is asked whether it is still there.
const PROBE_EVERY: Duration = Duration::from_secs(60);

pub struct Profile {
    pub address: Address,
    pub password: Option<String>,
    pub proxy: Hop,
    /// Where the proxy reaches this phone.
    pub local: SocketAddr,
    pub rtp: SocketAddr,
    /// Unsealed, with the key that seals it.
    pub announcement: Option<(Announcement, PrivateKey)>,
    pub style: Style,
    pub timeout: Option<Duration>,
    pub answer_after: Duration,
    pub follows_transfers: bool,
}

#[derive(Debug)]
pub enum Event {
    Status(Status),
    /// What was agreed for a leg, and with whom.
    Stream(LegId, String, Stream),
    /// The leg has no more sound.
    Silent(LegId),
    /// A call that we answered was hung up before its ACK came.
    Brief,
    /// The phone cannot go on, and is hanging up.
    Failed(Error),
}

pub struct Agent {
    profile: Profile,
    now: Instant,
    time: Timestamp,
    transactions: Transactions,
    pending: HashMap<ClientId, Pending>,
    registration: Registration,
    /// What to do once registered.
    plan: Option<Plan>,
    /// Whether a new call is welcome, and until when.
    waiting: Option<Option<Instant>>,
    legs: BTreeMap<LegId, Leg>,
    last_leg: u64,
    conference: Option<Conference>,
    quitting: bool,
    events: VecDeque<Event>,
}

impl Agent {
    pub fn new(
        profile: Profile,
        plan: Plan,
        register: bool,
        now: Instant,
        time: Timestamp,
    ) -> Self {
        let mut agent = Self {
            profile,
            now,
            time,
            transactions: Transactions::default(),
            pending: HashMap::new(),
            registration: Registration::new(),
            plan: Some(plan),
            waiting: None,
            legs: BTreeMap::new(),
            last_leg: 0,
            conference: None,
            quitting: false,
            events: VecDeque::new(),
        };
        if register {
            agent.register();
        } else {
            agent.begin();
        }
        agent
    }

    /// Sets the time, and does what is due.
    pub fn advance(&mut self, now: Instant, time: Timestamp) {
        (self.now, self.time) = (now, time);
        while let Some(timeout) = self.transactions.poll_timeout(now) {
            match timeout {
                Timeout::NoAnswer(id) => self.give_up(id),
                Timeout::Closed(id) => drop(self.pending.remove(&id)),
            }
        }
        if self.registration.timer.take_if(|at| *at <= now).is_some() {
            self.on_registration_timer();
        }
        if let Some(Some(until)) = self.waiting
            && until <= now
            && self.legs.is_empty()
        {
            self.waiting = None;
            self.say(
                Kind::Unanswered,
                self.profile.address.clone(),
                "no one called",
            );
        }
        for id in self.legs_where(|leg| leg.deadline().is_some_and(|at| at <= now)) {
            self.repeat_answer(id);
            self.on_leg_timer(id);
        }
        self.settle();
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [
            self.transactions.deadline(),
            self.registration.timer,
            self.waiting.flatten().filter(|_| self.legs.is_empty()),
            self.conference.as_ref().and_then(Conference::deadline),
        ];
        own.into_iter()
            .chain(self.legs.values().map(Leg::deadline))
            .flatten()
            .min()
    }

    pub fn receive(&mut self, bytes: bytes::Bytes, from: &Hop) {
        let (message, fault) = Message::salvage(bytes);
        match (message.essentials(), fault) {
            (Ok(ids), None) if message.is_request() => self.on_request(&message, &ids, from),
            (Ok(ids), None) => self.on_response(&message, &ids),
            (_, Some(fault)) | (Err(fault), None) => self.refuse(&message, fault.status, from),
        }
        self.settle();
    }

    pub fn undelivered(&mut self, packet: &Packet) {
        if let Some(id) = self.transactions.on_undelivered(packet, self.now) {
            self.give_up(id);
        }
        self.settle();
    }

    /// Nothing listens at the proxy's address, so no request will be answered.
    pub fn proxy_is_down(&mut self) {
        for id in self.pending.keys().copied().collect::<Vec<_>>() {
            self.give_up(id);
        }
        self.settle();
    }

    pub fn is_ready_for(&self, order: &Order) -> bool {
        match order {
            Order::Add(_) | Order::Drop(_) | Order::HangUp => self.plan.is_none(),
            _ => self.legs.values().any(Leg::is_up),
        }
    }

    pub fn obey(&mut self, order: Order) -> Result<(), Error> {
        let up = self.legs_where(Leg::is_up);
        match order {
            Order::HangUp => self.hang_up_all(),
            Order::Add(callee) => self.add(&callee)?,
            Order::Drop(callee) => {
                let hers = self.legs_where(|leg| leg.is_with(callee.address.as_str()));
                if hers.is_empty() {
                    return Err(Error::Cannot("that address is not on the call"));
                }
                hers.into_iter().for_each(|id| self.hang_up(id, "dropped"));
            }
            _ if up.is_empty() => return Err(Error::Cannot("no call is up yet")),
            Order::Transfer(callee) => self.refer(up[0], &callee)?,
            Order::Say(text) => {
                for id in up {
                    self.send_in(id, Method::Message, Purpose::Say, |request| {
                        request.body("text/plain;charset=utf-8", text.as_bytes())
                    });
                }
            }
            Order::Hold | Order::Resume => {
                up.into_iter()
                    .for_each(|id| self.hold(id, order == Order::Hold));
            }
        }
        self.settle();
        Ok(())
    }

    pub fn hang_up_all(&mut self) {
        (self.quitting, self.plan, self.waiting) = (true, None, None);
        for id in self.legs_where(|_| true) {
            self.hang_up(id, "hung up");
        }
        self.settle();
    }

    pub fn poll_packet(&mut self) -> Option<Packet> {
        self.transactions.poll_packet()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The Call-ID and the peers, once all have answered or failed and their rights are in place.
    pub fn established(&self) -> Option<(&str, Vec<&str>)> {
        let mut legs = self.legs.values().filter(|leg| !leg.unwanted);
        let settled = self.conference.as_ref().is_none_or(Conference::is_settled);
        let first = legs.clone().next().filter(|_| settled && !self.quitting)?;
        let peers = legs.clone().map(|leg| leg.peer.as_str()).collect();
        legs.all(Leg::is_up)
            .then_some((&first.dialog.call_id, peers))
    }

    /// Whether it is starting or stopping, and so would rather fail than wait for a dead proxy.
    pub fn is_impatient(&self) -> bool {
        let calling = |leg: &Leg| matches!(leg.state, State::Calling { .. });
        self.plan.is_some()
            || self.quitting
            || self.legs.values().all(calling) && self.waiting.is_none()
    }

    /// Whether every call is over and the binding is given back.
    pub fn is_done(&self) -> bool {
        self.is_idle() && self.registration.is_gone()
    }

    fn is_idle(&self) -> bool {
        self.plan.is_none() && self.waiting.is_none() && self.legs.is_empty()
    }

    fn begin(&mut self) {
        match self.plan.take() {
            Some(Plan::Answer) => self.waiting = Some(self.profile.timeout.map(|it| self.now + it)),
            Some(Plan::Dial(callee)) => self.dial(&callee, &[], None),
            Some(Plan::Host(callees)) => self.host(&callees),
            None => {}
        }
    }

    fn settle(&mut self) {
        self.tell_participants();
        if self.is_idle() {
            self.quitting = true;
            self.unregister();
        }
    }

    fn on_leg_timer(&mut self, id: LegId) {
        let now = self.now;
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        if leg.timer.take_if(|at| *at <= now).is_none() {
            return;
        }
        match leg.state {
            State::Calling { .. } => self.hang_up(id, "it rang too long"),
            State::Ringing { .. } => self.pick_up(id),
            State::Up if leg.holding != leg.wants_hold => self.reinvite(id),
            State::Up => {
                leg.timer = Some(now + PROBE_EVERY);
                self.send_in(id, Method::Options, Purpose::Probe, |it| it.finish());
            }
            State::Answered | State::Closing => {}
        }
    }

    fn fail(&mut self, error: Error) {
        self.events.push_back(Event::Failed(error));
        self.hang_up_all();
    }

    fn say(&mut self, kind: Kind, address: impl Display, detail: impl Display) {
        self.events
            .push_back(Event::Status(Status::new(kind, address, detail)));
    }

    fn legs_where(&self, wanted: impl Fn(&Leg) -> bool) -> Vec<LegId> {
        let legs = self.legs.iter().filter(|(_, leg)| wanted(leg));
        legs.map(|(id, _)| *id).collect()
    }
}
