//! Who can hear whom: the people in bridges that Local channels join.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::picture::{Bridge, Channel, Picture, is_machine};

const LOCAL: &str = "Local/";

/// One phone's channel. A name comes again after a restart of Asterisk, and the pair never does.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Person {
    pub channel: String,
    pub unique: String,
}

/// Two or more people who can hear each other, or any number in a conference.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    /// Its bridge's id, and its name.
    pub conference: Option<(String, String)>,
    pub people: BTreeSet<Person>,
}

impl Person {
    /// `alice-desk` of `PJSIP/alice-desk-0000002a`.
    pub fn endpoint(&self) -> Option<&str> {
        endpoint_of(&self.channel)
    }

    pub(super) fn in_picture<'a>(&self, picture: &'a Picture) -> Option<&'a Channel> {
        (picture.channels.get(&self.channel)).filter(|it| it.unique == self.unique)
    }

    pub(super) fn dialled<'a>(&self, picture: &'a Picture) -> Option<&'a str> {
        self.in_picture(picture)?.dialled.as_deref()
    }

    /// Whether she may only be on her way from one bridge to the next.
    pub(super) fn may_return(&self, picture: &Picture) -> bool {
        self.in_picture(picture).is_some_and(|it| {
            let is_held = picture.bridge_of(it) == Some(&Bridge::Holding);
            !it.is_ending && !is_held && it.seat.is_none()
        })
    }
}

pub(super) fn endpoint_of(channel: &str) -> Option<&str> {
    let (endpoint, serial) = channel.strip_prefix("PJSIP/")?.rsplit_once('-')?;
    let is_serial = serial.len() == 8 && serial.bytes().all(|it| it.is_ascii_hexdigit());
    is_serial.then_some(endpoint)
}

pub fn groups(picture: &Picture) -> Vec<Group> {
    let mut unvisited = hearing(picture);
    let bridge_of: BTreeMap<&str, &str> = (unvisited.iter())
        .flat_map(|(bridge, channels)| channels.iter().map(|it| (it.0, *bridge)))
        .collect();
    let mut groups = Vec::new();
    while let Some(&first) = unvisited.keys().next() {
        let (mut next, mut conferences, mut people) = (vec![first], Vec::new(), BTreeSet::new());
        while let Some(bridge) = next.pop() {
            let Some(channels) = unvisited.remove(bridge) else {
                continue;
            };
            if let Some(Bridge::Conference(name)) = picture.bridges.get(bridge) {
                conferences.push((bridge.to_owned(), name.clone()));
            }
            for (name, channel) in channels {
                if name.starts_with(LOCAL) {
                    next.extend(other_half(name).and_then(|it| bridge_of.get(it.as_str())));
                } else if !is_machine(name) && !channel.unique.is_empty() {
                    people.insert(Person {
                        channel: name.to_owned(),
                        unique: channel.unique.clone(),
                    });
                }
            }
        }
        let conference = conferences.into_iter().min();
        if conference.is_some() || people.len() > 1 {
            groups.push(Group { conference, people });
        }
    }
    groups
}

/// By bridge, the channels that get its sound.
fn hearing(picture: &Picture) -> BTreeMap<&str, Vec<(&str, &Channel)>> {
    let mut bridges = BTreeMap::<_, Vec<_>>::new();
    for (name, channel) in &picture.channels {
        if let Some(bridge) = channel.bridge.as_deref() {
            (bridges.entry(bridge).or_default()).push((name.as_str(), channel));
        }
    }
    bridges.retain(|id, channels| match picture.bridges.get(*id) {
        Some(Bridge::Call) => true,
        Some(Bridge::Conference(_)) => {
            // Asterisk tells of a leader's leaving before it sends the others back to wait.
            let is_led = (channels.iter()).any(|it| it.1.seat.is_some_and(|it| it.leads));
            channels.retain(|(_, channel)| {
                (channel.seat).is_some_and(|it| !it.waits && (is_led || !it.needs_leader))
            });
            true
        }
        Some(Bridge::Holding) | None => false,
    });
    bridges
}

fn other_half(local: &str) -> Option<String> {
    match local.rsplit_once(';')? {
        (both, "1") => Some(format!("{both};2")),
        (both, "2") => Some(format!("{both};1")),
        _ => None,
    }
}
