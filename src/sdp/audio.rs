//! Offers and answers (RFC 3264) for one stream of PCMU audio.

use std::net::{IpAddr, SocketAddr};

use sdp_rs::{
    MediaDescription, SessionDescription, Time,
    lines::{
        Active, Attribute, Connection, Media, Origin, Version,
        attribute::Rtpmap,
        common::{Addrtype, Nettype},
        connection::ConnectionAddress,
        media::{MediaType, ProtoType},
    },
};

use super::lines::{self, Line};

/// A description with more media than this is not read.
const MAX_MEDIA: usize = 64;
/// How many of a stream's codecs are kept, to name them.
const MAX_CODECS: usize = 12;
const PCMU: &str = "0";

/// Which way sound goes, from the side of whoever holds the value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flow {
    pub sends: bool,
    pub receives: bool,
}

/// This side's half of a call.
#[derive(Debug, Clone)]
pub struct Local {
    address: SocketAddr,
    session: u32,
    version: u64,
    /// A later offer has the media of the earlier one, in order (RFC 3264 section 8).
    media: Vec<MediaDescription>,
    audio: usize,
}

/// The far side's offer or answer.
#[derive(Debug, Clone)]
pub struct Remote {
    media: Vec<MediaDescription>,
    /// What sdp-rs is not given of each of `media`.
    details: Vec<Details>,
}

/// The far side's PCMU stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Audio {
    pub host: Host,
    pub port: u16,
    pub flow: Flow,
}

/// What a stream's `c=` line gives.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Host {
    /// It is unspecified where the call is held in the manner of RFC 2543.
    Address(IpAddr),
    Name(String),
    Missing,
}

/// Why a description has no stream to use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lack {
    NoAudio,
    /// Its port is 0.
    Declined,
    /// It is not RTP/AVP, but this.
    Profile(String),
    /// It has no PCMU, but these.
    Codecs(Vec<String>),
}

#[derive(Debug, Clone)]
struct Details {
    host: Host,
    codecs: Vec<String>,
}

impl Flow {
    pub const BOTH: Self = Self {
        sends: true,
        receives: true,
    };

    /// What is left of this once the far side has said `theirs`.
    pub fn against(self, theirs: Self) -> Self {
        Self {
            sends: self.sends && theirs.receives,
            receives: self.receives && theirs.sends,
        }
    }

    fn attribute(self) -> Attribute {
        match (self.sends, self.receives) {
            (true, true) => Attribute::Sendrecv,
            (true, false) => Attribute::Sendonly,
            (false, true) => Attribute::Recvonly,
            (false, false) => Attribute::Inactive,
        }
    }
}

impl Local {
    pub fn new(address: SocketAddr, session: u32) -> Self {
        Self {
            address,
            session,
            version: 0,
            media: vec![pcmu(address, Flow::BOTH)],
            audio: 0,
        }
    }

    pub fn offer(&mut self, flow: Flow) -> String {
        if let Some(audio) = self.media.get_mut(self.audio) {
            *audio = pcmu(self.address, flow);
        }
        self.write()
    }

    /// Takes the first PCMU stream, and refuses the others.
    pub fn answer(&mut self, offer: &Remote, flow: Flow) -> String {
        let refuse = |offered: &MediaDescription| {
            let mut media = offered.media.clone();
            (media.port, media.num_of_ports) = (0, None);
            section(media, Vec::new())
        };
        self.media = offer.media.iter().map(refuse).collect();
        self.audio = offer.media.iter().position(is_pcmu).unwrap_or(usize::MAX);
        self.offer(
            offer
                .audio()
                .map_or(flow, |theirs| flow.against(theirs.flow)),
        )
    }

    fn write(&mut self) -> String {
        self.version += 1;
        let ip = self.address.ip();
        let addrtype = || {
            if ip.is_ipv4() {
                Addrtype::Ip4
            } else {
                Addrtype::Ip6
            }
        };
        let always = Time {
            active: Active { start: 0, stop: 0 },
            repeat: Vec::new(),
            zone: None,
        };
        // sdp-rs does not export its list type, which refuses only an empty list.
        let Ok(times) = vec![always].try_into() else {
            return String::new();
        };
        let description = SessionDescription {
            version: Version::V0,
            origin: Origin {
                username: "-".to_owned(),
                sess_id: self.session.to_string(),
                sess_version: self.version.to_string(),
                nettype: Nettype::In,
                addrtype: addrtype(),
                unicast_address: ip,
            },
            session_name: "-".to_owned().into(),
            session_info: None,
            uri: None,
            emails: Vec::new(),
            phones: Vec::new(),
            connection: Some(Connection {
                nettype: Nettype::In,
                addrtype: addrtype(),
                connection_address: ConnectionAddress {
                    base: ip,
                    ttl: None,
                    numaddr: None,
                },
            }),
            bandwidths: Vec::new(),
            times,
            key: None,
            attributes: Vec::new(),
            media_descriptions: self.media.clone(),
        };
        description.to_string()
    }
}

