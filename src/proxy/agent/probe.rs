//! What to ask a phone, and what its answers show of a call.
//!
//! A probe is an empty INFO or OPTIONS in the dialog, with CSeq 0. No request has a lower number,
//! so a phone may refuse the probe as out of order, and will never refuse a real request for it.
//!
//! No status means the same from every phone. Some answer OPTIONS with 200 after a call has ended,
//! others do so for INFO, and one answers a live call's INFO with 480. So each phone is also sent a
//! control: the same request for a dialog that never was. A method tells if the answers differ.

use crate::sip::{Essentials, Method};

/// What a control adds to the To tag.
pub(super) const CONTROL_MARK: &str = ".none";
/// How often one method's control is sent before we do without it.
const CONTROL_TRIES: u8 = 2;
const NO_DIALOG: u16 = 481;
const OUT_OF_ORDER: u16 = 500;

/// The dialog that a request is to be routed by. For a far proxy's control it is the real one.
pub(in crate::proxy) fn routing_ids<'a>(ids: &Essentials<'a>) -> Essentials<'a> {
    let is_probe = ids.cseq.number == 0 && matches!(ids.cseq.method, "INFO" | "OPTIONS");
    let real = ids.to_tag.filter(|_| is_probe);
    Essentials {
        to_tag: (real.and_then(|it| it.strip_suffix(CONTROL_MARK))).or(ids.to_tag),
        ..*ids
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Question {
    kind: Kind,
    purpose: Purpose,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Kind {
    #[default]
    Info,
    Options,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// The probe that is sent at each gap.
    Round,
    /// Shows whether the doubtful answer to that one was the phone's.
    SecondOpinion,
    /// Tries a method on a phone that has just answered.
    Trial,
    Control,
}

/// A final response, by who may have made it.
#[derive(Debug, Clone, Copy)]
pub(super) enum Reply {
    Phone(u16),
    /// The phone, or a proxy on the way that cannot reach it.
    Doubtful(u16),
    /// A scaca proxy, which marks its own responses.
    Proxy(u16),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Finding {
    /// The phone has answered, and nothing that it said shows the call to be over.
    Up,
    /// The phone says that it has no such call.
    Denied,
    /// It now answers as it does for a call that never was, or a proxy on the way has lost the call.
    /// The two may still hear each other.
    Forgotten,
    Ask(Question),
    Nothing,
}

/// What is known of how one end answers.
#[derive(Clone, Default)]
pub(super) struct Watch {
    trials: [Trial; 2],
    /// The method that tells, and the status by which it says that the call is unknown.
    telling: Option<(Kind, u16)>,
    turn: Kind,
    /// The latest response to a real probe was surely the phone's.
    responsive: bool,
}

#[derive(Clone, Copy, Default)]
struct Trial {
    tried: bool,
    answer: Option<u16>,
    controls_sent: u8,
    control: Option<u16>,
}

impl Question {
    pub fn method(self) -> Method {
        match self.kind {
            Kind::Info => Method::Info,
            Kind::Options => Method::Options,
        }
    }

    pub fn is_control(self) -> bool {
        self.purpose == Purpose::Control
    }
}

impl Kind {
    fn other(self) -> Self {
        match self {
            Self::Info => Self::Options,
            Self::Options => Self::Info,
        }
    }

    fn ask(self, purpose: Purpose) -> Finding {
        Finding::Ask(Question {
            kind: self,
            purpose,
        })
    }
}

impl Reply {
    /// A response that no scaca proxy made, and that has passed another kind of proxy.
    pub fn relayed(status: u16) -> Self {
        match status {
            401 | 403 | 404 | 407 | 408 | 410 | 430 | 477..=480 | 482 | 483 | 502..=504 | 604 => {
                Self::Doubtful(status)
            }
            _ => Self::Phone(status),
        }
    }
}

impl Watch {
    /// Until a method is known to tell, the two take turns.
    pub fn next_round(&mut self) -> Question {
        let kind = self.telling.map_or(self.turn, |it| it.0);
        self.turn = kind.other();
        Question {
            kind,
            purpose: Purpose::Round,
        }
    }

    pub fn hear(&mut self, Question { kind, purpose }: Question, reply: Reply) -> Finding {
        let trial = &mut self.trials[kind as usize];
        match (purpose, reply) {
            (Purpose::Control, Reply::Phone(status)) => trial.control = Some(status),
            (Purpose::Control, _) => trial.controls_sent = CONTROL_TRIES,
            (_, Reply::Phone(NO_DIALOG)) => return Finding::Denied,
            (_, Reply::Proxy(NO_DIALOG)) => return Finding::Forgotten,
            (_, Reply::Phone(status)) if self.telling == Some((kind, status)) => {
                return Finding::Forgotten;
            }
            (_, Reply::Phone(status)) => (trial.answer, self.responsive) = (Some(status), true),
            (Purpose::Trial, Reply::Doubtful(status)) => trial.answer = Some(status),
            (Purpose::Trial, Reply::Proxy(_)) => {}
            (Purpose::Round, Reply::Doubtful(status)) => {
                (trial.answer, self.responsive) = (Some(status), false);
                return kind.other().ask(Purpose::SecondOpinion);
            }
            (Purpose::Round | Purpose::SecondOpinion, _) => {
                self.responsive = false;
                return Finding::Nothing;
            }
        }
        self.conclude()
    }

    /// After [`Finding::Up`]: whether the phone would answer the same without the call.
    pub fn is_inconclusive(&self) -> bool {
        self.telling.is_none()
    }

    /// Whether silence from it is a change. A phone that has never answered may just ignore probes.
    pub fn was_responsive(&self) -> bool {
        self.responsive
    }

    /// Answers from before a stall show nothing of the call now.
    pub fn forget_answers(&mut self) {
        for trial in &mut self.trials {
            (trial.tried, trial.answer) = (false, None);
        }
    }

    /// Asks the first thing that is still unknown. What gets no answer is passed over the next time.
    fn conclude(&mut self) -> Finding {
        const KINDS: [Kind; 2] = [Kind::Info, Kind::Options];
        if self.telling.is_some() {
            return Finding::Up;
        }
        for kind in KINDS {
            let trial = &mut self.trials[kind as usize];
            match (trial.answer, trial.control) {
                (None, _) if !trial.tried => {
                    trial.tried = true;
                    return kind.ask(Purpose::Trial);
                }
                (Some(_), None) if trial.controls_sent < CONTROL_TRIES => {
                    trial.controls_sent += 1;
                    return kind.ask(Purpose::Control);
                }
                (Some(_), Some(NO_DIALOG)) => {
                    self.telling = Some((kind, NO_DIALOG));
                    return Finding::Up;
                }
                _ => {}
            }
        }
        self.telling = KINDS.into_iter().find_map(|kind| {
            let trial = self.trials[kind as usize];
            // A control that is out of order was taken for a request of the real dialog.
            let control = trial.control.filter(|it| *it != OUT_OF_ORDER)?;
            (trial.answer? != control).then_some((kind, control))
        });
        Finding::Up
    }
}
