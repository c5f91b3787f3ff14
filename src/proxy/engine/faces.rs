//! The proxy's own addresses: which to write in Via and Record-Route, and which name it.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use foldhash::HashMap;

use crate::sip::{Hop, Target, Transport, Uri};

/// The most peers for which a wildcard socket's address is remembered.
const MAX_SOURCES: usize = 10_000;

pub(super) struct Faces {
    sockets: Vec<(SocketAddr, Face)>,
    advertised: bool,
    source_for: fn(IpAddr) -> Option<IpAddr>,
    sources: HashMap<IpAddr, Option<IpAddr>>,
}

/// Its text is `host:port`.
#[derive(Clone)]
pub(super) struct Face {
    pub transport: Transport,
    host: Arc<str>,
    port: u16,
}

impl Faces {
    pub fn new(
        sockets: Vec<(Transport, SocketAddr)>,
        advertise: Option<Target>,
        source_for: fn(IpAddr) -> Option<IpAddr>,
    ) -> Self {
        let face = |(transport, address): (Transport, SocketAddr)| {
            let advertise = advertise.as_ref();
            let port = advertise
                .and_then(|it| it.port)
                .filter(|_| matches!(transport, Transport::Udp | Transport::Tcp));
            let face = Face {
                transport,
                host: advertise.map_or_else(|| host(address.ip()), |it| it.host.clone()),
                port: port.unwrap_or(address.port()),
            };
            (address, face)
        };
        Self {
            sockets: sockets.into_iter().map(face).collect(),
            advertised: advertise.is_some(),
            source_for,
            sources: HashMap::default(),
        }
    }

    /// The socket by which `peer` best reaches us: one of its transport and family, if there is one.
    pub fn toward(&mut self, peer: &Hop) -> Option<Face> {
        let (address, face) = self.sockets.iter().min_by_key(|(address, face)| {
            (
                face.transport != peer.transport,
                face.transport.is_websocket(),
                address.is_ipv4() != peer.address.is_ipv4(),
            )
        })?;
        let mut face = face.clone();
        if address.ip().is_unspecified() && !self.advertised {
            face.host = host(peer.local.or_else(|| self.source(peer.address.ip()))?);
        }
        Some(face)
    }

    /// Whether a URI that `peer` sent names one of our sockets.
    pub fn is_named(&mut self, uri: &Uri<'_>, peer: &Hop) -> bool {
        self.has_port(uri) && self.has_host(uri, peer)
    }

    pub fn has_host(&mut self, uri: &Uri<'_>, peer: &Hop) -> bool {
        let ip = uri.ip();
        let is_written = |(address, face): &(SocketAddr, Face)| {
            face.host.eq_ignore_ascii_case(uri.host) || ip == Some(address.ip())
        };
        let wildcard = self.sockets.iter().any(|it| it.0.ip().is_unspecified());
        // The system reaches each of its own addresses from that very address.
        self.sockets.iter().any(is_written)
            || (wildcard && ip.is_some_and(|it| peer.local == ip || self.source(it) == ip))
    }

    pub fn has_port(&self, uri: &Uri<'_>) -> bool {
        self.sockets.iter().any(|(address, face)| {
            [address.port(), face.port].contains(&uri.port.unwrap_or(face.transport.default_port()))
        })
    }

    fn source(&mut self, peer: IpAddr) -> Option<IpAddr> {
        if self.sources.len() >= MAX_SOURCES {
            self.sources.clear();
        }
        *self
            .sources
            .entry(peer)
            .or_insert_with(|| (self.source_for)(peer))
    }
}

impl fmt::Display for Face {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

fn host(ip: IpAddr) -> Arc<str> {
    match ip {
        IpAddr::V4(v4) => v4.to_string().into(),
        IpAddr::V6(v6) => format!("[{v6}]").into(),
    }
}
