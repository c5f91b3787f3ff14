//! Unmodified baresip and linphone call aliases and groups, and follow redirects.

use std::any::Any;

use rustix::process::Signal;

use crate::{
    baresip::{Baresip, isolated},
    call::answering,
    support::{
        lab::Lab,
        phones::{Account, Linphone, Phone},
    },
    wire::Wire,
};

/// Alice's rule names only Bob, who is 1001 and with Beth `support`, and Carol.
fn lab(companies: usize) -> Lab {
    let mut lab = Lab::with_companies(companies);
    lab.add_user("B", "beth");
    lab.output("b", &["user", "alias", "bob", "1001", "support"]);
    lab.output("b", &["user", "alias", "beth", "support"]);
    let rule = "with = [\"bob@b.example\", \"carol@c.example\"]";
    lab.configure("a", "with = [\"*\"]\ntrust_first_contact = true", rule);
    lab
}

/// Beth's phone, which the test makes forward her calls.
fn forwarder(lab: &Lab) -> Wire {
    let mut beth = Wire::new(lab, "b", Some("beth"));
    assert_eq!(beth.register("beth@b.example"), 200);
    beth
}

#[track_caller]
fn assert_only_bob_shares(lab: &Lab) {
    assert!(lab.can_read("bob", "a") && lab.can_read("alice", "b") && !lab.can_read("beth", "a"));
    assert!(
        lab.session_delegations("b")
            .iter()
            .all(|it| !it.contains("beth"))
    );
}

#[track_caller]
fn assert_carol_is_a_first_contact(lab: &Lab) {
    assert!(
        lab.can_read("alice", "c") && !lab.can_read("carol", "a") && !lab.can_read("alice", "b")
    );
    lab.output("alice", &["session", "accept", "carol@c.example"]);
    assert!(lab.can_read("carol", "a") && !lab.can_read("beth", "a"));
}

#[test]
#[ignore = "needs linphone-cli, baresip and root"]
fn linphone_calls_a_group_that_baresip_answers() {
    isolated(|| {
        let lab = lab(2);
        let mut beth = answering(&lab, "beth", &["--answer-after", "5m"]);
        let mut bob = Baresip::start(&lab, "bob", None);
        let mut alice = Linphone::register(&Account::of(&lab, "alice"));
        alice.dial("sip:support@b.example");
        bob.process.wait_for("Call established");
        beth.wait_for("cancelled");
        assert_only_bob_shares(&lab);
        alice.hang_up();
        bob.process.wait_for("session closed");
        assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    });
}

#[test]
#[ignore = "needs baresip and root"]
fn baresip_follows_a_redirect_to_an_alias() {
    isolated(|| {
        let lab = lab(2);
        let (beth, mut bob) = (forwarder(&lab), Baresip::start(&lab, "bob", None));
        let alice = Baresip::start(&lab, "alice", Some(lab.get("BETH_URI")));
        beth.redirect("<sip:1001@b.example>");
        bob.process.wait_for("Call established");
        assert_only_bob_shares(&lab);
        alice.process.signal(Signal::INT);
        bob.process.wait_for("session closed");
        assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    });
}

#[test]
#[ignore = "needs linphone-cli, baresip and root"]
fn a_domain_that_a_stock_phone_is_redirected_to_is_a_first_contact() {
    isolated(|| {
        let mut lab = lab(3);
        let beth = forwarder(&lab);
        for is_linphone in [false, true] {
            let mut carol = lab.answering("carol");
            let _alice: Box<dyn Any> = match is_linphone {
                false => Box::new(Baresip::start(&lab, "alice", Some(lab.get("BETH_URI")))),
                true => {
                    let mut alice = Linphone::register(&Account::of(&lab, "alice"));
                    alice.dial("sip:beth@b.example");
                    Box::new(alice)
                }
            };
            beth.redirect("<sip:carol@c.example>");
            carol.wait_for("connected");
            assert_carol_is_a_first_contact(&lab);
            carol.signal(Signal::INT);
            assert!(carol.wait().success());
            // The next phone starts with no pin and no remembered redirect.
            lab.output("a", &["peer", "forget", "c.example"]);
            lab.restart("a", "proxy");
        }
    });
}
