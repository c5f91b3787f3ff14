//! What comes of dialling an address.

use crate::support::lab::{Call, Lab};

#[test]
fn a_caller_is_told_the_proxys_reason_for_a_refusal() {
    let lab = Lab::up();
    let run = lab.scaca("alice", &["call", lab.get("BOB_URI")]).assert();
    let reason = "warning bob@b.example: it says: no phone of that user is registered\n";
    run.code(1).stderr(predicates::str::contains(reason));
}

#[test]
fn a_user_who_is_dialled_at_her_proxys_address_shares_as_herself() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let dialled = format!("sip:alice@{}", lab.get("A_PROXY"));
    for (user, flags) in [
        ("bob", [].as_slice()),
        ("carol", &[]),
        ("bob", &["--no-announce"]),
    ] {
        let mut callee = lab.start("alice", &[&["call", "--answer"], flags].concat());
        callee.wait_for("registered");
        let mut caller = lab.start(user, &[&["call", &dialled], flags].concat());
        caller.wait_for("connected");
        callee.wait_for("connected");
        let listed = lab.output(user, &["session", "list"]);
        assert!(listed.contains("alice@a.example"), "{listed}");
        assert!(!listed.contains("announced no key"), "{listed}");
        assert!(lab.can_read(user, "a"), "{listed}");
        assert_eq!(lab.can_read("alice", "b"), user == "bob", "{listed}");
        Call { caller, callee }.hang_up();
        assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    }
}
