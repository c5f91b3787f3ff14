//! A session's timers: the ACK, the probes, RFC 4028's interval, and the wait for the manager.

use std::time::{Duration, Instant};

use super::{
    Action, Agent, OwnRequest, Probe, Responder, Timer,
    probe::{CONTROL_MARK, Finding, Question, Reply},
    session::{Session, State},
};
use crate::{
    model::{Dialog, Side},
    sip::{Message, Method},
};

const BOTH: [Side; 2] = [Side::Caller, Side::Callee];

impl Agent {
    /// `response` is `None` if none came.
    pub fn on_probed(&mut self, probe: &Probe, response: Option<(u16, Responder)>, now: Instant) {
        let (dialog, side, question) = (&probe.dialog, probe.side, probe.question);
        let Some(session) = self.sessions.get_mut(dialog).filter(|it| it.is_live()) else {
            return;
        };
        let end = session.end_mut(side);
        let reply = response.map(|(status, responder)| match responder {
            Responder::Scaca => Reply::Proxy(status),
            Responder::Other if end.path.has_only_scaca() => Reply::Phone(status),
            Responder::Other => Reply::relayed(status),
        });
        let (method, control) = (question.method(), question.is_control());
        tracing::debug!(call_id = %dialog.call_id, ?side, %method, control, ?reply, "probed a phone");
        if matches!(reply, Some(Reply::Phone(_))) && !control {
            end.heard = now;
        }
        match reply.map_or(Finding::Nothing, |it| end.watch.hear(question, it)) {
            Finding::Denied => {
                session.hang_up = vec![side.other()];
                self.end(dialog, "a phone no longer knows the call", now);
            }
            Finding::Forgotten => self.end(dialog, "a probe is answered as for no call", now),
            Finding::Up => {
                let inconclusive = end.watch.is_inconclusive();
                if let Some(room) = &session.room {
                    self.source.note_inconclusive(room, side, inconclusive);
                }
                self.weigh(probe, true, now);
            }
            Finding::Ask(question) => {
                let next = session.probe(dialog, side, question, probe.sent);
                self.actions.push_back(next);
                self.weigh(probe, false, now);
            }
            Finding::Nothing => self.weigh(probe, false, now),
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
                    if session.is_surely_dead(silence, now) {
                        session.hang_up = BOTH.to_vec();
                    }
                    return self.end(dialog, "a phone has fallen silent", now);
                } else if due(session.next_probe) {
                    session.next_probe = Some(now + self.probe_gap);
                    for side in BOTH {
                        let question = session.end_mut(side).watch.next_round();
                        self.actions
                            .push_back(session.probe(dialog, side, question, now));
                    }
                    // A timer that has stayed stopped must not run again after a restart.
                    if session.expires.is_none() && session.set_interval(None, now) {
                        self.save(dialog);
                    }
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

    /// A call with someone who has no scaca is not ours to hang up. Nor is one whose silence may
    /// come of a connection that our own restart closed, or of a phone that ignores probes.
    fn is_surely_dead(&self, silence: Duration, now: Instant) -> bool {
        let ends = BOTH.map(|it| self.end(it));
        self.doubt.is_none()
            && ends.iter().all(|it| it.party.announcement.is_some())
            && (ends.iter()).any(|it| it.heard + silence <= now && it.watch.was_responsive())
    }

    fn probe(&self, dialog: &Dialog, side: Side, question: Question, sent: Instant) -> Action {
        let probe = Probe {
            dialog: dialog.clone(),
            side,
            question,
            sent,
        };
        self.request(dialog, side, (question.method(), 0), Some(probe))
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
        let mut bytes = end.request(other, &dialog.call_id, method, cseq);
        if probe.as_ref().is_some_and(|it| it.question.is_control()) {
            let (request, _) = Message::salvage(bytes);
            let tag = request.to_tag().unwrap_or_default();
            bytes = request.edit().insert_after(tag, CONTROL_MARK).finish();
        }
        Action::Send(Box::new(OwnRequest {
            bytes,
            way: end.path.way.clone(),
            user: end.party.user().cloned(),
            probe,
        }))
    }
}
