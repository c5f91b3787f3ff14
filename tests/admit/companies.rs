//! Two companies that both run scaca, with a trunk between them.

use predicates::str::contains;
use rustix::process::Signal;

use crate::{
    rig::{Pbx, Visitor, gateway, meet, run},
    support::{eventually, lab::Lab},
};

const AT_A: [&str; 2] = ["alice@a.example", "caller-1"];
const AT_B: [&str; 2] = ["bob@b.example", "caller-9"];

fn admit_bob(lab: &Lab) -> Visitor {
    let bob = Visitor::user(lab, "bob", "a");
    let admitted = run(lab, "alice", &format!("session admit {}", bob.code));
    admitted
        .success()
        .stdout(contains("admitted bob@b.example"));
    bob
}

fn until_alice_reads(lab: &Lab, may: bool) {
    eventually("Bob's side to follow", || {
        (lab.can_read("alice", "b") == may).then_some(())
    });
}

#[test]
fn one_code_opens_both_directions_and_each_side_follows_both_phone_systems() {
    let mut lab = Lab::up();
    lab.configure("a", r#"with = ["*"]"#, r#"with = ["bob@b.example"]"#);
    let (mut at_a, mut at_b) = (Pbx::of(&mut lab, "a"), Pbx::of(&mut lab, "b"));
    at_a.connect(&AT_A);
    at_b.connect(&AT_B);
    let mut bob = admit_bob(&lab);
    bob.process.wait_for("you share CompanyB.member");
    run(&lab, "bob", "request documents/salary.txt").stdout(contains("CompanyA salaries"));
    run(&lab, "alice", "request documents/salary.txt").stdout(contains("CompanyB salaries"));
    run(&lab, "bob", "session unshare").success();
    assert!(!lab.can_read("alice", "b"));
    run(&lab, "bob", "session share").success();

    at_a.report(&AT_A, &["r"]);
    assert!(!lab.can_read("bob", "a"));
    until_alice_reads(&lab, false);
    at_a.connect(&AT_A);
    assert!(lab.can_read("bob", "a"));
    until_alice_reads(&lab, true);

    // CompanyA goes on saying that the call is up.
    at_b.connect(&[]);
    until_alice_reads(&lab, false);
    at_a.connect(&[]);
    assert!(!lab.can_read("bob", "a") && bob.process.wait().success());
    assert!(lab.session_delegations("a").is_empty() && lab.session_delegations("b").is_empty());
}

#[test]
fn a_silent_gateway_suspends_what_the_visitor_shares_and_leaving_ends_both() {
    let mut lab = Lab::up();
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&AT_A);
    let mut bob = admit_bob(&lab);
    until_alice_reads(&lab, true);
    lab.kill("a", "manager");
    until_alice_reads(&lab, false);
    lab.restart("a", "manager");
    pbx.connect(&AT_A);
    until_alice_reads(&lab, true);
    assert!(lab.can_read("bob", "a"));
    bob.process.signal(Signal::HUP);
    assert!(bob.process.wait().success());
    assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    run(&lab, "alice", "session list").stdout(contains("caller-1@unknown.invalid: unknown"));
}

#[test]
fn a_new_host_waits_for_the_visitors_yes_and_a_guest_gives_nothing() {
    let lab = Lab::up();
    lab.configure("b", "trust_first_contact = true", "");
    let _meeting = meet(&lab, "alice");
    let mut bob = admit_bob(&lab);
    bob.process.wait_for("scaca session accept");
    assert!(lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    assert_eq!(lab.output("b", &["peer", "list"]), "");
    run(&lab, "bob", "session accept").success();
    assert!(lab.can_read("alice", "b"));
    bob.process.signal(Signal::TERM);
    bob.process.wait();

    let mut bob = Visitor::at(lab.home("bob"), &[&gateway(&lab, "a"), "--guest"]);
    run(&lab, "alice", &format!("session admit {}", bob.code)).stdout(contains("is a guest"));
    bob.process.wait_for("admitted by");
    assert!(lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
}

#[test]
fn another_company_under_a_known_name_is_refused() {
    let (lab, impostors) = (Lab::up(), Lab::up());
    let _meeting = meet(&lab, "alice");
    let (site, _bob) = (gateway(&lab, "a"), admit_bob(&lab));
    let false_bob = Visitor::at(impostors.home("bob"), &[&site]);
    let refused = run(&lab, "alice", &format!("session admit {}", false_bob.code));
    refused
        .code(2)
        .stderr(contains("the key of b.example has changed"));
    assert!(!false_bob.can_read(lab.get("A_DOC")));
    let false_alice = run(&impostors, "alice", &format!("join {site}"));
    false_alice
        .code(2)
        .stderr(contains("alice@a.example is not believed"));

    // Nor does the real Bob share with a false Alice who admits him.
    let _false_meeting = meet(&impostors, "alice");
    let mut bob = Visitor::at(lab.home("bob"), &[&gateway(&impostors, "a")]);
    run(&impostors, "alice", &format!("session admit {}", bob.code)).success();
    bob.process.wait_for("the key of a.example has changed");
    run(
        &impostors,
        "alice",
        &format!("request {}", lab.get("B_DOC")),
    )
    .code(1);
}

#[test]
fn a_colleague_is_verified_by_her_key_until_the_domain_drops_it() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let _meeting = meet(&lab, "alice");
    let admit = |who: &Visitor| run(&lab, "alice", &format!("session admit {}", who.code));
    admit(&Visitor::user(&lab, "alice", "a"))
        .code(2)
        .stderr(contains("your own code"));
    let mut carol = Visitor::user(&lab, "carol", "a");
    admit(&carol).stdout(contains("carol@a.example, verified by a.example"));
    // A second visit takes the first one's place, and the first one's leaving does not end it.
    let second = Visitor::user(&lab, "carol", "a");
    admit(&second).success();
    assert!(carol.process.wait().success());
    run(&lab, "alice", "session list")
        .stdout(contains("shares CompanyA.member with carol@a.example\n"));
    let again = Visitor::user(&lab, "carol", "a");
    run(&lab, "a", "user remove carol").success();
    admit(&again).code(2).stderr(contains("no longer accepts"));
}
