//! Transfers: REFER (RFC 3515) and Replaces (RFC 3891). The new leg has a seal of its own.

use percent_encoding::percent_decode_str;

use super::{Agent, answer::party, request::Purpose};
use crate::{
    model::Side,
    phone::{Callee, Error, Kind, LegId},
    sip::{Essentials, Message, Method, NameAddr, Params, transaction::ServerId},
};

impl Agent {
    /// Asks the far side to call someone else. The leg is hung up once it has.
    pub(super) fn refer(&mut self, id: LegId, to: &Callee) -> Result<(), Error> {
        if self.is_conference(id) {
            return Err(Error::Cannot(
                "a conference cannot be transferred; its host can add and drop",
            ));
        }
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.referring = true;
        }
        let (contact, own) = (self.contact(), self.profile.address.clone());
        self.send_in(id, Method::Refer, Purpose::Refer, |request| {
            request
                .header("Contact", contact)
                .header("Refer-To", format_args!("<{}>", to.uri))
                .header("Referred-By", format_args!("<sip:{own}>"))
                .finish()
        });
        self.say(Kind::Transferring, &to.address, "");
        Ok(())
    }

    pub(super) fn on_progress(&mut self, id: LegId, notify: &Message) {
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.referring) else {
            return;
        };
        let fragment = String::from_utf8_lossy(notify.body());
        let line = fragment.lines().next().and_then(|it| it.split_once(' '));
        let status = line.map_or("", |it| it.1);
        if status.starts_with('2') {
            self.hang_up(id, "transferred");
        } else if !status.starts_with('1') {
            leg.referring = false;
            let peer = leg.peer.clone();
            self.say(Kind::Refused, peer, format!("no transfer: {status}"));
        }
    }

    /// Fails with the status to refuse the REFER with.
    pub(super) fn on_refer(
        &mut self,
        id: LegId,
        refer: &Message,
        server: ServerId,
    ) -> Result<(), u16> {
        if !self.can_hand_over(id) {
            return Err(603);
        }
        let to = refer
            .header("Refer-To")
            .and_then(NameAddr::parse)
            .ok_or(400_u16)?
            .uri;
        let callee: Callee = to.text.parse().map_err(|_| 416_u16)?;
        if to.params.get("method").is_some_and(|it| it != "INVITE") {
            return Err(603);
        }
        // Of the headers that a URI may ask for, only Replaces is taken.
        let replaces = to
            .headers
            .unwrap_or_default()
            .split('&')
            .find_map(|header| {
                let (name, value) = header.split_once('=')?;
                let wanted = name.eq_ignore_ascii_case("Replaces");
                wanted.then(|| percent_decode_str(value).decode_utf8_lossy())
            });
        let headers = [
            ("Replaces", replaces.as_deref()),
            ("Referred-By", refer.header("Referred-By")),
        ];
        let headers: Vec<_> = headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect();
        self.respond(refer, server, 202);
        self.report_progress(id, 100, "100 Trying");
        self.say(Kind::Transferring, &callee.address, "");
        self.dial(&callee, &headers, Some(id));
        Ok(())
    }

    pub(super) fn report_progress(&mut self, id: LegId, status: u16, line: &str) {
        if !self.legs.get(&id).is_some_and(|leg| leg.is_up()) {
            return;
        }
        let state = if status < 200 {
            "active;expires=180"
        } else {
            "terminated;reason=noresource"
        };
        let line = if line.starts_with(&status.to_string()) {
            line
        } else {
            "408 Request Timeout"
        };
        let contact = self.contact();
        self.send_in(
            id,
            Method::Notify,
            Purpose::Progress(status == 200),
            |request| {
                request
                    .header("Contact", contact)
                    .header("Event", "refer")
                    .header("Subscription-State", state)
                    .body(
                        "message/sipfrag;version=2.0",
                        format!("SIP/2.0 {line}\r\n").as_bytes(),
                    )
            },
        );
    }

    /// The leg that an INVITE's Replaces names. Fails with the status to refuse it with.
    pub(super) fn replaced_by(
        &self,
        invite: &Message,
        ids: &Essentials<'_>,
    ) -> Result<Option<LegId>, u16> {
        let Some((call_id, params)) = invite.header("Replaces").map(Params::after_word) else {
            return Ok(None);
        };
        let (local, remote) = (params.get("to-tag"), params.get("from-tag"));
        let named = self
            .legs
            .iter()
            .find(|(_, leg)| leg.dialog.is(call_id, local, remote));
        let (id, leg) = named.ok_or(481_u16)?;
        let referrer = invite.header("Referred-By").and_then(NameAddr::parse);
        if params.has("early-only") {
            Err(486)
        } else if !self.can_hand_over(*id) {
            Err(603)
        } else if referrer
            .iter()
            .chain([&ids.from])
            .any(|who| leg.is_with(&party(who)))
        {
            Ok(Some(*id))
        } else {
            Err(403)
        }
    }

    /// Ends the leg that a newly connected one succeeds.
    pub(super) fn take_over(&mut self, id: LegId) {
        match self
            .legs
            .get_mut(&id)
            .map(|leg| (leg.side, leg.succeeds.take()))
        {
            Some((Side::Caller, Some(old))) => self.report_progress(old, 200, "200 OK"),
            Some((Side::Callee, Some(old))) => self.hang_up(old, "replaced"),
            _ => {}
        }
    }

    /// A conference's legs stay as they are: every participant knows their Call-IDs and tags.
    fn can_hand_over(&self, id: LegId) -> bool {
        let free = self.legs.values().all(|leg| leg.succeeds != Some(id));
        let up = self.legs.get(&id).is_some_and(|leg| leg.is_up());
        self.profile.follows_transfers && free && up && !self.is_conference(id)
    }
}
