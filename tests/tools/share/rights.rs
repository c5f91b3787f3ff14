//! Who may make an offer, and who may use it.

use std::{fs, io::Write};

use predicates::{prelude::PredicateBooleanExt, str::contains};
use scaca::xacml::id::{ACTION, SUBJECT};

use super::rig::Desk;
use crate::{
    support::{Process, command, eventually, lab::Lab},
    visitor::Visitor,
    xml,
};

fn forbid(desk: &Desk, id: &str, target: &str) {
    let mut add = desk.lab.scaca("a", &["policy", "add", "-"]);
    let policy = xml::access(id, &xml::deny("no", target));
    add.write_stdin(policy).assert().success();
}

#[test]
fn it_is_not_for_other_holders_of_her_roles_nor_for_her_next_call() {
    let mut lab = Lab::with_companies(3);
    lab.add_user("A", "dave");
    let desk = Desk::at(lab);
    let (call, _other) = (
        desk.lab.call("alice", "bob"),
        desk.lab.call("dave", "carol"),
    );
    let share = desk.share("report.txt");
    let url = share.url.clone();
    assert!(desk.can_get("bob", &url));
    for outsider in ["dave", "carol"] {
        assert!(desk.lab.can_read(outsider, "a") && !desk.can_get(outsider, &url));
        assert!(!desk.list(outsider).contains("report"));
    }
    let file = desk.path("diary.txt").display().to_string();
    let mut namesake = desk
        .lab
        .start("dave", &["share", &file, "--name=report.txt"]);
    namesake.wait_for("sharing report.txt with carol@c.example");
    desk.run("carol", "request report.txt")
        .stdout("all of diary.txt");
    desk.run("bob", "request report.txt")
        .stdout("all of report.txt");

    // A sharer that is stopped cannot end the offer itself.
    share.process.signal(rustix::process::Signal::STOP);
    call.hang_up();
    assert!(!desk.can_get("bob", &url));
    let _next = desk.lab.call("alice", "bob");
    assert!(desk.lab.can_read("bob", "a") && !desk.can_get("bob", &url));
    assert!(!desk.list("bob").contains("report"));
}

#[test]
fn in_a_conference_it_is_for_those_who_were_there_and_named_and_have_stayed() {
    let desk = Desk::at(Lab::with_companies(3));
    let lab = &desk.lab;
    let (mut bob, _carol) = (lab.answering("bob"), lab.answering("carol"));
    let mut alice = lab.start("alice", &["call", "--conference", "bob@b.example"]);
    eventually("Bob to join", || lab.can_read("bob", "a").then_some(()));
    let mut order = |line: &str| writeln!(alice.child.stdin.as_mut().unwrap(), "{line}");
    let early = desk.share("diary.txt");
    order("add carol@c.example").unwrap();
    eventually("Carol to join", || lab.can_read("carol", "a").then_some(()));
    let (named, all) = (desk.share("report.txt --with carol"), desk.share("film"));
    let who = |url: &str| ["bob", "carol"].map(|it| desk.can_get(it, url));
    assert_eq!(who(&early.url), [true, false]);
    assert_eq!(who(&named.url), [false, true]);
    assert!(!desk.list("bob").contains("report") && desk.list("carol").contains("report"));

    let download = desk.download(&all.url).flows();
    order("drop bob@b.example").unwrap();
    assert_eq!(download.cut(), "hang-up");
    early.ends(0, "the call has ended");
    bob.wait();
    let _bob = lab.answering("bob");
    order("add bob@b.example").unwrap();
    eventually("Bob to return", || lab.can_read("bob", "a").then_some(()));
    assert_eq!(desk.download(&all.url).status(), "403");
    desk.run("carol", &format!("request -X HEAD {}", all.url))
        .success();
}

