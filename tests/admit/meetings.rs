//! `scaca meet`: a session that follows its host's presence.

use http::Method;
use predicates::str::contains;
use rustix::process::Signal;

use crate::{
    rig::{Browser, Visitor, gateway, meet, run, set},
    support::{Process, SCACA, command, eventually, lab::Lab, lab::run_demo},
};

fn admit_a_guest(lab: &Lab) -> Visitor {
    let dave = Visitor::guest(&gateway(lab, "a"));
    run(lab, "alice", &format!("session admit {}", dave.code)).success();
    assert!(dave.can_read(lab.get("A_DOC")));
    dave
}

#[test]
#[ignore = "needs curl"]
fn the_demo_runs() {
    run_demo("meeting.sh");
}

#[test]
fn people_come_by_code_or_link_and_all_ends_when_she_closes_it() {
    let lab = Lab::up();
    let (mut meeting, document) = (meet(&lab, "alice"), lab.get("A_DOC"));
    assert_eq!(meeting.log().lines().next().unwrap(), gateway(&lab, "a"));
    assert!(
        meeting
            .log()
            .contains("leaving a video call does not end it")
    );
    let mut dave = admit_a_guest(&lab);
    let links = [(); 2].map(|()| lab.output("alice", &["session", "invite"]));
    let [mut erin, mut finn] = links.map(|link| {
        let mut browser = Browser::default();
        browser
            .send(Method::POST, link.trim(), &[])
            .is(200, "documents");
        browser
    });
    run(&lab, "alice", "session unshare --with guest-2").success();
    erin.get(document).is(403, "");
    run(&lab, "alice", "session remove guest-2").success();
    run(&lab, "alice", "session share").success();
    erin.get(document).is(403, "");
    erin.code(&gateway(&lab, "a"));
    finn.get(document).is(200, "salaries");
    meeting.signal(Signal::INT);
    assert!(meeting.wait().success());
    finn.get(document).is(403, "");
    assert!(!dave.can_read(document) && dave.process.wait().success());
    assert!(lab.session_delegations("a").is_empty());
}

#[test]
fn it_ends_with_its_command_or_by_session_end() {
    let lab = Lab::up();
    let listing = lab
        .scaca(
            "alice",
            &[
                "meet",
                "--",
                "sh",
                "-c",
                "\"$0\" session list; exit 5",
                SCACA,
            ],
        )
        .assert();
    listing.code(5).stdout(contains("is in a meeting"));
    run(&lab, "alice", "session list").stdout("");

    let mut meeting = lab.start("alice", &["meet", "--", "sleep", "600"]);
    meeting.wait_for("the meeting is open");
    let dave = admit_a_guest(&lab);
    meeting.signal(Signal::INT);
    meeting.wait();
    assert!(!dave.can_read(lab.get("A_DOC")));

    run(&lab, "a", "meet").code(2).stderr(contains("--user"));
    let mut meeting = lab.start("a", &["meet", "--user", "alice@a.example"]);
    meeting.wait_for("the meeting is open");
    let dave = admit_a_guest(&lab);
    run(&lab, "alice", "session end").success();
    assert!(!dave.can_read(lab.get("A_DOC")) && meeting.wait().success());
}

#[test]
fn it_outlasts_a_restart_of_the_manager_and_ends_for_good_at_her_silence() {
    let mut lab = Lab::up();
    set(&mut lab, "a", "lease = '10s'");
    let (mut meeting, document) = (meet(&lab, "alice"), lab.get("A_DOC").to_owned());
    let mut dave = admit_a_guest(&lab);
    dave.process.wait_for("admitted by");
    lab.kill("a", "manager");
    meeting.wait_for("is not answering");
    dave.process.wait_for("is not answering");
    run(&lab, "alice", "meet")
        .code(2)
        .stderr(contains("hint: start"));
    lab.restart("a", "manager");
    meeting.wait_for("answers again");
    dave.process.wait_for("answers again");
    eventually("the rights to be back", || {
        dave.can_read(&document).then_some(())
    });
    meeting.signal(Signal::STOP);
    assert!(dave.process.wait().success() && !dave.can_read(&document));
    meeting.signal(Signal::CONT);
    meeting.wait_for("the meeting has ended");
    assert!(!dave.can_read(&document));
}

#[test]
fn it_ends_at_the_cap_and_the_administrator_says_who_may_hold_one() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    set(
        &mut lab,
        "a",
        "max_call = '2s'\nmeetings = ['alice@a.example']",
    );
    run(&lab, "carol", "meet")
        .code(2)
        .stderr(contains("manager.meetings"));
    run(&lab, "carol", "meet --user alice@a.example").code(2);
    run(&lab, "alice", "meet")
        .success()
        .stderr(contains("the meeting has ended"));
}

#[test]
fn a_guests_watch_follows_what_is_shared_and_ends_with_his_visit() {
    let lab = Lab::up();
    let mut meeting = meet(&lab, "alice");
    let dave = Visitor::guest(&gateway(&lab, "a"));
    let mut watch = Process::start(command(&dave.home, &["request", "--watch"]));
    run(&lab, "alice", &format!("session admit {}", dave.code)).success();
    watch.wait_for("+ documents/salary.txt@a.example");
    run(&lab, "alice", "session unshare").success();
    watch.wait_for("- documents/salary.txt@a.example");
    meeting.signal(Signal::INT);
    assert!(meeting.wait().success() && watch.wait().success());
}

#[test]
fn with_two_meetings_open_the_error_gives_the_flag_for_each() {
    let lab = Lab::up();
    let _meetings = [meet(&lab, "alice"), meet(&lab, "alice")];
    let dave = Visitor::guest(&gateway(&lab, "a"));
    let refused = run(&lab, "alice", &format!("session admit {}", dave.code)).code(2);
    let said = str::from_utf8(&refused.get_output().stderr).unwrap();
    let choices = said.split("; ").find_map(|it| it.strip_prefix("add "));
    let (first, second) = choices.unwrap().split_once(", or ").unwrap();
    assert_ne!(first, second);
    run(
        &lab,
        "alice",
        &format!("session admit {} {second}", dave.code),
    )
    .success();
    assert!(dave.can_read(lab.get("A_DOC")));
}
