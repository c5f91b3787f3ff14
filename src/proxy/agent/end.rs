//! One end of a call: who it is, what it has announced, and how to send it a request.

use std::{borrow::Cow, time::Instant};

use bytes::Bytes;

use super::probe::Watch;
use crate::{
    api::events::Party,
    model::{Announcement, CallId},
    proxy::engine::{ROUTE_PARAM, Way},
    sdp::{self, Style},
    sip::{Builder, Message, Method, NameAddr},
};

/// Stands for two announcements that differ, so that the manager refuses them.
const CONFLICT: &str = "conflicting announcements";
/// How far a stored CSeq is ahead of the real one, so that a request seldom costs a write.
const CSEQ_RESERVE: u32 = 1_000;
/// RFC 3261 section 8.1.1.5, less one for a BYE.
const MAX_CSEQ: u32 = (1 << 31) - 2;

#[derive(Clone)]
pub(super) struct End {
    pub party: Party,
    /// The announcement that we make for it.
    ours: Option<Box<Announcement>>,
    /// Whether the manager has been asked for one. It is asked once.
    asked: bool,
    /// Whether it has sent SDP.
    pub described: bool,
    /// Its From or To, with its tag.
    pub header: String,
    pub path: Path,
    /// The highest CSeq that it has sent.
    pub cseq: u32,
    /// The CSeq that was last stored for it.
    stored_cseq: u32,
    /// When it last answered a probe.
    pub heard: Instant,
    pub watch: Watch,
}

/// The remote target and the route set that lead from us to an end.
#[derive(Clone)]
pub(in crate::proxy) struct Path {
    pub(super) contact: Option<String>,
    /// We send straight to its Contact, and that is no longer the first one.
    pub(super) moved: bool,
    pub(super) routes: Vec<String>,
    pub(super) way: Way,
}

/// What a message's SDP means for its sender.
pub(super) enum Said {
    Nothing,
    /// A local user's SDP lacks an announcement, and the manager has yet to be asked.
    NeedsAnnouncement,
    /// It lacks the one that we have for it.
    Lacks(Box<Announcement>),
    /// It holds another announcement than before.
    Changed(String),
}

impl Path {
    pub fn new<'a>(message: &Message, routes: impl Iterator<Item = &'a str>, way: Way) -> Self {
        Self {
            contact: message
                .contact()
                .map(|it| it.uri.without_headers().to_owned()),
            moved: false,
            routes: routes.map(str::to_owned).collect(),
            way,
        }
    }

    /// Whether every proxy on the way, if there is one, marks the responses that it makes itself.
    pub(super) fn has_only_scaca(&self) -> bool {
        let is_scaca = |it: NameAddr<'_>| it.uri.params.has(ROUTE_PARAM);
        (self.routes.iter()).all(|it| NameAddr::parse(it).is_some_and(is_scaca))
    }

    /// Says whether anything has changed.
    pub(super) fn refresh(&mut self, contact: &str, way: Way) -> bool {
        let direct = self.routes.is_empty();
        let changed = self.contact.as_deref() != Some(contact) || (direct && self.way != way);
        self.contact = Some(contact.to_owned());
        if direct {
            self.way = way;
            self.moved |= changed;
        }
        changed
    }
}

impl End {
    pub fn new(party: Party, header: &str, path: Path, cseq: u32, now: Instant) -> Self {
        Self {
            party,
            ours: None,
            asked: false,
            described: false,
            header: header.to_owned(),
            path,
            cseq,
            stored_cseq: cseq,
            heard: now,
            watch: Watch::default(),
        }
    }

    /// Reads a message from this end.
    pub fn hear(&mut self, message: &Message) -> Said {
        let (kind, body) = (message.content_type().unwrap_or_default(), message.body());
        if sdp::find(kind, body).is_none() {
            return Said::Nothing;
        }
        self.described = true;
        let found = sdp::extract(kind, body).map(|it| it.map(|it| it.text));
        match found.unwrap_or_else(|_| Some(CONFLICT.to_owned())) {
            Some(text) if self.party.announcement.as_ref() == Some(&text) => Said::Nothing,
            Some(text) => {
                (self.party.announcement, self.ours) = (Some(text.clone()), None);
                Said::Changed(text)
            }
            None if self.wants_announcement() => {
                self.asked = true;
                Said::NeedsAnnouncement
            }
            None => self.ours.clone().map_or(Said::Nothing, Said::Lacks),
        }
    }

    pub fn speak_with(&mut self, announcement: Box<Announcement>) {
        self.party.announcement = Some(announcement.to_string());
        self.ours = Some(announcement);
    }

    pub fn is_spoken_for(&self) -> bool {
        self.ours.is_some()
    }

    /// Notes the CSeq of one of its requests, and says whether the stored one has been passed.
    pub fn note_cseq(&mut self, cseq: u32) -> bool {
        self.cseq = self.cseq.max(cseq);
        self.cseq > self.stored_cseq
    }

    /// The CSeq to store.
    pub fn reserve_cseq(&mut self) -> u32 {
        let ahead = self.cseq.saturating_add(CSEQ_RESERVE).min(MAX_CSEQ);
        self.stored_cseq = ahead.max(self.cseq);
        self.stored_cseq
    }

    /// A request to this end, as `other` would send it. The engine fills in the Via.
    pub fn request(&self, other: &Self, call_id: &CallId, method: Method, cseq: u32) -> Bytes {
        let address = || NameAddr::parse(&self.header).map(|it| it.uri.without_headers());
        let uri = self
            .path
            .contact
            .as_deref()
            .or_else(address)
            .unwrap_or_default();
        let start = Builder::request(method, uri).header("Via", "SIP/2.0/UDP proxy.invalid");
        let routed = self
            .path
            .routes
            .iter()
            .fold(start, |request, it| request.header("Route", it));
        routed
            .header("From", &other.header)
            .header("To", &self.header)
            .header("Call-ID", call_id)
            .header("CSeq", format_args!("{cseq} {method}"))
            .finish()
    }

    fn wants_announcement(&self) -> bool {
        self.party.local && self.party.announcement.is_none() && !self.asked
    }
}

/// The body to forward, if it is not the message's own. A stock phone sees no announcement.
pub(in crate::proxy) fn rewritten_body(
    message: &Message,
    add: Option<&Announcement>,
    for_stock: bool,
) -> Option<Vec<u8>> {
    let kind = || message.content_type().unwrap_or_default();
    if !for_stock {
        return add.and_then(|it| sdp::inject(kind(), message.body(), it, Style::Attribute).ok());
    }
    match sdp::strip(kind(), message.body()) {
        Cow::Owned(stripped) => Some(stripped),
        Cow::Borrowed(_) => None,
    }
}
