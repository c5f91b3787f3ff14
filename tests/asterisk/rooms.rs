//! Made-up stories: what is rare on a real PBX, or a matter of milliseconds.

use std::time::Duration;

use scaca::ami::{GRACE, Message};

use crate::stage::{Stage, message};

const ALICE: &str = "PJSIP/1001-00000001";
const DAVE: &str = "PJSIP/1002-00000002";
const ERIN: &str = "PJSIP/erin-desk-00000003";
const OUTSIDER: &str = "PJSIP/trunk-00000004";

/// A bridge's id says what kind it is.
fn text(kind: &str, channel: &str, bridge: &str, number: &str) -> String {
    let (technology, creator) = match bridge {
        "conference" => ("softmix", "ConfBridge"),
        "parking" => ("holding_bridge", "Parking"),
        "novel" => ("some_new_kind", "Stasis"),
        _ => ("simple_bridge", "<unknown>"),
    };
    format!(
        "Event: {kind}\r\nPrivilege: call,all\r\nBridgeUniqueid: {bridge}\r\n\
         BridgeTechnology: {technology}\r\nBridgeCreator: {creator}\r\nBridgeName: {bridge}\r\n\
         Channel: {channel}\r\nChannelState: 6\r\nChannelStateDesc: Up\r\nCallerIDNum: {number}\r\n\
         CallerIDName: O\\'Neil\\\\\x1b\r\nConnectedLineNum: {number}\r\nConnectedLineName: x\r\n\
         Uniqueid: 1.{channel}\r\n\r\n"
    )
}

fn event(kind: &str, channel: &str, bridge: &str) -> Message {
    message(&text(kind, channel, bridge, "+15550100"))
}

fn enter(stage: &mut Stage, bridge: &str, channels: &[&str]) {
    for channel in channels {
        if !stage.channels.contains_key(*channel) {
            stage.happen(&event("Newchannel", channel, ""));
        }
        stage.happen(&event("BridgeEnter", channel, bridge));
    }
    stage.wait(Duration::from_millis(100));
}

fn with(bridge: &str, channels: &[&str]) -> Stage {
    let mut stage = Stage::new();
    enter(&mut stage, bridge, channels);
    stage
}

#[test]
fn nobody_is_together_in_a_bridge_that_is_not_known_to_mix_or_with_a_machine() {
    for (bridge, other) in [
        ("parking", DAVE),
        ("novel", DAVE),
        ("call", "Snoop/1.2-00000001"),
        ("call", "Local/700@office-00000001;1"),
        ("conference", "CBAnn/600-00000001;2"),
        ("conference", "CBRec/600-00000001"),
    ] {
        assert_eq!(
            with(bridge, &[ALICE, other]).story,
            [""; 0],
            "{bridge} {other}"
        );
    }
}

#[test]
fn only_a_mapped_pjsip_endpoint_is_a_user_and_a_call_without_one_is_not_reported() {
    for other in [
        "PJSIP/1002-x-00000002",
        "PJSIP/erin-00000002",
        "IAX2/1002-00000002",
        "PJSIP/1002-2",
    ] {
        assert_eq!(with("call", &[ALICE, other]).story, ["A: 1001 caller-1"]);
        assert_eq!(with("call", &[OUTSIDER, other]).story, [""; 0]);
    }
    let room = with("call", &[ALICE, OUTSIDER]).rooms().remove(0);
    let shown = Vec::from_iter(room.members.iter().map(|it| it.caller_id.as_deref()));
    assert_eq!(shown, [None, Some("O'Neil\\  <+15550100>")]);
}

#[test]
fn a_call_outlasts_a_moment_between_bridges_and_is_another_after_longer() {
    let mut stage = with("first", &[ALICE, DAVE]);
    stage.happen(&event("BridgeLeave", ALICE, "first"));
    stage.happen(&event("BridgeLeave", DAVE, "first"));
    stage.wait(GRACE / 2);
    enter(&mut stage, "second", &[DAVE, ALICE]);
    assert_eq!(stage.story, ["A: 1001 1002"]);
    stage.happen(&event("BridgeLeave", DAVE, "second"));
    stage.wait(GRACE);
    stage.reconnect();
    enter(&mut stage, "second", &[DAVE]);
    assert_eq!(stage.story, ["A: 1001 1002", "", "B: 1001 1002"]);
}

