//! An observer with a made-up clock, and a stand-in for Asterisk that answers what it asks.
//!
//! The stand-in learns the truth from every event, those that are kept from the observer too.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use scaca::ami::{Memory, Message, Observer, Reader, Room};

const GREETING: &[u8] = b"Asterisk Call Manager/11.0.0\r\n";
const TICK: Duration = Duration::from_millis(50);

pub struct Stage {
    observer: Observer,
    reader: Reader,
    pub now: Instant,
    /// By channel, its latest event and its bridge.
    pub channels: BTreeMap<String, (Message, Option<String>)>,
    /// By id, the fields that describe it.
    bridges: BTreeMap<String, String>,
    /// Each state that the rooms have been in, as in `A: 1001 caller-1 | B: 1002 1003`.
    pub story: Vec<String>,
    ids: Vec<String>,
    ended: BTreeSet<String>,
}

pub fn reader() -> Reader {
    let mut reader = Reader::default();
    reader.read(GREETING);
    reader
}

pub fn message(text: &str) -> Message {
    reader().read(text.as_bytes()).remove(0)
}

impl Stage {
    pub fn new() -> Self {
        let now = Instant::now();
        let mut stage = Self {
            observer: Observer::new(Memory::default(), 0, now),
            reader: reader(),
            now,
            channels: BTreeMap::new(),
            bridges: BTreeMap::new(),
            story: Vec::new(),
            ids: Vec::new(),
            ended: BTreeSet::new(),
        };
        stage.reconnect();
        stage
    }

    /// A new process, which has only what the last one wrote down.
    pub fn reconnect(&mut self) {
        let written = serde_json::to_string(&self.observer.memory()).unwrap();
        self.start(serde_json::from_str(&written).unwrap());
        self.settle();
    }

    /// One that has lost even that. Gives the rooms that it has when it first vouches for them.
    pub fn start_afresh(&mut self) -> Vec<Room> {
        self.start(Memory::default());
        loop {
            let answers = self.answers();
            if self.observer.heard().is_some() {
                return self.rooms();
            }
            assert!(!answers.is_empty(), "it never vouches");
            self.hear(&answers);
        }
    }

    fn start(&mut self, memory: Memory) {
        self.observer = Observer::new(memory, 0, self.now);
        let names = ["1001", "1002", "1003", "1004", "1005", "erin-desk"];
        let mapped = names.map(|it| (it.into(), format!("{it}@a.example").parse().unwrap()));
        self.observer.set_endpoints(mapped.into());
    }

    pub fn rooms(&self) -> Vec<Room> {
        self.observer.memory().rooms().to_vec()
    }

    pub fn state(&self) -> &str {
        self.story.last().map_or("", String::as_str)
    }

    /// Who is together, whatever the rooms and the unknown callers are called.
    pub fn company(&self) -> BTreeSet<BTreeSet<String>> {
        let people = |room: Room| {
            room.members
                .into_iter()
                .map(|it| it.person.channel)
                .collect()
        };
        let all = self.rooms().into_iter().map(people);
        all.filter(|it: &BTreeSet<_>| it.len() > 1).collect()
    }

    pub fn happen(&mut self, event: &Message) {
        self.happen_unseen(event);
        self.observer.on_message(event.clone(), self.now).unwrap();
        self.settle();
    }

    pub fn happen_unseen(&mut self, event: &Message) {
        let (Some(name), bridge) = (event.get("Channel"), event.get("BridgeUniqueid")) else {
            return;
        };
        let kind = event.event().unwrap();
        if kind == "Newchannel" {
            self.channels.insert(name.into(), (event.clone(), None));
        }
        let Some(channel) = self.channels.get_mut(name) else {
            return;
        };
        match kind {
            "BridgeEnter" | "ConfbridgeJoin" => {
                channel.1 = bridge.map(str::to_owned);
                let names = ["BridgeTechnology", "BridgeCreator", "BridgeName"];
                (self.bridges).insert(bridge.unwrap().into(), fields(event, &names));
            }
            "BridgeLeave" | "ConfbridgeLeave" if channel.1.as_deref() == bridge => channel.1 = None,
            "Hangup" => drop(self.channels.remove(name)),
            _ => {}
        }
    }

    /// Bytes that reach the observer, of which the stand-in knows nothing.
    pub fn hear(&mut self, text: &str) {
        for message in self.reader.read(text.as_bytes()) {
            self.observer.on_message(message, self.now).unwrap();
        }
    }

    pub fn wait(&mut self, time: Duration) {
        let until = self.now + time;
        while self.now < until {
            self.now = until.min(self.now + TICK);
            self.settle();
        }
    }

