//! After a restart or a stall a BYE may have been missed, so each call must show that it is up.
//!
//! A phone whose BYE has had no answer may still know the dialog, but repeats the BYE every T2.
//! One that has given up answers a probe with 481. So the probes are sent after T2 has passed.

use std::time::{Duration, Instant};

use super::{Agent, Probe, session::State};
use crate::{
    model::{Dialog, Side},
    sip::transaction::{T1, T2, TIMEOUT},
};

/// A longer gap between two turns of the proxy is a stall.
pub(in crate::proxy) const STALL: Duration = Duration::from_millis(2_500);
const HEARTBEAT: Duration = Duration::from_millis(500);
const QUIET: Duration = T2.saturating_add(T1);
/// The probes of many calls are spread out, so that their answers do not overrun the socket.
const PROBE_SPACING: Duration = Duration::from_millis(1);
const LONGEST_SPREAD: Duration = Duration::from_secs(3);
/// How soon a probe that did not reach its phone is sent again.
const PROBE_AGAIN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) struct Doubt {
    /// Only a probe that was sent since then counts.
    pub probe_from: Instant,
    answered: [bool; 2],
}

impl Agent {
    /// Call it before anything else is done at this time.
    pub fn note_time(&mut self, now: Instant) {
        let gap = now.saturating_duration_since(std::mem::replace(&mut self.awake, now));
        if gap > STALL {
            self.on_stall(now);
        }
    }

    pub fn on_stall(&mut self, now: Instant) {
        if self.count() > 0 {
            tracing::warn!(
                "the proxy has stalled; sessions are suspended until their phones answer a probe"
            );
            self.recovered = Some(now);
            self.starting = self.starting.map(|_| now + self.patience);
            self.doubt_all(now);
            self.source.start_over(now);
        }
    }

    /// Only a proxy that wakes regularly can tell a stall from a quiet time.
    pub(super) fn next_heartbeat(&self) -> Option<Instant> {
        (self.count() > 0).then(|| self.awake + HEARTBEAT)
    }

    /// Time in which the proxy heard nothing is not held against the phones or the manager.
    pub(super) fn doubt_all(&mut self, now: Instant) {
        let mut dialogs: Vec<_> = self
            .sessions
            .iter()
            .map(|it| (it.1.room.clone(), it.0.clone()))
            .collect();
        dialogs.sort_unstable();
        let count = u32::try_from(dialogs.len()).unwrap_or(u32::MAX).max(1);
        let spacing = PROBE_SPACING.min(LONGEST_SPREAD / count);
        for (turn, (_, dialog)) in (0..).zip(dialogs) {
            let probe_from = now + QUIET + spacing * turn;
            if let Some(session) = self.sessions.get_mut(&dialog) {
                session.hold = session.hold.map(|_| now + self.patience);
                if let State::Over { forget } = &mut session.state {
                    *forget = now + TIMEOUT + self.patience;
                }
                session.ack_by = session.ack_by.map(|_| now + TIMEOUT);
                session.expires = session.expires.map(|it| it.max(probe_from));
                session.note_heard(now);
            }
            self.doubt(&dialog, probe_from);
            self.review(&dialog, now);
        }
    }

    /// The answer to an INVITE from before a stall may itself be old.
    pub(super) fn doubt_if_old(&mut self, dialog: &Dialog, now: Instant) {
        let began = self.sessions.get(dialog).and_then(|it| it.began);
        if let Some((began, recovered)) = began.zip(self.recovered)
            && began < recovered
            && now < recovered + QUIET
        {
            self.doubt(dialog, recovered + QUIET);
        }
    }

    /// A probe of a call that may be in doubt has reached its phone, or has failed to.
    pub(super) fn weigh(&mut self, probe: &Probe, reached: bool, now: Instant) {
        let Some(session) = self.sessions.get_mut(&probe.dialog) else {
            return;
        };
        let Some(doubt) = session
            .doubt
            .as_mut()
            .filter(|it| it.probe_from <= probe.sent)
        else {
            return;
        };
        doubt.answered[probe.side as usize] |= reached;
        if doubt.answered == [true; 2] {
            session.doubt = None;
            tracing::info!(call_id = %probe.dialog.call_id, "a call has shown that it is still up");
            if let Some(room) = &session.room {
                self.source.vouch(room, now);
            }
        } else if !doubt.answered[probe.side as usize] {
            session.next_probe = session.next_probe.map(|it| it.min(now + PROBE_AGAIN));
            self.review(&probe.dialog, now);
        }
    }

    fn doubt(&mut self, dialog: &Dialog, probe_from: Instant) {
        if let Some(session) = self.sessions.get_mut(dialog)
            && let (State::Reported, Some(room)) = (session.state, &session.room)
        {
            self.source.doubt(room);
            for side in [Side::Caller, Side::Callee] {
                session.end_mut(side).watch.forget_answers();
            }
            session.doubt = Some(Doubt {
                probe_from,
                answered: [false; 2],
            });
            session.next_probe = session.ack_by.is_none().then_some(probe_from);
        }
    }
}
