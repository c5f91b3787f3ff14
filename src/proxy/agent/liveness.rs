//! A session's timers: the ACK, the probes, RFC 4028's interval, and the wait for the manager.
//!
//! A probe is an empty INFO with CSeq 0. Phones answer OPTIONS with 200 after a call has ended, but
//! INFO with 481. No request has a lower number, so a phone may refuse the probe as out of order,
//! which shows that it knows the dialog, and will never refuse a real request because of it.

use std::time::{Duration, Instant};

use super::{
    Action, Agent, OwnRequest, Probe, Timer,
    session::{Session, State},
};
use crate::{
    model::{Dialog, Side},
    sip::Method,
};

const BOTH: [Side; 2] = [Side::Caller, Side::Callee];

impl Agent {
    pub fn on_probed(&mut self, probe: &Probe, status: u16, now: Instant) {
        let (dialog, side) = (&probe.dialog, probe.side);
        let Some(session) = self.sessions.get_mut(dialog).filter(|it| it.is_live()) else {
            return;
        };
        match status {
            481 => {
                session.hang_up = vec![side.other()];
                self.end(dialog, "a phone no longer knows the call", now);
            }
            // These come from a proxy on the way, and say nothing of the phone.
            401 | 403 | 404 | 407 | 408 | 410 | 477..=480 | 482 | 483 | 502..=504 | 604 => {
                self.weigh(probe, false, now)
            }
            _ => {
                session.end_mut(side).heard = now;
                self.weigh(probe, true, now);
            }
        }
    }

    pub(super) fn on_review_due(&mut self, dialog: &Dialog, at: Instant, now: Instant) {
        let session = self.sessions.get_mut(dialog);
        if session
            .and_then(|it| it.review_at.take_if(|it| *it == at))
            .is_some()
        {
            self.review(dialog, now);
        }
    }

    /// Does what is due, and sets the timer for what is next.
    pub(super) fn review(&mut self, dialog: &Dialog, now: Instant) {
        let silence = self.longest_silence();
        let due = |at: Option<Instant>| at.is_some_and(|it| it <= now);
        if due(self.sessions.get(dialog).and_then(|it| it.hold)) {
            self.release(dialog);
        }
        let Some(session) = self.sessions.get_mut(dialog) else {
            return;
        };
        match session.state {
            State::Over { forget } if forget <= now => return drop(self.sessions.remove(dialog)),
            State::Over { .. } | State::Early => {}
            State::LateOffer | State::Reported => {
                if due(session.ack_by) {
                    return self.end(dialog, "the answer was never acknowledged", now);
                } else if due(session.expires) {
                    return self.end(dialog, "the session timer ran out", now);
                } else if due(session.silent_at(silence)) {
                    // A call with someone who has no scaca is not ours to hang up, and nor is one
                    // whose silence may come of a connection that our own restart closed.
                    if session.doubt.is_none()
                        && BOTH
                            .iter()
                            .all(|it| session.end(*it).party.announcement.is_some())
                    {
                        session.hang_up = BOTH.to_vec();
                    }
                    return self.end(dialog, "a phone has fallen silent", now);
                } else if due(session.next_probe) {
                    session.next_probe = Some(now + self.probe_gap);
                    self.actions
                        .extend(BOTH.map(|it| session.probe(dialog, it, now)));
                }
            }
        }
        if let Some(session) = self.sessions.get_mut(dialog)
            && let Some(at) = session.next_due(silence)
            && session.review_at.is_none_or(|it| at < it)
        {
            session.review_at = Some(at);
            self.set_timer(at, Timer::Review(dialog.clone()));
        }
    }

    /// Sends what waited for the manager.
    pub(super) fn release(&mut self, dialog: &Dialog) {
        self.wake(dialog);
        if let Some(session) = self.sessions.get_mut(dialog) {
            session.hold = None;
            let sides = std::mem::take(&mut session.hang_up);
            let byes = sides.into_iter().map(|it| session.bye(dialog, it));
            self.actions.extend(byes);
        }
    }

    /// Long enough for three probes, and a little for the last one's answer.
    fn longest_silence(&self) -> Duration {
        self.probe_gap * 10 / 3
    }
}

impl Session {
    fn silent_at(&self, silence: Duration) -> Option<Instant> {
        let heard = self
            .end(Side::Caller)
            .heard
            .min(self.end(Side::Callee).heard);
        self.next_probe.map(|_| heard + silence)
    }

    fn next_due(&self, silence: Duration) -> Option<Instant> {
        match self.state {
            State::Early => None,
            State::Over { forget } => Some(self.hold.map_or(forget, |it| it.min(forget))),
            State::LateOffer | State::Reported => [
                self.hold,
                self.ack_by,
                self.expires,
                self.next_probe,
                self.silent_at(silence),
            ]
            .into_iter()
            .flatten()
            .min(),
        }
    }

    fn probe(&self, dialog: &Dialog, side: Side, sent: Instant) -> Action {
        let probe = Probe {
            dialog: dialog.clone(),
            side,
            sent,
        };
        self.request(dialog, side, (Method::Info, 0), Some(probe))
    }

    fn bye(&self, dialog: &Dialog, to: Side) -> Action {
        let cseq = self.end(to.other()).cseq.saturating_add(1);
        self.request(dialog, to, (Method::Bye, cseq), None)
    }

    fn request(
        &self,
        dialog: &Dialog,
        to: Side,
        (method, cseq): (Method, u32),
        probe: Option<Probe>,
    ) -> Action {
        let (end, other) = (self.end(to), self.end(to.other()));
        Action::Send(Box::new(OwnRequest {
            bytes: end.request(other, &dialog.call_id, method, cseq),
            way: end.path.way.clone(),
            probe,
        }))
    }
}