    /// Lets time pass until a channel list is asked for, and gives the answer as it would be now.
    pub fn hold_back_a_list(&mut self) -> String {
        loop {
            self.now += TICK;
            let answers = self.answers();
            if answers.contains("CoreShowChannel") {
                return answers;
            }
            self.hear(&answers);
        }
    }

    pub fn settle(&mut self) {
        loop {
            let answers = self.answers();
            self.note();
            if answers.is_empty() {
                return;
            }
            self.hear(&answers);
        }
    }

    fn answers(&mut self) -> String {
        self.observer.advance(self.now).unwrap();
        let actions = reader().read(&self.observer.take_outgoing());
        actions.iter().map(|it| self.answer(it)).collect()
    }

    fn answer(&self, action: &Message) -> String {
        let id = fields(action, &["ActionID"]);
        let (kind, items): (_, Vec<String>) = match action.get("Action").unwrap() {
            "BridgeList" => {
                let item = |(id, rest)| format!("BridgeUniqueid: {id}\r\n{rest}");
                ("BridgeListItem", self.bridges.iter().map(item).collect())
            }
            "CoreShowChannels" => {
                let item = |(event, bridge): &(Message, Option<String>)| {
                    let names = ["Channel", "CallerIDNum", "CallerIDName", "Uniqueid"];
                    let bridge = bridge.as_deref().unwrap_or_default();
                    format!("{}BridgeId: {bridge}\r\n", fields(event, &names))
                };
                (
                    "CoreShowChannel",
                    self.channels.values().map(item).collect(),
                )
            }
            "ConfbridgeList" => (
                "ConfbridgeList",
                self.seats(action.get("Conference").unwrap()),
            ),
            _ => {
                let value = match action.get("Variable").unwrap_or_default() {
                    "CHANNEL(pjsip,remote_uri)" => "<sip:phone@192.0.2.1>",
                    it if it.starts_with("PJSIP_DIAL_CONTACTS") => "PJSIP/x/sip:phone@192.0.2.1",
                    _ => "set",
                };
                return format!("Response: Success\r\n{id}Value: {value}\r\n\r\n");
            }
        };
        let items = items
            .iter()
            .map(|it| format!("Event: {kind}\r\n{id}{it}\r\n"));
        format!(
            "Response: Success\r\n{id}EventList: start\r\n\r\n{}Event: {kind}Complete\r\n{id}EventList: Complete\r\n\r\n",
            String::from_iter(items)
        )
    }

    /// As in `pbx/extensions.conf`, 610 waits for a leader and 611 leads.
    fn seats(&self, conference: &str) -> Vec<String> {
        let name = format!("BridgeName: {conference}\r\n");
        let is_there = |bridge: &String| self.bridges[bridge].contains(&name);
        let there = (self.channels.values()).filter(|it| it.1.as_ref().is_some_and(is_there));
        let dialled = |event: &Message, number| event.only("Exten") == Some(number);
        let is_led = there.clone().any(|it| dialled(&it.0, "611"));
        let seat = |(event, _): &(Message, _)| {
            let (leads, follows) = (dialled(event, "611"), dialled(event, "610"));
            let [leads, follows, waits] =
                [leads, follows, follows && !is_led].map(|it| if it { "Yes" } else { "No" });
            let channel = fields(event, &["Channel"]);
            format!("MarkedUser: {leads}\r\nWaitMarked: {follows}\r\nWaiting: {waits}\r\n{channel}")
        };
        there.map(seat).collect()
    }

    fn note(&mut self) {
        let rooms = self.rooms();
        let is_gone = |id: &&String| rooms.iter().all(|it| it.id != **id);
        self.ended.extend(self.ids.iter().filter(is_gone).cloned());
        let mut shown = Vec::new();
        for room in &rooms {
            assert!(!self.ended.contains(&room.id), "{} is back", room.id);
            if !self.ids.contains(&room.id) {
                self.ids.push(room.id.clone());
            }
            let letter = b'A' + self.ids.iter().position(|it| *it == room.id).unwrap() as u8;
            let mut names = Vec::from_iter(room.members.iter().filter_map(|it| it.address.user()));
            names.sort();
            shown.push(format!("{}: {}", letter as char, names.join(" ")));
        }
        let state = shown.join(" | ");
        if state != self.state() {
            self.story.push(state);
        }
    }
}

fn fields(message: &Message, names: &[&str]) -> String {
    let line = |name| Some(format!("{name}: {}\r\n", message.only(name)?));
    names.iter().copied().filter_map(line).collect()
}
