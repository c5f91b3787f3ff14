//! What the host's page says, held against what the gateway then does.

use std::fs;

use crate::{
    rig::{Browser, Pbx, Visitor, gateway, run},
    support::{eventually, lab::Lab, page::Page},
};

const WORDS_OF_THE_COMMAND_LINE: [&str; 7] = [
    "scaca ",
    "CompanyA",
    "role",
    "session",
    "--",
    "`",
    "unknown.invalid",
];

#[track_caller]
pub fn plain(page: Page) -> Page {
    WORDS_OF_THE_COMMAND_LINE
        .iter()
        .fold(page, |page, word| page.lacks(word))
}

pub fn home(lab: &Lab) -> String {
    gateway(lab, "a") + "/.scaca/"
}

/// Lets Alice share `admin`, which opens the folder of that name and all that `member` does.
pub fn allow_admin(lab: &Lab) {
    let through_a_role = [
        "[alice -> CompanyA.it] CompanyA",
        "[CompanyA.it -> CompanyA.admin'] CompanyA",
    ];
    lab.output(
        "a",
        &[&["delegate", "--store"], &through_a_role[..]].concat(),
    );
}

#[test]
fn each_switch_is_named_by_what_it_opens_and_says_what_holds() {
    let lab = Lab::up();
    allow_admin(&lab);
    let hidden = "[[resource]]\nname = 'db'\ntcp = '127.0.0.1:1'\nlisted = false\nroles = { write = 'CompanyA.admin' }\n[[resource]]";
    lab.configure("a", "[[resource]]", hidden);
    let (mut alice, _call, home) = (
        Browser::of(&lab, "alice").0,
        lab.call("bob", "alice"),
        home(&lab),
    );
    let (member, admin) = (
        "documents for bob@b.example",
        "admin, db and documents for bob@b.example",
    );
    let page = plain(alice.get(&home))
        .says("You are sharing with one person. bob@b.example ✓ Verified by b.example")
        .says("admin folder, to read db database or other service documents folder, to read Closed Was closed , except for documents")
        .says("documents folder, to read Open to them");
    alice.press(&page, &format!("On {admin}"));
    let notes = gateway(&lab, "a") + "/admin/notes.txt";
    run(&lab, "bob", &format!("request {notes}")).success();
    plain(alice.press(&page, &format!("Off {member}")))
        .says("They can still open documents in another way");
    assert!(lab.can_read("bob", "a"));

    let page = alice
        .press(&page, "Stop sharing everything")
        .says("You are sharing nothing")
        .lacks("Open to them");
    assert!(!lab.can_read("bob", "a"));
    alice
        .press(&page, &format!("On {member}"))
        .says("Open to them");
    assert!(lab.can_read("bob", "a"));
    run(&lab, "bob", &format!("request {notes}")).code(1);

    let deny = r#"<Policy xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicyId="no" Version="1"
        RuleCombiningAlgId="urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides">
        <Target/><Rule RuleId="all" Effect="Deny"/></Policy>"#;
    let file = lab.dir().join("no.xml");
    fs::write(&file, deny).unwrap();
    lab.output("a", &["policy", "add", file.to_str().unwrap()]);
    plain(alice.get(&home))
        .says("A company rule limits or blocks documents")
        .lacks("Open to them");
    assert!(!lab.can_read("bob", "a"));
    lab.output("a", &["policy", "remove", "no"]);

    run(&lab, "a", "session unshare member").success();
    let locked = plain(alice.get(&home)).says("Switched off by your administrator");
    assert!(locked.text.contains(" disabled"));
    plain(
        alice
            .press(&page, &format!("On {member}"))
            .is(403, "your administrator can allow it"),
    );
    run(&lab, "a", "session share member").success();
    alice.get(&home).says("Open to them");

    lab.output(
        "a",
        &["wallet", "revoke", "[alice -> CompanyA.member'] CompanyA"],
    );
    assert!(
        lab.output("alice", &["session", "list", "--json"])
            .contains("\"supported\": false")
    );
    plain(alice.get(&home))
        .says("You are sharing nothing")
        .says("Not open: you may no longer share this")
        .lacks("Open to them");
    assert!(!lab.can_read("bob", "a"));
}

#[test]
fn the_button_for_a_first_contact_says_that_it_trusts_the_company() {
    let lab = Lab::up();
    lab.configure("a", "trust_first_contact = true", "");
    let (mut alice, _call) = (Browser::of(&lab, "alice").0, lab.call("bob", "alice"));
    let page = plain(alice.get(&home(&lab)))
        .says("From a company that is new here")
        .says("on your colleagues' calls too");
    assert!(!lab.can_read("bob", "a"));
    for _ in 0..2 {
        alice
            .press(&page, "Trust everyone at b.example")
            .is(200, "Verified by b.example");
    }
    assert!(lab.can_read("bob", "a"));
}

