//! The proxy's one lease: the latest receipt, and when the next report is due.

use std::time::{Duration, Instant};

use super::link::Hedge;
use crate::api::roster::{Receipt, Renewal};

/// How long a report is waited for.
pub(in crate::proxy) const REPORT_WAIT: Duration = Duration::from_secs(4);
const HEDGE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(1);
/// The least time from a failure to the next report, and between routine reports.
pub(super) const SHORTEST_GAP: Duration = Duration::from_millis(100);
/// How many reports in a row may be sent at once although none renews.
const QUICK_TRIES: u32 = 3;

pub(super) struct Lease {
    receipt: Option<Receipt>,
    /// The last report renewed, and nothing since has said otherwise.
    held: bool,
    wants_whole: bool,
    /// Answers in a row that did not renew.
    refusals: u32,
    routine: Instant,
    /// How long a routine report can be put off without harm.
    slack: Duration,
    wanted: Option<Instant>,
    not_before: Instant,
    warnings: Vec<String>,
}

impl Lease {
    pub fn new(receipt: Option<Receipt>, now: Instant) -> Self {
        Self {
            receipt,
            held: false,
            wants_whole: true,
            refusals: 0,
            routine: now,
            slack: Duration::ZERO,
            wanted: Some(now),
            not_before: now,
            warnings: Vec::new(),
        }
    }

    pub fn receipt(&self) -> Option<Receipt> {
        self.receipt
    }

    /// The receipt for a set-up, unless a report must come first.
    pub fn usable_receipt(&self) -> Option<Receipt> {
        self.receipt.filter(|_| self.held)
    }

    pub fn wants_whole(&self) -> bool {
        self.wants_whole
    }

    /// Two copies of a report can spoil each other's receipts, so the report that follows such an
    /// answer goes only to the manager that gave it.
    pub fn hedge(&self) -> Hedge {
        match self.refusals {
            0 => Hedge::Next(HEDGE),
            _ => Hedge::Never,
        }
    }

    pub fn due(&self, put_off: bool) -> Instant {
        let routine = self.routine + if put_off { self.slack } else { Duration::ZERO };
        let due = self.wanted.map_or(routine, |it| it.min(routine));
        due.max(self.not_before)
    }

    pub fn report_by(&mut self, at: Instant) {
        self.wanted = Some(self.wanted.map_or(at, |it| it.min(at)));
    }

    pub fn on_sent(&mut self) {
        self.wanted = None;
    }

    /// A set-up that bore this receipt was refused for it.
    pub fn on_stale(&mut self, receipt: Receipt, now: Instant) {
        if self.receipt == Some(receipt) {
            self.held = false;
            self.report_by(now);
        }
    }

    /// No set-up is to be sent until a whole roster has renewed the lease.
    pub fn start_over(&mut self, now: Instant) {
        (self.held, self.wants_whole) = (false, true);
        self.report_by(now);
    }

    pub fn on_answer(&mut self, renewal: &Renewal, now: Instant) {
        self.receipt = Some(renewal.receipt);
        if renewal.warnings != self.warnings {
            self.warnings.clone_from(&renewal.warnings);
            for warning in &self.warnings {
                tracing::warn!("the manager says: {warning}");
            }
        }
        if renewal.renewed {
            let gap = Duration::from_millis(renewal.renew_ms.into()).max(SHORTEST_GAP);
            (self.held, self.wants_whole, self.refusals) = (true, false, 0);
            (self.routine, self.slack) = (now + gap, gap * 2 / 3);
            return;
        }
        self.refusals = self.refusals.saturating_add(1);
        if self.refusals > QUICK_TRIES {
            self.not_before = now + RETRY;
        }
        self.start_over(now);
    }

    pub fn on_failure(&mut self, now: Instant) {
        (self.held, self.refusals) = (false, 0);
        (self.routine, self.slack) = (now + RETRY, Duration::ZERO);
        self.not_before = now + SHORTEST_GAP;
    }
}
