//! A first INVITE, from its arrival until no fork can answer it any more.

use std::time::Instant;

use super::{
    Agent, Gate, Path, Timer, WaitKey,
    end::{End, Said},
    reports::Speaker,
    session::{Session, State},
};
use crate::{
    api::events::Party,
    model::{Address, Binding, CallId, Dialog, Side, Tag},
    sip::{
        Message, Params,
        transaction::{ServerId, TIMEOUT},
    },
};

/// The most dialogs, early ones included, that one INVITE can make. Any more share nothing.
const MAX_DIALOGS: usize = 32;

pub(super) struct Call {
    call_id: CallId,
    from_tag: Tag,
    pub caller: End,
    callee: Address,
    /// The INVITE's To, which a callee cannot rewrite.
    to: String,
    replaces: Option<Dialog>,
    /// The INVITE waits for the caller's announcement.
    pub waiting: bool,
    cancelled: bool,
    began: Instant,
    dialogs: Vec<Dialog>,
}

impl Agent {
    pub fn on_invite(
        &mut self,
        id: ServerId,
        local: bool,
        invite: &Message,
        path: Path,
        now: Instant,
    ) -> Gate {
        if !self.calls.contains_key(&id) {
            self.calls
                .extend(Call::new(invite, local, path, now).map(|it| (id, it)));
        }
        let Some(call) = self.calls.get_mut(&id) else {
            return Gate::Pass(None);
        };
        match call.caller.hear(invite) {
            Said::NeedsAnnouncement => {
                call.waiting = true;
                let binding = Binding {
                    call_id: call.call_id.clone(),
                    caller: call.caller.party.address.clone(),
                    callee: call.callee.clone(),
                    from_tag: call.from_tag.clone(),
                    to_tag: None,
                };
                self.ask_announcement(Speaker::Caller(id), binding, now);
                Gate::Wait(WaitKey::Call(id))
            }
            _ if call.waiting => Gate::Wait(WaitKey::Call(id)),
            Said::Lacks(announcement) => Gate::Pass(Some(announcement)),
            Said::Nothing | Said::Changed(_) => Gate::Pass(None),
        }
    }

    /// A provisional response or a 2xx, on a branch that we sent. `local` is the callee's standing.
    pub fn on_answer(
        &mut self,
        id: ServerId,
        local: bool,
        response: &Message,
        path: Path,
        now: Instant,
    ) -> Gate {
        let Some(dialog) = self.dialog_of(id, local, response, &path, now) else {
            return Gate::Pass(None);
        };
        let Some(session) = self.sessions.get_mut(&dialog) else {
            return Gate::Pass(None);
        };
        let answered = response.status().is_some_and(|it| it >= 200);
        if matches!(session.state, State::Early) {
            session.end_mut(Side::Callee).path = path;
        } else if !answered {
            // It was overtaken by the 2xx, and goes no further than the transaction.
            return Gate::Pass(None);
        }
        let gate = self.hear(&dialog, Side::Callee, response, now);
        if answered && let Gate::Pass(_) = gate {
            self.on_accepted(&dialog, response, now);
        }
        self.unless_busy(&dialog, gate, now)
    }

    /// A caller who cancels did not want the call, also if the CANCEL crossed a 2xx.
    pub fn on_cancel(&mut self, id: ServerId, now: Instant) {
        let Some(call) = self.calls.get_mut(&id) else {
            return;
        };
        call.cancelled = true;
        for dialog in call.dialogs.clone() {
            if self
                .sessions
                .get(&dialog)
                .is_some_and(|it| it.unacknowledged())
            {
                self.end(&dialog, "the caller cancelled", now);
            }
        }
    }

    /// Every fork has had a final response. Only a late 2xx can still come.
    pub fn on_settled(&mut self, id: ServerId, now: Instant) {
        if self.calls.contains_key(&id) {
            self.set_timer(now + TIMEOUT + self.patience * 2, Timer::Forget(id));
        }
    }

    pub(super) fn forget_call(&mut self, id: ServerId, now: Instant) {
        for dialog in self
            .calls
            .remove(&id)
            .map(|it| it.dialogs)
            .unwrap_or_default()
        {
            if self
                .sessions
                .get(&dialog)
                .is_some_and(|it| it.opener == id.mark() && matches!(it.state, State::Early))
            {
                self.end(&dialog, "it was never answered", now);
            }
        }
    }

    /// The dialog of a response, which gets a session if it is new and has a local party.
    fn dialog_of(
        &mut self,
        id: ServerId,
        local: bool,
        response: &Message,
        path: &Path,
        now: Instant,
    ) -> Option<Dialog> {
        let call = self.calls.get_mut(&id)?;
        let dialog = Dialog {
            call_id: call.call_id.clone(),
            from_tag: call.from_tag.clone(),
            to_tag: response.to_tag()?.parse().ok()?,
        };
        match self.sessions.get(&dialog) {
            Some(it) if it.opener == id.mark() && it.end(Side::Callee).party.local == local => {
                return Some(dialog);
            }
            // An INVITE that was refused and sent again may get the same tag.
            Some(it)
                if it.opener != id.mark()
                    && matches!(it.state, State::Early)
                    && it.questions == 0 => {}
            Some(_) => {
                self.end(&dialog, "another call took its Call-ID and tags", now);
                return None;
            }
            // It has ended and been forgotten, and is not to begin again.
            None if call.dialogs.contains(&dialog) => return None,
            None => {}
        }
        let wanted = (local || call.caller.party.local) && !call.cancelled;
        if !wanted || call.dialogs.len() >= MAX_DIALOGS {
            return None;
        }
        call.dialogs.push(dialog.clone());
        let party = Party {
            address: call.callee.clone(),
            local,
            announcement: None,
        };
        let callee = End::new(
            party,
            &format!("{};tag={}", call.to, dialog.to_tag),
            path.clone(),
            0,
            now,
        );
        let mut session = Session::new(
            id.mark(),
            [call.caller.clone(), callee],
            call.replaces.clone(),
        );
        session.began = Some(call.began);
        self.sessions.insert(dialog.clone(), session);
        Some(dialog)
    }
}

impl Call {
    /// `None` if the manager could not name the call or its parties.
    fn new(invite: &Message, local: bool, path: Path, now: Instant) -> Option<Box<Self>> {
        let ids = invite.essentials().ok()?;
        let party = Party {
            address: ids.from.uri.address()?,
            local,
            announcement: None,
        };
        Some(Box::new(Self {
            call_id: ids.call_id.parse().ok()?,
            from_tag: ids.from_tag?.parse().ok()?,
            caller: End::new(party, ids.from.text, path, ids.cseq.number, now),
            callee: ids.to.uri.address()?,
            to: ids.to.text.to_owned(),
            replaces: invite.header("Replaces").and_then(replaced),
            waiting: false,
            cancelled: false,
            began: now,
            dialogs: Vec::new(),
        }))
    }
}

/// RFC 3891.
fn replaced(value: &str) -> Option<Dialog> {
    let (call_id, params) = Params::after_word(value);
    Some(Dialog {
        call_id: call_id.parse().ok()?,
        from_tag: params.get("from-tag")?.parse().ok()?,
        to_tag: params.get("to-tag")?.parse().ok()?,
    })
}
