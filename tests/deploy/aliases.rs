//! `scaca user alias`.

use std::fs;

use serde_json::json;

use crate::{firm::Firm, postgres::Postgres};

fn alias(firm: &Firm, args: &[&str]) -> String {
    firm.run("a", &[&["user", "alias"], args].concat())
}

#[test]
fn aliases_are_added_listed_and_removed_and_never_shadow_a_user() {
    let firm = Firm::with_users();
    let typed = ["alice", "1001", "+1 555 123-0001", "sip:Support@a.example"];
    for _ in 0..2 {
        assert_eq!(alias(&firm, &typed), "+15551230001\n1001\nsupport\n");
    }
    assert_eq!(alias(&firm, &["bob", "support"]), "support\n");
    let listed = firm.run("a", &["user", "list"]);
    assert!(listed.contains("  answers to +15551230001, 1001, support\n"));

    let before = firm.json("a", &["user", "list"]);
    assert_eq!(before[1]["aliases"], json!(["support"]));
    for (args, why) in [
        (
            "user alias alice 7 Bob",
            "bob is the name of the user bob@a.example",
        ),
        ("user alias alice +1 555 123-0001", "in quotes"),
        ("user alias alicia 7", "did you mean"),
        (
            "user alias --remove alice 1001 7",
            "7 is not an alias of alice@",
        ),
        ("user add Support", "support is an alias of alice@a.example"),
    ] {
        firm.refused("a", &args.split(' ').collect::<Vec<_>>(), why);
    }
    let mut password = firm.scaca("a", &["proxy", "--set-password", "1001"]);
    let refused = password.write_stdin("secret\n").assert().code(2);
    refused.stderr(predicates::str::contains("1001 is an alias"));
    assert_eq!(firm.json("a", &["user", "list"]), before);

    let rule = "user add bob --share member --with support@a.example";
    let mut add = firm.scaca("a", &rule.split(' ').collect::<Vec<_>>());
    let named = "for each of alice@a.example, bob@a.example";
    add.assert()
        .success()
        .stderr(predicates::str::contains(named));

    let left = alias(&firm, &["--remove", "alice", "tel:+1-555-123-0001"]);
    assert_eq!(left, "1001\nsupport\n");
    firm.run(
        "a",
        &["user", "replace-key", "alice", "--users-dir", "new-keys"],
    );
    assert_eq!(
        firm.json("a", &["user", "list"])[0]["aliases"],
        json!(["1001", "support"])
    );
    firm.run("a", &["user", "remove", "alice"]);
    let file = firm.home("a").join("aliases");
    let kept = "scaca aliases 1\nbob@a.example support\n";
    assert_eq!(fs::read_to_string(&file).unwrap(), kept);

    let others = (1..20).map(|it| format!("user{it}@a.example sales\n"));
    let group = others.fold(format!("{kept}user20@a.example sales\n"), |all, it| {
        all + &it
    });
    fs::write(&file, group).unwrap();
    firm.refused(
        "a",
        &["user", "alias", "bob", "sales"],
        "20 users have the alias",
    );
    fs::write(&file, format!("{kept}bob@a.example 1 2\n")).unwrap();
    firm.refused("a", &["user", "list"], "not an address and one alias");
}

/// Bob dials 1001 through each of two proxies, which were running before there was an alias.
fn changes_hold_in_running_servers(mut firm: Firm) {
    firm.serve();
    let second = crate::firm::free_address();
    firm.launch("second", firm.command("a", &["proxy", "--listen", &second]));
    let dial = |proxy: &str| firm.phone("bob", &["sip:1001@a.example", "--proxy", proxy]);
    for proxy in [&firm.proxy, &second] {
        let mut alice = firm.phone("alice", &["--answer", "--proxy", proxy]);
        alice.wait_for("registered");
        dial(proxy).wait_for("404");
        alias(&firm, &["alice", "1001"]);
        let mut caller = dial(proxy);
        caller.wait_for("connected alice@a.example");
        alice.wait_for("connected");
        assert!(firm.can_read("bob"));
        alias(&firm, &["--remove", "alice", "1001"]);
        crate::support::lab::Call {
            caller,
            callee: alice,
        }
        .hang_up();
        assert!(!firm.can_read("bob"));
    }
}

#[test]
fn changes_hold_in_running_servers_with_sqlite() {
    changes_hold_in_running_servers(Firm::with_users());
}

#[test]
#[ignore = "needs postgresql"]
fn changes_hold_in_running_servers_with_postgres() {
    let (database, firm) = (Postgres::start(), Firm::with_users());
    firm.run("a", &["wallet", "copy", "--to", &database.url()]);
    firm.set("wallet", &format!("url = \"{}\"", database.url()));
    changes_hold_in_running_servers(firm);
}
