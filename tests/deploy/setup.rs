//! `scaca init` and `scaca user`, with no server running.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::{MetadataExt, chown, symlink},
    path::{Path, PathBuf},
};

use scaca::{gateway, home::Config, manager, proxy};
use serde_json::json;

use crate::firm::{Firm, SHARE};

/// Every file under `dir`, but for databases, whose bytes change when they are only opened.
fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut all = BTreeMap::new();
    for path in fs::read_dir(dir).unwrap().map(|it| it.unwrap().path()) {
        if path.is_dir() {
            all.extend(files(&path));
        } else if !path.file_name().unwrap().to_str().unwrap().contains(".db") {
            all.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    all
}

fn state(firm: &Firm) -> (BTreeMap<PathBuf, Vec<u8>>, String) {
    (files(firm.dir()), firm.run("a", &["audit"]))
}

fn key_names(firm: &Firm, whose: &str) -> Vec<String> {
    let lines = firm.run(whose, &["keygen", "--list"]);
    let name = |line: &str| line.rsplit(' ').next().unwrap().to_owned();
    lines.lines().map(name).collect()
}

#[test]
fn the_server_gets_no_key_but_its_own_and_the_agents() {
    let firm = Firm::with_users();
    let own = ["agent:alice@a.example", "agent:bob@a.example", "manager"];
    assert_eq!(key_names(&firm, "a"), own);
    assert_eq!(key_names(&firm, "a-domain"), ["CompanyA"]);
    assert_eq!(key_names(&firm, "alice"), ["alice"]);
    for path in files(firm.dir())
        .keys()
        .filter(|it| !it.to_str().unwrap().ends_with("passwords.lock"))
    {
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600, "{path:?}");
    }
    let standing =
        "[agent:alice@a.example -> CompanyA.member'] (Activity == CommunicationSession) alice";
    assert!(firm.run("a", &["wallet", "list"]).contains(standing));
    let users = firm.json("a", &["user", "list"]);
    let share = json!({ "role": "CompanyA.member", "with": ["*@*"], "standing": true });
    assert_eq!(users[0]["shares"], json!([share]));
    assert_eq!(users[0]["roles"], json!(["CompanyA.member'"]));
    assert_eq!(
        (&users[1]["shares"], &users[1]["roles"]),
        (&json!([]), &json!([]))
    );
}

#[test]
fn no_other_home_may_lie_inside_the_server_s() {
    let firm = Firm::planned("a");
    for inside in ["a", "a/keys", "x/../a/y"] {
        firm.refused(
            "a",
            &["init", "a.example", "--domain-home", inside],
            "within the server's home",
        );
    }
    assert!(files(firm.dir()).is_empty());
    firm.init(&[]);
    let before = files(&firm.home("a"));
    symlink("a", firm.dir().join("link")).unwrap();
    for (user, folder) in [("alice", "a/users"), ("alice", "link"), ("a", ".")] {
        firm.refused(
            "a",
            &["user", "add", user, "--users-dir", folder],
            "within the server's home",
        );
    }
    assert_eq!(files(&firm.home("a")), before);
}

#[test]
fn a_repeated_or_refused_run_changes_nothing() {
    let firm = Firm::with_users();
    fs::write(
        firm.dir().join("bob.id"),
        firm.run("bob", &["keygen", "--list"]),
    )
    .unwrap();
    let before = state(&firm);
    firm.add("alice", &SHARE);
    firm.add("sip:bob@A.example", &[]);
    for (command, why) in [
        ("init a.example", "set up already"),
        ("init b.example:5060", "not a domain"),
        ("init b.example --proxy 127.0.0.1:0", "a fixed port"),
        ("user add ../carol", "cannot name a user"),
        ("user add carol:secret", "cannot name a user"),
        ("user add carol@b.example", "not in this home's domain"),
        ("user add manager", "is taken"),
        ("user add Alice", "is taken"),
        ("user add carol --key bob.id", "someone else's"),
        ("user add alice --key bob.id", "someone else's"),
        ("user add carol --with bob@b.example", "--share"),
        (
            "user add carol --share member --with b.example",
            "address pattern",
        ),
        ("user add carol --role CompanyB.member", "CompanyB"),
        (
            "user add carol --role scaca:manager",
            "not an ordinary role",
        ),
        ("user add carol --role bob.friend", "not an ordinary role"),
        ("user add carol --domain-home nowhere", "--domain-home"),
        ("user replace-key alice", "the key that is to be replaced"),
        ("user remove alica", "alice@a.example"),
        ("user remove alice --domain-home nowhere", "--domain-home"),
        ("user password carol --generate", "not a user"),
    ] {
        firm.refused("a", &command.split(' ').collect::<Vec<_>>(), why);
    }
    firm.refused("alice", &["user", "list"], "not a server's home");
    assert_eq!(state(&firm), before);
}

