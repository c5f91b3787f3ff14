//! A call to an alias or a group, or one that is forwarded, shares as the person who answered.

use std::io::Write;

use predicates::str::contains;
use rustix::process::Signal;
use scaca::{
    api::events::Party,
    model::{Announcement, Binding, Dialog, Side},
};

use crate::{
    desk::{ALICE, BOB, Desk, answered, dialog, party},
    support::{
        Process, SCACA,
        lab::{Call, Lab},
    },
    wire::Wire,
};

const SUPPORT: &str = "support@b.example";
const TRUSTING: &str = "trust_first_contact = true";

/// Bob and Beth are `support` at CompanyB, and Beth is also 1002.
fn with_support(companies: usize) -> Lab {
    let mut lab = Lab::with_companies(companies);
    lab.add_user("B", "beth");
    lab.output("b", &["user", "alias", "bob", "support"]);
    lab.output("b", &["user", "alias", "beth", "support", "1002"]);
    lab
}

fn phone(lab: &Lab, user: &str, flags: &[&str]) -> Process {
    let mut phone = lab.start(user, &[&["call", "--answer"], flags].concat());
    phone.wait_for("registered");
    phone
}

fn connected(mut caller: Process, mut callee: Process) -> Call {
    caller.wait_for("connected");
    callee.wait_for("connected");
    Call { caller, callee }
}

