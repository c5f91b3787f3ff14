//! Aliases and redirects, with Kamailio on either side of a call or between them.

use crate::{
    server::Kamailio,
    support::lab::Lab,
    wire::{Leg, SDP, Wire},
};

/// Beth is also 1002, and Alice's rule names only her and Carol.
fn lab(companies: usize) -> Lab {
    let mut lab = Lab::with_companies(companies);
    lab.add_user("B", "beth");
    lab.output("b", &["user", "alias", "beth", "1002"]);
    let rule = "with = [\"beth@b.example\", \"carol@c.example\"]";
    lab.configure("a", "with = [\"*\"]\ntrust_first_contact = true", rule);
    lab
}

/// Alice calls Bob, whose phone sends her on to `target`, where Beth answers. Gives Bob's phone.
fn forward_to_beth(lab: &Lab, target: &str) -> Wire {
    let mut bob = Wire::new(lab, "b", Some("bob"));
    assert_eq!(bob.register("bob@b.example"), 200);
    let mut beth = lab.start("beth", &["call", "--answer", "--no-announce"]);
    beth.wait_for("registered");
    let mut alice = lab.start("alice", &["call", lab.get("BOB_URI")]);
    bob.redirect(target);
    alice.wait_for("connected beth@b.example");
    assert!(lab.can_read("beth", "a") && lab.can_read("alice", "b") && !lab.can_read("bob", "a"));
    assert!(
        lab.session_delegations("b")
            .iter()
            .all(|it| !it.contains("bob"))
    );
    beth.signal(rustix::process::Signal::INT);
    assert!(beth.wait().success() && alice.wait().success());
    assert!(!lab.can_read("beth", "a") && !lab.can_read("alice", "b"));
    bob
}

#[test]
#[ignore = "needs kamailio"]
fn a_proxy_on_the_way_follows_a_redirect_to_an_alias() {
    let mut lab = lab(2);
    let _kamailio = Kamailio::between(&mut lab);
    forward_to_beth(&lab, "<sip:1002@b.example>");
}

#[test]
#[ignore = "needs kamailio"]
fn kamailio_shares_as_the_one_who_answers_and_pins_no_domain_that_a_redirect_chose() {
    let mut lab = lab(3);
    let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
    let bob = forward_to_beth(&lab, "<sip:beth@b.example>");

    // As linphone does, this phone follows the redirect with a new To.
    let (_carol, mut alice) = (lab.answering("carol"), Wire::new(&lab, "a", Some("alice")));
    std::thread::scope(|scope| {
        scope.spawn(move || bob.redirect("<sip:carol@c.example>"));
        let mut leg = Leg::new("alice@a.example", "bob@b.example", "first");
        assert_eq!(alice.request("INVITE", &mut leg, "", SDP).status(), 302);
    });
    alice.call("alice@a.example", "carol@c.example", "second");
    assert!(lab.can_read("alice", "c") && !lab.can_read("carol", "a"));
    lab.output("alice", &["session", "accept"]);
    assert!(lab.can_read("carol", "a"));
}