#[test]
fn a_run_that_failed_part_way_goes_on_with_the_same_keys() {
    let firm = Firm::new();
    let keys = || (files(&firm.home("a/keys")), files(&firm.home("a-domain")));
    let before = (keys(), firm.run("a", &["wallet", "list"]));
    fs::remove_file(firm.home("a/scaca.toml")).unwrap();
    firm.init(&[]);
    assert_eq!((keys(), firm.run("a", &["wallet", "list"])), before);

    fs::create_dir(firm.home("a/passwords.lock")).unwrap();
    firm.refused(
        "a",
        &[&["user", "add", "alice"], &SHARE[..]].concat(),
        "passwords.lock",
    );
    assert_eq!(firm.run("a", &["user", "list"]), "");
    let hers = files(&firm.home("alice"));
    fs::remove_dir(firm.home("a/passwords.lock")).unwrap();
    firm.add("alice", &SHARE);
    assert_eq!(files(&firm.home("alice")), hers);
    let alice = &firm.json("a", &["user", "list"])[0];
    assert!(alice["has_password"] == true && alice["shares"][0]["standing"] == true);
}

#[test]
fn users_added_at_once_all_keep_their_rules_and_removal_keeps_the_comments() {
    let firm = Firm::new();
    let template = firm.settings();
    let names = ["alice", "bob", "carol", "józef"];
    std::thread::scope(|threads| {
        for name in names {
            threads.spawn(|| firm.add(name, &SHARE));
        }
    });
    assert_eq!(
        firm.run("a", &["user", "list"])
            .matches("  shares ")
            .count(),
        4
    );
    for (index, name) in names.iter().enumerate() {
        firm.run("a", &["user", "remove", name]);
        assert_eq!(firm.settings().matches("[[share]]").count(), 3 - index);
    }
    assert_eq!(
        (firm.settings(), key_names(&firm, "a")),
        (template, vec!["manager".into()])
    );
    firm.refused("a", &["user", "add", "alice"], "has been revoked");
    firm.add("alice", &["--users-dir", "again"]);
}

#[test]
fn a_password_that_was_set_before_is_kept() {
    let firm = Firm::new();
    let mut set = firm.scaca("a", &["proxy", "--set-password", "alice"]);
    set.write_stdin("her own\n").assert().success();
    let before = fs::read(firm.home("a/passwords")).unwrap();
    firm.add("alice", &[]);
    assert_eq!(fs::read(firm.home("a/passwords")).unwrap(), before);
}

#[test]
fn an_invitation_is_for_one_key_and_one_version() {
    let firm = Firm::with_users();
    fs::write(
        firm.dir().join("id"),
        firm.run("her-own", &["keygen", "carol"]),
    )
    .unwrap();
    firm.add("carol", &["--key", "id"]);
    let join = ["user", "join", "a-users/carol.invitation"];
    firm.refused("bob", &join, "is not in");
    let text = fs::read_to_string(firm.home(join[2])).unwrap();
    fs::write(
        firm.home(join[2]),
        text.replace("version = 1", "version = 2\nnew = 1"),
    )
    .unwrap();
    firm.refused("her-own", &join, "upgrade scaca");
    assert!(!firm.home("her-own/scaca.toml").exists());
}

#[test]
fn the_commented_settings_exist_and_a_misspelt_one_names_its_line() {
    let firm = Firm::new();
    let text = firm.settings();
    let is_setting = |line: &&str| line.split(' ').nth(1) == Some("=") || *line == "[sso]";
    let lines = text
        .lines()
        .map(|it| it.strip_prefix("# ").filter(is_setting).unwrap_or(it));
    let all = Config::parse("scaca.toml".into(), Vec::from_iter(lines).join("\n")).unwrap();
    assert!(
        all.section::<manager::Settings>("manager")
            .unwrap()
            .unwrap()
            .tls
            .is_some()
    );
    assert!(
        all.section::<gateway::Settings>("gateway")
            .unwrap()
            .unwrap()
            .tls
            .is_some()
    );
    assert!(
        all.section::<proxy::Settings>("proxy")
            .unwrap()
            .unwrap()
            .tls
            .is_some()
    );

    let line = text
        .lines()
        .position(|it| it.starts_with("# lease"))
        .unwrap()
        + 1;
    firm.edit("# lease", "leese");
    firm.refused("a", &["manager"], &format!("line {line}"));
}

#[test]
#[ignore = "needs root"]
fn what_root_writes_belongs_to_the_home_s_owner() {
    let firm = Firm::new();
    for folder in ["a", "a/keys"] {
        chown(firm.home(folder), Some(4321), Some(4321)).unwrap();
    }
    firm.add("alice", &SHARE);
    for file in [
        "a/scaca.toml",
        "a/passwords",
        "a/keys/agent:alice@a.example.pem",
    ] {
        assert_eq!(firm.home(file).metadata().unwrap().uid(), 4321, "{file}");
    }
}
