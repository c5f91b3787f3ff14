//! Faults that the harness puts between a sound proxy and a sound manager, for the invariants to catch.

use scaca::{
    api::roster::{Outcome, Taken},
    proxy::engine::{Answer, Request},
    session::RoomId,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    /// Ends are acknowledged, and never reach the manager.
    DropsEnds,
    /// No room is ever listed as unsure.
    HidesDoubt,
    /// A room that was once unsure stays so.
    StaysUnsure,
    /// The proxy is told that each set-up was taken.
    NeverRetries,
    /// The meeting server drops its receipt when the wallet is restored.
    HidesRestore,
    /// A manager that wakes believes that it has run all the while.
    HidesStall,
    /// A proxy starts with nothing stored.
    ForgetsCalls,
}

pub struct Saboteur {
    fault: Option<Sabotage>,
    unsure: Vec<RoomId>,
}

impl Saboteur {
    pub fn new(fault: Option<Sabotage>) -> Self {
        Self {
            fault,
            unsure: Vec::new(),
        }
    }

    pub fn on_request(&mut self, request: &mut Request) {
        match (self.fault, request) {
            (Some(Sabotage::DropsEnds), Request::Ends(ends)) => ends.ended.clear(),
            (Some(Sabotage::DropsEnds), Request::Report(report)) => report.ended.clear(),
            (Some(Sabotage::HidesDoubt), Request::Report(report)) => report.unsure.clear(),
            (Some(Sabotage::StaysUnsure), Request::Report(report)) => {
                report.unsure.retain(|it| !self.unsure.contains(it));
                self.unsure.append(&mut report.unsure);
                report.unsure.clone_from(&self.unsure);
            }
            _ => {}
        }
    }

    pub fn on_answer(&self, request: &Request, answer: Option<Answer>) -> Option<Answer> {
        match (self.fault, request) {
            (Some(Sabotage::NeverRetries), Request::Call(_)) => Some(Answer::Taken(Taken {
                outcome: Outcome::Taken,
                leased: true,
            })),
            _ => answer,
        }
    }
}
