//! A dialog with a local party, and what its messages do to its session.

use std::time::{Duration, Instant};

use super::{
    Action, Agent, Gate, Remember, WaitKey,
    end::{End, Said},
    recovery::Doubt,
    reports::Speaker,
};
use crate::{
    api::{events::Announce, roster::Reannounced},
    model::{Binding, Dialog, Side},
    proxy::{
        engine::Way,
        source::{Addition, Contents},
    },
    sdp::conference,
    session::RoomId,
    sip::{Essentials, Message, Method, Params, transaction::TIMEOUT},
};

/// How many reported NOTIFYs are remembered, so that one that waited is not reported again.
const MAX_NOTIFIED: usize = 64;

pub(super) struct Session {
    /// The mark of its INVITE's transaction, which the dialog's Record-Route bears.
    pub opener: u64,
    /// When that INVITE came, if this process saw it.
    pub began: Option<Instant>,
    pub room: Option<RoomId>,
    pub state: State,
    ends: [End; 2],
    replaces: Option<Dialog>,
    /// Announcements that have been asked for. The dialog's messages wait while there is one.
    pub questions: u32,
    /// Until when its messages wait for the manager to act on its room.
    pub hold: Option<Instant>,
    pub doubt: Option<Doubt>,
    /// When the 2xx must have been acknowledged.
    pub ack_by: Option<Instant>,
    pub next_probe: Option<Instant>,
    /// RFC 4028's session interval in seconds, and when it runs out.
    pub interval: Option<u32>,
    pub expires: Option<Instant>,
    /// The ends to send a BYE, once the rights are gone.
    pub hang_up: Vec<Side>,
    /// The time of the one timer that counts.
    pub review_at: Option<Instant>,
    notified: Vec<u32>,
}

#[derive(Clone, Copy)]
pub(super) enum State {
    Early,
    /// Answered, but the caller's SDP is to come in its ACK.
    LateOffer,
    /// It has a room.
    Reported,
    /// Kept for a while, so that a repeated 2xx is treated as the first was.
    Over {
        forget: Instant,
    },
}

impl Session {
    pub fn new(opener: u64, ends: [End; 2], replaces: Option<Dialog>) -> Box<Self> {
        Box::new(Self {
            opener,
            began: None,
            room: None,
            state: State::Early,
            ends,
            replaces,
            questions: 0,
            hold: None,
            doubt: None,
            ack_by: None,
            next_probe: None,
            interval: None,
            expires: None,
            hang_up: Vec::new(),
            review_at: None,
            notified: Vec::new(),
        })
    }

    pub fn end(&self, side: Side) -> &End {
        &self.ends[side as usize]
    }

    pub fn end_mut(&mut self, side: Side) -> &mut End {
        &mut self.ends[side as usize]
    }

    pub fn unacknowledged(&self) -> bool {
        matches!(self.state, State::Early) || self.ack_by.is_some()
    }

    pub fn is_live(&self) -> bool {
        matches!(
            self.state,
            State::Early | State::LateOffer | State::Reported
        )
    }

    pub fn note_heard(&mut self, now: Instant) {
        self.ends.iter_mut().for_each(|it| it.heard = now);
    }

    /// Starts the session timer anew, and says whether its interval has changed.
    pub fn set_interval(&mut self, seconds: Option<u32>, now: Instant) -> bool {
        self.expires = seconds.map(|it| now + Duration::from_secs(it.into()));
        std::mem::replace(&mut self.interval, seconds) != seconds
    }

    fn is_busy(&self) -> bool {
        self.hold.is_some() || (self.is_live() && self.questions > 0)
    }
}

impl Agent {
    /// Ends the dialog that has this Call-ID and both tags, whichever end the BYE is from.
    /// Gives its opener.
    pub fn on_bye(&mut self, ids: &Essentials<'_>, now: Instant) -> Option<u64> {
        let dialogs = self.named_by(ids);
        for dialog in &dialogs {
            self.end(dialog, "BYE", now);
        }
        dialogs
            .first()
            .map(|it| self.sessions.get(it).map(|it| it.opener))?
    }

    /// For any BYE, whether or not it follows the dialog's route.
    pub fn bye_gate(&self, ids: &Essentials<'_>) -> Gate {
        if self.starting.is_some() {
            return Gate::Wait(WaitKey::Start);
        }
        let busy = self
            .named_by(ids)
            .into_iter()
            .find(|it| self.sessions[it].is_busy());
        busy.map_or(Gate::Pass(None), |it| Gate::Wait(WaitKey::Dialog(it)))
    }

    /// Only the route of a session's own INVITE shows which of its ends is speaking.
    pub fn was_opened_by(&self, dialog: &Dialog, opener: u64) -> bool {
        self.sessions
            .get(dialog)
            .is_some_and(|it| it.opener == opener)
    }