#[test]
fn the_domain_says_who_may_share_and_a_lent_role_does_not_count() {
    let mut desk = Desk::at(Lab::up());
    let (lab, _call) = (&desk.lab, desk.lab.call("alice", "bob"));
    let denied = |words: &str| {
        drop(
            desk.run("alice", "share logs")
                .code(1)
                .stderr(contains(words)),
        )
    };
    let share = desk.share("film");
    let download = desk.download(&share.url).flows();
    lab.configure(
        "a",
        "share = \"CompanyA.member\"",
        "share = 'Nobody.member'",
    );
    let listed = desk.run("a", "resource list").success();
    listed.stderr(contains("keeps an earlier set").and(contains("share: ")));
    lab.configure("a", "share = 'Nobody.member'", "share = 'member'");
    assert!(desk.can_get("bob", &desk.share("report.txt").url));
    lab.configure("a", "share = 'member'", "#share");
    assert_eq!(download.cut(), "removed");
    share.ends(1, "removed");
    denied("a.example does not allow sharing");
    lab.configure("a", "#share", "share = \"CompanyA.admin\"");
    denied("sharing takes the role CompanyA.admin, which alice@a.example does not hold");
    assert_eq!(desk.records("deny")[0]["who"], "alice");

    desk.lab.add_user("A", "dave");
    let lends = ["delegate", "--store", "[dave -> CompanyA.admin'] CompanyA"];
    desk.lab.output("a", &lends);
    desk.lab.add_user("A", "erin");
    let _call = desk.lab.call("dave", "erin");
    desk.run("dave", "session share CompanyA.admin").success();
    let notes = desk
        .lab
        .get("A_DOC")
        .replace("documents/salary", "admin/notes");
    assert!(desk.can_get("erin", &notes));
    desk.run("erin", "share logs")
        .code(1)
        .stderr(contains("does not hold"));
}

#[test]
fn policies_rule_on_each_request_and_on_the_offer() {
    let desk = Desk::at(Lab::up());
    let _call = desk.lab.call("alice", "bob");
    let (film, logs) = (desk.share("film"), desk.share("logs --upload"));
    let mut add = desk.lab.scaca("a", &["policy", "add", "-"]);
    add.write_stdin(xml::example("guests-never-write", "CompanyA"))
        .assert()
        .success();
    desk.run("bob", &format!("request -X PUT -d x {}new", logs.url))
        .code(1);
    assert!(desk.can_get("bob", &logs.url) && !desk.path("logs/new").exists());

    let download = desk.download(&film.url).flows();
    let domain = xml::is(SUBJECT, "urn:scaca:subject:domain", "string", "b.example");
    forbid(&desk, "not-b", &domain);
    assert_eq!(download.cut(), "policy");
    assert!(!desk.can_get("bob", &logs.url) && !desk.list("bob").contains("logs"));
    desk.run("a", "policy remove not-b").success();

    let download = desk.download(&film.url).flows();
    let action = "urn:oasis:names:tc:xacml:1.0:action:action-id";
    forbid(
        &desk,
        "no-offers",
        &xml::is(ACTION, action, "string", "offer"),
    );
    assert_eq!(download.cut(), "policy");
    film.ends(1, "a policy no longer permits it");
    let run = desk.run("alice", "share report.txt");
    run.code(1)
        .stderr(contains("a policy of a.example does not permit"));
}

#[test]
fn a_guest_has_it_once_she_is_admitted_and_until_another_takes_her_place() {
    let desk = Desk::at(Lab::up());
    let (lab, home) = (&desk.lab, desk.path("dave"));
    let mut password = lab.scaca("b", &["proxy", "--set-password", "dave"]);
    password.write_stdin("a-long-password\n").assert().success();
    let settings = format!(
        "[user]\nname = 'dave'\naddress = 'dave@b.example'\npassword = 'a-long-password'\nproxy = '{}'",
        lab.get("B_PROXY")
    );
    fs::create_dir(&home).unwrap();
    fs::write(home.join("scaca.toml"), settings).unwrap();
    let mut dave = Process::start(command(&home, &["call", "--answer"]));
    dave.wait_for("registered");
    let mut alice = lab.start("alice", &["call", "dave@b.example"]);
    alice.wait_for("connected");
    let early = desk.run("alice", "share report.txt");
    early.code(2).stderr(contains("no key has been verified"));

    let admit = || Visitor::signed_in(lab.output("alice", &["session", "invite"]).trim());
    let mut guest = admit();
    let mut share = desk.share("report.txt");
    guest.open(&share.url).is(200, "all of report.txt");
    share.process.wait_for("guest:dave@b.example#");
    for mut browser in [admit(), guest] {
        browser.open(&share.url).is(403, "");
    }
}
