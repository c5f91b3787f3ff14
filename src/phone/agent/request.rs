//! Sends requests, answers the proxy's challenges, and hands each result to whatever asked.

use bytes::Bytes;

use super::{
    Agent, Profile,
    leg::{Leg, State},
    media::EarlyAnswers,
};
use crate::{
    model::{Announcement, Binding, ConferenceId},
    phone::{Error, Kind, LegId},
    sip::{
        Builder, Essentials, Message, Method, Transport, digest::Challenge, new_branch,
        transaction::ClientId,
    },
};

pub const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, OPTIONS, INFO, UPDATE, MESSAGE, REFER, NOTIFY, SUBSCRIBE";
/// How many challenges one request answers: a proxy's, a registrar's, and one that is stale.
const MAX_CHALLENGES: u8 = 3;
/// A call is given up after this many probes in a row go unanswered.
const MAX_MISSED_PROBES: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Register,
    Invite,
    Reinvite,
    Bye,
    Probe,
    Say,
    Refer,
    /// A NOTIFY on how a transfer goes, and whether it tells of success.
    Progress(bool),
    Seats,
}

pub struct Pending {
    pub purpose: Purpose,
    pub leg: LegId,
    pub request: Message,
    challenges: u8,
    /// The ACK for each To tag that has answered this INVITE.
    pub acks: Vec<(Option<String>, Bytes)>,
    pub early: EarlyAnswers,
}

/// A final response, or `None` where none came.
#[derive(Clone, Copy)]
pub struct Reply<'a>(pub Option<&'a Message>);

impl Reply<'_> {
    /// No response counts as a 408 (RFC 3261 section 8.1.3.1).
    pub fn status(self) -> u16 {
        self.0.and_then(Message::status).unwrap_or(408)
    }

    pub fn is_success(self) -> bool {
        self.status() < 300
    }

    pub fn text(self) -> String {
        match self.0.and_then(Message::reason) {
            Some(reason) => format!("{} {reason}", self.status()),
            None => "no response came".to_owned(),
        }
    }
}

impl Profile {
    pub fn via(&self) -> String {
        let transport = self.proxy.transport.via_name();
        format!(
            "SIP/2.0/{transport} {};branch={};rport",
            self.local,
            new_branch()
        )
    }

    pub fn contact_uri(&self) -> String {
        let place = format!("sip:{}@{}", self.user(), self.local);
        match self.proxy.transport {
            Transport::Udp => place,
            other => format!("{place};transport={other}"),
        }
    }

    /// `+drbac` tells the proxy that this phone reads and writes announcements itself.
    pub fn contact(&self) -> String {
        let feature = self.announcement.as_ref().map_or("", |_| ";+drbac");
        format!("<{}>{feature}", self.contact_uri())
    }

    pub fn password_error(&self) -> Error {
        match self.password {
            Some(_) => Error::WrongPassword(self.address.clone()),
            None => Error::NoPassword(self.address.clone()),
        }
    }

    pub fn user(&self) -> &str {
        self.address.user().unwrap_or_default()
    }

    pub fn domain(&self) -> &str {
        self.address.domain().unwrap_or_default()
    }
}

impl Agent {
    pub(super) fn sealed(
        &self,
        binding: &Binding,
        conference: Option<ConferenceId>,
    ) -> Option<Announcement> {
        let (announcement, key) = self.profile.announcement.as_ref()?;
        let mut announcement = announcement.clone();
        announcement.conference = conference;
        announcement.user = Some(self.profile.address.clone());
        Some(announcement.sign(binding, key.id(), key, self.time))
    }

    /// Sends the leg's next request. `finish` adds to the dialog's headers and ends it.
    pub(super) fn send_in(
        &mut self,
        id: LegId,
        method: Method,
        purpose: Purpose,
        finish: impl FnOnce(Builder) -> Bytes,
    ) {
        if let Some(leg) = self.legs.get_mut(&id) {
            let request = finish(leg.dialog.next_request(method, &self.profile));
            self.send(request, purpose, id, 0);
        }
    }

    pub(super) fn send(&mut self, bytes: Bytes, purpose: Purpose, leg: LegId, challenges: u8) {
        let pending = Pending {
            purpose,
            leg,
            request: Message::salvage(bytes.clone()).0,
            challenges,
            acks: Vec::new(),
            early: EarlyAnswers::default(),
        };
        let Ok(id) = self
            .transactions
            .request(bytes, self.profile.proxy.clone(), self.now)
        else {
            return self.conclude(&pending, Reply(None));
        };
        if let Some(State::Calling { invite }) = self.legs.get_mut(&leg).map(|it| &mut it.state) {
            *invite = Some(id);
        }
        self.pending.insert(id, pending);
    }

