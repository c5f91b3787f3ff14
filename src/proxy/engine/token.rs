//! The signed token in our Record-Route, which lets a dialog's requests through without state.
//!
//! Each end gets a token of its own: the callee in the request, and the caller in the response,
//! where the entry is rewritten (RFC 3261 section 16.7, step 8). A token leads only to the other
//! end's next hop. So it is no licence to relay, and it shows which end a request comes from.

use std::{
    hash::{BuildHasher, RandomState},
    net::{IpAddr, SocketAddr},
};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use foldhash::HashMap;
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};

use super::faces::Face;
use crate::{
    model::{Dialog, Side},
    sip::{Essentials, Hop, Message, NameAddr, Target, Transport, Uri},
    transport::guard,
};

/// The URI parameter that holds the token.
pub(super) const PARAM: &str = "scaca";
const MAC_BYTES: usize = 12;
/// How many changed targets are surely remembered.
const MAX_MOVED: usize = 50_000;

/// How to reach one end of a dialog, or a registered phone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::proxy) struct Way {
    /// Where its messages came from, or where ours went.
    pub flow: Hop,
    /// The flow is tried first, for it is a connection to reuse or a hole in a NAT.
    pub pinned: bool,
    /// No other proxy stands between.
    pub adjacent: bool,
}

impl Way {
    /// The way back to a request's sender, whose next hop is `next`.
    pub(super) fn back(
        request: &Message,
        ids: &Essentials<'_>,
        from: &Hop,
        next: Option<&Uri<'_>>,
    ) -> Self {
        let adjacent = request.values("Via").nth(1).is_none();
        let pinned = next.is_none_or(|next| {
            let is_sender = next.host.eq_ignore_ascii_case(ids.via.host);
            let reusable = from.transport.is_reliable()
                && Target::of(next).is_some_and(|it| it.transport == Some(from.transport))
                && (adjacent || (is_sender && next.port == ids.via.port));
            let source = from.address.ip();
            let hidden = |ip| ip != source && (is_sender || !may_point(source, ip));
            reusable || (adjacent && next.ip().is_some_and(hidden))
        });
        Self {
            flow: from.for_response(&ids.via),
            pinned,
            adjacent,
        }
    }
}

/// Whether a peer at `peer` may send us to `address`: a public peer cannot aim us inward.
pub(super) fn may_point(peer: IpAddr, address: IpAddr) -> bool {
    use guard::Range::{LinkLocal, Loopback, Private};
    let open: &[_] = match peer {
        _ if peer.is_loopback() => &[Loopback, Private, LinkLocal],
        _ if guard::permits(&[], peer) => &[],
        _ => &[Private],
    };
    peer == address || guard::permits(open, address)
}

/// What a token says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Token {
    /// The end that it leads to.
    pub toward: Side,
    pub way: Way,
    pub next: Place,
    pub stock: Stock,
    /// The request that began the dialog. Another with the same Call-ID and tags is anyone's to send.
    pub opener: u64,
}

/// Which ends are our own phones that know nothing of scaca.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Stock {
    pub caller: bool,
    pub callee: bool,
}

impl Stock {
    pub fn is(self, side: Side) -> bool {
        match side {
            Side::Caller => self.caller,
            Side::Callee => self.callee,
        }
    }
}

/// A digest of a URI's host and port.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Place([u8; 8]);

impl Place {
    pub fn of(uri: Option<&Uri<'_>>) -> Self {
        let mut place = Self::default();
        if let Some(uri) = uri {
            let port = uri.port.filter(|it| *it != 5060).unwrap_or(0).to_be_bytes();
            let digest = Sha256::new_with_prefix(port).chain_update(uri.host.to_ascii_lowercase());
            place.0.copy_from_slice(&digest.finalize()[..8]);
        }
        place
    }
}

/// The requests that a token is good for.
pub(super) struct Scope<'a> {
    pub call_id: &'a str,
    pub caller_tag: Option<&'a str>,
    /// Left out of the callee's token, which is made before there is one.
    pub callee_tag: Option<&'a str>,
    /// The holder's user name, if its address is in our domain. So no stranger can take one on.
    pub local_name: Option<&'a str>,
}

