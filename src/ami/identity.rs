//! Whether a channel is a user's own phone.
//!
//! It is if her endpoint asks for a password, and the phone either called in through that endpoint
//! or was called at one of its contacts. Caller ID has no part in it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{
    contacts::is_contact,
    message::Message,
    picture::Picture,
    requests::{Action, Answer},
    rooms::Who,
    together::{Person, endpoint_of},
};
use crate::{model::Address, text::excerpt};

/// Each user's address, by the name of her PJSIP endpoint.
pub type Endpoints = BTreeMap<String, Address>;

/// The event of a right password comes this close to the call or registration that it was for.
const PASSWORD_LAG: Duration = Duration::from_secs(2);
const PASSWORD_EVENT: [&str; 5] = [
    "Privilege",
    "EventTV",
    "Severity",
    "SessionID",
    "LocalAddress",
];
const MAX_WARNINGS: usize = 4096;

/// What outlasts a connection, as it could not be found out again.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Findings {
    /// By channel: its unique id, and whether it is its endpoint's own phone.
    verdicts: BTreeMap<String, (String, bool)>,
    /// Endpoints that were last seen to call or register without a password.
    open: BTreeSet<String>,
}

pub(super) struct Identities {
    pub endpoints: Endpoints,
    pub findings: Findings,
    /// Asterisk has shown an endpoint's settings, which takes `func_pjsip_endpoint`. Until it does,
    /// an endpoint is believed to ask for a password unless it is seen to do without one.
    shows_settings: bool,
    last_password: BTreeMap<String, Instant>,
    /// Since when an endpoint's password has been awaited.
    doubts: BTreeMap<String, Instant>,
    warned: BTreeSet<String>,
}

impl Identities {
    pub fn new(findings: Findings) -> Self {
        Self {
            endpoints: Endpoints::new(),
            findings,
            shows_settings: false,
            last_password: BTreeMap::new(),
            doubts: BTreeMap::new(),
            warned: BTreeSet::new(),
        }
    }

    pub fn who(&self, person: &Person) -> Who {
        let Some(user) = person.endpoint().and_then(|it| self.endpoints.get(it)) else {
            return Who::Unknown;
        };
        match self.findings.verdicts.get(&person.channel) {
            Some((unique, true)) if *unique == person.unique => Who::User(user.clone()),
            Some((unique, false)) if *unique == person.unique => Who::Unknown,
            _ => Who::Unsettled,
        }
    }

    pub fn on_event(&mut self, event: &Message, now: Instant) {
        let is = |name, value| event.get(name) == Some(value);
        let (endpoint, gave_password) = match event.event() {
            _ if self.shows_settings => return,
            Some("SuccessfulAuth") if is("Service", "PJSIP") && event.has_all(&PASSWORD_EVENT) => {
                (event.get("AccountID"), true)
            }
            Some("Newchannel") if is("ChannelStateDesc", "Ring") => {
                (event.channel().and_then(endpoint_of), false)
            }
            Some("ContactStatus")
                if is("ContactStatus", "Created") || is("ContactStatus", "NonQualified") =>
            {
                (event.get("EndpointName"), false)
            }
            _ => return,
        };
        let Some(endpoint) = endpoint.filter(|it| self.endpoints.contains_key(*it)) else {
            return;
        };
        if gave_password {
            self.last_password.insert(endpoint.to_owned(), now);
            self.doubts.remove(endpoint);
            self.findings.open.remove(endpoint);
        } else if (self.last_password.get(endpoint)).is_none_or(|it| *it + PASSWORD_LAG < now) {
            self.findings.open.insert(endpoint.to_owned());
            self.doubts.entry(endpoint.to_owned()).or_insert(now);
        }
    }

    /// Gives up on passwords that are overdue, and says whether there were any.
    pub fn on_time(&mut self, now: Instant) -> bool {
        let overdue = (self.doubts).extract_if(.., |_, since| *since + PASSWORD_LAG < now);
        let overdue = Vec::from_iter(overdue.map(|it| it.0));
        (overdue.iter()).for_each(|it| self.warn(lacks_password(it)));
        !overdue.is_empty()
    }

    pub fn forget_all_but(&mut self, picture: &Picture) {
        (self.findings.verdicts).retain(|channel, _| picture.channels.contains_key(channel));
    }

