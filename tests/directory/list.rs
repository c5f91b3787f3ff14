//! Registering services, and what a participant is shown of them.

use std::fs;

use predicates::str::contains;
use serde_json::Value;

use crate::{
    office::{gateway, lab_with, run},
    support::{
        eventually,
        lab::Lab,
        page::{client, exchange},
    },
};

/// Figure 2: the whiteboard is not attached to the call.
pub const ROOM: &str = "
[[directory.service]]
name = 'projector'
url = 'rtsp://projector.a.example/'
attributes = '(room=A)'
resource = 'documents'

[[directory.service]]
name = 'whiteboard'
url = 'vnc://whiteboard.a.example/'
role = 'CompanyA.admin'
";

const PRINTER: &str = "directory register printer ipp://printer.a.example/ --role CompanyA.access";

fn names(lab: &Lab, user: &str) -> Vec<String> {
    let listed = lab.output(user, &["request", "--list"]);
    let name = |line: &str| line.split('@').next().unwrap().to_owned();
    listed.lines().map(name).collect()
}

#[test]
fn the_lab_lists_each_salary_document_for_the_length_of_the_call() {
    let lab = Lab::up();
    run(&lab, "bob", "request --list").success().stdout("");
    let call = lab.call("alice", "bob");
    for (user, theirs, own) in [("bob", "A_DOC", "B_DOC"), ("alice", "B_DOC", "A_DOC")] {
        let listed = lab.output(user, &["request", "--list"]);
        let has = |url| listed.split_whitespace().any(|it| it == lab.get(url));
        assert!(
            has(theirs) && !has(own) && !listed.contains("admin"),
            "{listed}"
        );
    }
    let listed: Value =
        serde_json::from_str(&lab.output("bob", &["request", "--list", "--json"])).unwrap();
    assert_eq!(listed[1]["url"], lab.get("A_DOC"));
    assert_eq!(listed[1]["domain"], "a.example");
    for name in ["documents/salary.txt", "documents/salary.txt@a.example"] {
        run(&lab, "bob", &format!("request {name}"))
            .success()
            .stdout(contains("CompanyA salaries"));
    }
    run(&lab, "bob", "request admin").code(1).stdout("");
    run(&lab, "bob", "request --slp-scope")
        .code(1)
        .stderr(contains("does not speak SLP"));
    call.hang_up();
    run(&lab, "bob", "request --list").success().stdout("");
    run(&lab, "bob", "request documents").code(1);
}

#[test]
fn a_participant_sees_the_printer_and_the_projector_and_never_the_whiteboard() {
    let mut lab = lab_with(ROOM);
    run(
        &lab,
        "a",
        &format!("{PRINTER} -a paper=A4 -a paper=A3 -a duplex"),
    )
    .success();
    lab.configure(
        "a",
        "folder = \"documents\"",
        "folder = \"documents\"\nentry = 'salary.txt'",
    );
    lab.restart("a", "manager");
    let _call = lab.call("alice", "bob");
    assert_eq!(names(&lab, "bob"), ["documents", "printer", "projector"]);
    run(&lab, "bob", "request documents")
        .success()
        .stdout(contains("salaries"));
    run(&lab, "bob", "request printer")
        .code(2)
        .stderr(contains("not a web address"));
    run(
        &lab,
        "a",
        "directory update printer -a room=B --remove dup*",
    )
    .success();
    run(&lab, "bob", "request --list").stdout(contains(
        "ipp://printer.a.example/  (paper=A4,A3),(room=B)\n",
    ));
    run(&lab, "a", "directory update printer --role CompanyA.admin").success();
    run(&lab, "a", "directory list")
        .stdout(contains("whiteboard"))
        .stdout(contains("printer"));
    assert_eq!(names(&lab, "bob"), ["documents", "projector"]);
    run(&lab, "a", &format!("{PRINTER} --lifetime 1s")).success();
    eventually("its lifetime to end", || {
        (names(&lab, "bob").len() == 2).then_some(())
    });
    run(&lab, "a", "directory update printer --lifetime 1h").code(2);
    run(&lab, "alice", "session unshare").success();
    assert!(names(&lab, "bob").is_empty());
}

#[test]
fn a_bad_registration_is_refused_and_changes_nothing() {
    let lab = lab_with(ROOM);
    run(&lab, "a", PRINTER).success();
    let before = lab.output("a", &["directory", "list"]);
    let long = format!("update printer -a note={}", "x".repeat(9000));
    for (line, why) in [
        ("register printer ipp://x", "--role"),
        ("register printer nowhere --role CompanyA.access", "URL"),
        ("register a:b ipp://x --role CompanyA.access", "name"),
        ("register printer ipp://x --role Nobody.access", "Nobody"),
        (
            "register printer ipp://x --resource none",
            "no [[resource]]",
        ),
        (
            "register documents/salary.txt ipp://x --role CompanyA.access",
            "scaca.toml",
        ),
        ("update printer --lifetime 0s", "lifetime"),
        ("update printer -a n=1 -a n=one", "all integers"),
        (&long, "longer"),
        ("update scanner -a room=A", "no service named scanner"),
        ("deregister whiteboard", "scaca.toml"),
    ] {
        run(&lab, "a", &format!("directory {line}"))
            .code(2)
            .stderr(contains(why));
    }
    for line in ["directory deregister printer", "directory list"] {
        run(&lab, "alice", line).code(2).stderr(contains("home"));
    }
    let unsigned = client().post(format!("{}/v1/directory/lists", lab.get("A_MANAGER")));
    exchange(unsigned).is(401, "not signed");
    assert_eq!(lab.output("a", &["directory", "list"]), before);
    run(&lab, "a", "directory deregister printer").success();
    assert!(!lab.output("a", &["directory", "list"]).contains("printer"));
}