pub(super) struct Signer {
    mac: Option<Hmac<Sha256>>,
    /// Ends that have changed their Contact since their token was made: this generation, and the last.
    moved: [HashMap<u64, (Place, Way)>; 2],
    keys: RandomState,
}

impl Signer {
    pub fn new(key: &[u8]) -> Self {
        Self {
            mac: Hmac::new_from_slice(key).ok(),
            moved: Default::default(),
            keys: RandomState::new(),
        }
    }

    /// Our Record-Route entry for an end that reaches us at `face`.
    pub fn record_route(&self, face: &Face, token: &Token, scope: &Scope<'_>) -> String {
        let mut bytes = token.encode();
        if let Some(mac) = self.mac(&bytes, token.toward, scope) {
            bytes.extend_from_slice(&mac.finalize().into_bytes()[..MAC_BYTES]);
        }
        let transport = ["", ";transport=tcp", ";transport=tls"][face.transport as usize];
        format!(
            "<sip:{face}{transport};lr;{PARAM}={}>",
            URL_SAFE_NO_PAD.encode(bytes)
        )
    }

    /// The token in a Route entry, if we made it for this request's dialog and sender.
    pub fn verify(
        &self,
        route: &NameAddr<'_>,
        ids: &Essentials<'_>,
        local_name: Option<&str>,
    ) -> Option<Token> {
        let bytes = URL_SAFE_NO_PAD.decode(route.uri.params.get(PARAM)?).ok()?;
        let (payload, mac) = bytes.split_last_chunk::<MAC_BYTES>()?;
        let token = Token::decode(payload)?;
        let (caller_tag, callee_tag) = tags(ids, token.toward.other());
        let scope = Scope {
            call_id: ids.call_id,
            caller_tag,
            callee_tag,
            local_name,
        };
        let signed = self
            .mac(payload, token.toward, &scope)?
            .verify_truncated_left(mac);
        (signed.is_ok() && ids.to_tag.is_some()).then_some(token)
    }

    /// Notes a target refresh of `end`, seen in a transaction that `sender` began.
    pub fn note_move(
        &mut self,
        ids: &Essentials<'_>,
        opener: u64,
        sender: Side,
        end: Side,
        to: &Uri<'_>,
        way: Way,
    ) {
        self.insert_move(self.key(ids, opener, sender, end), to, way);
    }

    /// Notes a target refresh from before a restart.
    pub fn restore_move(
        &mut self,
        dialog: &Dialog,
        opener: u64,
        end: Side,
        to: &Uri<'_>,
        way: Way,
    ) {
        let tags = (Some(dialog.from_tag.as_str()), Some(dialog.to_tag.as_str()));
        let key = self
            .keys
            .hash_one((dialog.call_id.as_str(), opener, tags, end));
        self.insert_move(key, to, way);
    }

    /// The way for a request to `next`, if that is where the token's end is.
    pub fn way_to(&self, token: &Token, ids: &Essentials<'_>, next: &Uri<'_>) -> Option<Way> {
        let place = Place::of(Some(next));
        let latest = self.moved.iter().filter(|it| !it.is_empty());
        let mut latest = latest.filter_map(|it| {
            it.get(&self.key(ids, token.opener, token.toward.other(), token.toward))
        });
        match latest.next() {
            Some((moved, way)) if *moved == place => Some(way.clone()),
            _ => (token.next == place).then(|| token.way.clone()),
        }
    }

    fn insert_move(&mut self, key: u64, to: &Uri<'_>, way: Way) {
        if self.moved[0].len() >= MAX_MOVED {
            self.moved[1] = std::mem::take(&mut self.moved[0]);
        }
        self.moved[0].insert(key, (Place::of(Some(to)), way));
    }

    fn key(&self, ids: &Essentials<'_>, opener: u64, sender: Side, end: Side) -> u64 {
        self.keys
            .hash_one((ids.call_id, opener, tags(ids, sender), end))
    }

