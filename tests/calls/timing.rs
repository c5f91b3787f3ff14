//! Rule 4: rights are in place before the 200 is passed on, and gone before the BYE is.

use predicates::str::contains;
use rustix::process::Signal;

use crate::support::{SCACA, lab::Lab, signal};

#[test]
fn a_command_in_a_call_needs_no_sleep_before_or_after() {
    let lab = Lab::up();
    for _ in 0..4 {
        let mut bob = lab.answering("bob");
        let args = [
            "call",
            lab.get("BOB_URI"),
            "--",
            SCACA,
            "request",
            lab.get("B_DOC"),
        ];
        lab.scaca("alice", &args)
            .assert()
            .success()
            .stdout(contains("CompanyB salaries"));
        assert!(!lab.can_read("alice", "b") && !lab.can_read("bob", "a"));
        assert!(bob.wait().success());

        let mut bob = lab.start(
            "bob",
            &["call", "--answer", "--", SCACA, "request", lab.get("A_DOC")],
        );
        bob.wait_for("registered");
        lab.scaca("alice", &["call", lab.get("BOB_URI")])
            .assert()
            .success();
        assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
        assert!(
            bob.wait().success() && bob.log().contains("CompanyA salaries"),
            "{}",
            bob.log()
        );
    }
}

#[test]
fn with_its_manager_down_a_proxy_connects_calls_and_they_share_once_it_is_back() {
    let mut lab = Lab::up();
    lab.kill("a", "manager");
    let call = lab.call("alice", "bob");
    assert!(!lab.can_read("alice", "b"));
    lab.restart("a", "manager");
    crate::support::eventually("both directions", || {
        (lab.can_read("bob", "a") && lab.can_read("alice", "b")).then_some(())
    });
    call.hang_up();
    assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
}

#[test]
fn a_silent_manager_delays_a_call_for_a_bounded_time_and_its_late_work_is_undone() {
    let lab = Lab::up();
    let manager = lab.get("A_MANAGER_PID").parse().unwrap();
    signal(manager, Signal::STOP);
    let call = lab.call("alice", "bob");
    call.hang_up();
    signal(manager, Signal::CONT);
    crate::support::eventually("the session to be gone", || {
        (!lab.can_read("bob", "a") && lab.session_delegations("a").is_empty()).then_some(())
    });
}

#[test]
fn the_rights_are_gone_with_the_bye_even_while_another_writer_holds_the_wallet() {
    let lab = Lab::up();
    let call = lab.call("alice", "bob");
    let holders = lab.output("a", &["prove", "*", "CompanyA.access"]);
    let bob = holders.lines().find(|it| it.starts_with("bob@")).unwrap();
    let wallet = rusqlite::Connection::open(lab.home("a").join("wallet.db")).unwrap();
    wallet.execute_batch("BEGIN IMMEDIATE").unwrap();
    call.hang_up();
    lab.scaca("a", &["policy", "explain", bob, "documents", "read"])
        .assert()
        .code(1);
}
