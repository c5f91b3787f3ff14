//! A real proxy that is stopped, killed or frozen in mid-call, with real managers and phones.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    time::{Duration, Instant},
};

use predicates::str::contains;
use rustix::process::Signal;
use scaca::{proxy::engine::Request, sip::Transport::Udp};

use crate::{
    rig::{Proxy, Rig},
    support::{eventually, lab::Lab, scaca, signal},
};

/// Takes company A's proxy out until Bob has lost his access there.
fn interrupt(lab: &mut Lab, how: Signal) {
    if how == Signal::STOP {
        signal(lab.get("a_proxy_pid").parse().unwrap(), how);
    } else {
        lab.end("a", "proxy", how);
    }
    assert!(how != Signal::TERM || !lab.can_read("bob", "a"));
    eventually("the session to be suspended", || {
        (!lab.can_read("bob", "a")).then_some(())
    });
}

fn recover(lab: &mut Lab, how: Signal) {
    if how == Signal::STOP {
        return signal(lab.get("a_proxy_pid").parse().unwrap(), Signal::CONT);
    }
    lab.restart("a", "proxy");
}

fn stays_up(how: Signal) {
    let mut lab = Lab::up();
    let call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a"));
    let before = lab.session_delegations("a");
    interrupt(&mut lab, how);
    recover(&mut lab, how);
    let start = Instant::now();
    eventually("the rights to return", || {
        lab.can_read("bob", "a").then_some(())
    });
    println!("the rights were back after {:?}", start.elapsed());
    assert_eq!(lab.session_delegations("a"), before);
    call.hang_up();
    assert!(!lab.can_read("bob", "a"));
}

fn ends_meanwhile(how: Signal) {
    let mut lab = Lab::up();
    let call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a"));
    interrupt(&mut lab, how);
    call.callee.signal(Signal::INT);
    eventually("the BYE to pass the other proxy", || {
        (!lab.can_read("alice", "b")).then_some(())
    });
    recover(&mut lab, how);
    let start = Instant::now();
    eventually("the session to end", || {
        assert!(!lab.can_read("bob", "a"));
        let has_ended = lab.log("a", "proxy").contains("a session ends");
        (has_ended && start.elapsed() > Duration::from_secs(8)).then_some(())
    });
}

#[test]
fn a_call_that_stays_up_gets_its_rights_back_after_sigterm() {
    stays_up(Signal::TERM);
}

#[test]
fn a_call_that_stays_up_gets_its_rights_back_after_sigkill() {
    stays_up(Signal::KILL);
}

#[test]
fn a_call_that_stays_up_gets_its_rights_back_after_sigstop() {
    stays_up(Signal::STOP);
}

#[test]
fn a_call_that_ends_after_sigterm_never_gets_them_back() {
    ends_meanwhile(Signal::TERM);
}

#[test]
fn a_call_that_ends_after_sigkill_never_gets_them_back() {
    ends_meanwhile(Signal::KILL);
}

#[test]
fn a_call_that_ends_during_sigstop_never_gets_them_back() {
    ends_meanwhile(Signal::STOP);
}

#[test]
fn the_file_of_calls_is_private_and_a_damaged_one_is_dropped_but_a_newer_one_is_kept() {
    let mut rig = Rig::new();
    let (manager, taken) = rig.manager();
    let trial = Proxy::start("a.example", "access_control = false");
    let settings = format!(
        "listen = '{}'\nmanagers = ['{manager}']",
        trial.address("udp")
    );
    drop(trial);
    let mut proxy = Proxy::start("a.example", &settings);
    let [alice, bob] =
        ["alice@a.example", "bob@a.example"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.connect(alice, bob);
    let files = fs::read_dir(proxy.home.path().join("calls")).unwrap();
    let files: Vec<_> = files.map(|it| it.unwrap().path()).collect();
    for file in &files {
        assert_eq!(
            fs::metadata(file).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let file = files
        .iter()
        .find(|it| it.extension().unwrap() == "db")
        .unwrap();

    for damaged in [false, true] {
        drop(proxy.process);
        if damaged {
            files
                .iter()
                .for_each(|it| fs::write(it, [7; 4096]).unwrap());
        }
        taken.lock().clear();
        proxy = Proxy::start_in(proxy.home, &["proxy"]);
        let report = eventually("a whole roster", || {
            taken.lock().iter().find_map(|it| match &it.0 {
                Request::Report(report) if report.whole => Some(report.clone()),
                _ => None,
            })
        });
        let kept = usize::from(!damaged);
        assert_eq!(
            (
                report.rooms.len(),
                report.unsure.len(),
                report.receipt.is_some()
            ),
            (kept, kept, !damaged)
        );
        assert_eq!(report.instance.unwrap().as_str(), file.file_stem().unwrap());
    }

    drop(proxy.process);
    let database = rusqlite::Connection::open(file).unwrap();
    database.pragma_update(None, "user_version", 2).unwrap();
    drop(database);
    scaca(proxy.home.path(), &["proxy"])
        .assert()
        .code(2)
        .stderr(contains("upgrade scaca"));
    assert!(file.exists());
}