#[test]
fn a_watch_is_told_of_each_change_and_ends_with_the_call() {
    let lab = Lab::up();
    let mut watch = lab.start("bob", &["request", "--watch"]);
    let call = lab.call("alice", "bob");
    watch.wait_for("+ documents/salary.txt@a.example");
    run(&lab, "a", PRINTER).success();
    watch.wait_for("+ printer@a.example");
    run(&lab, "a", "directory deregister printer").success();
    watch.wait_for("- printer@a.example");
    fs::write(lab.home("a").join("documents/q1 <plan>.txt"), "").unwrap();
    let line = watch.wait_for("+ documents/q1%20%3Cplan%3E.txt@");
    assert!(line.ends_with(&(gateway(&lab, "a") + "/documents/q1%20%3Cplan%3E.txt")));
    call.hang_up();
    assert!(watch.wait().success(), "{}", watch.log());
    let log = watch.log();
    let count = |sign| log.lines().filter(|it| it.starts_with(sign)).count();
    assert_eq!((count('+'), count('-')), (4, 4), "{log}");
}

#[test]
fn a_list_from_another_domain_than_the_one_on_the_call_is_not_believed() {
    let lab = Lab::up();
    let own = format!("directory = \"{}\"", lab.get("A_MANAGER"));
    lab.configure(
        "alice",
        &own,
        &format!("directory = '{}'", lab.get("B_MANAGER")),
    );
    let _call = lab.call("alice", "bob");
    run(&lab, "bob", "request --list")
        .code(2)
        .stdout("")
        .stderr(contains("not signed by the domain"));
}

#[test]
fn a_name_that_two_domains_list_must_be_given_whole() {
    let lab = Lab::with_companies(3);
    let _calls = [lab.call("alice", "bob"), lab.call("alice", "carol")];
    run(&lab, "alice", "request documents")
        .code(2)
        .stderr(contains("documents@c.example"));
    run(&lab, "alice", "request documents/salary.txt@c.example")
        .success()
        .stdout(contains("CompanyC"));
}

#[test]
fn the_list_works_beside_a_phone_that_announces_nothing() {
    let lab = Lab::up();
    let mut bob = lab.start("bob", &["call", "--answer", "--no-announce"]);
    bob.wait_for("registered");
    let mut alice = lab.start("alice", &["call", "--no-announce", lab.get("BOB_URI")]);
    alice.wait_for("connected");
    run(&lab, "bob", "request --list")
        .success()
        .stdout(contains(lab.get("A_DOC")));
}

#[test]
fn a_file_that_a_policy_denies_is_not_listed() {
    let lab = Lab::up();
    fs::write(lab.home("a").join("documents/menu.txt"), "").unwrap();
    let string = "DataType='http://www.w3.org/2001/XMLSchema#string'";
    let policy = format!(
        "<Policy xmlns='urn:oasis:names:tc:xacml:3.0:core:schema:wd-17' PolicyId='salaries' Version='1.0'
          RuleCombiningAlgId='urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides'>
        <Target/><Rule RuleId='closed' Effect='Deny'><Target><AnyOf><AllOf>
          <Match MatchId='urn:oasis:names:tc:xacml:1.0:function:string-equal'>
            <AttributeValue {string}>/documents/salary.txt</AttributeValue>
            <AttributeDesignator AttributeId='urn:scaca:resource:path' MustBePresent='false' {string}
              Category='urn:oasis:names:tc:xacml:3.0:attribute-category:resource'/>
          </Match>
        </AllOf></AnyOf></Target></Rule></Policy>"
    );
    let file = lab.dir().join("salaries.xml");
    fs::write(&file, policy).unwrap();
    lab.output("a", &["policy", "add", file.to_str().unwrap()]);
    let _call = lab.call("alice", "bob");
    assert_eq!(names(&lab, "bob"), ["documents", "documents/menu.txt"]);
}

#[test]
fn a_bad_service_or_entry_in_the_settings_stops_the_manager() {
    let mut lab = lab_with(ROOM);
    lab.kill("a", "manager");
    for (good, bad, why) in [
        ("name = 'whiteboard'", "name = 'projector'", "already"),
        ("role = 'CompanyA.admin'", "# no role", "lacks the role"),
        ("'(room=A)'", "'(room'", "(tag=value)"),
        (
            "name = \"documents\"",
            "entry = '../admin'\nname = 'documents'",
            "not a path inside it",
        ),
    ] {
        lab.configure("a", good, bad);
        run(&lab, "a", "manager").code(2).stderr(contains(why));
        lab.configure("a", bad, good);
    }
}
