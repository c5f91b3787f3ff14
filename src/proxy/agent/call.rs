//! A first INVITE, from its arrival until no fork can answer it any more.

use std::time::Instant;

use super::{
    Agent, Gate, Path, Timer, WaitKey,
    end::{End, Said},
    reports::Speaker,
    session::{Session, State},
};
use crate::{
    api::events::{Announce, Party},
    model::{Address, Binding, CallId, Dialog, Side, Tag},
    sip::{
        Message, Params,
        transaction::{ServerId, TIMEOUT},
    },
};

/// The most dialogs, early ones included, that one callee can make of an INVITE. Any more share
/// nothing.
const MAX_DIALOGS: usize = 32;

pub(super) struct Call {
    call_id: CallId,
    from_tag: Tag,
    pub caller: End,
    /// Whom its To names. A branch to a registered phone knows better who answers.
    callee: Address,
    /// Its domain was a redirect's choice, and not the caller's.
    redirected: bool,
    /// The INVITE's To, which a callee cannot rewrite.
    to: String,
    replaces: Option<Dialog>,
    /// The INVITE waits for the caller's announcement.
    pub waiting: bool,
    cancelled: bool,
    began: Instant,
    /// Each with the local user whose phone made it.
    dialogs: Vec<(Dialog, Option<Address>)>,
}

impl Agent {
    /// `user` is the local user who has authenticated as its sender.
    pub fn on_invite(
        &mut self,
        id: ServerId,
        user: Option<&Address>,
        invite: &Message,
        path: Path,
        now: Instant,
    ) -> Gate {
        if !self.calls.contains_key(&id) {
            let redirected = user.is_some_and(|it| self.redirects.led_to(it, invite, now));
            let call = Call::new(invite, user, redirected, path, now);
            self.calls.extend(call.map(|it| (id, it)));
        }
        let Some(call) = self.calls.get_mut(&id) else {
            return Gate::Pass(None);
        };
        match call.caller.hear(invite) {
            Said::NeedsAnnouncement => {
                call.waiting = true;
                let binding = Binding {
                    call_id: call.call_id.clone(),
                    caller: call.caller.party.written().clone(),
                    callee: call.callee.clone(),
                    from_tag: call.from_tag.clone(),
                    to_tag: None,
                };
                let asked = Announce::new(binding, &call.caller.party.address);
                self.ask_announcement(Speaker::Caller(id), asked, now);
                Gate::Wait(WaitKey::Call(id))
            }
            _ if call.waiting => Gate::Wait(WaitKey::Call(id)),
            Said::Lacks(announcement) => Gate::Pass(Some(announcement)),
            Said::Nothing | Said::Changed(_) => Gate::Pass(None),
        }
    }

    /// A provisional response or a 2xx, on a branch that we sent. `user` is the local user to
    /// whose registration the branch went.
    pub fn on_answer(
        &mut self,
        id: ServerId,
        user: Option<&Address>,
        response: &Message,
        path: Path,
        now: Instant,
    ) -> Gate {
        let Some(dialog) = self.dialog_of(id, user, response, &path, now) else {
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
        for (dialog, _) in call.dialogs.clone() {
            if self
                .sessions
                .get(&dialog)
                .is_some_and(|it| it.unacknowledged())
            {
                self.end(&dialog, "the caller cancelled", now);
            }
        }
    }

    /// The caller is about to be given this final response, which is not a 2xx.
    pub fn on_refused(&mut self, id: ServerId, status: u16, now: Instant) {
        // After a redirect's first target has refused, a phone may try its next.
        if let Some(call) = self.calls.get(&id)
            && let Some(user) = call.caller.party.user()
            && (status < 400 || call.redirected)
        {
            let dialled = call.callee.domain().filter(|_| !call.redirected);
            self.redirects.note(user, dialled, now);
        }
    }

    /// Every fork has had a final response. Only a late 2xx can still come.
    pub fn on_settled(&mut self, id: ServerId, now: Instant) {
        if self.calls.contains_key(&id) {
            self.set_timer(now + TIMEOUT + self.patience * 2, Timer::Forget(id));
        }
    }

    pub(super) fn forget_call(&mut self, id: ServerId, now: Instant) {
        for (dialog, _) in self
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
        user: Option<&Address>,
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
            Some(it) if it.opener == id.mark() && it.end(Side::Callee).party.user() == user => {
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
            None if call.dialogs.iter().any(|it| it.0 == dialog) => return None,
            None => {}
        }
        let wanted = (user.is_some() || call.caller.party.local) && !call.cancelled;
        let hers = call.dialogs.iter().filter(|it| it.1.as_ref() == user);
        if !wanted || hers.count() >= MAX_DIALOGS {
            return None;
        }
        call.dialogs.push((dialog.clone(), user.cloned()));
        let mut party = Party::new(call.callee.clone(), user.cloned());
        party.redirected = call.redirected;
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
    fn new(
        invite: &Message,
        user: Option<&Address>,
        redirected: bool,
        path: Path,
        now: Instant,
    ) -> Option<Box<Self>> {
        let ids = invite.essentials().ok()?;
        let party = Party::new(ids.from.uri.address()?, user.cloned());
        Some(Box::new(Self {
            call_id: ids.call_id.parse().ok()?,
            from_tag: ids.from_tag?.parse().ok()?,
            caller: End::new(party, ids.from.text, path, ids.cseq.number, now),
            callee: ids.to.uri.address()?,
            redirected,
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
