//! The reader's limits, and what a caller can write into a message.

use std::time::{Duration, Instant};

use scaca::ami::{
    Action, Error, MAX_CHANNELS, MAX_FIELDS, MAX_LINE_BYTES, Memory, Observer, Picture, Requests,
};

use crate::stage::{message, reader};

#[test]
fn a_long_line_is_cut_and_a_long_message_is_dropped_and_reading_goes_on() {
    let long = message(&format!(
        "Event: A\r\nB: {}\r\nC: d\r\n\r\n",
        "x".repeat(1 << 20)
    ));
    assert_eq!(long.get("B").unwrap().len(), MAX_LINE_BYTES - "B: ".len());
    assert_eq!(long.get("C"), Some("d"));
    for (fields, count) in [(MAX_FIELDS, 2), (MAX_FIELDS + 1, 1)] {
        let text = "A: b\r\n".repeat(fields) + "\r\nEvent: Next\r\n\r\n";
        let messages = reader().read(text.as_bytes());
        assert_eq!(messages.len(), count);
        assert_eq!(messages[count - 1].event(), Some("Next"));
    }
}

#[test]
fn odd_bytes_and_lone_line_ends_stay_text() {
    let messages = reader().read(b"Event: A\r\nB: \xff\0\n\nEvent: C\r\rD: e\r\r\n\r\n");
    assert_eq!(messages.len(), 1);
    assert_eq!(
        messages[0].get("B"),
        Some("\u{fffd}\0\n\nEvent: C\r\rD: e\r")
    );
}

#[test]
fn a_value_cannot_add_to_an_action_and_only_its_own_id_answers_it() {
    let mut requests = Requests::new(7);
    let action = Action::new("Login").with("Username", "a\r\n\r\nAction: Hangup");
    requests.ask((), [action], Instant::now());
    let sent = reader().read(&requests.take_outgoing());
    assert_eq!(sent.len(), 1);
    let mut is_answered_by = |id: &str| {
        let answer = message(&format!("Response: Success\r\nActionID: {id}\r\n\r\n"));
        requests.on_answer(answer).unwrap().is_some()
    };
    assert!(!is_answered_by("1-0"));
    assert!(is_answered_by(sent[0].get("ActionID").unwrap()));
}

#[test]
fn a_channel_past_the_limit_ends_the_connection() {
    let (mut picture, now) = (Picture::default(), Instant::now());
    let mut add = |index| {
        let head = "Event: Newchannel\r\nPrivilege:\r\nChannelState:\r\nChannelStateDesc:";
        picture.on_event(
            &message(&format!("{head}\r\nChannel: {index}\r\n\r\n")),
            now,
        )
    };
    assert!((0..MAX_CHANNELS).all(|it| add(it).is_ok()));
    assert_eq!(add(MAX_CHANNELS), Err(Error::TooManyChannels));
}

#[test]
fn a_pbx_that_never_answers_is_never_heard_and_is_given_up() {
    let now = Instant::now();
    let mut observer = Observer::new(Memory::default(), 0, now);
    for seconds in 0..10 {
        assert_eq!(
            observer.advance(now + Duration::from_secs(seconds)),
            Ok(false)
        );
        assert_eq!(observer.heard(), None);
    }
    assert_eq!(
        observer.advance(now + Duration::from_secs(10)),
        Err(Error::Silent(10))
    );
}
