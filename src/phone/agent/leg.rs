//! One leg of a call: its dialog, its offers and answers, and how it comes up and ends.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{
    Agent, Event, PROBE_EVERY, Profile,
    conference::Roster,
    media::{Media, flow},
    request::Purpose,
};
use crate::{
    model::{self, Announcement, Side},
    phone::{Kind, LegId},
    sdp::{
        self, Style,
        audio::{Local, Remote},
    },
    sip::{
        Builder, Message, Method, NameAddr,
        transaction::{ClientId, ServerId},
    },
};

pub struct Leg {
    pub state: State,
    pub side: Side,
    pub dialog: Dialog,
    /// The far party's address in the first INVITE, or its URI where that has none.
    pub written: String,
    /// Who that has turned out to be, by a redirect or by her own announcement.
    pub peer: String,
    pub redirects: u8,
    /// When to stop ringing, to pick up, to try a re-INVITE again or to probe: the state says which.
    pub timer: Option<Instant>,
    pub unacknowledged: Option<Answer>,
    /// Why this side is ending it.
    pub ending: Option<String>,
    /// A fork that lost, or an answer that crossed our CANCEL. The user is not told of it.
    pub unwanted: bool,
    /// The leg that this one takes the place of.
    pub succeeds: Option<LegId>,
    pub own: Option<Announcement>,
    pub theirs: Option<Announcement>,
    pub style: Style,
    pub audio: Local,
    pub media: Media,
    pub holding: bool,
    pub wants_hold: bool,
    pub held: bool,
    pub reinviting: bool,
    /// Whether a transfer that this side asked for is under way.
    pub referring: bool,
    pub missed_probes: u8,
    pub roster: Roster,
}

pub enum State {
    Calling {
        invite: Option<ClientId>,
    },
    Ringing {
        server: ServerId,
        invite: Box<Message>,
    },
    /// Our 200 waits for its ACK.
    Answered,
    Up,
    /// Our BYE waits for its answer.
    Closing,
}

/// A 2xx to an INVITE, repeated until its ACK comes (RFC 3261 section 13.3.1.4).
pub struct Answer {
    pub server: ServerId,
    pub cseq: u32,
    pub bytes: Bytes,
    /// Whether it holds the offer, so that the ACK holds the answer.
    pub offers: bool,
    pub next: Instant,
    pub gap: Duration,
    pub until: Instant,
}

/// RFC 3261 section 12.
#[derive(Clone, Default)]
pub struct Dialog {
    pub call_id: String,
    pub local_tag: String,
    pub remote_tag: Option<String>,
    /// The values of From and To in our requests.
    pub local: String,
    pub remote: String,
    pub target: String,
    pub route: Vec<String>,
    pub cseq: u32,
    pub remote_cseq: Option<u32>,
}

impl Dialog {
    /// The dialog that a 2xx to our INVITE makes.
    pub fn answered(invite: &Message, response: &Message) -> Self {
        let text = |value: Option<&str>| value.unwrap_or_default().to_owned();
        let mut dialog = Self {
            call_id: text(invite.call_id()),
            local_tag: text(invite.from_tag()),
            remote_tag: response.to_tag().map(str::to_owned),
            local: text(invite.header("From")),
            remote: text(response.header("To")),
            target: text(invite.uri()),
            route: response.values("Record-Route").map(str::to_owned).collect(),
            cseq: invite.cseq().map_or(0, |it| it.number),
            remote_cseq: None,
        };
        dialog.route.reverse();
        dialog.retarget(response);
        dialog
    }

    pub fn retarget(&mut self, message: &Message) {
        if let Some(contact) = message.contact() {
            contact.uri.without_headers().clone_into(&mut self.target);
        }
    }

    pub fn is(&self, call_id: &str, local_tag: Option<&str>, remote_tag: Option<&str>) -> bool {
        self.call_id == call_id
            && Some(self.local_tag.as_str()) == local_tag
            && self.remote_tag.as_deref() == remote_tag
    }

    pub fn next_request(&mut self, method: Method, profile: &Profile) -> Builder {
        self.cseq += 1;
        self.request(method, self.cseq, profile)
    }

    pub fn request(&self, method: Method, cseq: u32, profile: &Profile) -> Builder {
        let first = self.route.first().and_then(|it| NameAddr::parse(it));
        // A strict router takes the Request-URI's place (RFC 3261 section 12.2.1.1).
        let strict = first.map(|it| it.uri).filter(|uri| !uri.params.has("lr"));
        let uri = strict.map_or(self.target.as_str(), |uri| uri.without_headers());
        let last = strict.map(|_| format!("<{}>", self.target));
        let route = self.route.iter().skip(strict.is_some().into()).chain(&last);
        let request = Builder::request(method, uri).header("Via", profile.via());
        route
            .fold(request, |request, hop| request.header("Route", hop))
            .header("From", &self.local)
            .header("To", &self.remote)
            .header("Call-ID", &self.call_id)
            .header("CSeq", format_args!("{cseq} {method}"))
    }
}

