//! How to reach a peer: by the flow that it came on, or at the address that it names.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::{Engine, routing::Phone};
use crate::{
    model::Address,
    sip::{Essentials, Hop, Message, Target, Transport, Uri},
    transport::guard,
};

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

/// Whose request a [`Way`] leads back to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sender {
    /// A phone of our domain, whose Contact is not believed over its flow.
    Ours,
    /// Anyone else. A cluster of servers may well name another of its machines.
    Foreign,
}

/// One target of a request, and the hops by which it may be reached.
#[derive(Default)]
pub(super) struct Destination {
    /// The new Request-URI.
    pub uri: Option<String>,
    /// The new Route entries.
    pub routes: Vec<String>,
    /// To be tried from the front.
    pub hops: SmallVec<[Hop; 1]>,
    /// To be looked up once `hops` has run out.
    pub target: Option<Target>,
    pub reach: Reach,
    /// A flow that takes long requests too, since no connection can be opened through its NAT.
    pub only_by: Option<Hop>,
    /// A user's flow that may be only a tool's, which registered a phone on its machine.
    pub unproven: Option<(Address, Hop)>,
    /// Set for a registered phone.
    pub phone: Option<Phone>,
}

/// Which addresses a target may turn out to have.
#[derive(Clone, Copy, Default)]
pub(super) enum Reach {
    /// One of our users chose it, or our settings did.
    #[default]
    Anywhere,
    /// The peer at this address gave it.
    AsFarInAs(IpAddr),
    /// A private address would be in the network behind this peer's NAT, and not in ours.
    HostOrPublic(IpAddr),
    Host(IpAddr),
}

impl Way {
    /// The way back to a request's sender, whose next hop is `next`.
    pub(super) fn back(
        (request, ids, from): (&Message, Essentials<'_>, &Hop),
        next: Option<&Uri<'_>>,
        sender: Sender,
    ) -> Self {
        let adjacent = request.values("Via").nth(1).is_none();
        let pinned = next.is_none_or(|next| {
            let Some(target) = Target::of(next) else {
                return adjacent;
            };
            let source = from.address.ip();
            let is_sender = next.host.eq_ignore_ascii_case(ids.via.host);
            let reusable = from.transport.is_reliable() && target.transport == Some(from.transport);
            if !adjacent {
                return reusable && is_sender && next.port == ids.via.port;
            }
            let hidden = |ip| ip != source && (is_sender || !may_point(source, ip));
            let has_only_flow = from.transport.is_reliable() || from.is_translated(&ids.via);
            sender == Sender::Ours
                || reusable
                || next.ip().is_some_and(hidden)
                || (has_only_flow && (is_sender || next.ip() == Some(source)))
        });
        Self {
            flow: from.for_response(&ids.via),
            pinned,
            adjacent,
        }
    }

    /// The way to the edge proxy that a REGISTER's Path names first (RFC 3327).
    pub(super) fn to_edge(ids: &Essentials<'_>, from: &Hop, edge: &Uri<'_>) -> Self {
        let is_sender =
            edge.host.eq_ignore_ascii_case(ids.via.host) || edge.ip() == Some(from.address.ip());
        let port = |written: Option<u16>| written.unwrap_or(from.transport.default_port());
        let same_socket = port(edge.port) == port(ids.via.port);
        Self {
            flow: from.for_response(&ids.via),
            pinned: is_sender && (from.transport.is_reliable() || same_socket),
            adjacent: false,
        }
    }

    /// A target by no weaker a transport than the flow's.
    pub(super) fn as_strong(&self, mut target: Target) -> Option<Target> {
        target.transport = match (self.flow.transport, target.transport) {
            (Transport::Ws | Transport::Wss, _) => return None,
            (Transport::Tls, _) => Some(Transport::Tls),
            (Transport::Tcp, None | Some(Transport::Udp)) if self.adjacent => Some(Transport::Tcp),
            (_, named) => named,
        };
        Some(target)
    }
}

impl Engine {
    /// Where a request for `next` goes, for an end that is reached by `way`.
    pub(super) fn destination(&self, way: &Way, next: Option<&Uri<'_>>) -> Destination {
        let target = next.and_then(Target::of);
        let target = match way.adjacent {
            true => target.and_then(|it| way.as_strong(it)),
            false => target,
        };
        self.destination_at(way, target)
    }

