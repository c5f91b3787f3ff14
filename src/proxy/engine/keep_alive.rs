//! Keeps the UDP flows of registered phones open through NATs and firewalls.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashSet;

use super::{Contact, Engine, faces::Face};
use crate::{
    model::Address,
    sip::{Builder, Method, Transport, new_branch, random_token},
};

/// How many users are served before the proxy reads its sockets again.
const BURST: usize = 256;

/// The users whose turn will come, soonest first.
pub(super) struct KeepAlives {
    gap: Option<Duration>,
    due: VecDeque<(Instant, Address)>,
    waiting: HashSet<Address>,
}

impl KeepAlives {
    pub fn new(gap: Option<Duration>) -> Self {
        Self {
            gap,
            due: VecDeque::new(),
            waiting: HashSet::default(),
        }
    }

    /// A user's flows were last used at `used`, or at some unknown time before `now`.
    pub fn watch(&mut self, user: &Address, used: Option<Instant>, now: Instant) {
        if let Some(gap) = self.gap
            && self.waiting.insert(user.clone())
        {
            self.due
                .push_back((used.map_or(now, |it| it + gap), user.clone()));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.front().map(|it| it.0)
    }

    fn pop(&mut self, now: Instant) -> Option<Address> {
        let (_, user) = self.due.pop_front_if(|it| it.0 <= now)?;
        self.waiting.take(&user)
    }
}

/// A connection has keep-alives of its own, and an edge proxy looks after its phones.
pub(super) fn is_needed(contact: &Contact) -> bool {
    let way = contact.way();
    way.flow.transport == Transport::Udp
        && way.adjacent
        && (contact.is_behind_nat() || !way.flow.address.ip().is_loopback())
}

impl Engine {
    pub(super) fn send_keep_alives(&mut self, now: Instant) {
        for _ in 0..BURST {
            let Some(user) = self.keep_alives.pop(now) else {
                return;
            };
            let contacts = self.registrar.unexpired(&user, now).map(|it| &it.contact);
            for contact in contacts.filter(|it| is_needed(it)) {
                let flow = contact.way().flow;
                // Some NATs count only what goes out (RFC 4787 section 4.3), so the phone must answer.
                let request = (contact.is_behind_nat())
                    .then(|| options(&user, contact, &self.faces.toward(&flow)?));
                let bytes = request.flatten().unwrap_or(Bytes::from_static(b"\r\n\r\n"));
                self.transactions.send_stateless(bytes, flow);
                self.keep_alives.watch(&user, Some(now), now);
            }
        }
    }
}

fn options(user: &Address, contact: &Contact, face: &Face) -> Option<Bytes> {
    let uri = contact.parsed()?.uri.without_headers();
    let (branch, token) = (new_branch(), random_token());
    let request = Builder::request(Method::Options, uri)
        .header(
            "Via",
            format_args!("SIP/2.0/UDP {face};branch={branch};rport"),
        )
        .header("From", format_args!("<sip:keep-alive@{face}>;tag={token}"))
        .header("To", format_args!("<sip:{user}>"))
        .header("Call-ID", token)
        .header("CSeq", "1 OPTIONS");
    Some(request.finish())
}
