//! Kamailio's one lease, through restarts, stalls, lost requests and a silent peer.

use std::{
    net::TcpListener,
    thread::sleep,
    time::{Duration, Instant},
};

use rustix::process::Signal;

use crate::{
    relay::Relay,
    server::Kamailio,
    support::{Process, eventually, lab::Lab, signal},
    wire::{Leg, SDP, Wire},
};

const ALICE: &str = "alice@a.example";
const BOB: &str = "bob@b.example";
const EVE: &str = "eve@a.example";
const PAST_THE_LEASE: Duration = Duration::from_secs(6);

/// CompanyA's lease is `lease`.
fn lab(lease: &str) -> Lab {
    let mut lab = Lab::up();
    lab.configure("a", "[manager]", &format!("[manager]\nlease = \"{lease}\""));
    lab.restart("a", "manager");
    lab
}

fn own_manager(lab: &mut Lab) -> Process {
    lab.kill("a", "manager");
    let mut manager = lab.start("a", &["manager"]);
    manager.wait_for("ready");
    manager
}

fn relayed(lab: &mut Lab) -> (Kamailio, Relay) {
    let relay = Relay::to(lab.get("A_MANAGER"));
    (Kamailio::set_up(lab, "a", "deploy", &relay.url), relay)
}

#[track_caller]
fn assert_reads_within_10_s(lab: &Lab, user: &str) {
    let since = Instant::now();
    let asked = eventually("the rights to be there", || {
        let asked = since.elapsed();
        lab.can_read(user, "a").then_some(asked)
    });
    assert!(asked < Duration::from_secs(10), "it took {asked:?}");
}

#[track_caller]
fn assert_never_reads(lab: &Lab, user: &str, seconds: u64) {
    let since = Instant::now();
    while since.elapsed().as_secs() < seconds {
        assert!(!lab.can_read(user, "a"), "after {:?}", since.elapsed());
    }
}

fn sessions(lab: &Lab) -> usize {
    let listed = lab.output("a", &["session", "list", "--json"]);
    let listed: Vec<serde_json::Value> = serde_json::from_str(&listed).unwrap();
    listed.len()
}

