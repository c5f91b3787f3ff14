//! A host admits a guest as an unknown member of her call.

use std::{io::Write, process::Command};

use predicates::{prelude::PredicateBooleanExt, str::contains};
use rustix::process::Signal;
use scaca::session::Code;

use crate::{
    rig::{Browser, Pbx, Visitor, gateway, run},
    support::{Process, SCACA, eventually, lab::Lab, output, scaca},
};

const ALICE: &str = "alice@a.example";

#[test]
fn a_guest_is_that_member_until_his_line_drops() {
    let mut lab = Lab::up();
    let mut pbx = Pbx::of(&mut lab, "a");
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let (mut dave, erin) = (Visitor::guest(&site), Visitor::guest(&site));
    let admit = |words: &str| run(&lab, "alice", &format!("session admit {words}"));
    admit(&dave.code).code(2).stderr(contains("scaca meet"));

    pbx.connect(&[ALICE, "caller-1 Vendor <+15550100>", "caller-2"]);
    admit(&dave.code)
        .code(2)
        .stderr(contains("--with caller-2"));
    admit(&format!("{} --with +15550100 --dry-run", dave.code))
        .success()
        .stdout(contains("a guest").and(contains("<+15550100>\" (unverified)")));
    assert!(!dave.can_read(document));
    admit(&format!("{} --with Vendor", dave.code.replace('-', " "))).success();
    assert!(dave.can_read("documents/salary.txt") && !erin.can_read(document));
    assert!(output(&dave.home, &["request", "--list"]).contains(document));
    let link = output(&dave.home, &["request", "--browser"]);
    let page = Browser::default().send(http::Method::POST, link.trim(), &[]);
    page.is(200, "documents/salary.txt");
    admit(&dave.code).code(2).stderr(contains("get a new one"));
    admit(&erin.code).success().stdout(contains("caller-2"));
    run(&lab, "a", "audit --kind admit").stdout(contains("guest:caller-1"));

    pbx.connect(&[ALICE, "caller-2"]);
    assert!(!dave.can_read(document) && erin.can_read(document));
    assert!(dave.process.wait().success());
    assert!(!dave.can_read("documents/salary.txt"));
    pbx.connect(&[ALICE, "caller-2", "caller-1 Vendor <+15550100>"]);
    assert!(!dave.can_read(document));
}

#[test]
fn a_caller_id_is_shown_as_unverified_and_matches_no_rule() {
    let mut lab = Lab::up();
    let rule = r#"with = ["*@b.example", "caller-1@*", "*@*.invalid"]"#;
    lab.configure("a", r#"with = ["*"]"#, rule);
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&[ALICE, "caller-1 bob@b.example\u{1b}[2J\u{202e}\n<b>"]);
    let shown = r#"caller ID "bob@b.example[2J<b>" (unverified)"#;
    run(&lab, "alice", "session list").stdout(contains(shown));
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let dave = Visitor::guest(&site);
    run(&lab, "alice", &format!("session admit {}", dave.code)).stdout(contains("Gets no role"));
    assert!(!dave.can_read(document) && !lab.can_read("bob", "a"));

    // What one visitor was given is not the next one's, who takes the line only by name.
    let (erin, mut finn) = (Visitor::guest(&site), Visitor::guest(&site));
    let admit =
        |who: &Visitor, more| run(&lab, "alice", &format!("session admit {}{more}", who.code));
    admit(&erin, " CompanyA.member")
        .code(2)
        .stderr(contains("--with caller-1"));
    admit(&erin, " CompanyA.admin --with caller-1")
        .code(2)
        .stderr(contains("cannot share").and(contains("can share CompanyA.member. The")));
    admit(&erin, " CompanyA.member --with caller-1").stdout(contains("loses everything"));
    assert!(erin.can_read(document) && !dave.can_read(document));
    admit(&finn, " --with caller-1").success();
    assert!(!erin.can_read(document) && !finn.can_read(document));
    run(&lab, "alice", "session share member").success();
    assert!(finn.can_read(document));
    run(&lab, "alice", "session remove caller-1").success();
    assert!(!finn.can_read(document) && finn.process.wait().success());
    run(&lab, "alice", "session remove caller-1")
        .code(2)
        .stderr(contains("only a visitor"));
}