impl Leg {
    pub fn new(state: State, side: Side, dialog: Dialog, peer: String, profile: &Profile) -> Self {
        Self {
            state,
            side,
            dialog,
            written: peer.clone(),
            peer,
            redirects: 0,
            timer: None,
            unacknowledged: None,
            ending: None,
            unwanted: false,
            succeeds: None,
            own: None,
            theirs: None,
            style: profile.style,
            audio: Local::new(profile.rtp, rand::random()),
            media: Media::default(),
            holding: false,
            wants_hold: false,
            held: false,
            reinviting: false,
            referring: false,
            missed_probes: 0,
            roster: Roster::default(),
        }
    }

    pub fn is_with(&self, address: &str) -> bool {
        self.peer == address || self.written == address
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let repeat = self.unacknowledged.as_ref().map(|it| it.next);
        self.timer.into_iter().chain(repeat).min()
    }

    /// The dialog as managers name it.
    pub fn name(&self) -> Option<model::Dialog> {
        let local = self.dialog.local_tag.parse().ok()?;
        let remote = self.dialog.remote_tag.as_ref()?.parse().ok()?;
        let (from_tag, to_tag) = match self.side {
            Side::Caller => (local, remote),
            Side::Callee => (remote, local),
        };
        let call_id = self.dialog.call_id.parse().ok()?;
        Some(model::Dialog {
            call_id,
            from_tag,
            to_tag,
        })
    }

    pub fn offer(&mut self, hold: bool) -> Vec<u8> {
        let sdp = self.audio.offer(flow(hold));
        self.announced(sdp)
    }

    /// An answer has the media lines of its offer (RFC 3264 section 6), and so its style.
    pub fn answer(&mut self, message: &Message, offer: &Remote) -> Vec<u8> {
        let kind = message.content_type().unwrap_or_default();
        let found = sdp::extract(kind, message.body()).ok().flatten();
        let found = found.filter(|it| it.style == Style::Media && self.own.is_some());
        let bare = sdp::strip(kind, message.body());
        let bare = found
            .as_ref()
            .and_then(|_| Remote::read(sdp::find(kind, &bare)?));
        self.style = bare.as_ref().map_or(Style::Attribute, |_| Style::Media);
        let sdp = self
            .audio
            .answer(bare.as_ref().unwrap_or(offer), flow(self.holding));
        let mut sdp = self.announced(sdp);
        let offered = found.and_then(|it| it.parse().ok()?.directory).is_some();
        if offered && self.own.as_ref().is_some_and(|own| own.directory.is_none()) {
            sdp.extend_from_slice(b"m=application 0 SLP\r\n");
        }
        sdp
    }

    fn announced(&self, sdp: String) -> Vec<u8> {
        let inject = |own| sdp::inject(sdp::CONTENT_TYPE, sdp.as_bytes(), own, self.style).ok();
        self.own
            .as_ref()
            .and_then(inject)
            .unwrap_or_else(|| sdp.into_bytes())
    }
}

impl Agent {
    pub(super) fn add_leg(&mut self, leg: Leg) -> LegId {
        self.last_leg += 1;
        self.legs.insert(LegId(self.last_leg), leg);
        LegId(self.last_leg)
    }

    pub(super) fn connect(&mut self, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        (leg.state, leg.timer) = (State::Up, Some(self.now + PROBE_EVERY));
        if let Some(why) = leg.ending.clone() {
            return self.hang_up(id, &why);
        }
        let (peer, detail) = (leg.peer.clone(), format!("Call-ID {}", leg.dialog.call_id));
        self.say(Kind::Connected, peer, detail);
        self.tell_of_sound(id);
        self.seat(id);
        self.take_over(id);
    }

    /// Ends the leg in the way that its state allows (RFC 3261 section 15).
    pub(super) fn hang_up(&mut self, id: LegId, why: &str) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        leg.ending.get_or_insert_with(|| why.to_owned());
        leg.timer = None;
        match &leg.state {
            State::Calling { invite } => {
                if let Some(invite) = invite {
                    self.transactions.cancel(*invite, self.now);
                }
            }
            State::Ringing { .. } => self.stop_ringing(id, 480),
            State::Up => {
                (leg.state, leg.unacknowledged) = (State::Closing, None);
                self.unseat(id, None);
                self.send_in(id, Method::Bye, Purpose::Bye, Builder::finish);
            }
            State::Answered | State::Closing => {}
        }
    }

    /// Forgets a leg whose BYE is answered.
    pub(super) fn close(&mut self, id: LegId, why: &str) {
        let Some(leg) = self.legs.remove(&id).filter(|leg| !leg.unwanted) else {
            return;
        };
        self.events.push_back(Event::Silent(id));
        let why = leg.ending.as_deref().unwrap_or(why);
        if self.conference.is_some() {
            return;
        }
        // In a transfer the call goes on without this party.
        let last = self.legs.values().all(|leg| leg.unwanted);
        self.say(if last { Kind::Ended } else { Kind::Left }, &leg.peer, why);
    }
}