    /// A request or a response that `speaker` sent along the dialog's route. `moved` is its new target.
    pub fn on_message(
        &mut self,
        dialog: &Dialog,
        speaker: Side,
        message: &Message,
        moved: Option<(&str, Way)>,
        now: Instant,
    ) -> Gate {
        let Some(session) = self.sessions.get_mut(dialog) else {
            return Gate::Pass(None);
        };
        let (method, cseq) = (message.method(), message.cseq().map_or(0, |it| it.number));
        let end = session.end_mut(speaker);
        let has_moved = moved.is_some_and(|(contact, way)| end.path.refresh(contact, way));
        if (message.is_request() && end.note_cseq(cseq)) || has_moved {
            self.save(dialog);
        }
        let negotiates = matches!(
            method,
            Some(Method::Invite | Method::Ack | Method::Update | Method::PRack)
        );
        let gate = if negotiates {
            self.hear(dialog, speaker, message, now)
        } else {
            Gate::Pass(None)
        };
        match (method, speaker, message.status()) {
            (Some(Method::Invite | Method::Update), _, Some(200..300)) => {
                self.note_interval(dialog, message, now)
            }
            (Some(Method::Invite | Method::Update), _, None) => self.on_refresh(dialog),
            _ if matches!(gate, Gate::Wait(_)) => {}
            (Some(Method::Ack), Side::Caller, None) => self.on_ack(dialog, now),
            (_, Side::Caller, None) if is_conference_notify(message) => {
                self.on_seats(dialog, message, cseq, now)
            }
            _ => {}
        }
        self.unless_busy(dialog, gate, now)
    }

    /// Reads the SDP of a message, and asks or tells the manager what that calls for.
    pub(super) fn hear(
        &mut self,
        dialog: &Dialog,
        side: Side,
        message: &Message,
        now: Instant,
    ) -> Gate {
        let wait = || Gate::Wait(WaitKey::Dialog(dialog.clone()));
        let Some(session) = self.sessions.get_mut(dialog) else {
            return Gate::Pass(None);
        };
        if session.is_busy() {
            return wait();
        }
        match (session.end_mut(side).hear(message), session.state) {
            (Said::Lacks(announcement), _) => Gate::Pass(Some(announcement)),
            (Said::NeedsAnnouncement, State::Early | State::LateOffer) => {
                let [caller, callee] = session.ends.each_ref().map(|it| it.party.written());
                let binding = Binding::new(dialog, caller, callee, side);
                let asked = Announce::new(binding, &session.end(side).party.address);
                self.ask_announcement(Speaker::End(dialog.clone(), side), asked, now);
                wait()
            }
            (Said::Changed(announcement), State::Reported) => {
                let reannounced = Reannounced { side, announcement };
                self.add(dialog, Addition::Reannounced(reannounced), now);
                self.unless_busy(dialog, Gate::Pass(None), now)
            }
            _ => Gate::Pass(None),
        }
    }

    /// A 2xx to the first INVITE, whose SDP has been heard.
    pub(super) fn on_accepted(&mut self, dialog: &Dialog, response: &Message, now: Instant) {
        let Some(session) = self
            .sessions
            .get_mut(dialog)
            .filter(|it| matches!(it.state, State::Early))
        else {
            return;
        };
        (session.state, session.ack_by) = (State::LateOffer, Some(now + TIMEOUT));
        let described = session.end(Side::Caller).described;
        self.note_interval(dialog, response, now);
        if described {
            self.report_answer(dialog, now);
        }
    }

    pub(super) fn unless_busy(&mut self, dialog: &Dialog, gate: Gate, now: Instant) -> Gate {
        self.review(dialog, now);
        match self.sessions.get(dialog) {
            Some(session) if session.is_busy() => Gate::Wait(WaitKey::Dialog(dialog.clone())),
            _ => gate,
        }
    }

    /// Takes back what the dialog gave. Its messages wait, within bounds, until that is done.
    pub(super) fn end(&mut self, dialog: &Dialog, why: &str, now: Instant) {
        let Some(session) = self.sessions.get_mut(dialog).filter(|it| it.is_live()) else {
            return;
        };
        session.state = State::Over {
            forget: now + TIMEOUT + self.patience,
        };
        session.hold = None;
        if let Some(room) = session.room.clone() {
            tracing::info!(call_id = %dialog.call_id, why, "a session ends");
            let must_tell = self.source.end(&room);
            session.hold = must_tell.then_some(now + self.patience);
            self.remember(if must_tell {
                Remember::Room(room, None)
            } else {
                Remember::Gone(room)
            });
        }
        if self
            .sessions
            .get(dialog)
            .is_some_and(|it| it.hold.is_none())
        {
            self.release(dialog);
        }
        self.review(dialog, now);
    }