#[test]
fn a_mistyped_or_unknown_code_admits_no_one() {
    let mut lab = Lab::up();
    Pbx::of(&mut lab, "a").connect(&[ALICE, "caller-1"]);
    let mut dave = Visitor::guest(&gateway(&lab, "a"));
    let admit = |code: &str| run(&lab, "alice", &format!("session admit {code}"));
    let digits = dave.code.replace('-', "").into_bytes();
    for at in 0..digits.len() {
        let mut slip = digits.clone();
        slip[at] = b'0' + (slip[at] - b'0' + 1) % 10;
        admit(str::from_utf8(&slip).unwrap())
            .code(2)
            .stderr(contains("read it again"));
    }
    admit(&dave.code[1..])
        .code(2)
        .stderr(contains("nine digits"));
    let others = [1, 2].map(|it| Code::new(it).to_string());
    let unknown = others.iter().find(|it| **it != dave.code).unwrap();
    admit(unknown)
        .code(2)
        .stderr(contains("ask the visitor to get a new one"));
    assert!(!dave.can_read(lab.get("A_DOC")));
    dave.process.signal(Signal::INT);
    assert_eq!(dave.process.wait().code(), Some(1));
    admit(&dave.code)
        .code(2)
        .stderr(contains("no one is waiting"));
}

#[test]
fn one_users_word_is_not_her_colleagues_and_what_was_taken_back_stays_so() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&[ALICE, "caller-1"]);
    let mut bob = Visitor::user(&lab, "bob", "a");
    let admit = |who, code: &str| run(&lab, who, &format!("session admit {code}"));
    admit("carol", &bob.code)
        .code(2)
        .stderr(contains("no call in progress"));
    admit("carol", &format!("{} --user {ALICE}", bob.code)).code(2);
    admit("alice", &bob.code).success();
    pbx.connect(&[ALICE, "caller-1", "carol@a.example"]);
    assert!(lab.can_read("bob", "a") && !lab.can_read("carol", "b"));
    pbx.connect(&["caller-1", "carol@a.example"]);
    assert!(!lab.can_read("bob", "a"));
    eventually("Bob's shares to leave with Alice", || {
        (!lab.can_read("alice", "b")).then_some(())
    });
    pbx.connect(&[ALICE, "caller-1", "carol@a.example"]);
    assert!(lab.can_read("bob", "a"));
    pbx.connect(&["caller-1", "carol@a.example"]);
    let listed = contains("is alice@a.example's visitor").and(contains("took").not());
    run(&lab, "carol", "session list").stdout(listed);
    run(&lab, "carol", "session share").success();
    assert!(lab.can_read("bob", "a"));

    run(&lab, "a", "session unshare --with bob").success();
    bob.process.signal(Signal::INT);
    assert!(bob.process.wait().success());
    let guest = Visitor::guest(&gateway(&lab, "a"));
    let named = format!("{} CompanyA.member", guest.code);
    admit("carol", &named)
        .code(2)
        .stderr(contains("administrator"));
    admit("carol", &guest.code).success();
    assert!(!guest.can_read(lab.get("A_DOC")));
}