impl Remote {
    /// sdp-rs refuses much that phones send, and drops what follows a line that it cannot read.
    /// So it is given only the lines that matter, in its own order, and its media are counted.
    pub fn read(sdp: &[u8]) -> Option<Self> {
        let lines: Vec<_> = lines::split(sdp).collect();
        let session = lines::session(&lines);
        let sections = lines::sections(&lines, lines::layout(&lines));
        if sections.len() > MAX_MEDIA {
            return None;
        }
        let mut text = "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\n".to_owned();
        let mut details = Vec::new();
        for section in &sections {
            let own = &lines[section.lines.clone()];
            let media = lines[section.media].value("m=")?;
            let mut words: Vec<_> = media.split_ascii_whitespace().collect();
            if words.len() == 3 {
                words.push("*");
            }
            text += &format!("m={}\r\n", words.join(" "));
            let connection = lines::value(own, "c=").or_else(|| lines::value(session, "c="));
            let formats = words.iter().skip(3).take(MAX_CODECS);
            details.push(Details {
                host: connection.as_deref().map_or(Host::Missing, host),
                codecs: formats.map(|format| codec(own, format)).collect(),
            });
            if let Some(direction) = direction(own).or_else(|| direction(session)) {
                text += &format!("{direction}\r\n");
            }
        }
        let media = SessionDescription::try_from(text).ok()?.media_descriptions;
        (media.len() == sections.len()).then_some(Self { media, details })
    }

    /// Its first PCMU stream.
    pub fn audio(&self) -> Result<Audio, Lack> {
        let mut streams = self.media.iter().zip(&self.details);
        let (audio, details) = streams
            .find(|it| is_pcmu(it.0))
            .ok_or_else(|| self.lack())?;
        // sdp-rs reads `inactive` as an unknown attribute, so the lines are compared as text.
        let direction = audio.attributes.first().map(ToString::to_string);
        let direction = direction.as_deref().unwrap_or("a=sendrecv");
        let flow = Flow {
            sends: matches!(direction, "a=sendrecv" | "a=sendonly"),
            receives: matches!(direction, "a=sendrecv" | "a=recvonly"),
        };
        Ok(Audio {
            host: details.host.clone(),
            port: audio.media.port,
            flow,
        })
    }

    /// Of several streams, the one that comes nearest is the one to mend.
    fn lack(&self) -> Lack {
        let streams = self.media.iter().map(|it| &it.media).zip(&self.details);
        let nearest = streams
            .filter(|(media, _)| media.media == MediaType::Audio)
            .min_by_key(|(media, _)| (media.port == 0, media.proto != ProtoType::RtpAvp));
        match nearest {
            None => Lack::NoAudio,
            Some((media, _)) if media.port == 0 => Lack::Declined,
            Some((media, _)) if media.proto != ProtoType::RtpAvp => {
                Lack::Profile(media.proto.to_string())
            }
            Some((_, details)) => Lack::Codecs(details.codecs.clone()),
        }
    }
}

fn is_pcmu(section: &MediaDescription) -> bool {
    let media = &section.media;
    media.media == MediaType::Audio
        && media.port != 0
        && media.proto == ProtoType::RtpAvp
        && media.fmt.split(' ').any(|format| format == PCMU)
}

fn host(connection: &str) -> Host {
    let address = connection.split_ascii_whitespace().nth(2);
    let Some(address) = address.and_then(|it| it.split('/').next()) else {
        return Host::Missing;
    };
    match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => Host::Address(ip.to_canonical()),
        Err(_) => Host::Name(address.to_owned()),
    }
}

/// A payload type's name, by its `a=rtpmap` or by RFC 3551 section 6.
fn codec(section: &[Line<'_>], format: &str) -> String {
    let map = lines::value(section, &format!("a=rtpmap:{format} "));
    let name = map.as_deref().and_then(|it| it.split('/').next());
    match (name, format) {
        (Some(name), _) if name.eq_ignore_ascii_case("PCMU") => format!("{name} as type {format}"),
        (Some(name), _) => name.to_owned(),
        (None, "3") => "GSM".to_owned(),
        (None, "8") => "PCMA".to_owned(),
        (None, "9") => "G722".to_owned(),
        (None, "18") => "G729".to_owned(),
        (None, _) => format!("type {format}"),
    }
}

fn direction(lines: &[Line<'_>]) -> Option<&'static str> {
    ["a=sendrecv", "a=sendonly", "a=recvonly", "a=inactive"]
        .into_iter()
        .find(|name| lines::value(lines, name).is_some_and(|rest| rest.is_empty()))
}

fn pcmu(address: SocketAddr, flow: Flow) -> MediaDescription {
    let media = Media {
        media: MediaType::Audio,
        port: address.port(),
        num_of_ports: None,
        proto: ProtoType::RtpAvp,
        fmt: PCMU.to_owned(),
    };
    let map = Attribute::Rtpmap(Rtpmap {
        payload_type: 0,
        encoding_name: "PCMU".to_owned(),
        clock_rate: 8000,
        encoding_params: None,
    });
    section(media, vec![map, flow.attribute()])
}

fn section(media: Media, attributes: Vec<Attribute>) -> MediaDescription {
    MediaDescription {
        media,
        info: None,
        connections: Vec::new(),
        bandwidths: Vec::new(),
        key: None,
        attributes,
    }
}