    pub(super) fn wake(&mut self, dialog: &Dialog) {
        self.actions
            .push_back(Action::Wake(WaitKey::Dialog(dialog.clone())));
    }

    fn on_ack(&mut self, dialog: &Dialog, now: Instant) {
        let Some(session) = self.sessions.get_mut(dialog) else {
            return;
        };
        if session.ack_by.take().is_none() {
            return;
        }
        session.note_heard(now);
        session.next_probe = Some(match session.doubt {
            Some(doubt) => doubt.probe_from.max(now),
            None => now + self.probe_gap,
        });
        match session.state {
            State::LateOffer => self.report_answer(dialog, now),
            _ => self.save(dialog),
        }
    }

    fn report_answer(&mut self, dialog: &Dialog, now: Instant) {
        let Some(session) = self.sessions.get_mut(dialog) else {
            return;
        };
        let parties = session.ends.each_ref().map(|it| it.party.clone());
        let [caller, callee] = parties.each_ref().map(|it| &it.address);
        tracing::info!(call_id = %dialog.call_id, %caller, %callee, "a call is answered");
        let contents = Contents::new(dialog.clone(), parties, session.replaces.take());
        session.room = self.source.open(contents, now);
        if session.room.is_none() {
            tracing::warn!(call_id = %dialog.call_id, "the proxy has too many calls; this one shares nothing");
            return self.end(dialog, "there are too many", now);
        }
        (session.state, session.hold) = (State::Reported, Some(now + self.patience));
        self.doubt_if_old(dialog, now);
    }

    fn on_seats(&mut self, dialog: &Dialog, notify: &Message, cseq: u32, now: Instant) {
        let is_new = |it: &&mut Box<Session>| {
            matches!(it.state, State::Reported) && !it.notified.contains(&cseq)
        };
        let Some(session) = self
            .sessions
            .get_mut(dialog)
            .filter(is_new)
            .filter(|it| !it.is_busy())
        else {
            return;
        };
        if session.notified.len() == MAX_NOTIFIED {
            session.notified.remove(0);
        }
        session.notified.push(cseq);
        // Who has joined matters only to a callee of this domain, and each is told on her own leg.
        let is_ours = session.end(Side::Callee).party.local;
        let mut seats = conference::Info::read(notify.body()).map(|it| it.seats);
        if let Ok(seats) = &mut seats {
            seats.retain(|it| is_ours || !it.present);
        }
        match seats {
            Ok(seats) if seats.is_empty() => {}
            Ok(seats) => self.add(dialog, Addition::Seats(seats), now),
            Err(_) if notify.body().is_empty() => {}
            // It may have said that somebody left.
            Err(error) => self.end(
                dialog,
                &format!("a conference NOTIFY is unreadable: {error}"),
                now,
            ),
        }
    }

    /// Some phones go on with a call whose refresh is refused, and never try again. So where the
    /// probes tell, the timer stops here until a 2xx starts it.
    fn on_refresh(&mut self, dialog: &Dialog) {
        if let Some(session) = self.sessions.get_mut(dialog)
            && !session.ends.iter().any(|it| it.watch.is_inconclusive())
        {
            session.expires = None;
        }
    }

    /// Each 2xx to an INVITE or UPDATE sets the session timer anew, or turns it off (RFC 4028 section 8).
    fn note_interval(&mut self, dialog: &Dialog, response: &Message, now: Instant) {
        let seconds = response
            .header("Session-Expires")
            .and_then(|it| Params::after_word(it).0.parse::<u32>().ok());
        let session = self.sessions.get_mut(dialog);
        if session.is_some_and(|it| it.set_interval(seconds.filter(|it| *it > 0), now)) {
            self.save(dialog);
        }
    }

    fn named_by(&self, ids: &Essentials<'_>) -> Vec<Dialog> {
        let known = |[from_tag, to_tag]: [Option<&str>; 2]| {
            let dialog = Dialog {
                call_id: ids.call_id.parse().ok()?,
                from_tag: from_tag?.parse().ok()?,
                to_tag: to_tag?.parse().ok()?,
            };
            self.sessions.contains_key(&dialog).then_some(dialog)
        };
        if self.sessions.is_empty() {
            return Vec::new();
        }
        [[ids.from_tag, ids.to_tag], [ids.to_tag, ids.from_tag]]
            .into_iter()
            .filter_map(known)
            .collect()
    }
}

pub(in crate::proxy) fn is_conference_notify(request: &Message) -> bool {
    let package = || request.header("Event").map(|it| Params::after_word(it).0);
    request.method() == Some(Method::Notify)
        && package().is_some_and(|it| it.eq_ignore_ascii_case(conference::EVENT))
}
