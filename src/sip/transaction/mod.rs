//! Client and server transactions with their timers (RFC 3261 section 17, RFC 6026).
//!
//! Hand [`Transactions`] what arrives and the time. Then send what [`Transactions::poll_packet`]
//! gives, and call [`Transactions::poll_timeout`] by [`Transactions::deadline`].

mod client;
mod server;

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashMap;

use super::{Essentials, Hop, Message, Packet, Transport};

/// The estimate of a round trip.
pub const T1: Duration = Duration::from_millis(500);
/// The longest gap between retransmissions, but for those of an INVITE.
pub const T2: Duration = Duration::from_secs(4);
/// How long a message may stay in the network.
pub const T4: Duration = Duration::from_secs(5);
/// 64 times T1: timers B, D, F, H, J, L and M.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// A longer request goes by TCP where it can (RFC 3261 section 18.1.1).
pub const MAX_UDP_REQUEST: usize = 1300;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId(u64);

/// A request that comes again after its transaction is forgotten gets a new id, so that nothing
/// which was known of the first is taken for true of the second.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServerId {
    key: u64,
    serial: u64,
}

impl ServerId {
    /// A To tag that is the same for each copy of the request, and for the ACK of a refusal.
    pub fn tag(self) -> String {
        format!("{:016x}", self.key)
    }

    /// A number that tells this transaction from any other, a later copy of its request included.
    pub(crate) fn mark(self) -> u64 {
        self.key.wrapping_add(self.serial)
    }

    pub(crate) fn is_tag(self, tag: &str) -> bool {
        u64::from_str_radix(tag, 16) == Ok(self.key)
    }
}

/// What the passing of time did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    /// Timer B or F: no final response came. It counts as a 408.
    NoAnswer(ClientId),
    /// A transaction that had its final response is forgotten.
    Closed(ClientId),
}

/// Every transaction of one SIP element.
///
/// A 2xx to an INVITE and its ACK belong to no transaction: the user agent repeats those itself.
#[derive(Default)]
pub struct Transactions {
    clients: HashMap<ClientId, client::Client>,
    servers: HashMap<u64, server::Server>,
    serial: u64,
    /// An entry whose transaction has since moved on is skipped when it comes up.
    timers: BinaryHeap<Reverse<(Instant, Owner)>>,
    packets: VecDeque<Packet>,
    /// Ids are keyed hashes of the matching fields, so a peer cannot aim at another's.
    keys: RandomState,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Client(ClientId),
    Server(u64),
}

impl Transactions {
    /// How many transactions are remembered.
    pub fn count(&self) -> usize {
        self.clients.len() + self.servers.len()
    }

    /// Sends a request outside any transaction: the ACK of a 2xx.
    pub fn send_ack(&mut self, ack: Bytes, to: Hop) {
        self.packets.push_back(by_size(ack, to));
    }

    /// Sends a message once, by this very hop, outside any transaction.
    pub fn send_stateless(&mut self, message: Bytes, to: Hop) {
        self.send_packet(Packet::new(to, message));
    }

    pub(crate) fn send_packet(&mut self, packet: Packet) {
        self.packets.push_back(packet);
    }

    pub fn poll_packet(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.peek().map(|it| it.0.0)
    }

    /// Runs the timers that are due. Call it until it gives `None`.
    pub fn poll_timeout(&mut self, now: Instant) -> Option<Timeout> {
        while self.deadline()? <= now {
            match self.timers.pop()?.0 {
                (at, Owner::Server(id)) => self.server_timer(id, at, now),
                (at, Owner::Client(id)) => {
                    if let Some(timeout) = self.client_timer(id, at, now) {
                        return Some(timeout);
                    }
                }
            }
        }
        None
    }

    /// Beyond RFC 3261's branch and sent-by, the fields that RFC 2543 matched on are taken too.
    fn key(
        &self,
        ids: &Essentials<'_>,
        branch: Option<&str>,
        sent_by: Option<(&str, Option<u16>)>,
        method: &str,
    ) -> u64 {
        let call = (ids.call_id, ids.from_tag, ids.cseq.number);
        self.keys.hash_one((branch, sent_by, method, call))
    }
}

/// When a transaction next repeats its message, and when it ends.
#[derive(Clone, Copy, Default)]
struct Clock {
    repeat: Option<(Instant, Duration)>,
    end: Option<Instant>,
}

impl Clock {
    fn ending(end: Instant) -> Self {
        Self {
            repeat: None,
            end: Some(end),
        }
    }

    /// Repeats from T1 on if the transport can lose a message, and gives up at [`TIMEOUT`].
    fn sending(to: &Hop, now: Instant) -> Self {
        Self {
            repeat: (!to.transport.is_reliable()).then_some((now + T1, T1)),
            end: Some(now + TIMEOUT),
        }
    }

    /// Stays for `span` to absorb copies, which only UDP makes.
    fn lingering(to: &Hop, span: Duration, now: Instant) -> Self {
        Self::ending(if to.transport.is_reliable() {
            now
        } else {
            now + span
        })
    }

    fn next(&self) -> Option<Instant> {
        self.repeat.map(|it| it.0).into_iter().chain(self.end).min()
    }

    fn is_over(&self, now: Instant) -> bool {
        self.end.is_some_and(|it| it <= now)
    }

    fn back_off(&mut self, cap: Duration, now: Instant) {
        self.repeat = self
            .repeat
            .map(|(_, gap)| (gap * 2).min(cap))
            .map(|gap| (now + gap, gap));
    }

    fn arm(&self, owner: Owner, timers: &mut BinaryHeap<Reverse<(Instant, Owner)>>) {
        timers.extend(self.next().map(|at| Reverse((at, owner))));
    }
}

/// The request for TCP, if it is too long for UDP.
pub(crate) fn by_size(request: Bytes, to: Hop) -> Packet {
    let packet = Packet::new(to, request);
    if packet.to.transport == Transport::Udp && packet.bytes.len() > MAX_UDP_REQUEST {
        return switch(&packet, Transport::Tcp);
    }
    packet
}

/// The same request for another transport, which its Via must name.
fn switch(packet: &Packet, transport: Transport) -> Packet {
    let (request, _) = Message::salvage(packet.bytes.clone());
    let named = request.via().map_or("", |it| it.transport);
    Packet {
        to: Hop {
            transport,
            ..packet.to.clone()
        },
        bytes: request.edit().replace(named, transport.via_name()).finish(),
        oversize: transport == Transport::Tcp,
    }
}
