//! Why a call has no sound, and what mends it.

use std::net::{IpAddr, SocketAddr};

use crate::sdp::audio::Lack;

/// How much of a name that the far side chose is shown.
const MAX_SHOWN: usize = 200;

/// Its `Display` is the cause, then the mend. "It" is the far side.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Silence {
    #[error(
        "it sent no SDP in its 200, nor in a 180 or 183 with the same To tag; check the far phone, and any PBX on the way"
    )]
    NoAnswer,
    #[error(
        "it sent no SDP in its INVITE or its ACK; have the far phone or its PBX offer in the INVITE (early offer)"
    )]
    NoAnswerInAck,
    #[error(
        "its body is {}, with no SDP that this phone finds; have the far side send plain application/sdp",
        shown(.0)
    )]
    OtherBody(String),
    #[error(
        "its SDP cannot be read; check the far phone, and any router or PBX that rewrites SDP on the way"
    )]
    Unreadable,
    #[error("{}", lacking(.0))]
    Lacks(Lack),
    #[error(
        "it does not accept PCMU over plain RTP{}; enable PCMU (G.711 µ-law) there and make encryption optional, or call through a PBX that converts, as a browser phone always needs",
        .0.as_ref().map(|it| format!(" (it says {})", shown(it))).unwrap_or_default()
    )]
    OfferRefused(Option<String>),
    #[error(
        "it does not accept the offer; leave out --style media, or else enable PCMU (G.711 µ-law) there and make encryption optional"
    )]
    MediaStyleRefused,
    #[error("its SDP says a=inactive; take the call off hold there")]
    Inactive,
    #[error("its SDP says a=sendonly; take the call off hold there")]
    SendOnly,
    #[error("its SDP says a=recvonly; turn on the far phone's microphone")]
    ReceiveOnly,
    #[error("the call stays on hold; type resume again, or hang up and call again")]
    StillHolding,
    #[error("its SDP has no address in a c= line; set the far phone's media address")]
    NoAddress,
    #[error(
        "its SDP gives the address {0}; take the call off hold there, or set the far phone's media address"
    )]
    Unspecified(IpAddr),
    #[error(
        "its SDP gives the name {}, and this phone looks up no name for sound; set the far phone's media address to an IP address",
        shown(.0)
    )]
    HostName(String),
    #[error(
        "its SDP gives {0}, which is not one host's address; set the far phone's media address to its own"
    )]
    Group(IpAddr),
    #[error(
        "its SDP gives {far}, and this phone is on {own}; give --listen and --proxy addresses of the far side's IP version, or call through a PBX that has both"
    )]
    Family { own: IpAddr, far: IpAddr },
    #[error(
        "its SDP gives {far}, and this phone is on loopback ({own}); give --listen and --proxy addresses on the network"
    )]
    OwnLoopback { own: IpAddr, far: IpAddr },
    #[error(
        "its SDP gives the loopback address {far}, and this phone is on {own}; have the far phone listen on the network"
    )]
    FarLoopback { own: IpAddr, far: IpAddr },
    #[error(
        "no RTP has come from {far} to {own}; let UDP through any firewall between them, and across NAT call through a PBX that relays sound"
    )]
    NothingArrives { own: SocketAddr, far: SocketAddr },
    #[error(
        "RTP from {0} has stopped; unless the far phone sends nothing in a pause, check it and the network"
    )]
    Stopped(SocketAddr),
    #[error(
        "RTP comes from {from}, but its SDP gives {far}; set the far phone's public address, or call through a PBX that relays sound"
    )]
    OtherSource { from: SocketAddr, far: SocketAddr },
    #[error("its RTP has payload type {0}, not PCMU; make PCMU the far phone's first codec")]
    OtherPayload(u8),
    #[error(
        "RTP cannot be sent to {far}: {cause}; check this host's routes and firewall, and --listen"
    )]
    CannotSend { far: SocketAddr, cause: String },
}

impl Silence {
    /// The detail of a `mute` line, which begins with the way that sound does not go.
    pub fn detail(&self) -> String {
        let way = match self {
            Self::SendOnly
            | Self::OwnLoopback { .. }
            | Self::FarLoopback { .. }
            | Self::CannotSend { .. } => " to it",
            Self::ReceiveOnly
            | Self::NothingArrives { .. }
            | Self::Stopped(_)
            | Self::OtherSource { .. }
            | Self::OtherPayload(_) => " from it",
            _ => "",
        };
        format!("no sound{way}: {self}")
    }
}

/// Whether sound may go from `own` to `far`. The far side picks the address, so a phone on loopback
/// keeps to it, and no other sends to it.
pub fn check_route(own: IpAddr, far: IpAddr) -> Result<(), Silence> {
    let far = far.to_canonical();
    Err(if far.is_unspecified() {
        Silence::Unspecified(far)
    } else if far.is_multicast() || far == IpAddr::from([255; 4]) {
        Silence::Group(far)
    } else if own.is_ipv4() != far.is_ipv4() {
        Silence::Family { own, far }
    } else if own.is_loopback() == far.is_loopback() {
        return Ok(());
    } else if own.is_loopback() {
        Silence::OwnLoopback { own, far }
    } else {
        Silence::FarLoopback { own, far }
    })
}

fn lacking(lack: &Lack) -> String {
    match lack {
        Lack::NoAudio => "its SDP has no audio stream; turn on audio in the far phone".to_owned(),
        Lack::Declined => {
            "its SDP declines the audio stream with port 0; turn on audio and PCMU (G.711 µ-law) in the far phone".to_owned()
        }
        Lack::Profile(name) if name.contains("TLS") => format!(
            "it wants DTLS-SRTP ({}), as WebRTC does, and this phone has only plain RTP; call through a PBX or gateway that converts",
            shown(name)
        ),
        Lack::Profile(name) if name.contains("SAVP") => format!(
            "it wants SRTP ({}), and this phone has only plain RTP; make encryption optional there, or call through a PBX that converts",
            shown(name)
        ),
        Lack::Profile(name) => format!(
            "it wants {}, and this phone has only RTP/AVP; set the far phone to that",
            shown(name)
        ),
        Lack::Codecs(names) => format!(
            "it has {}, and this phone has only PCMU as type 0; enable PCMU (G.711 µ-law) there, or call through a PBX that converts",
            shown(&names.join(", "))
        ),
    }
}

pub(super) fn shown(text: &str) -> &str {
    let end = text.char_indices().nth(MAX_SHOWN);
    end.map_or(text, |(at, _)| &text[..at])
}
