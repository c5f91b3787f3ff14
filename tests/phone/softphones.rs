//! Unmodified baresip, linphone and SIPp in the lab.

use rustix::process::Signal;

use crate::{
    baresip::{
        ALICE_PITCH, BOB_PITCH, Baresip, access, assert_access_ends_within, isolated,
        late_offer_to_baresip,
    },
    call::{answering, order},
    support::{
        eventually,
        lab::Lab,
        phones::{Account, Linphone, Phone},
    },
    tones,
};

#[test]
#[ignore = "needs baresip and root"]
fn two_baresips_give_and_end_access() {
    isolated(|| {
        let lab = Lab::up();
        let mut bob = Baresip::start(&lab, "bob", None);
        assert_eq!(access(&lab), (false, false));
        let mut alice = Baresip::start(&lab, "alice", Some(lab.get("BOB_URI")));
        alice.process.wait_for("Call established");
        assert_eq!(access(&lab), (true, true));
        alice.wait_to_hear(BOB_PITCH);
        bob.wait_to_hear(ALICE_PITCH);
        alice.process.signal(Signal::INT);
        bob.process.wait_for("session closed");
        assert_eq!(access(&lab), (false, false));
    });
}

#[test]
#[ignore = "needs linphone-cli, baresip and root"]
fn linphone_and_baresip_give_and_end_access() {
    isolated(|| {
        let lab = Lab::up();
        let mut bob = Baresip::start(&lab, "bob", None);
        let mut alice = Linphone::register(&Account::of(&lab, "alice"));
        alice.dial("sip:bob@b.example");
        bob.process.wait_for("Call established");
        assert_eq!(access(&lab), (true, true));
        bob.wait_to_hear(ALICE_PITCH);
        alice.wait_to_hear(BOB_PITCH);
        alice.hang_up();
        bob.process.wait_for("session closed");
        assert_eq!(access(&lab), (false, false));
    });
}

#[test]
#[ignore = "needs baresip and root"]
fn call_and_baresip_hear_each_other_whoever_dials() {
    isolated(|| {
        for scaca_dials in [true, false] {
            let lab = Lab::up();
            let tone = tones::write(lab.dir(), ALICE_PITCH, 16_000);
            let heard = format!("{}/heard.wav", lab.dir().display());
            let sound = ["--play", &tone, "--record", &heard];
            let (bob, mut alice);
            if scaca_dials {
                bob = Baresip::start(&lab, "bob", None);
                alice = lab.start(
                    "alice",
                    &[&["call", lab.get("BOB_URI")], &sound[..]].concat(),
                );
            } else {
                alice = answering(&lab, "alice", &sound);
                bob = Baresip::start(&lab, "bob", Some(lab.get("ALICE_URI")));
            }
            alice.wait_for("connected");
            assert_eq!(access(&lab), (true, true));
            bob.wait_to_hear(ALICE_PITCH);
            eventually("the tone", || tones::holds(&heard, BOB_PITCH).then_some(()));
            if scaca_dials { &alice } else { &bob.process }.signal(Signal::INT);
            assert!(alice.wait().success());
            assert_eq!(access(&lab), (false, false));
        }
    });
}

#[test]
#[ignore = "needs baresip and root"]
fn baresip_takes_part_in_a_conference() {
    isolated(|| {
        let lab = Lab::with_companies(3);
        let _bob = Baresip::start(&lab, "bob", None);
        let mut carol = lab.answering("carol");
        let mut alice = lab.start("alice", &["call", "--conference", lab.get("BOB_URI")]);
        alice.wait_for("joined bob@");
        order(&mut alice, "add carol@c.example");
        alice.wait_for("joined carol@");
        assert!(lab.can_read("bob", "c") && lab.can_read("carol", "b"));
        order(&mut alice, "drop carol@c.example");
        alice.wait_for("left carol@");
        assert!(!lab.can_read("bob", "c") && !lab.can_read("carol", "b"));
        assert_eq!(access(&lab), (true, true));
        assert!(carol.wait().success());
    });
}

#[test]
#[ignore = "needs baresip and root, and takes a minute"]
fn a_killed_baresip_loses_access() {
    isolated(|| {
        let lab = Lab::up();
        let bob = Baresip::start(&lab, "bob", None);
        let mut alice = Baresip::start(&lab, "alice", Some(lab.get("BOB_URI")));
        alice.process.wait_for("Call established");
        assert_eq!(access(&lab), (true, true));
        drop(bob);
        assert_access_ends_within(&lab, 60);
    });
}

#[test]
#[ignore = "needs baresip and root"]
fn a_call_with_someone_without_scaca_is_ordinary() {
    isolated(|| {
        for to_the_stranger in [true, false] {
            let mut lab = Lab::up();
            lab.kill("b", "manager");
            lab.kill("b", "proxy");
            let mut plain = lab.start("b", &["proxy", "--no-access-control"]);
            plain.wait_for("ready");
            let mut phones = [("bob", "ALICE_URI"), ("alice", "BOB_URI")];
            phones.rotate_left((!to_the_stranger).into());
            let mut callee = Baresip::start(&lab, phones[0].0, None);
            let caller = Baresip::start(&lab, phones[1].0, Some(lab.get(phones[1].1)));
            let (alice, bob) = if to_the_stranger {
                (&caller, &callee)
            } else {
                (&callee, &caller)
            };
            alice.wait_to_hear(BOB_PITCH);
            bob.wait_to_hear(ALICE_PITCH);
            assert!(!lab.can_read("bob", "a") && lab.session_delegations("a").is_empty());
            caller.process.signal(Signal::INT);
            callee.process.wait_for("session closed");
        }
    });
}

#[test]
#[ignore = "needs baresip and root"]
fn baresip_is_held_and_transferred() {
    isolated(|| {
        let lab = Lab::with_companies(3);
        let _bob = Baresip::start(&lab, "bob", None);
        let mut carol = lab.answering("carol");
        let mut alice = lab.start("alice", &["call", lab.get("BOB_URI")]);
        order(&mut alice, "hold");
        alice.wait_for("held");
        assert_eq!(access(&lab), (true, true));
        order(&mut alice, "transfer carol@c.example");
        carol.wait_for("connected bob@b.example");
        assert!(alice.wait().success());
        assert_eq!(access(&lab), (false, false));
        assert!(lab.can_read("bob", "c") && !lab.can_read("carol", "a"));
    });
}

#[test]
#[ignore = "needs sip-tester, baresip and root"]
fn a_late_offer_from_sipp_gives_and_ends_access() {
    isolated(|| late_offer_to_baresip(&Lab::up()));
}
