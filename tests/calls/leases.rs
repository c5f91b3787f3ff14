//! Rule 5: access lasts only while the call's source holds its lease, and nothing fails open.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use rustix::process::Signal;

use crate::support::{eventually, lab::Lab, signal};

fn lease(lab: &Lab) -> Timestamp {
    let listed: serde_json::Value =
        serde_json::from_str(&lab.output("a", &["session", "list", "--json"])).unwrap();
    listed[0]["lease"].as_str().unwrap().parse().unwrap()
}

fn wait_until(time: Timestamp) {
    eventually("the time to come", || {
        (Timestamp::now() > time).then_some(())
    });
}

#[test]
fn a_live_proxy_renews_the_lease_and_a_killed_one_s_lapses_within_20_seconds() {
    let mut lab = Lab::up();
    let _call = lab.call("alice", "bob");
    let first = lease(&lab);
    eventually("a renewal", || (lease(&lab) > first).then_some(()));
    lab.kill("a", "proxy");
    let last = lease(&lab);
    assert!(last.duration_since(Timestamp::now()).as_secs() < 20);
    wait_until(last + jiff::SignedDuration::from_secs(1));
    assert!(!lab.can_read("bob", "a"));
    let listed = lab.output("alice", &["session", "list"]);
    assert!(
        listed.contains("suspended: the lease of the source proxy"),
        "{listed}"
    );
}

/// Alice is on three calls when her manager goes. Bob's goes on, Dave's ends meanwhile, and from
/// Erin she has taken the share back.
fn outage(go: impl Fn(&mut Lab), come_back: impl Fn(&mut Lab)) {
    let mut lab = Lab::up();
    ["dave", "erin"].iter().for_each(|it| lab.add_user("B", it));
    let [held, ended, _unshared] = ["bob", "dave", "erin"].map(|it| lab.call("alice", it));
    lab.output("alice", &["session", "unshare", "--with", "erin"]);
    assert!(lab.can_read("bob", "a") && lab.can_read("dave", "a"));
    go(&mut lab);
    ended.hang_up();
    come_back(&mut lab);
    let since = Instant::now();
    let asked = eventually("the rights to be back", || {
        assert!(!lab.can_read("dave", "a"));
        let asked = since.elapsed();
        lab.can_read("bob", "a").then_some(asked)
    });
    assert!(asked < Duration::from_secs(10), "it took {asked:?}");
    assert!(!lab.can_read("dave", "a") && !lab.can_read("erin", "a"));
    held.hang_up();
    assert!(!lab.can_read("bob", "a"));
}

#[test]
fn after_the_managers_restart_only_the_calls_that_are_up_have_their_rights_again() {
    outage(
        |lab| lab.kill("a", "manager"),
        |lab| lab.restart("a", "manager"),
    );
}

#[test]
fn after_the_managers_stall_only_the_calls_that_are_up_have_their_rights_again() {
    let send = |lab: &Lab, which| signal(lab.get("A_MANAGER_PID").parse().unwrap(), which);
    let wake = |lab: &mut Lab| {
        std::thread::sleep(Duration::from_secs(12));
        send(lab, Signal::CONT);
    };
    outage(|lab| send(lab, Signal::STOP), wake);
}

#[test]
fn with_the_manager_dead_the_wallet_alone_stops_proving() {
    let mut lab = Lab::up();
    let _call = lab.call("alice", "bob");
    lab.kill("a", "manager");
    let holders = |at| lab.output("a", &["prove", "*", "CompanyA.access", "--at", at]);
    assert!(holders("now").contains("bob@b.example"));
    assert_eq!(holders("+20s"), "alice\n");
}

#[test]
fn the_hard_cap_ends_the_rights_of_a_call_that_goes_on() {
    let mut lab = Lab::up();
    lab.configure("a", "[manager]", "[manager]\nmax_call = \"3s\"");
    lab.restart("a", "manager");
    let call = lab.call("alice", "bob");
    wait_until(Timestamp::now() + jiff::SignedDuration::from_secs(3));
    assert!(!lab.can_read("bob", "a") && lab.can_read("alice", "b"));
    assert!(
        lab.output("a", &["wallet", "list", "--all"])
            .contains("session:")
    );
    call.hang_up();
}
