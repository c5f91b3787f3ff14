//! Places a call (RFC 3261 section 13.2).

use super::{
    Agent, RING_TIME,
    leg::{Dialog, Leg, State},
    media::refusal,
    request::{ALLOW, Pending, Purpose, Reply},
};
use crate::{
    model::{Binding, Side},
    phone::{Callee, Error, Kind, LegId, silence::shown},
    sdp,
    sip::{Message, Method, NameAddr, Uri, digest::header_names, random_token},
};

/// More answers than this to one INVITE are ignored.
pub const MAX_FORKS: usize = 32;
const MAX_REDIRECTS: u8 = 5;

impl Agent {
    /// `succeeds` is the leg whose REFER asked for this call.
    pub(super) fn dial(
        &mut self,
        callee: &Callee,
        headers: &[(&str, &str)],
        succeeds: Option<LegId>,
    ) {
        let tag = random_token();
        let dialog = Dialog {
            call_id: random_token() + &random_token(),
            local: format!("<sip:{}>;tag={tag}", self.profile.address),
            local_tag: tag,
            remote: format!("<{}>", callee.uri),
            target: callee.uri.clone(),
            ..Dialog::default()
        };
        let seal = || {
            let binding = Binding {
                call_id: dialog.call_id.parse().ok()?,
                caller: self.profile.address.clone(),
                callee: callee.address.clone(),
                from_tag: dialog.local_tag.parse().ok()?,
                to_tag: None,
            };
            self.sealed(
                &binding,
                self.conference.as_ref().and_then(|it| it.id.clone()),
            )
        };
        let (own, peer) = (seal(), callee.address.to_string());
        let state = State::Calling { invite: None };
        let mut leg = Leg::new(state, Side::Caller, dialog, peer, &self.profile);
        (leg.own, leg.succeeds) = (own, succeeds);
        leg.timer = Some(self.now + self.profile.timeout.unwrap_or(RING_TIME));
        let offer = leg.offer(false);
        let id = self.add_leg(leg);
        self.say(Kind::Calling, &callee.address, "");
        let contact = self.contact();
        self.send_in(id, Method::Invite, Purpose::Invite, |request| {
            let request = headers
                .iter()
                .fold(request, |it, (name, value)| it.header(name, value));
            request
                .header("Contact", contact)
                .header("Allow", ALLOW)
                .header("Supported", "replaces")
                .body(sdp::CONTENT_TYPE, &offer)
        });
    }

    pub(super) fn on_ringing(&mut self, id: LegId) {
        if let Some(leg) = self.legs.get(&id).filter(|leg| !leg.is_up()) {
            self.say(Kind::Ringing, leg.peer.clone(), "");
        }
    }

    /// Every 2xx gets an ACK. Only the first makes the call, and any other fork is hung up.
    pub(super) fn acknowledge(&mut self, pending: &mut Pending, response: &Message) {
        let tag = response.to_tag().map(str::to_owned);
        let proxy = self.profile.proxy.clone();
        if let Some((_, ack)) = pending.acks.iter().find(|(to, _)| *to == tag) {
            return self.transactions.send_ack(ack.clone(), proxy);
        }
        let leg = self.legs.get_mut(&pending.leg);
        let dialog = match (pending.purpose, leg) {
            _ if pending.acks.len() == MAX_FORKS => return,
            (Purpose::Invite, _) => Dialog::answered(&pending.request, response),
            (_, Some(leg)) => {
                leg.dialog.retarget(response);
                leg.dialog.clone()
            }
            (_, None) => return,
        };
        let cseq = pending.request.cseq().map_or(0, |it| it.number);
        let ack = dialog.request(Method::Ack, cseq, &self.profile).finish();
        self.transactions.send_ack(ack.clone(), proxy);
        pending.acks.push((tag, ack));
        let answer = pending.early.answer_for(response);
        if pending.purpose == Purpose::Reinvite {
            return self.on_reinvited(pending.leg, answer);
        }
        let calling = |leg: &&mut Leg| matches!(leg.state, State::Calling { .. });
        let leg = self.legs.get_mut(&pending.leg).filter(calling);
        if let Some(leg) = leg.filter(|leg| leg.ending.is_none()) {
            leg.dialog = dialog;
            self.hear(pending.leg, answer);
            return self.connect(pending.leg);
        }
        let mut extra = Leg::new(
            State::Up,
            Side::Caller,
            dialog,
            String::new(),
            &self.profile,
        );
        extra.unwanted = true;
        let extra = self.add_leg(extra);
        self.hang_up(extra, "unwanted");
        self.on_refused(pending.leg, Reply(None));
    }