    /// What to ask about someone who is in a call, if anything.
    pub fn questions(&mut self, person: &Person, picture: &Picture) -> Option<Vec<Action>> {
        let endpoint = person.endpoint()?;
        if !self.endpoints.contains_key(endpoint) {
            let name = excerpt(endpoint);
            self.warn(format!(
                "the endpoint {name} is not mapped, so whoever is on it is an unknown caller. That is right for a trunk; for a user's phone add \"{name}\" = \"USER@DOMAIN\" to endpoints in [asterisk]"
            ));
        }
        if self.who(person) != Who::Unsettled || self.doubts.contains_key(endpoint) {
            return None;
        }
        let of_channel = |it| Action::variable(it).with("Channel", &person.channel);
        let [auth, redirect] = settings_of(endpoint);
        let contacts = Action::variable(&format!("PJSIP_DIAL_CONTACTS({endpoint})"));
        let mut all = vec![
            of_channel("CHANNEL(pjsip,remote_uri)"),
            contacts,
            auth,
            redirect,
        ];
        if person.dialled(picture).is_none() {
            // Only a call that came in has it. Of any other, Asterisk logs a warning.
            all.push(of_channel("CHANNEL(pjsip,remote_addr)"));
        }
        Some(all)
    }

    pub fn on_answers(&mut self, person: &Person, picture: &Picture, answers: &[Answer]) {
        let (Some(endpoint), [remote, contacts, auth, redirect, source @ ..]) =
            (person.endpoint(), answers)
        else {
            return;
        };
        self.note_settings(redirect);
        if self.doubts.contains_key(endpoint) {
            return;
        }
        let dialled = person.dialled(picture);
        let was_called = source.iter().all(|it| it.value().is_empty());
        let objection = self.objection(endpoint, auth, redirect, was_called).or_else(|| {
            (was_called && !is_contact(remote.value(), dialled, contacts.value())).then(|| {
                format!("a call through the endpoint {endpoint} went to none of its registered phones, as after a forward, so whoever answered is an unknown caller")
            })
        });
        let has_hung_up = remote.value().is_empty();
        let verdict = (person.unique.clone(), objection.is_none() && !has_hung_up);
        (self.findings.verdicts).insert(person.channel.clone(), verdict);
        if let Some(why) = objection.filter(|_| !has_hung_up) {
            self.warn(why);
        }
    }

    /// What to ask about an endpoint, to warn of a mistake before a call meets it.
    pub fn survey(&self, endpoint: &str) -> Vec<Action> {
        let mut all = Vec::from(settings_of(endpoint));
        if !self.shows_settings {
            // It sends the phone an OPTIONS, and is the one other way to learn that the name exists.
            all.push(Action::new("PJSIPQualify").with("Endpoint", endpoint));
        }
        all
    }

    pub fn on_survey(&mut self, endpoint: &str, answers: &[Answer]) {
        let [auth, redirect, qualify @ ..] = answers else {
            return;
        };
        self.note_settings(redirect);
        if qualify.iter().any(|it| {
            it.refusal()
                .is_some_and(|it| it.starts_with("Unable to retrieve endpoint"))
        }) {
            return self.warn(is_missing(endpoint));
        }
        if !self.shows_settings {
            self.warn("Asterisk does not show its endpoints' settings, so each mapped endpoint is believed to ask for a password until it is seen to call or register without one; add load = func_pjsip_endpoint.so to modules.conf".into());
        }
        if let Some(why) = self.objection(endpoint, auth, redirect, true) {
            self.warn(why);
        }
    }

    fn note_settings(&mut self, redirect: &Answer) {
        if !redirect.value().is_empty() {
            self.shows_settings = true;
            self.doubts.clear();
        }
    }

    fn objection(
        &self,
        endpoint: &str,
        auth: &Answer,
        redirect: &Answer,
        was_called: bool,
    ) -> Option<String> {
        if !self.shows_settings {
            return (self.findings.open.contains(endpoint)).then(|| lacks_password(endpoint));
        }
        match (auth.value(), redirect.value()) {
            (_, "") => Some(is_missing(endpoint)),
            ("", _) => Some(lacks_password(endpoint)),
            (_, "uri_pjsip") if was_called => Some(format!(
                "the endpoint {endpoint} has redirect_method = uri_pjsip, which hides who answers a forwarded call, so calls to it share nothing; set redirect_method = user in pjsip.conf"
            )),
            _ => None,
        }
    }

    /// Each warning is given once.
    fn warn(&mut self, warning: String) {
        if self.warned.len() < MAX_WARNINGS && !self.warned.contains(&warning) {
            tracing::warn!("{warning}");
            self.warned.insert(warning);
        }
    }
}

/// `redirect_method` is never empty, so it also shows that the endpoint exists.
fn settings_of(endpoint: &str) -> [Action; 2] {
    ["auth", "redirect_method"]
        .map(|it| Action::variable(&format!("PJSIP_ENDPOINT({endpoint},{it})")))
}

fn is_missing(endpoint: &str) -> String {
    format!(
        "Asterisk has no PJSIP endpoint {endpoint}; in [asterisk] write its name as `pjsip show endpoints` does"
    )
}

fn lacks_password(endpoint: &str) -> String {
    format!(
        "the endpoint {endpoint} asks for no password, so whoever is on it is an unknown caller; give it auth = in pjsip.conf"
    )
}
