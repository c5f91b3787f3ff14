//! Client transactions (RFC 3261 section 17.1), and CANCEL (section 9.1).

use std::time::Instant;

use bytes::Bytes;

use super::{ClientId, Clock, Owner, T2, T4, TIMEOUT, Timeout, Transactions, by_size, switch};
use crate::sip::{Builder, Error, Essentials, Hop, Message, Packet, Transport};

pub(super) struct Client {
    state: State,
    invite: bool,
    cancelled: bool,
    /// The request until its final response, and then the ACK of a refusal.
    packet: Option<Box<Packet>>,
    clock: Clock,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Trying,
    Proceeding,
    Completed,
    Accepted,
}

impl Transactions {
    /// Sends a request, which has a branch of its own, until it is answered.
    pub fn request(&mut self, request: Bytes, to: Hop, now: Instant) -> Result<ClientId, Error> {
        let message = Message::parse(request.clone())?;
        Ok(self.request_as(&message.essentials()?, None, by_size(request, to), now))
    }

    /// [`Transactions::request`] without reading the request again: it has these `ids`, but for
    /// `branch` in a new top Via.
    pub(crate) fn request_as(
        &mut self,
        ids: &Essentials<'_>,
        branch: Option<&str>,
        request: Packet,
        now: Instant,
    ) -> ClientId {
        let id = self.client_id(ids, branch.or_else(|| ids.via.branch()));
        self.start(id, ids.cseq.method == "INVITE", request, now);
        id
    }

    /// Ends a transaction that has had no response by `at`, sooner than its timer B or F would.
    pub(crate) fn give_up_at(&mut self, id: ClientId, at: Instant) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.clock.end = Some(at);
            client.clock.arm(Owner::Client(id), &mut self.timers);
        }
    }

    /// The transaction whose user should see this response. Strays and copies give `None`, but
    /// each 2xx to an INVITE is passed up. A refused INVITE is acknowledged here.
    pub fn on_response(
        &mut self,
        response: &Message,
        ids: &Essentials<'_>,
        now: Instant,
    ) -> Option<ClientId> {
        let (id, status) = (self.client_id(ids, ids.via.branch()), response.status()?);
        let client = self.clients.get_mut(&id)?;
        match (client.state, status) {
            (State::Accepted, 200..300) => return Some(id),
            (State::Completed, 300..) if client.invite => {
                self.packets.extend(client.packet.as_deref().cloned());
                return None;
            }
            // Past a proxy that forks, a 2xx can follow a refusal.
            (State::Completed, 200..300) if client.invite => return Some(id),
            (State::Accepted | State::Completed, _) => return None,
            (State::Proceeding, ..200) => return Some(id),
            (State::Trying, ..200) => {
                client.state = State::Proceeding;
                if !client.invite {
                    client.clock.repeat = client.clock.repeat.map(|(at, _)| (at, T2));
                } else if client.cancelled {
                    self.send_cancel(id, now);
                } else {
                    client.clock = Clock::default();
                }
                return Some(id);
            }
            (_, 200..300) if client.invite => {
                (client.state, client.packet) = (State::Accepted, None);
                client.clock = Clock::ending(now + TIMEOUT);
            }
            _ => {
                let sent = client.packet.take()?;
                client.state = State::Completed;
                client.clock =
                    Clock::lingering(&sent.to, if client.invite { TIMEOUT } else { T4 }, now);
                if client.invite {
                    let ack = Builder::ack(&Message::salvage(sent.bytes).0, response).finish();
                    let ack = Packet::new(sent.to, ack);
                    self.packets.push_back(ack.clone());
                    client.packet = Some(Box::new(ack));
                }
            }
        }
        client.clock.arm(Owner::Client(id), &mut self.timers);
        Some(id)
    }

    /// Cancels an INVITE that has no final response: now, or once a provisional one has come.
    /// The CANCEL is a transaction of its own, whose id the caller will not know.
    pub fn cancel(&mut self, id: ClientId, now: Instant) {
        let Some(client) = self
            .clients
            .get_mut(&id)
            .filter(|it| it.invite && !it.cancelled)
        else {
            return;
        };
        client.cancelled = true;
        if client.state == State::Proceeding {
            self.send_cancel(id, now);
        }
    }

    /// Takes back a packet that could not be sent. One that went by TCP only for its size is sent
    /// by UDP. Otherwise its transaction, if it has one, has failed and is given.
    pub fn on_undelivered(&mut self, packet: &Packet, now: Instant) -> Option<ClientId> {
        let message = Message::parse(packet.bytes.clone())
            .ok()
            .filter(Message::is_request)?;
        let ids = message.essentials().ok()?;
        let id = self.client_id(&ids, ids.via.branch());
        let waiting = self
            .clients
            .get_mut(&id)
            .filter(|it| it.state == State::Trying);
        match (waiting, packet.oversize) {
            (Some(client), true) => {
                let packet = switch(packet, Transport::Udp);
                client.clock = Clock::sending(&packet.to, now);
                client.clock.arm(Owner::Client(id), &mut self.timers);
                client.packet = Some(Box::new(packet.clone()));
                self.packets.push_back(packet);
            }
            (Some(_), false) => return self.clients.remove(&id).map(|_| id),
            (None, true) if ids.cseq.method == "ACK" => {
                self.packets.push_back(switch(packet, Transport::Udp));
            }
            (None, _) => {}
        }
        None
    }

    pub(super) fn client_timer(
        &mut self,
        id: ClientId,
        at: Instant,
        now: Instant,
    ) -> Option<Timeout> {
        let client = self
            .clients
            .get_mut(&id)
            .filter(|it| it.clock.next() == Some(at))?;
        if client.clock.is_over(now) {
            return Some(match self.clients.remove(&id)?.state {
                State::Trying | State::Proceeding => Timeout::NoAnswer(id),
                State::Completed | State::Accepted => Timeout::Closed(id),
            });
        }
        self.packets.extend(client.packet.as_deref().cloned());
        client
            .clock
            .back_off(if client.invite { TIMEOUT } else { T2 }, now);
        client.clock.arm(Owner::Client(id), &mut self.timers);
        None
    }

    fn client_id(&self, ids: &Essentials<'_>, branch: Option<&str>) -> ClientId {
        ClientId(self.key(ids, branch, None, ids.cseq.method))
    }

    fn start(&mut self, id: ClientId, invite: bool, packet: Packet, now: Instant) {
        let clock = Clock::sending(&packet.to, now);
        clock.arm(Owner::Client(id), &mut self.timers);
        self.packets.push_back(packet.clone());
        let client = Client {
            state: State::Trying,
            invite,
            cancelled: false,
            packet: Some(Box::new(packet)),
            clock,
        };
        self.clients.insert(id, client);
    }

    fn send_cancel(&mut self, id: ClientId, now: Instant) -> Option<()> {
        let client = self.clients.get_mut(&id)?;
        client.clock = Clock::ending(now + TIMEOUT);
        client.clock.arm(Owner::Client(id), &mut self.timers);
        let sent = client.packet.as_deref()?.clone();
        let (invite, _) = Message::salvage(sent.bytes);
        let ids = invite.essentials().ok()?;
        let id = ClientId(self.key(&ids, ids.via.branch(), None, "CANCEL"));
        self.start(
            id,
            false,
            Packet::new(sent.to, Builder::cancel(&invite).finish()),
            now,
        );
        Some(())
    }
}