/// SDP that a user has signed for the INVITE of this leg.
fn announced(lab: &Lab, user: &str, manager: &str, leg: &Leg) -> String {
    let invite = format!(
        "INVITE {} SIP/2.0\r\nFrom: {}\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: 1 INVITE\r\n\
         Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{SDP}",
        leg.uri,
        leg.from,
        leg.to.split(";tag=").next().unwrap(),
        leg.call_id,
        SDP.len()
    );
    let mut inject = lab.scaca(user, &["sdp-inject", "--as", user, "--manager", manager]);
    let signed = String::from_utf8(inject.write_stdin(invite).unwrap().stdout).unwrap();
    signed.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[test]
#[ignore = "needs kamailio"]
fn a_held_call_costs_no_request_and_a_lost_end_is_sent_until_it_is_acknowledged() {
    let mut lab = lab("1m");
    let (_kamailio, relay) = relayed(&mut lab);
    let call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a"));
    relay.take();
    let renewal = eventually("a renewal", || relay.take().pop());
    assert!(renewal.starts_with("/v1/roster {"), "{renewal}");
    assert!(renewal.contains(r#""rooms":[],"ended":[],"unsure":[]"#));

    relay.refuse(Some("/"));
    call.hang_up();
    let mut repeats = 0;
    eventually("the end to be repeated", || {
        let requests = relay.take().into_iter();
        repeats += requests.filter(|it| it.contains(r#""ended":[""#)).count();
        (repeats >= 3).then_some(())
    });
    relay.refuse(None);
    let since = Instant::now();
    eventually("the session to end", || (sessions(&lab) == 0).then_some(()));
    assert!(since.elapsed().as_secs() < 10 && !lab.can_read("bob", "a"));
}

#[test]
#[ignore = "needs kamailio"]
fn rights_come_back_after_the_managers_stall_and_restart_and_an_ended_calls_do_not() {
    let mut lab = lab("5s");
    lab.add_user("B", "dave");
    let manager = own_manager(&mut lab);
    let _kamailio = Kamailio::replacing(&mut lab, "a");
    let (_held, ending) = (lab.call("alice", "bob"), lab.call("alice", "dave"));
    assert!(lab.can_read("bob", "a") && lab.can_read("dave", "a"));

    manager.signal(Signal::STOP);
    sleep(PAST_THE_LEASE);
    manager.signal(Signal::CONT);
    assert_reads_within_10_s(&lab, "bob");
    assert_reads_within_10_s(&lab, "dave");

    drop(manager);
    ending.hang_up();
    lab.restart("a", "manager");
    assert_never_reads(&lab, "dave", 2);
    assert_reads_within_10_s(&lab, "bob");
    assert!(!lab.can_read("dave", "a") && sessions(&lab) == 1);
}

#[test]
#[ignore = "needs kamailio"]
fn a_call_that_is_answered_with_the_manager_stuck_or_dead_goes_on_and_shares_later() {
    let mut lab = Lab::up();
    let _kamailio = Kamailio::replacing(&mut lab, "a");
    let manager = lab.get("A_MANAGER_PID").parse().unwrap();
    signal(manager, Signal::STOP);
    let call = lab.call("alice", "bob");
    signal(manager, Signal::CONT);
    assert_reads_within_10_s(&lab, "bob");
    call.hang_up();
    assert!(!lab.can_read("bob", "a"));

    lab.kill("a", "manager");
    let call = lab.call("bob", "alice");
    lab.restart("a", "manager");
    assert_reads_within_10_s(&lab, "bob");
    call.hang_up();
    assert!(!lab.can_read("bob", "a"));
}

#[test]
#[ignore = "needs kamailio"]
fn the_first_200_after_the_managers_restart_waits_for_the_lease() {
    let mut lab = Lab::up();
    let (_kamailio, relay) = relayed(&mut lab);
    let (_alice, mut bob) = (lab.answering("alice"), Wire::new(&lab, "b", Some("bob")));
    // Without a receipt Kamailio would not send the call at all.
    let has_receipt = |it: &String| it.contains(r#""receipt":""#);
    eventually("a receipt", || relay.take().into_iter().find(has_receipt));
    relay.refuse(Some("/v1/roster {"));
    lab.restart("a", "manager");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let is_call = |it: &String| it.starts_with("/v1/roster/calls");
            eventually("the call", || relay.take().into_iter().find(is_call));
            sleep(Duration::from_millis(500));
            relay.refuse(None);
        });
        bob.call(BOB, ALICE, "first");
        assert!(lab.can_read("bob", "a"));
    });
}

#[test]
#[ignore = "needs kamailio"]
fn after_kamailios_stall_only_calls_whose_phones_answer_have_rights() {
    let mut lab = lab("5s");
    lab.add_user("B", "dave");
    let kamailio = Kamailio::replacing(&mut lab, "a");
    let (_held, lost) = (lab.call("alice", "bob"), lab.call("alice", "dave"));
    assert!(lab.can_read("bob", "a") && lab.can_read("dave", "a"));

    // One call ends with no BYE that Kamailio could find in its queue.
    kamailio.signal(Signal::STOP);
    drop(lost.caller);
    sleep(PAST_THE_LEASE);
    assert!(!lab.can_read("bob", "a"));
    kamailio.signal(Signal::CONT);
    assert_never_reads(&lab, "dave", 3);
    assert_reads_within_10_s(&lab, "bob");
    assert_never_reads(&lab, "dave", 1);
}

#[test]
#[ignore = "needs kamailio"]
fn a_short_stall_of_kamailio_while_the_manager_restarts_brings_no_ended_call_back() {
    let mut lab = lab("1m");
    lab.add_user("B", "dave");
    let kamailio = Kamailio::replacing(&mut lab, "a");
    let (_held, lost) = (lab.call("alice", "bob"), lab.call("alice", "dave"));
    kamailio.signal(Signal::STOP);
    drop(lost.caller);
    lab.restart("a", "manager");
    sleep(Duration::from_secs(4));
    kamailio.signal(Signal::CONT);
    assert_never_reads(&lab, "dave", 3);
    assert_reads_within_10_s(&lab, "bob");
}

#[test]
#[ignore = "needs kamailio"]
fn a_restarted_kamailio_ends_the_calls_that_it_has_forgotten() {
    let mut lab = lab("1h");
    let kamailio = Kamailio::replacing(&mut lab, "a");
    let call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a"));
    drop((kamailio, call));
    let _kamailio = Kamailio::replacing(&mut lab, "a");
    eventually("the session to end", || (sessions(&lab) == 0).then_some(()));
    assert!(!lab.can_read("bob", "a"));
}

#[test]
#[ignore = "needs kamailio"]
fn a_room_is_suspended_until_the_manager_has_heard_a_new_announcement() {
    let mut lab = lab("1h");
    let (_kamailio, relay) = relayed(&mut lab);
    let _alice = lab.answering("alice");
    let (mut bob, mut leg) = (Wire::new(&lab, "a", None), Leg::new(BOB, ALICE, "again"));
    let first = announced(&lab, "bob", lab.get("B_MANAGER"), &leg);
    assert_eq!(bob.request("INVITE", &mut leg, "", &first).status(), 200);
    assert!(lab.can_read("bob", "a"));

    relay.refuse(Some("/v1/roster/calls"));
    let second = announced(&lab, "bob", "127.0.0.1:9", &leg);
    bob.request("UPDATE", &mut leg, "", &second);
    eventually("the room to be suspended", || {
        (!lab.can_read("bob", "a")).then_some(())
    });
    relay.refuse(None);
    assert_reads_within_10_s(&lab, "bob");
}

#[test]
#[ignore = "needs kamailio"]
fn a_bye_does_not_wait_behind_the_calls_of_a_silent_peer() {
    let mut lab = Lab::up();
    lab.add_user("A", "eve");
    let _kamailio = Kamailio::replacing(&mut lab, "a");
    let (_alice, mut bob) = (lab.answering("alice"), Wire::new(&lab, "b", Some("bob")));
    let mut healthy = bob.call(BOB, ALICE, "healthy");
    assert!(lab.can_read("bob", "a"));

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap().to_string();
    let mut eve = Wire::new(&lab, "a", Some("eve"));
    assert_eq!(eve.register(EVE), 200);
    let mut stranger = Wire::new(&lab, "a", None);
    let answers = Vec::from_iter((0..6).map(|number| {
        let leg = Leg::new("mallory@c.example", EVE, &format!("slow-{number}"));
        stranger.begin("INVITE", &leg, "", &announced(&lab, "bob", &address, &leg));
        let invite = eve.wait_for(|it| it.header("Call-ID") == leg.call_id);
        eve.send(&invite.response("180 Ringing", "hers", ""));
        invite.response("200 OK", "hers", SDP)
    }));
    for answer in answers.iter().chain(&answers) {
        eve.send(answer);
        sleep(Duration::from_millis(20));
    }

    // Each of those that is held takes up a worker for two seconds, and there are three workers.
    let since = Instant::now();
    assert_eq!(bob.request("BYE", &mut healthy, "", "").status(), 200);
    let waited = since.elapsed();
    assert!(waited < Duration::from_millis(1500), "it took {waited:?}");
    assert!(!lab.can_read("bob", "a"));
    eventually("every call to be reported", || {
        (sessions(&lab) == answers.len()).then_some(())
    });
}
