//! What the scripted phone does by itself: on a message, and as time passes.

use std::time::Instant;

use bytes::Bytes;
use scaca::sip::{
    Builder, Hop, Message, Method, Packet,
    digest::Challenge,
    new_branch,
    transaction::{ClientId, ServerId, T1},
};

use super::{Leg, Phone};

impl Phone {
    pub fn receive(&mut self, bytes: Bytes, from: &Hop) {
        let message = Message::parse(bytes).unwrap();
        let ids = message.essentials().unwrap();
        if !message.is_request() {
            if let Some(id) = self.transactions.on_response(&message, &ids, self.now) {
                self.on_response(id, message);
            }
        } else if let Some(id) = self.transactions.on_request(&ids, from, self.now) {
            self.seen.push(message.clone());
            self.on_request(id, &message);
        }
    }

    pub fn undelivered(&mut self, packet: &Packet) {
        self.transactions.on_undelivered(packet, self.now);
    }

    /// Runs its timers, and gives what it has to send.
    pub fn poll(&mut self) -> Vec<Packet> {
        while self.transactions.poll_timeout(self.now).is_some() {}
        let mut packets: Vec<_> = std::iter::from_fn(|| self.transactions.poll_packet()).collect();
        for leg in &mut self.legs {
            if let Some((packet, _, until)) = leg.repeat.take_if(|it| it.1 <= self.now) {
                packets.push(packet.clone());
                leg.repeat = (self.now < until).then_some((packet, self.now + T1 * 2, until));
            }
        }
        packets
    }

    pub fn deadline(&self) -> Option<Instant> {
        let repeats = self
            .legs
            .iter()
            .filter_map(|it| Some(it.repeat.as_ref()?.1));
        repeats.chain(self.transactions.deadline()).min()
    }

    fn on_response(&mut self, id: ClientId, response: Message) {
        let Some(request) = self.sent.get(&id).cloned() else {
            return self.seen.push(response);
        };
        let challenge = Challenge::best(&response).filter(|it| request.header(it.1).is_none());
        if let Some(((challenge, header), (name, password))) = challenge.zip(self.login.as_ref()) {
            let (cseq, branch) = (
                request.cseq().unwrap(),
                request.via().unwrap().branch().unwrap(),
            );
            let answer = challenge.answer(name, password, cseq.method, request.uri().unwrap(), 1);
            let again = request
                .edit()
                .replace(branch, new_branch())
                .append(header, answer);
            return self.send(
                again
                    .set("CSeq", format!("{} {}", cseq.number + 1, cseq.method))
                    .finish(),
            );
        }
        if response.method() == Some(Method::Invite) && response.status() == Some(200) {
            if !self.legs.iter().any(|it| it.has(&response)) {
                self.legs.push(Leg::new(&response, &response));
            }
            let leg = self.legs.iter().find(|it| it.has(&response)).unwrap();
            let ack = self.along(leg, Method::Ack, response.cseq().unwrap().number);
            let ack = self.with_media(ack, request.body().is_empty());
            self.transactions.send_ack(ack, self.proxy.clone());
        }
        self.seen.push(response);
    }

    fn on_request(&mut self, id: ServerId, request: &Message) {
        let (method, cseq) = (request.method(), request.cseq().unwrap().number);
        let leg = self.legs.iter_mut().find(|it| it.has(request) && it.up);
        let by_manner = self.manner.and_then(|it| match method {
            Some(Method::Info) => Some(it.info[usize::from(leg.is_none())]),
            Some(Method::Options) => Some(it.options[usize::from(leg.is_none())]),
            _ => None,
        });
        let status = match (method, leg) {
            _ if by_manner == Some(0) => return,
            _ if let Some(status) = by_manner => status,
            (Some(Method::Ack), leg) => {
                if let Some(leg) = leg {
                    let number = |it: &Packet| {
                        Message::parse(it.bytes.clone())
                            .unwrap()
                            .cseq()
                            .unwrap()
                            .number
                    };
                    leg.repeat.take_if(|it| number(&it.0) == cseq);
                    leg.acknowledged = true;
                }
                return;
            }
            (Some(Method::Invite), _) if request.to_tag().is_none() => {
                self.ringing = Some((id, request.clone()));
                self.respond(180);
                if self.answers {
                    self.respond(200);
                }
                return;
            }
            (Some(Method::Cancel), _) => {
                if self.ringing.is_some() {
                    self.respond(487);
                }
                200
            }
            (_, None) if request.to_tag().is_some() => 481,
            (_, None) => 200,
            // The strictest reading of RFC 3261 section 12.2.2.
            (_, Some(leg)) if leg.remote_cseq >= Some(cseq) => 500,
            (_, Some(leg)) => {
                leg.remote_cseq = Some(cseq);
                leg.up = method != Some(Method::Bye);
                if let Some(contact) = request.contact() {
                    leg.target = contact.uri.to_string();
                }
                200
            }
        };
        let described = status == 200 && matches!(method, Some(Method::Invite | Method::Update));
        let response = self.with_media(
            Builder::response(request, status, Some(&self.tag)),
            described,
        );
        self.transactions
            .respond(id, status, response.clone(), self.now);
        if described && method == Some(Method::Invite) {
            let leg = self.legs.iter_mut().find(|it| it.has(request)).unwrap();
            leg.repeat = Some((
                Packet::new(self.proxy.clone(), response),
                self.now + T1,
                self.now + T1 * 64,
            ));
        }
    }
}