#[test]
fn someone_whom_the_rule_left_out_gets_what_another_has_by_it() {
    let mut lab = Lab::up();
    lab.configure("a", r#"with = ["*"]"#, r#"with = ["*@b.example"]"#);
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&["alice@a.example", "caller-1", "caller-2", "caller-3"]);
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let (bob, mut dave, mut erin) = (
        Visitor::user(&lab, "bob", "a"),
        Browser::default(),
        Browser::default(),
    );
    for (line, code) in [bob.code.clone(), dave.code(&site), erin.code(&site)]
        .iter()
        .enumerate()
    {
        run(
            &lab,
            "alice",
            &format!("session admit {code} --with caller-{}", line + 1),
        )
        .success();
    }
    let mut who_can = || {
        [
            bob.can_read(document),
            {
                dave.get(&site);
                dave.get(document).status == 200
            },
            {
                erin.get(&site);
                erin.get(document).status == 200
            },
        ]
    };
    // Giving again reaches no further than what was taken back.
    run(&lab, "alice", "session unshare member").success();
    run(&lab, "alice", "session share member").success();
    assert_eq!(who_can(), [true, false, false]);
    let (mut alice, page) = Browser::of(&lab, "alice");
    alice.press(&page, "On documents for Caller 2");
    assert_eq!(who_can(), [true, true, false]);
    run(&lab, "alice", "session share member").success();
    assert_eq!(who_can(), [true, true, true]);
}

#[test]
fn she_sees_what_was_opened_and_afterwards_a_summary() {
    let lab = Lab::up();
    let name = "Café <b>.txt";
    fs::write(lab.home("a").join("documents").join(name), "x").unwrap();
    let (mut alice, home) = (Browser::of(&lab, "alice").0, home(&lab));
    let call = lab.call("bob", "alice");
    let quiet = alice.get(&home).lacks("Opened so far");
    let mut waiting = alice.clone();
    let next = format!("{home}?seen={}", quiet.value("data-version=\""));
    let waiting = std::thread::spawn(move || waiting.get(&next));
    let documents = gateway(&lab, "a") + "/documents";
    for file in [
        "salary.txt",
        "salary.txt",
        "missing.txt",
        "Caf%C3%A9%20%3Cb%3E.txt",
    ] {
        drop(run(&lab, "bob", &format!("request {documents}/{file}")));
    }
    waiting
        .join()
        .unwrap()
        .says("bob@b.example opened documents");
    let opened = format!("bob@b.example opened documents salary.txt , {name}");
    eventually("the files", || {
        alice.get(&home).words().contains(&opened).then_some(())
    });
    alice.get(&home).is(200, "&lt;b&gt;").lacks("missing");
    call.hang_up();
    plain(alice.get(&home))
        .says("You are not on a call")
        .says("Your last call With bob@b.example When")
        .says(&opened)
        .says("All that you shared is closed again");

    // The call goes on here, so the page must not say that it is over.
    let _call = lab.call("bob", "alice");
    run(&lab, "a", "session end").success();
    plain(alice.get(&home))
        .lacks("You are not on a call")
        .says("No one opened anything. Sharing was ended before the call was")
        .says("An earlier call");
}

#[test]
fn she_sees_what_a_colleague_shares_and_has_her_summary_when_she_leaves() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    lab.output(
        "a",
        &["delegate", "--store", "[carol -> CompanyA.admin'] CompanyA"],
    );
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&[
        "alice@a.example",
        "carol@a.example",
        "caller-1 Vendor <+15550100>",
    ]);
    let (dave, home) = (Visitor::guest(&gateway(&lab, "a")), home(&lab));
    run(&lab, "carol", &format!("session admit {} admin", dave.code)).success();
    let (mut alice, page) = Browser::of(&lab, "alice");
    plain(page)
        .says("carol@a.example ✓ Verified colleague")
        .says("Caller 1 Guest, let in by carol@a.example. No company vouches for them. Caller ID Vendor <+15550100> (unverified)")
        .says("A colleague also shares admin with them");
    // She learns which of her colleague's folders he has opened, but not its files.
    let site = gateway(&lab, "a");
    for path in ["admin/notes.txt", "documents/salary.txt"] {
        assert!(dave.can_read(&format!("{site}/{path}")));
    }
    let says = |browser: &mut Browser, words| {
        eventually(words, || {
            Some(browser.get(&home)).filter(|it| it.words().contains(words))
        })
    };
    says(&mut Browser::of(&lab, "carol").0, "opened admin notes.txt");
    says(&mut alice, "opened documents salary.txt")
        .says("opened admin")
        .lacks("notes.txt");
    pbx.connect(&["carol@a.example", "caller-1 Vendor <+15550100>"]);
    alice.get(&home).says("opened admin").lacks("notes.txt");
    plain(alice.get(&home)).says("Your last call With Caller 1 (not verified)");
}

#[test]
fn a_role_that_is_added_with_no_pattern_goes_to_no_one_until_she_picks_him() {
    let lab = Lab::up();
    let add = "user add dana --no-key --role member --share admin --domain-home";
    run(&lab, "a", &format!("{add} {}", lab.home("a").display())).success();
    let listed = lab.output("a", &["user", "list"]);
    assert!(
        listed.contains("shares CompanyA.admin with those whom she picks"),
        "{listed}"
    );
    let mut meeting = lab.start("a", &["meet", "--user", "dana@a.example"]);
    meeting.wait_for("the meeting is open");
    let (dave, notes) = (
        Visitor::guest(&gateway(&lab, "a")),
        gateway(&lab, "a") + "/admin/notes.txt",
    );
    run(&lab, "a", &format!("session admit {}", dave.code)).success();
    assert!(!dave.can_read(&notes));
    run(&lab, "a", "session share admin --with guest-1").success();
    assert!(dave.can_read(&notes));
}
