//! Follows a PBX over one connection that has logged in.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{
    Error,
    identity::{Endpoints, Findings, Identities},
    message::Message,
    picture::Picture,
    requests::{Action, Answer, Batch, Requests},
    rooms::{Room, Rooms},
    together::{Person, groups},
};

const PING_GAP: Duration = Duration::from_millis(500);
const LIST_GAP: Duration = Duration::from_secs(2);
/// The gap between lists for a while after an event has been missed, when they may be all there is.
const HURRIED_GAP: Duration = Duration::from_millis(400);
const HURRY: Duration = Duration::from_mins(10);
/// The least time between two lists of the conferences that someone has just entered.
const SEATS_GAP: Duration = Duration::from_millis(50);

/// What one connection hands to the next, over a restart too.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    rooms: Rooms,
    findings: Findings,
}

pub struct Observer {
    requests: Requests<Purpose>,
    picture: Picture,
    identities: Identities,
    rooms: Rooms,
    /// `None` until the first lists have come.
    heard: Option<Instant>,
    /// Those of the first lists who are still being identified. Their rooms are not known yet.
    awaited: Option<BTreeSet<Person>>,
    has_channels: bool,
    is_stale: bool,
    unsurveyed: Vec<String>,
    next_ping: Instant,
    next_list: Instant,
    next_seats: Instant,
    hurry_until: Option<Instant>,
}

#[derive(PartialEq)]
enum Purpose {
    Ping,
    Channels,
    Seats(Vec<String>),
    Identify(Person),
    Survey(String),
}

impl Memory {
    pub fn rooms(&self) -> &[Room] {
        self.rooms.all()
    }
}

impl Observer {
    pub fn new(memory: Memory, random: u64, now: Instant) -> Self {
        Self {
            requests: Requests::new(random),
            picture: Picture::default(),
            identities: Identities::new(memory.findings),
            rooms: memory.rooms.after_a_gap(now),
            heard: None,
            awaited: None,
            has_channels: false,
            is_stale: true,
            unsurveyed: Vec::new(),
            next_ping: now,
            next_list: now,
            next_seats: now,
            hurry_until: None,
        }
    }

    pub fn set_endpoints(&mut self, endpoints: Endpoints) {
        let is_new = |it: &&String| !self.identities.endpoints.contains_key(*it);
        (self.unsurveyed).extend(endpoints.keys().rev().filter(is_new).cloned());
        (self.identities.endpoints, self.is_stale) = (endpoints, true);
    }

    pub fn on_message(&mut self, message: Message, now: Instant) -> Result<(), Error> {
        if message.get("ActionID").is_none() {
            self.identities.on_event(&message, now);
            self.is_stale |= self.picture.on_event(&message, now)?;
            self.is_stale |= message.event() == Some("SuccessfulAuth");
        } else if let Some(batch) = self.requests.on_answer(message)? {
            self.on_batch(batch, now)?;
        }
        Ok(())
    }

    /// Call it after messages, and ten times a second. Says whether the memory may have changed.
    pub fn advance(&mut self, now: Instant) -> Result<bool, Error> {
        self.requests.check_patience(now)?;
        self.is_stale |= self.identities.on_time(now) || self.rooms.has_strays();
        self.ask_routine(now);
        if self.heard.is_none() || !std::mem::take(&mut self.is_stale) {
            return Ok(false);
        }
        let groups = groups(&self.picture);
        let mut asked = BTreeSet::from_iter(self.requests.purposes().filter_map(|it| match it {
            Purpose::Identify(person) => Some(person.clone()),
            _ => None,
        }));
        for person in groups.iter().flat_map(|it| &it.people) {
            if !asked.contains(person)
                && let Some(questions) = self.identities.questions(person, &self.picture)
            {
                (self.requests).ask(Purpose::Identify(person.clone()), questions, now);
                asked.insert(person.clone());
            }
        }
        match &mut self.awaited {
            Some(awaited) => awaited.retain(|it| asked.contains(it)),
            None => self.awaited = Some(asked),
        }
        let who = |it: &Person| self.identities.who(it);
        self.rooms.update(&self.picture, &groups, &who, now);
        Ok(true)
    }

    pub fn take_outgoing(&mut self) -> Vec<u8> {
        self.requests.take_outgoing()
    }

