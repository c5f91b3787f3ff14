//! Asterisk's manager interface: the reader, the picture of who hears whom, and the rooms.
#![no_main]

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use scaca::{
    ami::{Person, Picture, Reader, Rooms, Who, groups},
    model::Address,
    session::{MemberId, RoomId},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let messages = Reader::default().read(bytes);
    let (mut reader, size) = (Reader::default(), bytes.len() % 97 + 1);
    let in_pieces = bytes.chunks(size).flat_map(|it| reader.read(it));
    assert_eq!(Vec::from_iter(in_pieces), messages);

    let user: Address = "alice@a.example".parse().expect("an address");
    let who = |it: &Person| match it.endpoint() {
        Some("trunk") | None => Who::Unknown,
        Some(_) => Who::User(user.clone()),
    };
    let (mut picture, mut rooms, mut now) = (Picture::default(), Rooms::default(), Instant::now());
    for (index, message) in messages.iter().enumerate() {
        now += Duration::from_millis(100);
        // A few of the messages before it stand in for a list's items.
        let items = &messages[index.saturating_sub(6)..=index];
        match message.event() {
            Some("BridgeCreate") => picture.on_bridges(items),
            Some("BridgeDestroy") => drop(picture.on_channels(items, now)),
            _ => drop(picture.on_event(message, now)),
        }
        if let Some(name) = message.get("Conference") {
            picture.on_conference(name, items);
        }
        rooms.update(&picture, &groups(&picture), &who, now);

        let (mut ids, mut people) = (BTreeSet::new(), BTreeSet::new());
        for room in rooms.all() {
            assert!(ids.insert(room.id.parse::<RoomId>().expect(&room.id)));
            for member in &room.members {
                member.id.parse::<MemberId>().expect(&member.id);
                assert!(people.insert(&member.person), "someone is in two rooms");
                let mut shown = member.caller_id.iter().flat_map(|it| it.chars());
                assert!(!shown.any(char::is_control));
                assert_eq!(member.is_user(), who(&member.person) != Who::Unknown);
            }
        }
    }
});