    /// Sends the INVITE again, to a 3xx's best Contact. From, To and Call-ID stay as they were
    /// (RFC 3261 section 8.1.3.4), and so does the seal.
    pub(super) fn follow(&mut self, pending: &Pending, reply: Reply<'_>) -> Option<()> {
        let (invite, profile) = (&pending.request, &self.profile);
        let leg = self.legs.get_mut(&pending.leg).filter(|leg| {
            let calling = matches!(leg.state, State::Calling { .. }) && leg.ending.is_none();
            calling && profile.follows_transfers && leg.redirects < MAX_REDIRECTS
        })?;
        let old = Uri::parse(invite.uri()?)?;
        let contacts = reply.0?.values("Contact").filter_map(NameAddr::parse);
        let (_, callee) = contacts
            .filter(|it| it.uri.is_secure() || !old.is_secure())
            .filter_map(|it| Some((preference(&it), it.uri.text.parse::<Callee>().ok()?)))
            .min_by(|a, b| b.0.total_cmp(&a.0))?;
        leg.redirects += 1;
        leg.dialog.cseq += 1;
        leg.peer = callee.address.to_string();
        let again = invite
            .edit()
            .replace(old.text, &callee.uri)
            .set("Via", profile.via())
            .set("CSeq", format_args!("{} INVITE", leg.dialog.cseq))
            .remove(header_names(401).1)
            .remove(header_names(407).1);
        self.say(Kind::Redirected, &callee.address, reply.text());
        self.send(again.finish(), Purpose::Invite, pending.leg, 0);
        Some(())
    }

    pub(super) fn on_refused(&mut self, id: LegId, reply: Reply<'_>) {
        let calling = |_: &LegId, leg: &mut Leg| matches!(leg.state, State::Calling { .. });
        let Some((_, leg)) = self.legs.extract_if(id..=id, calling).next() else {
            return;
        };
        let moved = reply
            .0
            .filter(|_| reply.status() < 400)
            .and_then(Message::contact);
        match (&leg.ending, moved) {
            (Some(_), _) if matches!(reply.status(), 401 | 407) => {}
            (Some(why), _) => self.say(Kind::Unanswered, &leg.peer, why),
            (None, Some(to)) => {
                self.say(
                    Kind::Refused,
                    &leg.peer,
                    format!("{}; try {}", reply.text(), to.uri),
                );
            }
            // A proxy that is there says 100 Trying, and then has the last word.
            (None, None) if reply.0.is_none() && self.legs.is_empty() && !self.quitting => {
                self.fail(Error::Unreachable(self.profile.proxy.to_string()));
            }
            (None, None) if reply.status() == 408 => {
                self.say(Kind::Unanswered, &leg.peer, reply.text())
            }
            (None, None) => self.say(Kind::Refused, &leg.peer, reply.text()),
        }
        if let Some(why) = reply.0.and_then(|it| refusal(it, leg.style)) {
            self.say(Kind::Mute, &leg.peer, why.detail());
        } else if let Some(why) = reply.0.filter(|_| leg.ending.is_none()).and_then(reason) {
            self.say(Kind::Warning, &leg.peer, why);
        }
        if let Some(referrer) = leg.succeeds {
            self.report_progress(referrer, reply.status(), &reply.text());
        }
    }
}

/// What a refusal says beyond its status.
fn reason(response: &Message) -> Option<String> {
    let text = response.header("Warning").and_then(|it| it.split_once('"'));
    match (text, response.status()?) {
        (Some((_, text)), _) => Some(format!("it says: {}", shown(text.trim_end_matches('"')))),
        (None, 480) => Some(
            "it gives no reason; if it is a browser phone, it needs WebRTC, which this phone lacks"
                .to_owned(),
        ),
        _ => None,
    }
}

/// A Contact's `q` (RFC 3261 section 20.10).
fn preference(contact: &NameAddr<'_>) -> f32 {
    let q = contact.params.get("q").and_then(|it| it.parse().ok());
    q.filter(|it| (0.0..=1.0).contains(it)).unwrap_or(1.0)
}