    /// The latest time by which all that Asterisk had to tell is known to have been read. Without
    /// one, the rooms are only those of the last connection, or lack some that a roster must list.
    pub fn heard(&self) -> Option<Instant> {
        let has_all_rooms = self.awaited.as_ref().is_some_and(BTreeSet::is_empty);
        self.heard.filter(|_| has_all_rooms)
    }

    pub fn memory(&self) -> Memory {
        Memory {
            rooms: self.rooms.clone(),
            findings: self.identities.findings.clone(),
        }
    }

    fn is_asking(&self, test: impl Fn(&Purpose) -> bool) -> bool {
        self.requests.purposes().any(test)
    }

    fn ask_routine(&mut self, now: Instant) {
        if self.next_list <= now && !self.is_asking(|it| *it == Purpose::Channels) {
            let lists = ["BridgeList", "CoreShowChannels"].map(Action::new);
            self.requests.ask(Purpose::Channels, lists, now);
        }
        if self.heard.is_none() {
            return;
        }
        if self.next_ping <= now && !self.is_asking(|it| *it == Purpose::Ping) {
            self.next_ping = now + PING_GAP;
            self.requests.ask(Purpose::Ping, [Action::new("Ping")], now);
        }
        if self.next_seats <= now && !self.is_asking(|it| matches!(it, Purpose::Seats(_))) {
            self.ask_seats(|has_newcomer| has_newcomer, now);
        }
        if !self.is_asking(|it| matches!(it, Purpose::Survey(_)))
            && let Some(endpoint) = self.unsurveyed.pop()
        {
            let questions = self.identities.survey(&endpoint);
            self.requests.ask(Purpose::Survey(endpoint), questions, now);
        }
    }

    /// False if no conference is wanted.
    fn ask_seats(&mut self, is_wanted: fn(bool) -> bool, now: Instant) -> bool {
        let wanted = self.picture.conferences().into_iter();
        let names = Vec::from_iter(
            wanted
                .filter(|it| is_wanted(it.1))
                .map(|it| it.0.to_owned()),
        );
        self.next_seats = now + SEATS_GAP;
        if names.is_empty() {
            return false;
        }
        let list = |it: &String| Action::new("ConfbridgeList").with("Conference", it);
        let lists = Vec::from_iter(names.iter().map(list));
        self.requests.ask(Purpose::Seats(names), lists, now);
        true
    }

    fn on_batch(&mut self, batch: Batch<Purpose>, now: Instant) -> Result<(), Error> {
        let answers = &batch.answers[..];
        match batch.purpose {
            Purpose::Ping => {
                self.heard = Some(batch.asked);
                return Ok(());
            }
            Purpose::Channels => self.on_lists(answers, batch.asked, now)?,
            Purpose::Seats(names) => {
                for (name, answer) in names.iter().zip(answers) {
                    self.picture.on_conference(name, &answer.items);
                }
                self.heard.get_or_insert(batch.asked);
            }
            Purpose::Identify(it) => self.identities.on_answers(&it, &self.picture, answers),
            Purpose::Survey(endpoint) => self.identities.on_survey(&endpoint, answers),
        }
        self.is_stale = true;
        Ok(())
    }

    fn on_lists(&mut self, answers: &[Answer], asked: Instant, now: Instant) -> Result<(), Error> {
        if let Some(why) = answers.iter().find_map(Answer::refusal) {
            return Err(Error::Refused(crate::text::excerpt(why)));
        }
        let [bridges, channels] = answers else {
            return Ok(());
        };
        self.picture.on_bridges(&bridges.items);
        let mut is_hurried = self.hurry_until.is_some_and(|it| now < it);
        if self.picture.on_channels(&channels.items, asked) {
            if !std::mem::replace(&mut is_hurried, true) {
                tracing::warn!(
                    "Asterisk lists a change of which it sent no event, so calls are followed by its list, which is slower; in manager.conf give this user read = call,system,security and no eventfilter"
                );
            }
            self.hurry_until = Some(now + HURRY);
        }
        if !std::mem::replace(&mut self.has_channels, true) {
            self.picture.excuse();
        }
        self.identities.forget_all_but(&self.picture);
        self.next_list = now + if is_hurried { HURRIED_GAP } else { LIST_GAP };
        if !self.ask_seats(|_| true, now) {
            self.heard.get_or_insert(asked);
        }
        Ok(())
    }
}
