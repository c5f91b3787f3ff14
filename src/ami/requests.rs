//! Sends actions, and gathers their answers from among the events.

use std::{collections::BTreeMap, time::Instant};

use super::{
    Error,
    message::Message,
    picture::{LISTED_FIELDS, MAX_CHANNELS},
};

/// The seconds after which an action without an answer shows that the connection is dead.
const PATIENCE: u64 = 10;

pub struct Action(String);

#[derive(Debug, Default)]
pub struct Answer {
    response: Message,
    pub items: Vec<Message>,
    is_complete: bool,
}

/// The batches of actions that are under way, each with the purpose `P` that it was sent for.
pub struct Requests<P> {
    /// In every ActionID. No caller can guess it, so none can forge an answer.
    secret: String,
    serial: u64,
    open: BTreeMap<u64, Batch<P>>,
    outgoing: Vec<u8>,
}

pub struct Batch<P> {
    pub purpose: P,
    pub asked: Instant,
    pub answers: Vec<Answer>,
}

impl Action {
    pub fn new(name: &str) -> Self {
        Self(String::new()).with("Action", name)
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        let value = value.replace(['\r', '\n'], " ");
        self.0.extend([name, ": ", &value, "\r\n"]);
        self
    }

    /// Reads a variable or a function of the dial plan.
    pub fn variable(name: &str) -> Self {
        Self::new("Getvar").with("Variable", name)
    }
}

impl Answer {
    /// Asterisk's words, if it has refused.
    pub fn refusal(&self) -> Option<&str> {
        let why = self.response.get("Message").unwrap_or("no reason given");
        (self.response.get("Response") != Some("Success")).then_some(why)
    }

    /// Of a variable. It is empty if Asterisk lacks the function, too.
    pub fn value(&self) -> &str {
        self.response.get("Value").unwrap_or_default()
    }
}

impl<P> Requests<P> {
    pub fn new(random: u64) -> Self {
        Self {
            secret: format!("{random:016x}-"),
            serial: 0,
            open: BTreeMap::new(),
            outgoing: Vec::new(),
        }
    }

    /// There must be at least one action.
    pub fn ask(&mut self, purpose: P, actions: impl IntoIterator<Item = Action>, now: Instant) {
        self.serial += 1;
        let mut answers = Vec::new();
        for action in actions {
            let id = format!("{}{}-{}", self.secret, self.serial, answers.len());
            self.outgoing.extend(action.with("ActionID", &id).0.bytes());
            self.outgoing.extend(b"\r\n");
            answers.push(Answer::default());
        }
        let batch = Batch {
            purpose,
            asked: now,
            answers,
        };
        self.open.insert(self.serial, batch);
    }

    pub fn take_outgoing(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outgoing)
    }

    /// Takes a message with an ActionID, and gives the batch that it completes.
    pub fn on_answer(&mut self, mut message: Message) -> Result<Option<Batch<P>>, Error> {
        let Some((serial, index)) = self.place_of(&message) else {
            return Ok(None);
        };
        let Some(batch) = self.open.get_mut(&serial) else {
            return Ok(None);
        };
        let Some(answer) = batch.answers.get_mut(index) else {
            return Ok(None);
        };
        let list = message.get("EventList").map(str::to_ascii_lowercase);
        if message.event().is_none() {
            answer.is_complete = list.as_deref() != Some("start");
            answer.response = message;
        } else if list.as_deref() == Some("complete") {
            answer.is_complete = true;
        } else if answer.items.len() < MAX_CHANNELS {
            message.keep(&LISTED_FIELDS);
            answer.items.push(message);
        } else {
            return Err(Error::TooManyChannels);
        }
        let is_complete = batch.answers.iter().all(|it| it.is_complete);
        Ok(is_complete.then(|| self.open.remove(&serial)).flatten())
    }

    pub fn check_patience(&self, now: Instant) -> Result<(), Error> {
        match self.open.values().next() {
            Some(oldest) if now.duration_since(oldest.asked).as_secs() >= PATIENCE => {
                Err(Error::Silent(PATIENCE))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn purposes(&self) -> impl Iterator<Item = &P> {
        self.open.values().map(|it| &it.purpose)
    }

    fn place_of(&self, message: &Message) -> Option<(u64, usize)> {
        let id = message.get("ActionID")?.strip_prefix(&self.secret)?;
        let (serial, index) = id.split_once('-')?;
        Some((serial.parse().ok()?, index.parse().ok()?))
    }
}
