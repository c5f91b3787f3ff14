//! Takes a call (RFC 3261 section 13.3).

use super::{
    Agent,
    leg::{Answer, Dialog, Leg, State},
    media::{check_offer, description},
    request::ALLOW,
};
use crate::{
    model::{Binding, Side},
    phone::{Kind, LegId},
    sdp,
    sip::{
        Builder, Essentials, Message, NameAddr,
        transaction::{ServerId, T1, T2, TIMEOUT},
    },
};

impl Agent {
    /// Fails with the status to refuse the INVITE with.
    pub(super) fn on_invite(
        &mut self,
        invite: &Message,
        ids: &Essentials<'_>,
        server: ServerId,
    ) -> Result<(), u16> {
        let succeeds = self.replaced_by(invite, ids)?;
        // The proxy has the binding before this side has its 200, so a call can come first.
        if self
            .plan
            .as_ref()
            .is_some_and(|plan| matches!(plan, super::Plan::Answer))
        {
            self.begin();
        }
        if succeeds.is_none() && (self.waiting.is_none() || !self.legs.is_empty()) {
            return Err(486);
        }
        check_offer(invite).map_err(|(status, why)| {
            let detail = format!("no sound, so its call got {status}: {why}");
            self.say(Kind::Mute, party(&ids.from), detail);
            status
        })?;
        let tag = server.tag();
        let mut dialog = Dialog {
            call_id: ids.call_id.to_owned(),
            local: format!("{};tag={tag}", ids.to.text),
            local_tag: tag,
            remote: ids.from.text.to_owned(),
            remote_tag: ids.from_tag.map(str::to_owned),
            target: ids.from.uri.without_headers().to_owned(),
            route: invite.values("Record-Route").map(str::to_owned).collect(),
            cseq: 0,
            remote_cseq: Some(ids.cseq.number),
        };
        dialog.retarget(invite);
        let ringing = Builder::response(invite, 180, Some(&dialog.local_tag));
        let ringing = ringing
            .copy(invite, "Record-Route")
            .header("Contact", self.contact());
        let invite = Box::new(invite.clone());
        let state = State::Ringing { server, invite };
        let mut leg = Leg::new(state, Side::Callee, dialog, party(&ids.from), &self.profile);
        let binding = || {
            let (caller, callee) = (ids.from.uri.address()?, ids.to.uri.address()?);
            Some(Binding::new(&leg.name()?, &caller, &callee, Side::Callee))
        };
        leg.own = binding().and_then(|binding| self.sealed(&binding, None));
        leg.succeeds = succeeds;
        leg.timer = Some(self.now + self.profile.answer_after);
        let id = self.add_leg(leg);
        if succeeds.is_some() || self.profile.answer_after.is_zero() {
            self.pick_up(id);
        } else {
            self.transactions
                .respond(server, 180, ringing.finish(), self.now);
            self.say(Kind::Ringing, party(&ids.from), "");
        }
        Ok(())
    }

    pub(super) fn pick_up(&mut self, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        (leg.timer, self.waiting) = (None, None);
        if let State::Ringing { server, invite } =
            std::mem::replace(&mut leg.state, State::Answered)
        {
            self.accept(id, &invite, server);
        }
    }

    /// Refuses a call that is still ringing, and waits for the next.
    pub(super) fn stop_ringing(&mut self, id: LegId, status: u16) {
        if let Some(leg) = self.legs.remove(&id)
            && let State::Ringing { server, invite } = leg.state
        {
            self.respond(&invite, server, status);
            self.say(Kind::Cancelled, leg.peer, "");
        }
    }

    /// Sends the 200 to an INVITE or an UPDATE, with the answer, or with an offer where it had none.
    pub(super) fn accept(&mut self, id: LegId, request: &Message, server: ServerId) {
        let contact = self.contact();
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        let offer = description(request).ok();
        let sdp = match &offer {
            Some(offer) => leg.answer(request, offer),
            None => leg.offer(leg.holding),
        };
        let bytes = Builder::response(request, 200, Some(&leg.dialog.local_tag))
            .copy(request, "Record-Route")
            .header("Contact", contact)
            .header("Allow", ALLOW)
            .header("Supported", "replaces")
            .body(sdp::CONTENT_TYPE, &sdp);
        self.transactions
            .respond(server, 200, bytes.clone(), self.now);
        if let Some(cseq) = request.cseq().filter(|it| it.method == "INVITE") {
            leg.unacknowledged = Some(Answer {
                server,
                cseq: cseq.number,
                bytes,
                offers: offer.is_none(),
                next: self.now + T1,
                gap: T1,
                until: self.now + TIMEOUT,
            });
        }
        self.hear(id, request);
    }

    pub(super) fn on_ack(&mut self, id: LegId, ack: &Message, cseq: u32) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        let Some(answer) = leg.unacknowledged.take_if(|it| it.cseq == cseq) else {
            return;
        };
        let first = matches!(leg.state, State::Answered);
        if answer.offers {
            self.hear(id, ack);
        }
        if first {
            self.connect(id);
        }
    }

    pub(super) fn repeat_answer(&mut self, id: LegId) {
        let now = self.now;
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        let Some(answer) = leg.unacknowledged.as_mut().filter(|it| it.next <= now) else {
            return;
        };
        if answer.until <= now {
            leg.state = State::Up;
            return self.hang_up(id, "the answer was never acknowledged");
        }
        answer.gap = (answer.gap * 2).min(T2);
        answer.next = (now + answer.gap).min(answer.until);
        self.transactions
            .respond(answer.server, 200, answer.bytes.clone(), now);
    }
}

pub fn party(who: &NameAddr<'_>) -> String {
    who.uri
        .address()
        .map_or_else(|| who.uri.text.to_owned(), |it| it.to_string())
}
