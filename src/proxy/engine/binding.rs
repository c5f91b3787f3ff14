//! One registration: a phone's Contact, and the flow or the Path by which it is reached.

use std::{
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use serde::{Deserialize, Serialize};

use super::way::{Reach, Sender, Way};
use crate::sip::{Essentials, Hop, Message, NameAddr, Target, Transport};

/// How many of a phone's earlier flows are remembered, for the calls that began on them.
const MAX_FORMER: usize = 8;

#[derive(Debug, Clone)]
pub struct Registration {
    pub contact: Contact,
    pub expires: Instant,
}

/// A registration as it is stored. A field with a default is one that the first release lacks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Contact {
    /// The Contact value, without `expires`.
    value: String,
    call_id: String,
    cseq: u32,
    transport: Transport,
    source: SocketAddr,
    pinned: bool,
    adjacent: bool,
    /// The edition of the password that it was made with. It lapses with that password.
    pub(super) password: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    local: Option<IpAddr>,
    /// The proxies between us and the phone, nearest first (RFC 3327).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) path: Vec<String>,
    /// Its Via has another address than its flow.
    #[serde(default)]
    translated: bool,
    /// See [`Contact::may_be_a_tools`].
    #[serde(default)]
    unproven: bool,
    /// The phone writes the proxy's address where the domain belongs.
    #[serde(default)]
    pub(super) by_address: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    former: Vec<(Transport, SocketAddr)>,
}

/// A REGISTER that has been authenticated.
pub(super) struct Register<'a> {
    pub request: &'a Message,
    pub ids: Essentials<'a>,
    pub from: &'a Hop,
    pub password: Option<u32>,
    pub by_address: bool,
}

impl Contact {
    pub(super) fn new(register: &Register<'_>, contact: &NameAddr<'_>, path: &[NameAddr]) -> Self {
        let (request, ids, from) = (register.request, register.ids, register.from);
        let way = match path.first() {
            Some(edge) => Way::to_edge(&ids, from, &edge.uri),
            None => Way::back((request, ids, from), Some(&contact.uri), Sender::Ours),
        };
        let translated = from.is_translated(&ids.via);
        let named = Target::of(&contact.uri).and_then(|it| it.literal());
        let is_neighbour = |it: Hop| {
            it.address != way.flow.address && Reach::Host(from.address.ip()).allows(it.address.ip())
        };
        let params = contact.params.iter();
        let params = params.filter(|it| !it.0.eq_ignore_ascii_case("expires"));
        Self {
            value: params.fold(format!("<{}>", contact.uri), |all, it| all + ";" + it.1),
            call_id: ids.call_id.to_owned(),
            cseq: ids.cseq.number,
            transport: way.flow.transport,
            source: way.flow.address,
            pinned: way.pinned,
            adjacent: way.adjacent,
            password: register.password,
            local: way.flow.local,
            path: path.iter().map(|it| it.text.to_owned()).collect(),
            translated,
            unproven: way.adjacent
                && !from.transport.is_reliable()
                && !translated
                && named.is_some_and(is_neighbour),
            by_address: register.by_address,
            former: Vec::new(),
        }
    }

    pub(super) fn parsed(&self) -> Option<NameAddr<'_>> {
        NameAddr::parse(&self.value)
    }

    pub(super) fn way(&self) -> Way {
        Way {
            flow: Hop {
                local: self.local,
                ..Hop::new(self.transport, self.source)
            },
            pinned: self.pinned,
            adjacent: self.adjacent,
        }
    }

    /// It came by UDP through no NAT, and names another port of its sender's machine. Tools such
    /// as SIPp register a phone in that way, and then exit.
    pub(super) fn may_be_a_tools(&self) -> bool {
        self.unproven
    }

    /// The flow was silent, and the Contact has answered.
    pub(super) fn prefer_contact(&mut self) {
        (self.pinned, self.unproven) = (false, false);
    }

    pub(super) fn is_behind_nat(&self) -> bool {
        let named = || Target::of(&self.parsed()?.uri)?.literal();
        let names_flow = || named().is_some_and(|it| it.address == self.source);
        self.pinned && self.adjacent && !self.unproven && (self.translated || !names_flow())
    }

    pub(super) fn is_later_than(&self, ids: &Essentials<'_>) -> bool {
        self.call_id == ids.call_id && self.cseq >= ids.cseq.number
    }

    /// Whether a new Contact takes this one's place. A phone that has moved is known by its
    /// instance, and two phones behind two NATs may have one URI (RFC 5626 section 6).
    pub(super) fn is_replaced_by(&self, new: &NameAddr<'_>) -> bool {
        self.parsed()
            .is_some_and(|this| match (instance(&this), instance(new)) {
                (Some(ours), Some(theirs)) => ours == theirs,
                _ => this.uri.is_same(&new.uri),
            })
    }

    /// Whether a Contact with no life names this one. A phone that has moved takes back its old URI
    /// under the instance that the new one has too.
    pub(super) fn is_removed_by(&self, old: &NameAddr<'_>) -> bool {
        self.is_replaced_by(old) && self.parsed().is_some_and(|it| it.uri.is_same(&old.uri))
    }

    pub(super) fn succeed(&mut self, old: &Self) {
        let flow = (self.transport, self.source);
        let theirs = old.former.iter().copied();
        let theirs = theirs.chain(old.adjacent.then_some((old.transport, old.source)));
        self.former.extend(theirs.filter(|it| *it != flow));
        self.former
            .drain(..self.former.len().saturating_sub(MAX_FORMER));
    }

    pub(super) fn has_flow(&self, flow: &Hop) -> bool {
        (self.transport, self.source) == (flow.transport, flow.address)
    }

    /// Whether the phone has left this flow for one that is no weaker.
    pub(super) fn has_left(&self, flow: &Hop) -> bool {
        self.adjacent
            && self.former.contains(&(flow.transport, flow.address))
            && (self.transport.is_secure() || !flow.transport.is_secure())
    }
}

impl Registration {
    /// Its Contact value in the answer to a REGISTER.
    pub(super) fn listed(&self, now: Instant) -> String {
        let left = self.expires.duration_since(now).as_secs().max(1);
        format!("{};expires={left}", self.contact.value)
    }
}

/// The phone's lasting name, and its number for this flow.
fn instance<'a>(contact: &NameAddr<'a>) -> Option<(&'a str, Option<&'a str>)> {
    let params = contact.params;
    Some((params.get("+sip.instance")?, params.get("reg-id")))
}