    pub(super) fn on_response(&mut self, response: &Message, ids: &Essentials<'_>) {
        let id = self.transactions.on_response(response, ids, self.now);
        let Some((id, mut pending)) = id.and_then(|id| self.pending.remove_entry(&id)) else {
            return;
        };
        let reply = Reply(Some(response));
        match (reply.status(), pending.purpose) {
            (status @ 101..200, Purpose::Invite | Purpose::Reinvite) => {
                pending.early.note(response);
                if status == 180 && pending.purpose == Purpose::Invite {
                    self.on_ringing(pending.leg);
                }
            }
            (..200, _) => {}
            (..300, Purpose::Invite | Purpose::Reinvite) => {
                self.acknowledge(&mut pending, response)
            }
            (401 | 407, _) if self.authenticate(&pending, response) => return,
            (_, Purpose::Invite) => {
                self.conclude(&pending, reply);
                // It is kept, so that a 2xx from another fork is still acknowledged and hung up.
                pending.leg = LegId::NONE;
            }
            _ => return self.conclude(&pending, reply),
        }
        self.pending.insert(id, pending);
    }

    pub(super) fn give_up(&mut self, id: ClientId) {
        if let Some(pending) = self.pending.remove(&id).filter(|it| it.acks.is_empty()) {
            self.conclude(&pending, Reply(None));
        }
    }

    fn conclude(&mut self, pending: &Pending, reply: Reply<'_>) {
        let id = pending.leg;
        if pending.purpose == Purpose::Register {
            return self.on_registered(&pending.request, reply);
        }
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        let peer = leg.peer.clone();
        match (pending.purpose, reply.status()) {
            (Purpose::Invite, 300..=302) => self
                .follow(pending, reply)
                .unwrap_or_else(|| self.on_refused(id, reply)),
            (Purpose::Invite, _) => self.on_refused(id, reply),
            (Purpose::Reinvite, _) => self.on_reinvite_refused(id, reply),
            (Purpose::Seats, _) => self.on_seats_answered(id, reply),
            (Purpose::Bye, status) => {
                if !reply.is_success() && status != 481 && !leg.unwanted {
                    self.say(
                        Kind::Warning,
                        peer,
                        format!("the BYE failed: {}", reply.text()),
                    );
                }
                self.close(id, "hung up");
            }
            (Purpose::Probe, 408 | 481 | 503) => {
                leg.missed_probes += 1;
                if reply.status() == 481 || leg.missed_probes >= MAX_MISSED_PROBES {
                    self.hang_up(id, "the far side is gone");
                }
            }
            (Purpose::Probe, _) => leg.missed_probes = 0,
            (Purpose::Progress(true), _) => self.hang_up(id, "transferred"),
            (Purpose::Refer, 300..) => {
                leg.referring = false;
                self.say(
                    Kind::Refused,
                    peer,
                    format!("no transfer: {}", reply.text()),
                );
            }
            (Purpose::Say, 300..) => {
                self.say(Kind::Refused, peer, format!("no message: {}", reply.text()));
            }
            _ => {}
        }
    }

    /// Sends the request again with credentials, if the challenge is one to answer.
    fn authenticate(&mut self, pending: &Pending, response: &Message) -> bool {
        let Some((challenge, header)) = Challenge::best(response) else {
            return false;
        };
        if pending.purpose == Purpose::Register {
            self.registration.realm = Some(challenge.realm.clone());
        }
        // A callee can send a challenge too, and would get something to guess the password from.
        let realm = self
            .registration
            .realm
            .as_deref()
            .unwrap_or(self.profile.domain());
        if !challenge.realm.eq_ignore_ascii_case(realm) {
            return false;
        }
        let request = &pending.request;
        let fresh = request.header(header).is_none() || challenge.stale;
        let password = self.profile.password.as_deref();
        let Some(password) = password.filter(|_| fresh && pending.challenges < MAX_CHALLENGES)
        else {
            if pending.purpose == Purpose::Invite && !self.legs.values().any(Leg::is_up) {
                self.fail(self.profile.password_error());
            }
            return false;
        };
        let dialog = match self.legs.get_mut(&pending.leg) {
            _ if pending.purpose == Purpose::Register => &mut self.registration.dialog,
            Some(leg) if leg.ending.is_none() || pending.purpose == Purpose::Bye => &mut leg.dialog,
            _ => return false,
        };
        dialog.cseq += 1;
        let (method, uri) = (request.method_name(), request.uri().unwrap_or_default());
        let user = percent_encoding::percent_decode_str(self.profile.user()).decode_utf8_lossy();
        let again = request
            .edit()
            .set("Via", self.profile.via())
            .set("CSeq", format_args!("{} {method}", dialog.cseq))
            .set(header, challenge.answer(&user, password, method, uri, 1));
        self.send(
            again.finish(),
            pending.purpose,
            pending.leg,
            pending.challenges + 1,
        );
        true
    }
}