#[test]
fn a_command_runs_once_he_is_admitted_and_the_visit_ends_with_it() {
    let mut lab = Lab::up();
    Pbx::of(&mut lab, "a").connect(&[ALICE, "caller-1"]);
    let (home, site) = (lab.dir().join("dave"), gateway(&lab, "a"));
    let script = r#""$0" request documents/salary.txt && exit 7"#;
    let mut dave = Visitor::at(home.clone(), &[&site, "--", "sh", "-c", script, SCACA]);
    run(&lab, "alice", &format!("session admit {}", dave.code)).success();
    assert_eq!(dave.process.wait().code(), Some(7));
    assert!(dave.process.log().contains("salaries") && !dave.can_read(lab.get("A_DOC")));

    // One who was killed comes back to the same line, and his home forgets the dead visit.
    for _ in 0..2 {
        let dave = Visitor::at(home.clone(), &[&site, "--json"]);
        let printed: serde_json::Value = serde_json::from_str(&dave.code).unwrap();
        let admit = format!("session admit {} --json", printed["code"].as_str().unwrap());
        run(&lab, "alice", &admit).stdout(contains(r#""replaces": false"#));
        assert!(dave.can_read("documents/salary.txt"));
    }
    assert_eq!(output(&home, &["request", "--list"]), "");
    for wrong in [lab.get("A_MANAGER"), "sip:alice@a.example"] {
        let refused = scaca(&home, &["join", wrong]).assert().code(2);
        refused
            .stderr(contains("hint:").and(contains("your host")))
            .stdout("");
    }
}

#[test]
fn a_phone_without_a_key_on_the_proxy_is_a_member_like_any_other() {
    let mut lab = Lab::up();
    lab.configure("b", "[proxy]", "[proxy]\naccess_control = false");
    lab.restart("b", "proxy");
    let mut callee = lab.start("bob", &["call", "--answer", "--no-announce"]);
    callee.wait_for("registered");
    let mut caller = lab.start("alice", &["call", "sip:bob@b.example"]);
    caller.wait_for("connected");
    let mut browser = Browser::default();
    let code = browser.code(&gateway(&lab, "a"));
    run(&lab, "alice", &format!("session admit {code}")).stdout(contains("a guest"));
    browser
        .get(&gateway(&lab, "a"))
        .is(200, "bob@b.example (a guest)");
    browser.get(lab.get("A_DOC")).is(200, "salaries");
    caller.signal(Signal::INT);
    caller.wait();
    browser.get(lab.get("A_DOC")).is(403, "");
    assert_ne!(browser.code(&gateway(&lab, "a")), code);
}

#[test]
#[ignore = "needs script"]
fn on_a_terminal_she_is_shown_who_it_is_and_asked() {
    let lab = Lab::up();
    let on_a_terminal = |words: &str| {
        let mut script = Command::new("script");
        script.args(["-qefc", &format!("exec \"$SCACA\" {words}"), "/dev/null"]);
        script
            .env("SCACA", SCACA)
            .env("SCACA_HOME", lab.home("alice"));
        Process::start(script)
    };
    let say = |to: &mut Process, line: &str| {
        writeln!(to.child.stdin.as_ref().unwrap(), "{line}").unwrap()
    };
    let mut meeting = on_a_terminal("meet");
    meeting.wait_for("type it here");
    let bob = Visitor::user(&lab, "bob", "a");
    for (answer, status) in [("", 1), ("y", 0)] {
        let mut admit = on_a_terminal(&format!("session admit {}", bob.code));
        admit.wait_for("bob@b.example. This is a first contact");
        assert!(!lab.can_read("bob", "a") && lab.output("a", &["peer", "list"]).is_empty());
        say(&mut admit, answer);
        assert_eq!(admit.wait().code(), Some(status));
    }
    assert!(lab.can_read("bob", "a"));

    let dave = Visitor::guest(&gateway(&lab, "a"));
    say(&mut meeting, "12");
    meeting.wait_for("nine digits");
    say(&mut meeting, &dave.code.replace('-', " "));
    meeting.wait_for("is a guest");
    say(&mut meeting, "yes");
    meeting.wait_for("admitted guest-");
    assert!(dave.can_read(lab.get("A_DOC")));
    say(&mut meeting, "\u{3}");
    assert!(meeting.wait().success() && !dave.can_read(lab.get("A_DOC")));
}

#[test]
fn a_visitor_is_told_of_a_suspension_and_of_its_end() {
    let mut lab = Lab::up();
    let (mut pbx, members) = (Pbx::of(&mut lab, "a"), [ALICE, "caller-1"]);
    pbx.connect(&members);
    let mut dave = Visitor::guest(&gateway(&lab, "a"));
    run(&lab, "alice", &format!("session admit {}", dave.code)).success();
    dave.process.wait_for("admitted by");
    pbx.report(&members, &["r"]);
    dave.process.wait_for("your access is suspended");
    assert!(!dave.can_read(lab.get("A_DOC")));
    pbx.connect(&members);
    dave.process.wait_for("your access is back");
    assert!(dave.can_read(lab.get("A_DOC")));
}
