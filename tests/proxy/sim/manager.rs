//! The manager as the simulated proxies see it, and a stand-in that keeps one source's roster.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use scaca::{
    api::roster::{Call, Outcome, Receipt, Renewal, Report, Taken},
    model::Dialog,
    proxy::engine::{Answer, Request},
    session::RoomId,
};

pub const LEASE: Duration = Duration::from_secs(15);

pub trait Manager: Send {
    /// `None` is a refusal.
    fn answer(&mut self, request: &Request, now: Instant) -> Option<Answer>;
    /// The dialogs that give rights at this moment.
    fn in_force(&self, now: Instant) -> Vec<Dialog>;
}

/// docs/roster.md, for SIP calls alone.
#[derive(Default)]
pub struct Roster {
    /// The latest receipt and when it was given, and the receipt of the last whole roster.
    latest: Option<(Receipt, Instant)>,
    last_whole: Option<Receipt>,
    wants_whole: bool,
    until: Option<Instant>,
    rooms: BTreeMap<RoomId, Dialog>,
    over: BTreeSet<RoomId>,
    unsure: Vec<RoomId>,
}

impl Manager for Roster {
    fn answer(&mut self, request: &Request, now: Instant) -> Option<Answer> {
        Some(match request {
            Request::Report(report) => Answer::Renewal(self.report(report, now)),
            Request::Ends(ends) => {
                self.end(&ends.ended);
                Answer::Ended
            }
            Request::Call(call) => Answer::Taken(Taken {
                outcome: self.call(call),
                leased: self.is_leased(now),
            }),
            Request::Announce(binding) => {
                let text = announcement_of(binding.speaker().as_str());
                Answer::Announced(Box::new(text.parse().unwrap()))
            }
        })
    }

    fn in_force(&self, now: Instant) -> Vec<Dialog> {
        let live = self
            .rooms
            .iter()
            .filter(|it| self.is_leased(now) && !self.unsure.contains(it.0));
        live.map(|it| it.1.clone()).collect()
    }
}

impl Roster {
    fn is_leased(&self, now: Instant) -> bool {
        self.until.is_some_and(|it| now < it)
    }

    fn end(&mut self, rooms: &[RoomId]) {
        for room in rooms {
            self.rooms.remove(room);
            self.over.insert(room.clone());
        }
    }

    fn report(&mut self, report: &Report, now: Instant) -> Renewal {
        self.end(&report.ended);
        let is_latest =
            |it: &(Receipt, Instant)| Some(it.0) == report.receipt && now < it.1 + LEASE;
        let given = self.latest.filter(is_latest).map(|it| it.1);
        let renewed = given.is_some() && (report.whole || !self.wants_whole);
        let last = self.latest.map_or(Timestamp::UNIX_EPOCH, |it| it.0.0);
        let receipt = Receipt(last + Duration::from_micros(1));
        (self.latest, self.wants_whole) = (Some((receipt, now)), !renewed);
        let listed: BTreeSet<_> = report.rooms.iter().map(|it| it.id.clone()).collect();
        if renewed {
            self.until = given.filter(|_| !report.stopping).map(|it| it + LEASE);
            self.unsure = report.unsure.clone();
        }
        if renewed && report.whole {
            let gone: Vec<_> = self
                .rooms
                .keys()
                .filter(|it| !listed.contains(it))
                .cloned()
                .collect();
            self.end(&gone);
            self.last_whole = Some(receipt);
        }
        let (over, missing) = listed
            .into_iter()
            .filter(|it| renewed && !self.rooms.contains_key(it))
            .partition(|it| self.over.contains(it));
        Renewal {
            receipt,
            renewed,
            lease_seconds: 15,
            renew_ms: 3_000,
            over,
            missing,
            warnings: Vec::new(),
        }
    }

    fn call(&mut self, call: &Call) -> Outcome {
        let is_ours = self.latest.is_some_and(|it| call.receipt <= it.0);
        if !is_ours || Some(call.receipt) < self.last_whole {
            return Outcome::Stale;
        }
        // Any change of announcement stands for a change of key.
        if !call.reannounced.is_empty() || self.over.contains(&call.room) {
            self.end(std::slice::from_ref(&call.room));
            return Outcome::Over;
        }
        self.rooms.insert(call.room.clone(), call.dialog.clone());
        Outcome::Taken
    }
}

/// What the stand-in announces for a user.
pub fn announcement_of(user: &str) -> String {
    format!("1 manager=127.0.0.1:8900 credential={user}")
}