    fn mac(&self, payload: &[u8], toward: Side, scope: &Scope<'_>) -> Option<Hmac<Sha256>> {
        let mut mac = self.mac.clone()?;
        let callee_tag = scope.callee_tag.filter(|_| toward == Side::Callee);
        for part in [
            Some(scope.call_id),
            scope.caller_tag,
            callee_tag,
            scope.local_name,
        ] {
            // No header value holds a line feed, so the parts cannot run together.
            mac.update(part.unwrap_or_default().as_bytes());
            mac.update(b"\n");
        }
        Some(mac.chain_update(payload))
    }
}

/// The caller's tag and the callee's, in a transaction that `sender` began.
pub(super) fn tags<'a>(ids: &Essentials<'a>, sender: Side) -> (Option<&'a str>, Option<&'a str>) {
    match sender {
        Side::Caller => (ids.from_tag, ids.to_tag),
        Side::Callee => (ids.to_tag, ids.from_tag),
    }
}

impl Token {
    /// A byte of flags, the next hop's digest, the opener, then the flow's port, address and TLS name.
    fn encode(&self) -> Vec<u8> {
        let Way {
            flow,
            pinned,
            adjacent,
        } = &self.way;
        let to_caller = self.toward == Side::Caller;
        let flags = [
            to_caller,
            *pinned,
            *adjacent,
            self.stock.caller,
            self.stock.callee,
            flow.address.is_ipv6(),
        ];
        let mut bytes = Vec::with_capacity(48);
        bytes.push(
            flags
                .iter()
                .rfold(flow.transport as u8, |bits, it| bits << 1 | u8::from(*it)),
        );
        bytes.extend(self.next.0);
        bytes.extend(self.opener.to_be_bytes());
        bytes.extend(flow.address.port().to_be_bytes());
        match flow.address.ip() {
            IpAddr::V4(v4) => bytes.extend(v4.octets()),
            IpAddr::V6(v6) => bytes.extend(v6.octets()),
        }
        bytes.extend(flow.name.iter().flat_map(|it| it.bytes()));
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (bits, rest) = bytes.split_first()?;
        let [to_caller, pinned, adjacent, caller, callee, v6] =
            std::array::from_fn(|at| bits >> at & 1 == 1);
        let (next, rest) = rest.split_first_chunk()?;
        let (opener, rest) = rest.split_first_chunk()?;
        let (port, rest) = rest.split_first_chunk()?;
        let (ip, name) = if v6 {
            rest.split_first_chunk::<16>()
                .map(|(ip, name)| (IpAddr::from(*ip), name))?
        } else {
            rest.split_first_chunk::<4>()
                .map(|(ip, name)| (IpAddr::from(*ip), name))?
        };
        let flow = Hop {
            transport: *Transport::ALL.get(usize::from(bits >> 6))?,
            address: SocketAddr::new(ip, u16::from_be_bytes(*port)),
            name: Some(str::from_utf8(name).ok()?)
                .filter(|it| !it.is_empty())
                .map(Into::into),
        };
        Some(Self {
            toward: if to_caller {
                Side::Caller
            } else {
                Side::Callee
            },
            way: Way {
                flow,
                pinned,
                adjacent,
            },
            next: Place(*next),
            stock: Stock { caller, callee },
            opener: u64::from_be_bytes(*opener),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::may_point;

    #[test]
    fn a_peer_cannot_point_further_inward_than_it_is() {
        for (peer, address, allowed) in [
            ("192.0.2.1", "198.51.100.1", true),
            ("192.0.2.1", "10.0.0.1", false),
            ("192.0.2.1", "127.0.0.1", false),
            ("10.0.0.1", "10.0.0.2", true),
            ("10.0.0.1", "127.0.0.1", false),
            ("10.0.0.1", "169.254.1.1", false),
            ("127.0.0.1", "::1", true),
            ("127.0.0.1", "224.0.0.1", false),
        ] {
            let judged = may_point(peer.parse().unwrap(), address.parse().unwrap());
            assert_eq!(judged, allowed, "{peer} to {address}");
        }
    }
}