fn on_a_call_with(lab: &Lab, user: &str) -> Vec<String> {
    let listed = lab.output(user, &["session", "list", "--json"]);
    let sessions: Vec<serde_json::Value> = serde_json::from_str(&listed).unwrap();
    let others = sessions
        .iter()
        .flat_map(|it| it["participants"].as_array().unwrap());
    others
        .map(|it| it["address"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_group_shares_as_the_one_who_answers_by_the_rule_for_her_own_address() {
    let lab = with_support(2);
    lab.configure("a", TRUSTING, "");
    let mut rule = "*";
    for (flag, with, is_meant) in [
        ("--no-announce", "beth@b.example", true),
        ("--style=media", SUPPORT, false),
        ("--style=attribute", BOB, false),
    ] {
        lab.configure(
            "a",
            &format!("with = [\"{rule}\"]"),
            &format!("with = [\"{with}\"]"),
        );
        rule = with;
        let mut bob = phone(&lab, "bob", &["--answer-after", "5m"]);
        let beth = phone(&lab, "beth", &[flag]);
        let style = flag.replace("--no-announce", "--style=attribute");
        let call = connected(lab.start("alice", &["call", SUPPORT, &style]), beth);
        bob.wait_for("cancelled");
        assert_eq!(on_a_call_with(&lab, "alice"), ["beth@b.example"]);
        assert!(call.caller.log().contains("connected beth@b.example"));
        assert_eq!(lab.can_read("beth", "a"), is_meant, "{with}");
        assert!(lab.can_read("alice", "b") && !lab.can_read("bob", "a"));
        assert!(on_a_call_with(&lab, "bob").is_empty());
        assert!(
            lab.session_delegations("b")
                .iter()
                .all(|it| !it.contains("bob"))
        );
        call.hang_up();
        assert!(!lab.can_read("beth", "a") && !lab.can_read("alice", "b"));
        bob.signal(Signal::INT);
        bob.wait();
    }
}

#[test]
fn the_answerers_command_has_the_rights_and_a_colleague_can_call_from_an_alias() {
    let lab = with_support(2);
    let mut beth = phone(&lab, "beth", &["--", SCACA, "request", lab.get("A_DOC")]);
    let mut alice = lab.start("alice", &["call", "1002@b.example"]);
    assert!(beth.wait().success() && beth.log().contains("salaries"));
    assert!(alice.wait().success());

    let mut bob = Wire::new(&lab, "b", Some("bob"));
    for (callee, dialled) in [("alice", ALICE), ("beth", "1002@b.example")] {
        let _callee = lab.answering(callee);
        let mut leg = bob.call(SUPPORT, dialled, callee);
        assert_eq!(on_a_call_with(&lab, callee), [BOB]);
        assert_eq!(
            on_a_call_with(&lab, "bob"),
            [&lab.get(&format!("{callee}_URI"))[4..]]
        );
        assert_eq!(lab.can_read("bob", "a"), callee == "alice");
        assert_eq!(bob.request("BYE", &mut leg, "", "").status(), 200);
    }
}

#[test]
fn a_redirect_shares_as_the_one_who_answers_and_another_domain_is_a_first_contact() {
    let lab = with_support(3);
    lab.configure("a", TRUSTING, "");
    let mut bob = Wire::new(&lab, "b", Some("bob"));
    assert_eq!(bob.register(BOB), 200);
    for (target, user, company) in [
        ("1002@b.example", "beth", "b"),
        ("carol@c.example", "carol", "c"),
    ] {
        let callee = lab.answering(user);
        let alice = lab.start("alice", &["call", BOB]);
        bob.redirect(&format!(
            "<sip:nobody@b.example>;q=0.1, <sip:{target}>;q=0.5"
        ));
        let call = connected(alice, callee);
        assert_eq!(
            on_a_call_with(&lab, "alice"),
            [format!("{user}@{company}.example")]
        );
        if company == "c" {
            assert!(!lab.can_read(user, "a"));
            assert!(!lab.output("a", &["peer", "list"]).contains("c.example"));
            lab.output("alice", &["session", "accept"]);
        }
        assert!(lab.can_read(user, "a") && lab.can_read("alice", company));
        assert!(!lab.can_read("bob", "a") && on_a_call_with(&lab, "bob").is_empty());
        assert_eq!(lab.can_read("alice", "b"), company == "b");
        call.hang_up();
    }

    for (flag, redirects) in [("--transport=udp", 6), ("--no-transfer", 1)] {
        let mut alice = lab.start("alice", &["call", BOB, flag]);
        (0..redirects).for_each(|_| bob.redirect(&format!("<sip:{BOB}>")));
        assert_eq!(alice.wait().code(), Some(1));
        assert_eq!(
            alice.log().matches("redirected bob@").count(),
            redirects - 1
        );
        assert!(alice.log().contains("302 Moved Temporarily; try sip:bob@"));
    }
}

#[test]
fn a_seat_that_was_dialled_by_an_alias_is_its_occupants() {
    let lab = with_support(3);
    let rule = "with = [\"alice@a.example\", \"beth@b.example\"]";
    lab.configure("c", "with = [\"*\"]", rule);
    let (mut beth, mut carol) = (lab.answering("beth"), lab.answering("carol"));
    let mut alice = lab.start("alice", &["call", SUPPORT, lab.get("CAROL_URI")]);
    alice.wait_for("joined beth@");
    alice.wait_for("joined carol@");
    carol.wait_for("joined beth@");
    assert!(lab.can_read("beth", "c") && lab.can_read("carol", "b") && !lab.can_read("bob", "c"));
    beth.signal(Signal::INT);
    assert!(beth.wait().success());
    assert!(!lab.can_read("beth", "c") && !lab.can_read("carol", "b"));
}

/// Bob's key seals an answer to Alice's call to `dialled`, in the name of `user`.
fn answer(desk: &Desk, call: &Dialog, dialled: &str, user: &str) -> Announcement {
    let [caller, callee] = [ALICE, dialled].map(|it| it.parse().unwrap());
    let binding = Binding::new(call, &caller, &callee, Side::Callee);
    let (mut announcement, key) = (desk.unsealed(), desk.key("bob"));
    announcement.user = user.parse().ok();
    announcement.sign(&binding, key.id(), &key, jiff::Timestamp::now())
}

#[test]
fn an_answerer_cannot_take_another_address_or_move_her_seal() {
    let mut desk = Desk::new();
    desk.lab.add_user("B", "beth");
    let call = |name: &str| dialog(name, "to");
    let sealed = |name, user| answer(&desk, &call(name), SUPPORT, user).to_string();
    let (unvouched, moved) = ("does not give this address", "not signed for this call");
    let renamed = sealed("renamed", BOB).replace("user=bob@", "user=beth@");
    let bare = answer(&desk, &call("bare"), BOB, BOB).to_string();
    for (name, dialled, announcement, why) in [
        (
            "colleague",
            SUPPORT,
            sealed("colleague", "beth@b.example"),
            unvouched,
        ),
        ("ours", SUPPORT, sealed("ours", ALICE), unvouched),
        ("renamed", SUPPORT, renamed, moved),
        (
            "stripped",
            SUPPORT,
            sealed("stripped", BOB).replace("user=", "x="),
            moved,
        ),
        ("moved", SUPPORT, sealed("earlier", BOB), moved),
        ("party", "sales@b.example", sealed("party", BOB), moved),
        ("bare", SUPPORT, format!("{bare} user={BOB}"), moved),
    ] {
        let mut callee = party(dialled, false, None);
        callee.announcement = Some(announcement);
        desk.post(&answered(&call(name), party(ALICE, true, None), callee));
        desk.assert_shares_nothing(why);
        assert_eq!(on_a_call_with(&desk.lab, "alice"), [dialled]);
        desk.end(&call(name));
    }

    // CompanyB vouches for an address of a domain that is pinned to another key.
    let delegation = "[bob -> CompanyB.\"user:carol@c.example\"] CompanyB";
    desk.lab.output("b", &["delegate", "--store", delegation]);
    desk.lab
        .output("a", &["peer", "pin", "c.example", "CompanyA"]);
    let posing = answer(&desk, &call("pinned"), SUPPORT, "carol@c.example");
    let callee = party(SUPPORT, false, Some(&posing));
    desk.post(&answered(&call("pinned"), party(ALICE, true, None), callee));
    desk.assert_shares_nothing("the key of c.example has changed");
}

#[test]
fn a_user_whose_phone_brings_back_anothers_answer_shares_nothing() {
    let desk = Desk::new();
    let call = dialog("c", "to");
    let mut forwarder = Party::new(ALICE.parse().unwrap(), ALICE.parse().ok());
    forwarder.announcement = Some(answer(&desk, &call, ALICE, "carol@c.example").to_string());
    let caller = party(BOB, false, Some(&desk.bobs_announcement(&call)));
    desk.post(&answered(&call, caller, forwarder));
    assert!(!desk.bob_can_read());
    let list = desk
        .lab
        .scaca("alice", &["session", "list", "--json"])
        .assert();
    list.stdout(contains("[]"));
}

#[test]
fn an_extension_is_dialled_and_transferred_to_as_on_a_desk_phone() {
    let lab = with_support(2);
    lab.output("b", &["user", "alias", "beth", "+15551230002"]);
    let beth = phone(&lab, "beth", &[]);
    let call = connected(lab.start("bob", &["call", "+1 (555) 123-0002"]), beth);
    assert_eq!(on_a_call_with(&lab, "bob"), ["beth@b.example"]);
    call.hang_up();

    let mut beth = phone(&lab, "beth", &[]);
    let call = lab.call("alice", "bob");
    writeln!(call.callee.child.stdin.as_ref().unwrap(), "transfer 1002").unwrap();
    beth.wait_for("connected alice@a.example");
    assert_eq!(on_a_call_with(&lab, "beth"), [ALICE]);
}
