//! `--who`, `--since` and `--until`.

use std::collections::HashSet;

use jiff::Timestamp;
use scaca::{
    audit::Person,
    format::Names,
    model::EntityId,
    text::{Duration, parse_time},
    wallet::{
        self, Snapshot,
        audit::{Event, Query},
    },
};

#[derive(clap::Args)]
pub struct Filter {
    /// One person, by address, its user part, a pinned name or a key's #fingerprint
    #[arg(long, value_name = "WHO")]
    pub who: Option<String>,
    /// From this time (2030-01-31T09:00:00Z), or this long ago (90m, 7d)
    #[arg(long, value_name = "WHEN", value_parser = when, allow_hyphen_values = true)]
    pub since: Option<Timestamp>,
    /// Up to, but not including, this time
    #[arg(long, value_name = "WHEN", value_parser = when, allow_hyphen_values = true)]
    pub until: Option<Timestamp>,
}

impl Filter {
    pub fn is_set(&self) -> bool {
        self.who.is_some() || self.since.or(self.until).is_some()
    }
}

/// `--who`. A stranger's denials show only her key, so each key that bears her name is followed.
pub struct Requester {
    name: String,
    keys: HashSet<EntityId>,
}

impl Requester {
    pub fn new(typed: &str, names: &dyn Names) -> Self {
        let name = typed.trim().trim_start_matches("sip:");
        let pinned = name.parse().ok().and_then(|it| names.entity(&it));
        Self {
            name: name.to_lowercase(),
            keys: pinned
                .map(|it| it.id)
                .into_iter()
                .chain(name.parse())
                .collect(),
        }
    }

    /// Learns her keys from the wallet's records before this time.
    pub fn follow_before(
        &mut self,
        time: Timestamp,
        wallet: &Snapshot,
    ) -> Result<(), wallet::Error> {
        let mut earlier = Query::default();
        earlier.until = Some(time);
        wallet.each_audit_entry(&earlier, |entry| {
            self.made(&entry.event);
            Ok(())
        })
    }

    pub fn made(&mut self, event: &Event) -> bool {
        let key = event.detail["key"]
            .as_str()
            .and_then(|it| it.parse::<EntityId>().ok());
        let named =
            self.is_named(&event.who) || key.is_some_and(|it| self.typed(&it.fingerprint()));
        self.keys.extend(key.filter(|_| named));
        named || key.is_some_and(|it| self.keys.contains(&it))
    }

    pub fn is(&self, person: &Person) -> bool {
        self.is_named(&person.who)
            || person.fingerprints.iter().any(|it| self.typed(it))
            || (self.keys.iter()).any(|it| person.fingerprints.contains(&it.fingerprint()))
    }

    fn is_named(&self, who: &str) -> bool {
        let who = who.to_lowercase();
        who == self.name || who.split(['@', '#']).next() == Some(&self.name)
    }

    fn typed(&self, fingerprint: &str) -> bool {
        self.name.rsplit('#').next() == Some(fingerprint)
    }
}

pub fn when(text: &str) -> std::result::Result<Timestamp, &'static str> {
    let now = Timestamp::now();
    let has_unit = text.ends_with(char::is_alphabetic) && text.parse::<Duration>().is_ok();
    let ago = has_unit.then(|| parse_time(&format!("-{text}"), now).ok());
    let time = ago.flatten().or_else(|| parse_time(text, now).ok());
    time.ok_or("write a time, as in 2030-01-31T09:00:00Z, or how long ago, as in 90m or 7d")
}
