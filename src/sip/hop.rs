//! Where a message comes from or goes to.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
    sync::Arc,
};

use bytes::Bytes;

use super::{Edit, Uri, Via, uri::host_ip};
use crate::model::serde_as_text;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    /// WebSocket (RFC 7118).
    Ws,
    /// WebSocket over TLS.
    Wss,
}

impl Transport {
    /// Those by which a peer can be reached unasked. A WebSocket is always opened by the phone.
    pub const DIALLED: [Self; 3] = [Self::Udp, Self::Tcp, Self::Tls];

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    pub fn is_secure(self) -> bool {
        matches!(self, Self::Tls | Self::Wss)
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }

    pub fn default_port(self) -> u16 {
        [5060, 5060, 5061, 80, 443][self as usize]
    }

    /// As a Via spells it. `Display` gives the lower case.
    pub fn via_name(self) -> &'static str {
        ["UDP", "TCP", "TLS", "WS", "WSS"][self as usize]
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["udp", "tcp", "tls", "ws", "wss"][*self as usize])
    }
}

/// The other end of a datagram or a connection.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop {
    pub transport: Transport,
    pub address: SocketAddr,
    /// The name that a TLS server must prove. Without one it must prove its address.
    pub name: Option<Arc<str>>,
    /// Which of our addresses the peer spoke to, where a socket listens on all of them. A NAT lets
    /// in only what comes from there (RFC 3581 section 4).
    pub local: Option<IpAddr>,
}

impl Hop {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self {
            transport,
            address,
            name: None,
            local: None,
        }
    }

    /// Where to answer a request that came from here (RFC 3261 section 18.2.2, RFC 3581).
    /// It is always the sender's own address, so a forged Via cannot aim answers at a stranger.
    pub fn for_response(&self, via: &Via<'_>) -> Self {
        let mut hop = self.clone();
        // Behind a NAT the Via's port means nothing, also if the phone does not know to ask for rport.
        let is_hidden =
            |it| it != self.address.ip() && matches!(it, IpAddr::V4(v4) if v4.is_private());
        if self.transport == Transport::Udp
            && !via.params.has("rport")
            && !host_ip(via.host).is_some_and(is_hidden)
        {
            hop.address.set_port(via.port.unwrap_or(5060));
        }
        hop
    }

    /// Whether a request from here left its sender with another address or port than it came with.
    pub(crate) fn is_translated(&self, via: &Via<'_>) -> bool {
        let port = self.for_response(via).address.port();
        host_ip(via.host) != Some(self.address.ip())
            || (self.transport == Transport::Udp && port != via.port.unwrap_or(5060))
    }

    /// Whether the Via of a request from here must be told its true source.
    pub(crate) fn needs_stamp(&self, via: &Via<'_>) -> bool {
        via.params.has("rport") || host_ip(via.host) != Some(self.address.ip())
    }

    /// Adds `received` and fills in `rport` (RFC 3261 section 18.2.1, RFC 3581).
    pub(crate) fn stamp<'a>(&self, mut edit: Edit<'a>, via: &Via<'_>) -> Edit<'a> {
        if !self.needs_stamp(via) {
            return edit;
        }
        let (ip, port) = (self.address.ip(), self.address.port());
        let written = |name| via.params.iter().find(|it| it.0.eq_ignore_ascii_case(name));
        if let Some((_, rport)) = written("rport") {
            edit = edit.replace(rport, format_args!("rport={port}"));
        }
        match written("received") {
            Some((_, received)) => edit.replace(received, format_args!("received={ip}")),
            None => edit.insert_after(via.text, format_args!(";received={ip}")),
        }
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.transport, self.address)
    }
}

/// One message, to be sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    pub to: Hop,
    pub bytes: Bytes,
    /// It goes by TCP only for its size, and by UDP if no connection is made soon.
    pub oversize: bool,
}

impl Packet {
    pub fn new(to: Hop, bytes: Bytes) -> Self {
        Self {
            to,
            bytes,
            oversize: false,
        }
    }
}

/// What a URI says about its next hop, before DNS has had its say (RFC 3263).
///
/// Its text is `host`, `host:port` or a SIP URI, each with an optional `;transport=`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Target {
    /// In lower case. An IPv6 address keeps its brackets.
    pub host: Arc<str>,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
}

impl Target {
    /// `None` for a scheme or a transport that scaca cannot dial.
    pub fn of(uri: &Uri<'_>) -> Option<Self> {
        let named = |name: &str| {
            Transport::DIALLED
                .into_iter()
                .find(|it| it.via_name().eq_ignore_ascii_case(name))
        };
        let transport = match uri.params.get("transport") {
            _ if uri.is_secure() => Some(Transport::Tls),
            Some(name) => Some(named(name)?),
            None => None,
        };
        uri.is_sip().then(|| Self {
            host: uri.host.to_ascii_lowercase().into(),
            port: uri.port,
            transport,
        })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        host_ip(&self.host)
    }

    /// The hop, if the host is an address and so needs no look-up.
    pub fn literal(&self) -> Option<Hop> {
        let transport = self.transport.unwrap_or(Transport::Udp);
        let port = self.port.unwrap_or(transport.default_port());
        Some(Hop::new(
            transport,
            SocketAddr::new(self.ip()?.to_canonical(), port),
        ))
    }
}

impl FromStr for Target {
    type Err = crate::model::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefixed = format!("sip:{text}");
        let uri = Uri::parse(text)
            .filter(Uri::is_sip)
            .or_else(|| Uri::parse(&prefixed));
        let target = uri
            .as_ref()
            .and_then(Self::of)
            .filter(|it| it.port != Some(0));
        target.ok_or_else(|| {
            let mend = "write HOST or HOST:PORT, and ;transport=tcp or ;transport=tls if need be";
            Self::Err::invalid("a SIP server", text, mend)
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.host)?;
        self.port.map_or(Ok(()), |it| write!(f, ":{it}"))?;
        self.transport
            .map_or(Ok(()), |it| write!(f, ";transport={it}"))
    }
}

serde_as_text!(Target);
