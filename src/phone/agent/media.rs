//! What a leg's offers and answers come to (RFC 3264): a stream of sound, or the reason for none.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{Agent, Event, dial::MAX_FORKS};
use crate::{
    phone::{
        Kind, LegId,
        silence::{Silence, check_route},
        sound::Stream,
    },
    sdp::{
        self, Style,
        audio::{Audio, Flow, Host, Remote},
    },
    sip::Message,
};

const NOWHERE: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Default)]
pub struct Media {
    /// What the far side last described.
    far: Option<Result<Audio, Silence>>,
    /// What is wrong. Hold neither sets nor clears it.
    fault: Option<Silence>,
    /// The fault that the user knows of.
    told: Option<Silence>,
}

/// The last provisional response with SDP in each early dialog of an INVITE.
#[derive(Default)]
pub struct EarlyAnswers(Vec<Message>);

impl EarlyAnswers {
    pub fn note(&mut self, response: &Message) {
        if description(response).is_ok() {
            self.0.retain(|it| it.to_tag() != response.to_tag());
            if self.0.len() < MAX_FORKS {
                self.0.push(response.clone());
            }
        }
    }

    /// The message that holds a 2xx's answer. Gateways that gave it early often do not repeat it.
    /// Another fork's is never taken: the sound would go to someone who is not on the call.
    pub fn answer_for<'a>(&'a self, success: &'a Message) -> &'a Message {
        let early = self.0.iter().find(|it| it.to_tag() == success.to_tag());
        early
            .filter(|_| description(success).is_err())
            .unwrap_or(success)
    }
}

impl Agent {
    /// Takes up the far side's offer or answer. A call whose sound cannot be agreed goes on, since
    /// it still gives rights.
    pub(super) fn hear(&mut self, id: LegId, message: &Message) {
        let Some(leg) = self.legs.get_mut(&id) else {
            return;
        };
        if leg.theirs.is_none() {
            let found = sdp::extract(message.content_type().unwrap_or_default(), message.body());
            leg.theirs = found.ok().flatten().and_then(|it| it.parse().ok());
            if let Some(user) = leg.theirs.as_ref().and_then(|it| it.user.as_ref()) {
                leg.peer = user.to_string();
            }
        }
        let (was_held, before) = (leg.held, leg.media.far.take());
        let is_first = before.is_none();
        let far = match (description(message), before) {
            // Where no new description comes, the old one stands.
            (Err(_), Some(before)) => before,
            (read, _) => read.and_then(|it| it.audio().map_err(Silence::Lacks)),
        };
        if let Ok(audio) = &far
            && message.is_request()
        {
            leg.held = holds(audio);
        }
        // A call that begins on hold has never had sound, and that is worth saying.
        let on_hold = leg.holding || leg.held && !is_first && far.as_ref().is_ok_and(holds);
        let fault = match &far {
            Ok(audio) => check(self.profile.rtp.ip(), audio).err(),
            Err(why) => Some(why.clone()),
        };
        let stream = Stream {
            peer: far.as_ref().map_or((NOWHERE, 0).into(), address),
            flow: far
                .as_ref()
                .map_or(flow(true), |it| flow(leg.holding).against(it.flow)),
            expected: !on_hold && fault.is_none(),
        };
        leg.media.far = Some(far);
        if !on_hold {
            leg.media.fault = fault;
        }
        let (peer, held) = (leg.peer.clone(), leg.held);
        self.events
            .push_back(Event::Stream(id, peer.clone(), stream));
        if held != was_held {
            let kind = if held { Kind::Held } else { Kind::Resumed };
            self.say(kind, peer, "by the far side");
        }
        self.tell_of_sound(id);
    }

    /// Says what has changed for better or worse, once the call is up.
    pub(super) fn tell_of_sound(&mut self, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.is_up()) else {
            return;
        };
        if leg.media.told == leg.media.fault {
            return;
        }
        leg.media.told.clone_from(&leg.media.fault);
        let (peer, detail) = (
            leg.peer.clone(),
            leg.media.told.as_ref().map(Silence::detail),
        );
        match detail {
            Some(detail) => self.say(Kind::Mute, peer, detail),
            None => self.say(Kind::Audible, peer, "its new SDP allows sound"),
        }
    }
}

/// The offer or answer in a message.
pub fn description(message: &Message) -> Result<Remote, Silence> {
    let (kind, body) = (message.content_type().unwrap_or_default(), message.body());
    match sdp::find(kind, body) {
        Some(sdp) => Remote::read(sdp).ok_or(Silence::Unreadable),
        None if body.is_empty() && message.is_request() => Err(Silence::NoAnswerInAck),
        None if body.is_empty() => Err(Silence::NoAnswer),
        None if kind.to_ascii_lowercase().contains("sdp") => Err(Silence::Unreadable),
        None if kind.is_empty() => Err(Silence::OtherBody("of no type".to_owned())),
        None => Err(Silence::OtherBody(kind.to_owned())),
    }
}

/// An offer must have PCMU. No offer at all will do. Fails with the status to refuse it with.
pub fn check_offer(request: &Message) -> Result<(), (u16, Silence)> {
    match description(request).map(|offer| offer.audio()) {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(lack)) => Err((488, Silence::Lacks(lack))),
        Err(_) if request.body().is_empty() => Ok(()),
        Err(why @ Silence::Unreadable) => Err((488, why)),
        Err(why) => Err((415, why)),
    }
}

/// What a final response to our INVITE says of its offer, if that is what it refuses.
pub fn refusal(response: &Message, style: Style) -> Option<Silence> {
    if !matches!(response.status()?, 415 | 488 | 606) {
        return None;
    }
    // It may describe what it would accept (RFC 3261 section 21.4.26).
    let lack = description(response).ok().and_then(|it| it.audio().err());
    Some(match (lack, style) {
        (Some(lack), _) => Silence::Lacks(lack),
        (None, Style::Media) => Silence::MediaStyleRefused,
        (None, Style::Attribute) => {
            Silence::OfferRefused(response.header("Warning").map(str::to_owned))
        }
    })
}

/// This side's wish.
pub fn flow(hold: bool) -> Flow {
    Flow {
        sends: !hold,
        receives: !hold,
    }
}

/// RFC 3264 section 8.4 has both ways to hold a call.
fn holds(audio: &Audio) -> bool {
    !audio.flow.receives || matches!(audio.host, Host::Address(ip) if ip.is_unspecified())
}

fn address(audio: &Audio) -> SocketAddr {
    match audio.host {
        Host::Address(ip) => (ip, audio.port).into(),
        Host::Name(_) | Host::Missing => (NOWHERE, audio.port).into(),
    }
}

/// Whether sound can go both ways.
fn check(own: IpAddr, audio: &Audio) -> Result<(), Silence> {
    match &audio.host {
        Host::Address(far) => check_route(own, *far)?,
        Host::Name(name) => return Err(Silence::HostName(name.clone())),
        Host::Missing => return Err(Silence::NoAddress),
    }
    match (audio.flow.sends, audio.flow.receives) {
        (true, true) => Ok(()),
        (true, false) => Err(Silence::SendOnly),
        (false, true) => Err(Silence::ReceiveOnly),
        (false, false) => Err(Silence::Inactive),
    }
}
