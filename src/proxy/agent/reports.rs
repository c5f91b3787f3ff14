//! What the manager's answers, or their lack, do to calls and to the messages that wait.

use std::time::Instant;

use super::{Action, Agent, Remember, WaitKey, session::State};
use crate::{
    api::events::Announce,
    model::{Announcement, Dialog, Side},
    proxy::{
        engine::Output,
        source::{Addition, Answer, Attempt, Step, TooMuch},
    },
    session::RoomId,
    sip::transaction::ServerId,
};

/// Whom an announcement was asked for.
pub(super) enum Speaker {
    /// The sender of a first INVITE.
    Caller(ServerId),
    /// The sender of a later message.
    End(Dialog, Side),
}

impl Agent {
    /// `None` is a failure.
    pub fn on_manager(&mut self, attempt: Attempt, answer: Option<Answer>, now: Instant) {
        self.source.on_answer(attempt, answer, now);
    }

    pub(super) fn ask_announcement(&mut self, speaker: Speaker, asked: Announce, now: Instant) {
        if let Speaker::End(dialog, _) = &speaker
            && let Some(session) = self.sessions.get_mut(dialog)
        {
            session.questions += 1;
        }
        self.asked.insert(self.source.announce(asked, now), speaker);
    }

    /// Reports something that may take rights away. The dialog's messages wait for it.
    pub(super) fn add(&mut self, dialog: &Dialog, addition: Addition, now: Instant) {
        let Some(session) = self.sessions.get_mut(dialog) else {
            return;
        };
        let Some(room) = &session.room else {
            return;
        };
        match self.source.add(room, addition, now) {
            Ok(()) => session.hold = Some(now + self.patience),
            Err(TooMuch) => self.end(
                dialog,
                "it has more changes than the manager has taken",
                now,
            ),
        }
    }

    pub(super) fn follow(&mut self, step: Step, now: Instant) {
        match step {
            Step::Ask(attempt, request) => self
                .actions
                .push_back(Action::Output(Output::Ask(attempt, request))),
            Step::Announced(id, announcement) => {
                if let Some(speaker) = self.asked.remove(&id) {
                    self.on_announced(speaker, announcement);
                }
            }
            Step::Receipt(receipt) => self.remember(Remember::Receipt(receipt)),
            Step::Changed(dialog) => self.save(&dialog),
            // Once the session is over, its messages wait for its end instead.
            Step::Settled(room, dialog) => {
                self.release_if(&dialog, &room, |it| matches!(it, State::Reported))
            }
            Step::Over(dialog) => self.end(&dialog, "the manager has ended or lost it", now),
            Step::Ended(room, dialog) => {
                if let Some(dialog) = dialog {
                    self.release_if(&dialog, &room, |it| matches!(it, State::Over { .. }));
                }
                self.remember(Remember::Gone(room));
            }
            Step::Renewed => {
                self.finish_starting();
                if self.has_stopped() {
                    let held = self.sessions.iter().filter(|it| it.1.hold.is_some());
                    for dialog in held.map(|it| it.0.clone()).collect::<Vec<_>>() {
                        self.release(&dialog);
                    }
                }
            }
        }
    }

    fn release_if(&mut self, dialog: &Dialog, room: &RoomId, is_due: fn(State) -> bool) {
        let session = self.sessions.get(dialog);
        if session.is_some_and(|it| it.room.as_ref() == Some(room) && is_due(it.state)) {
            self.release(dialog);
        }
    }

    /// What waited goes on in the same way with an announcement as without.
    fn on_announced(&mut self, speaker: Speaker, announcement: Option<Box<Announcement>>) {
        let (end, key) = match speaker {
            Speaker::Caller(id) => {
                let end = self.calls.get_mut(&id).map(|call| {
                    call.waiting = false;
                    &mut call.caller
                });
                (end, WaitKey::Call(id))
            }
            Speaker::End(dialog, side) => {
                let end = self.sessions.get_mut(&dialog).map(|session| {
                    session.questions = session.questions.saturating_sub(1);
                    session.end_mut(side)
                });
                (end, WaitKey::Dialog(dialog))
            }
        };
        if let Some((end, announcement)) = end.zip(announcement) {
            end.speak_with(announcement);
        }
        self.actions.push_back(Action::Wake(key));
    }
}
