//! Access follows calls that pass through Kamailio.

use std::{io::Write, thread::sleep, time::Duration};

use rustix::process::Signal;

use crate::{
    baresip::{
        ALICE_PITCH, BOB_PITCH, Baresip, access, assert_access_ends_within, isolated,
        late_offer_to_baresip,
    },
    server::Kamailio,
    support::{eventually, lab::Lab},
};

fn main_job(lab: &Lab) {
    for (caller, callee) in [("alice", "bob"), ("bob", "alice")] {
        assert_eq!(access(lab), (false, false));
        let call = lab.call(caller, callee);
        assert_eq!(access(lab), (true, true), "{caller} calls");
        call.hang_up();
    }
    assert_eq!(access(lab), (false, false));
    assert!(lab.session_delegations("a").is_empty());
}

#[test]
#[ignore = "needs kamailio"]
fn the_main_job_runs_with_one_proxy_replaced_and_with_both() {
    let mut lab = Lab::up();
    let a = Kamailio::replacing(&mut lab, "a");
    main_job(&lab);
    let _b = Kamailio::replacing(&mut lab, "b");
    main_job(&lab);
    assert!(!a.process.log().contains("jsdt"), "{}", a.process.log());
}

#[test]
#[ignore = "needs kamailio"]
fn phones_may_use_tcp_hold_and_leave_announcing_to_kamailio() {
    let mut lab = Lab::up();
    let _kamailio = Kamailio::replacing(&mut lab, "a");
    for flag in ["--transport=tcp", "--no-announce"] {
        let mut alice = lab.start("alice", &["call", "--answer", flag]);
        alice.wait_for("registered");
        let mut bob = lab.start("bob", &["call", lab.get("ALICE_URI")]);
        writeln!(alice.child.stdin.as_mut().unwrap(), "hold").unwrap();
        alice.wait_for("held");
        assert_eq!(access(&lab), (true, true), "{flag}");
        alice.signal(Signal::INT);
        assert!(alice.wait().success() && bob.wait().success());
        assert_eq!(access(&lab), (false, false));
    }
}

#[test]
#[ignore = "needs kamailio, and takes over a minute"]
fn the_lease_is_renewed_until_kamailio_is_killed() {
    let mut lab = Lab::up();
    let mut kamailios = Vec::from(["a", "b"].map(|it| Kamailio::replacing(&mut lab, it)));
    let _call = lab.call("alice", "bob");
    // Past the lease, and past the silence after which a phone is given up.
    sleep(Duration::from_secs(55));
    assert_eq!(access(&lab), (true, true));
    kamailios.clear();
    sleep(Duration::from_secs(16));
    assert_eq!(access(&lab), (false, false));
}

#[test]
#[ignore = "needs kamailio, and takes a minute"]
fn a_killed_phone_loses_access() {
    let mut lab = Lab::up();
    let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
    let call = lab.call("alice", "bob");
    assert_eq!(access(&lab), (true, true));
    drop(call.callee);
    assert_access_ends_within(&lab, 60);
}

#[test]
#[ignore = "needs kamailio"]
fn a_conference_reaches_a_participant_behind_kamailio() {
    let mut lab = Lab::with_companies(3);
    let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
    for flag in ["--style=attribute", "--no-announce"] {
        let mut bob = lab.start("bob", &["call", "--answer", flag]);
        bob.wait_for("registered");
        let carol = lab.answering("carol");
        let mut alice = lab.start("alice", &["call", "bob@b.example", "carol@c.example"]);
        alice.wait_for("joined bob@");
        alice.wait_for("joined carol@");
        assert!(
            lab.can_read("carol", "b") && lab.can_read("bob", "c"),
            "{flag}"
        );
        carol.signal(Signal::INT);
        alice.wait_for("left carol@");
        assert!(!lab.can_read("carol", "b") && !lab.can_read("carol", "a"));
        assert_eq!(access(&lab), (true, true));
        alice.signal(Signal::INT);
        assert!(alice.wait().success() && bob.wait().success());
    }
}

#[test]
#[ignore = "needs kamailio"]
fn a_notify_that_is_full_of_seats_passes_kamailio() {
    let mut lab = Lab::with_companies(3);
    let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
    let _bob = lab.answering("bob");
    let mut alice = lab.start("alice", &["call", "--conference", "bob@b.example"]);
    alice.wait_for("joined bob@");
    let mut order = |line: &str, word: &str| {
        let before = alice.log().matches(word).count();
        writeln!(alice.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        eventually(word, || {
            (alice.log().matches(word).count() > before).then_some(())
        });
    };
    // Each visit leaves a seat behind.
    for _ in 0..20 {
        let _carol = lab.answering("carol");
        order("add carol@c.example", "joined");
        order("drop carol@c.example", "left");
    }
    let _carol = lab.answering("carol");
    order("add carol@c.example", "joined");
    order("drop bob@b.example", "left");
    let _bob = lab.answering("bob");
    order("add bob@b.example", "joined");
    assert!(lab.can_read("carol", "b") && lab.can_read("bob", "c"));
}

#[test]
#[ignore = "needs kamailio, baresip and root"]
fn baresip_behind_kamailio_gives_and_ends_access_whoever_dials() {
    isolated(|| {
        for (caller, callee) in [("alice", "bob"), ("bob", "alice")] {
            let mut lab = Lab::up();
            let _kamailio = Kamailio::replacing(&mut lab, "a");
            let mut answering = Baresip::start(&lab, callee, None);
            let mut dialling =
                Baresip::start(&lab, caller, Some(lab.get(&format!("{callee}_URI"))));
            dialling.process.wait_for("Call established");
            assert_eq!(access(&lab), (true, true));
            dialling.wait_to_hear(if caller == "alice" {
                BOB_PITCH
            } else {
                ALICE_PITCH
            });
            dialling.process.signal(Signal::INT);
            answering.process.wait_for("session closed");
            assert_eq!(access(&lab), (false, false));
        }
    });
}

#[test]
#[ignore = "needs kamailio, sip-tester, baresip and root"]
fn a_late_offer_gives_and_ends_access() {
    isolated(|| {
        let mut lab = Lab::up();
        let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
        late_offer_to_baresip(&lab);
    });
}

#[test]
#[ignore = "needs kamailio"]
fn the_main_job_and_a_long_call_pass_a_plain_kamailio() {
    let mut lab = Lab::up();
    let kamailio = Kamailio::between(&mut lab);
    main_job(&lab);
    let call = lab.call("alice", "bob");
    // Past the lease, and twice the silence after which a phone is given up.
    sleep(Duration::from_secs(20));
    assert_eq!(access(&lab), (true, true));
    call.hang_up();
    assert_eq!(access(&lab), (false, false));
    let log = kamailio.process.log();
    assert!(
        log.contains("passing INFO") && log.contains("passing BYE"),
        "{log}"
    );
}