    pub(super) fn destination_at(&self, way: &Way, target: Option<Target>) -> Destination {
        let (flow, peer) = (&way.flow, way.flow.address.ip());
        let by_flow = way.pinned || target.is_none();
        let literal = target.as_ref().and_then(Target::literal);
        let names_flow = literal
            .as_ref()
            .is_some_and(|it| it.address == flow.address);
        let is_flow = names_flow && literal.is_some_and(|it| it.transport == flow.transport);
        let configured = target
            .as_ref()
            .filter(|it| it.ip().is_none())
            .and_then(|it| self.configured(it, &it.host));
        let mut destination = configured.unwrap_or_else(|| Destination {
            target: target.filter(|_| !is_flow),
            reach: match way.pinned && way.adjacent {
                true => Reach::HostOrPublic(peer),
                false => Reach::AsFarInAs(peer),
            },
            ..Destination::default()
        });
        if by_flow || is_flow {
            destination.hops.insert(0, flow.clone());
            destination.only_by = (way.adjacent && !names_flow).then(|| flow.clone());
        }
        destination
    }
}

impl Destination {
    /// Adds those of a target's hops that are within its reach.
    pub fn offer(&mut self, hops: impl IntoIterator<Item = Hop>) {
        let reach = self.reach;
        let allowed = |hop: &Hop| reach.allows(hop.address.ip());
        self.hops.extend(hops.into_iter().filter(allowed));
    }
}

impl Reach {
    pub fn allows(self, address: IpAddr) -> bool {
        let is_host =
            |peer: IpAddr| peer == address || (peer.is_loopback() && address.is_loopback());
        match self {
            Self::Anywhere => true,
            Self::AsFarInAs(peer) => may_point(peer, address),
            Self::HostOrPublic(peer) => is_host(peer) || guard::permits(&[], address),
            Self::Host(peer) => is_host(peer),
        }
    }
}

/// Whether a peer at `peer` may send us to `address`: a public peer cannot aim us inward.
fn may_point(peer: IpAddr, address: IpAddr) -> bool {
    use guard::Range::{LinkLocal, Loopback, Private};
    let open: &[_] = match peer {
        _ if peer.is_loopback() => &[Loopback, Private, LinkLocal],
        _ if guard::permits(&[], peer) => &[],
        _ => &[Private],
    };
    peer == address || guard::permits(open, address)
}

#[cfg(test)]
mod tests {
    use super::Reach;

    #[test]
    fn a_peer_cannot_point_further_inward_than_it_is() {
        for (peer, address, allowed) in [
            ("192.0.2.1", "198.51.100.1", [true, true, false]),
            ("192.0.2.1", "10.0.0.1", [false; 3]),
            ("192.0.2.1", "127.0.0.1", [false; 3]),
            ("10.0.0.1", "10.0.0.1", [true; 3]),
            ("10.0.0.1", "10.0.0.2", [true, false, false]),
            ("10.0.0.1", "127.0.0.1", [false; 3]),
            ("10.0.0.1", "169.254.1.1", [false; 3]),
            ("127.0.0.1", "::1", [true; 3]),
            ("127.0.0.1", "224.0.0.1", [false; 3]),
        ] {
            let judged = [Reach::AsFarInAs, Reach::HostOrPublic, Reach::Host]
                .map(|it| it(peer.parse().unwrap()).allows(address.parse().unwrap()));
            assert_eq!(judged, allowed, "{peer} to {address}");
        }
    }
}