#[test]
fn a_hang_up_parking_a_rename_or_new_company_ends_a_call_with_no_grace() {
    for events in [
        &[("HangupRequest", DAVE, ""), ("BridgeLeave", DAVE, "call")][..],
        &[("BridgeEnter", DAVE, "parking")],
        &[("Rename", DAVE, "")],
        &[("Newchannel", ERIN, ""), ("BridgeEnter", ERIN, "call")],
    ] {
        let mut stage = with("call", &[ALICE, DAVE]);
        for (kind, channel, bridge) in events {
            stage.happen(&event(kind, channel, bridge));
        }
        assert!(!stage.state().contains("A:"), "{events:?}");
    }
}

#[test]
fn a_call_of_three_is_another_as_soon_as_one_steps_out() {
    let mut stage = with("call", &[ALICE, DAVE, ERIN]);
    stage.happen(&event("BridgeLeave", ERIN, "call"));
    assert_eq!(stage.state(), "C: 1001 1002");
}

#[test]
fn who_returns_to_a_conference_is_a_new_member_and_a_restart_changes_nobody() {
    let mut stage = with("conference", &[ALICE, DAVE, OUTSIDER]);
    let first = stage.rooms().remove(0).members.pop().unwrap();
    stage.happen(&event("ConfbridgeLeave", OUTSIDER, "conference"));
    stage.wait(GRACE);
    enter(&mut stage, "conference", &[OUTSIDER]);
    let rooms = stage.rooms();
    assert_ne!(rooms[0].members[2].id, first.id);
    stage.reconnect();
    assert_eq!(stage.rooms(), rooms);
    assert_eq!(
        stage.story,
        [
            "A: 1001 1002 caller-1",
            "A: 1001 1002",
            "A: 1001 1002 caller-2"
        ]
    );
}

#[test]
fn the_first_roster_of_a_process_with_no_memory_lists_every_call() {
    for bridge in ["call", "conference"] {
        let mut stage = with(bridge, &[ALICE, DAVE]);
        let before = stage.rooms().remove(0);
        let after = stage.start_afresh();
        assert_eq!((&after[0].id, after[0].members.len()), (&before.id, 2));
    }
}

#[test]
fn who_left_while_the_link_was_down_gets_no_grace() {
    let mut stage = with("conference", &[ALICE, DAVE]);
    stage.happen_unseen(&event("ConfbridgeLeave", DAVE, "conference"));
    stage.reconnect();
    assert_eq!(stage.state(), "A: 1001");
}

#[test]
fn someone_who_reaches_a_conference_through_a_local_channel_is_in_it() {
    let mut stage = with("conference", &[ALICE, "Local/600@office-00000001;2"]);
    enter(&mut stage, "call", &["Local/600@office-00000001;1", DAVE]);
    stage.happen(&event("Hangup", DAVE, ""));
    assert_eq!(stage.story, ["A: 1001 1002", "A: 1001"]);
}

#[test]
fn events_that_overtake_a_list_stand() {
    let mut stage = with("call", &[ALICE, DAVE]);
    let list = stage.hold_back_a_list();
    stage.happen(&event("Hangup", DAVE, ""));
    enter(&mut stage, "other", &[ERIN, OUTSIDER]);
    stage.hear(&list);
    stage.settle();
    assert_eq!(stage.story, ["A: 1001 1002", "", "B: caller-1 erin-desk"]);
}

#[test]
fn a_number_with_line_ends_in_it_moves_no_other_channel() {
    let mut stage = with("call", &[ALICE, DAVE]);
    let head = "Privilege:\r\nChannelState:\r\nChannelStateDesc:";
    for number in [
        format!("\r\n\r\nEvent: Hangup\r\nChannel: {DAVE}"),
        format!("\r\nChannel: {DAVE}\r\nUniqueid: 1.{DAVE}"),
        format!("\r\n{head}\r\n\r\nEvent: Hangup"),
        "\r\nBridgeUniqueid: call".into(),
    ] {
        assert!(number.len() < 80);
        stage.hear(&text("BridgeEnter", OUTSIDER, "elsewhere", &number));
        stage.hear(&text("Hangup", OUTSIDER, "", &number));
        stage.settle();
    }
    let dialled = format!("BridgeName: 6\r\nChannel: {DAVE}");
    let joining = text("BridgeEnter", OUTSIDER, "conference", "1");
    stage.hear(&joining.replace("BridgeName: conference", &dialled));
    stage.wait(GRACE * 2);
    assert_eq!(stage.story, ["A: 1001 1002"]);
}
