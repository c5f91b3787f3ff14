//! Which channel is in which bridge: drawn by events, and corrected by Asterisk's lists.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::{Error, message::Message};

pub const MAX_CHANNELS: usize = 20_000;
/// All that is read of a list's items, but for the caller ID.
pub(super) const LISTED_FIELDS: [&str; 10] = [
    "Channel",
    "Uniqueid",
    "BridgeId",
    "BridgeUniqueid",
    "BridgeTechnology",
    "BridgeCreator",
    "BridgeName",
    "MarkedUser",
    "WaitMarked",
    "Waiting",
];
/// Asterisk tells of some changes just before its list shows them.
const LIST_LAG: Duration = Duration::from_millis(250);
/// Channels that Asterisk makes for itself, to listen or to play.
const MACHINES: [&str; 6] = [
    "Announcer/",
    "CBAnn/",
    "CBRec/",
    "Recorder/",
    "Snoop/",
    "Surrogate/",
];

#[derive(Debug, Default)]
pub struct Picture {
    /// By name, which a masquerade leaves with the same phone and which no caller can write.
    pub(super) channels: BTreeMap<String, Channel>,
    pub(super) bridges: BTreeMap<String, Bridge>,
    /// Channels that the last list changed, and of which no event has told since.
    unexplained: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub(super) struct Channel {
    pub unique: String,
    pub caller_id: Option<String>,
    /// What `Dial` was given to make it.
    pub dialled: Option<String>,
    pub bridge: Option<String>,
    /// In a conference, once Asterisk has listed it there.
    pub seat: Option<Seat>,
    pub is_ending: bool,
    /// It stays in the picture for a while, so that an older list does not bring it back.
    has_ended: bool,
    last_event: Option<Instant>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Seat {
    pub leads: bool,
    pub needs_leader: bool,
    pub waits: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Bridge {
    Call,
    Conference(String),
    /// Parking and the like, and any kind that is not known to mix its channels' sound.
    Holding,
}

impl Picture {
    /// Says whether the event may have changed who hears whom.
    pub fn on_event(&mut self, event: &Message, now: Instant) -> Result<bool, Error> {
        let (Some(kind), Some(name)) = (event.event(), event.channel()) else {
            return Ok(false);
        };
        let bridge = event.get("BridgeUniqueid");
        match kind {
            "DialBegin" => {
                let called = event.only("DestChannel");
                if let Some(called) = called.and_then(|it| self.channels.get_mut(it)) {
                    called.dialled = event.only("DialString").map(str::to_owned);
                }
                return Ok(false);
            }
            // A transfer into a conference is a masquerade, of which only ConfBridge tells.
            "BridgeEnter" | "ConfbridgeJoin" => {
                if self.note_bridge(event) {
                    self.touch(name, event, now).move_to(bridge);
                }
            }
            "BridgeLeave" | "ConfbridgeLeave" => {
                let channel = self.touch(name, event, now);
                if channel.bridge.as_deref() == bridge {
                    channel.move_to(None);
                }
            }
            "Newchannel" => drop(self.touch(name, event, now)),
            "HangupRequest" => {
                (self.channels.get_mut(name).into_iter()).for_each(|it| it.is_ending = true);
            }
            // What a renamed channel has become is left to the next list.
            "Hangup" | "Rename" => {
                let channel = self.touch(name, event, now);
                (channel.is_ending, channel.has_ended) = (true, true);
                channel.move_to(None);
            }
            _ => return Ok(false),
        }
        match self.channels.len().max(self.bridges.len()) > MAX_CHANNELS {
            true => Err(Error::TooManyChannels),
            false => Ok(true),
        }
    }

    /// Takes the answer to `BridgeList`, which must come before that of `CoreShowChannels`.
    pub fn on_bridges(&mut self, items: &[Message]) {
        for item in items {
            self.note_bridge(item);
        }
    }

    /// Takes the answer to a `CoreShowChannels` that was sent at `asked`. Events that are newer
    /// stand. Says whether the list before it had shown a change of which no event has told.
    pub fn on_channels(&mut self, items: &[Message], asked: Instant) -> bool {
        let has_missed = !std::mem::take(&mut self.unexplained).is_empty();
        let named = items.iter().filter_map(|it| Some((it.get("Channel")?, it)));
        let listed = BTreeMap::from_iter(named.filter(|it| !is_machine(it.0)));
        let is_newer = |it: &Channel| it.last_event.is_some_and(|at| asked < at + LIST_LAG);
        self.channels.retain(|name, channel| {
            let stays = listed.contains_key(name.as_str()) || is_newer(channel);
            if !stays && channel.bridge.is_some() && !is_machine(name) {
                self.unexplained.insert(name.clone());
            }
            stays
        });
        for (name, item) in listed {
            let channel = self.channels.entry(name.to_owned()).or_default();
            let bridge = item.only("BridgeId").filter(|it| !it.is_empty());
            if is_newer(channel) {
                continue;
            }
            if channel.bridge.as_deref() != bridge {
                self.unexplained.insert(name.to_owned());
            }
            channel.has_ended = false;
            channel.describe(item);
            channel.move_to(bridge);
        }
        let used = BTreeSet::from_iter(self.channels.values().filter_map(|it| it.bridge.as_ref()));
        self.bridges.retain(|id, _| used.contains(id));
        has_missed
    }

    /// Takes the answer to `ConfbridgeList`. No event says who waits for a leader.
    pub fn on_conference(&mut self, name: &str, items: &[Message]) {
        let conference = Bridge::Conference(name.to_owned());
        for item in items {
            let channel = item.get("Channel").and_then(|it| self.channels.get_mut(it));
            let is_there = |it: &&mut Channel| {
                it.bridge.as_ref().and_then(|id| self.bridges.get(id)) == Some(&conference)
            };
            if let Some(channel) = channel.filter(is_there) {
                channel.seat = Some(Seat {
                    leads: item.get("MarkedUser") == Some("Yes"),
                    needs_leader: item.get("WaitMarked") != Some("No"),
                    waits: item.get("Waiting") != Some("No"),
                });
            }
        }
    }

    /// The conferences that have channels, each with whether one of those has yet to be listed.
    pub fn conferences(&self) -> BTreeMap<&str, bool> {
        let mut all = BTreeMap::new();
        for channel in self.channels.values() {
            if let Some(Bridge::Conference(name)) = self.bridge_of(channel) {
                *all.entry(name.as_str()).or_default() |= channel.seat.is_none();
            }
        }
        all
    }

    /// The first list of a connection shows what happened before it, which is no missed event.
    pub(super) fn excuse(&mut self) {
        self.unexplained.clear();
    }

    pub(super) fn bridge_of(&self, channel: &Channel) -> Option<&Bridge> {
        self.bridges.get(channel.bridge.as_ref()?)
    }

    fn touch(&mut self, name: &str, event: &Message, now: Instant) -> &mut Channel {
        self.unexplained.remove(name);
        let channel = self.channels.entry(name.to_owned()).or_default();
        channel.last_event = Some(now);
        channel.describe(event);
        channel
    }

    /// False if the message does not describe a bridge.
    fn note_bridge(&mut self, message: &Message) -> bool {
        let fields = [
            "BridgeUniqueid",
            "BridgeTechnology",
            "BridgeCreator",
            "BridgeName",
        ];
        let [Some(id), Some(technology), Some(creator), Some(name)] =
            fields.map(|it| message.get(it))
        else {
            return false;
        };
        let mixes =
            ["simple_bridge", "softmix"].contains(&technology) || technology.starts_with("native_");
        let bridge = match (mixes, creator) {
            (false, _) => Bridge::Holding,
            (true, "ConfBridge") => Bridge::Conference(name.to_owned()),
            (true, _) => Bridge::Call,
        };
        self.bridges.insert(id.to_owned(), bridge);
        true
    }
}

impl Channel {
    fn describe(&mut self, message: &Message) {
        if self.unique.is_empty() {
            let unique = message.only("Uniqueid").unwrap_or_default();
            self.unique = unique.chars().take(150).collect();
        }
        self.caller_id = message.caller_id();
    }

    fn move_to(&mut self, bridge: Option<&str>) {
        let bridge = bridge.filter(|_| !self.has_ended);
        if self.bridge.as_deref() != bridge {
            (self.bridge, self.seat) = (bridge.map(str::to_owned), None);
        }
    }
}

pub(super) fn is_machine(channel: &str) -> bool {
    MACHINES.iter().any(|it| channel.starts_with(it))
}
