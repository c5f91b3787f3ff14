//! Hands each request that arrives to the part that answers it (RFC 3261 section 8.2).

use super::{Agent, Event, answer::party, leg::State, request::ALLOW};
use crate::{
    phone::{Kind, LegId},
    sdp::{self, conference},
    sip::{Builder, Essentials, Hop, Message, Method, Params, random_token, transaction::ServerId},
};

/// Beyond this many transactions, new requests from outside a call are turned away.
const MAX_TRANSACTIONS: usize = 20_000;

impl Agent {
    pub(super) fn on_request(&mut self, request: &Message, ids: &Essentials<'_>, from: &Hop) {
        let (proxy, sender) = (self.profile.proxy.address.ip(), from.address.ip());
        if sender != proxy && !(sender.is_loopback() && proxy.is_loopback()) {
            return self.refuse(request, 403, from);
        }
        let leg = self.legs_where(|leg| {
            !matches!(leg.state, State::Calling { .. })
                && leg.dialog.is(ids.call_id, ids.to_tag, ids.from_tag)
        });
        let leg = leg.first().copied();
        if leg.is_none() && self.transactions.count() > MAX_TRANSACTIONS {
            return self.refuse(request, 503, from);
        }
        let Some(server) = self.transactions.on_request(ids, from, self.now) else {
            return;
        };
        if request.method() == Some(Method::Ack) {
            return leg.map_or((), |id| self.on_ack(id, request, ids.cseq.number));
        }
        if let Err(status) = self.dispatch(leg, request, ids, server) {
            self.respond(request, server, status);
        }
    }

    /// Answers with a status and the headers that it calls for.
    pub(super) fn respond(&mut self, request: &Message, server: ServerId, status: u16) {
        let response = Builder::response(request, status, Some(&server.tag()));
        let response = match (status, request.method()) {
            (200, Some(Method::Options)) | (405, _) => response.header("Allow", ALLOW),
            (202, _) => response.header("Contact", self.contact()),
            (415, Some(Method::Message)) => response.header("Accept", "text/plain"),
            (415, _) => response.header("Accept", sdp::CONTENT_TYPE),
            (488, _) => response.header("Warning", "305 scaca \"Only PCMU over RTP/AVP\""),
            (420, _) => {
                unsupported(request).fold(response, |it, name| it.header("Unsupported", name))
            }
            _ => response,
        };
        self.transactions
            .respond(server, status, response.finish(), self.now);
    }

    /// Answers without a transaction, where an answer can be sent at all.
    pub(super) fn refuse(&mut self, message: &Message, status: u16, from: &Hop) {
        let answerable = message.is_request() && message.method() != Some(Method::Ack);
        if let Some(via) = message.via().filter(|_| answerable) {
            let response = Builder::response(message, status, Some(&random_token())).finish();
            self.transactions
                .send_stateless(response, from.for_response(&via));
        }
    }

    /// Fails with the status to refuse the request with.
    fn dispatch(
        &mut self,
        leg: Option<LegId>,
        request: &Message,
        ids: &Essentials<'_>,
        server: ServerId,
    ) -> Result<(), u16> {
        let event = request.header("Event").map(|it| Params::after_word(it).0);
        match (request.method().ok_or(501_u16)?, leg) {
            (Method::Cancel, _) => {
                let invite = self.transactions.cancelled_by(ids).ok_or(481_u16)?;
                let response = Builder::response(request, 200, Some(&invite.tag())).finish();
                self.transactions.respond(server, 200, response, self.now);
                let rings = |state: &State| matches!(state, State::Ringing { server, .. } if *server == invite);
                for id in self.legs_where(|leg| rings(&leg.state)) {
                    self.stop_ringing(id, 487);
                }
                return Ok(());
            }
            (_, None) if ids.to_tag.is_some() => return Err(481),
            (Method::Bye, Some(id)) => {
                self.on_bye(id, request, server);
                return Ok(());
            }
            _ if unsupported(request).next().is_some() => return Err(420),
            (Method::Invite, None) => return self.on_invite(request, ids, server),
            (Method::Invite | Method::Update, Some(id)) => {
                return self.on_offer(id, request, server);
            }
            (Method::Refer, Some(id)) => return self.on_refer(id, request, server),
            (Method::Subscribe, Some(id)) if event == Some(conference::EVENT) => {
                return self.on_subscribe(id, request, server);
            }
            (Method::Notify, Some(id)) if event == Some(conference::EVENT) => {
                self.on_seats(id, request)?
            }
            (Method::Notify, Some(id)) if event == Some("refer") => {
                self.respond(request, server, 200);
                self.on_progress(id, request);
                return Ok(());
            }
            (Method::Subscribe | Method::Notify, Some(_)) => return Err(489),
            (Method::Options, _) | (Method::Info, Some(_)) => {}
            (Method::Message, _) => {
                let kind = Params::after_word(request.content_type().unwrap_or_default()).0;
                if !kind.eq_ignore_ascii_case("text/plain") {
                    return Err(415);
                }
                let text = String::from_utf8_lossy(request.body());
                self.say(Kind::Message, party(&ids.from), text.trim_end());
            }
            // Only a party to the call may move it, or learn who is on it.
            (Method::Refer | Method::Subscribe, None) => return Err(403),
            (Method::Register | Method::Publish, _) => return Err(405),
            _ => return Err(481),
        }
        self.respond(request, server, 200);
        Ok(())
    }

    fn on_bye(&mut self, id: LegId, bye: &Message, server: ServerId) {
        let response = Builder::response(bye, 200, None).finish();
        if !self.unseat(id, Some((server, response.clone()))) {
            self.transactions.respond(server, 200, response, self.now);
        }
        let state = self.legs.get(&id).map(|leg| &leg.state);
        if matches!(state, Some(State::Answered)) {
            self.events.push_back(Event::Brief);
        }
        match state {
            Some(State::Ringing { .. }) => self.stop_ringing(id, 487),
            _ => self.close(id, "the far side hung up"),
        }
    }
}

fn unsupported(request: &Message) -> impl Iterator<Item = &str> {
    request
        .values("Require")
        .filter(|it| !it.eq_ignore_ascii_case("replaces"))
}
