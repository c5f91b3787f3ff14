//! The released proxy, Kamailio agent, clients and peer domain, against this version's manager.

use std::{thread::sleep, time::Duration};

use serde_json::json;

use crate::{
    firm::Firm,
    released::{self, Old, connect},
    server::Kamailio,
    support::{
        eventually,
        lab::{Call, Lab},
    },
};

const LEASE: Duration = Duration::from_secs(6);

/// Only the manager is new. Alice shares `member`, and Bob has nothing.
fn with_a_new_manager() -> Firm {
    let mut firm = released::company("a", "alice");
    Old(&firm).run("a", &["user", "add", "bob"]);
    firm.set("manager", &format!("lease = \"{}s\"", LEASE.as_secs()));
    firm.restart("manager");
    released::serve(&mut firm, "proxy", &["proxy"]);
    firm
}

fn old_call(firm: &Firm) -> Call {
    let old = Old(firm);
    connect(old.phone("bob", &["--answer"]), || {
        old.phone("alice", &["sip:bob@a.example"])
    })
}

#[test]
#[ignore = "needs the released binary in $SCACA_RELEASED"]
fn the_released_proxy_gives_renews_and_ends_rights() {
    let mut firm = with_a_new_manager();
    let bob_reads = |firm: &Firm| Old(firm).fetches("bob", &firm.file());
    assert!(!bob_reads(&firm));
    let call = old_call(&firm);
    assert!(bob_reads(&firm));
    sleep(LEASE + Duration::from_secs(1));
    assert!(bob_reads(&firm));
    call.hang_up();
    assert!(!bob_reads(&firm) && !firm.shares_in_force());

    let _call = old_call(&firm);
    assert!(bob_reads(&firm));
    firm.servers.remove("proxy");
    sleep(LEASE + Duration::from_secs(1));
    assert!(!bob_reads(&firm));
}

#[test]
#[ignore = "needs the released binary in $SCACA_RELEASED"]
fn released_clients_request_share_state_facts_and_find_services() {
    let firm = with_a_new_manager();
    let (old, file) = (Old(&firm), firm.file());
    let wiki = [
        "wiki",
        "https://wiki.a.example/",
        "--role",
        "CompanyA.access",
    ];
    old.run("a", &[&["directory", "register"], &wiki[..]].concat());
    assert!(old.run("a", &["directory", "list"]).contains(wiki[1]));
    let finds_wiki = || {
        let listed = old.scaca("bob", &["request", "--list"]);
        String::from_utf8_lossy(&listed.get_output().stdout).contains(wiki[1])
    };
    assert!(!finds_wiki());

    let call = old_call(&firm);
    let sessions = old.json("alice", &["session", "list"]);
    assert_eq!(
        old.json("a", &["session", "list"])[0]["id"],
        sessions[0]["id"]
    );
    assert_eq!(sessions[0]["participants"][0]["standing"], "verified");
    assert_eq!(sessions[0]["shares"][0]["with"], json!(["bob@a.example"]));
    assert!(finds_wiki());
    old.run("alice", &["session", "unshare", "--with", "bob"]);
    assert!(!old.fetches("bob", &file) && !finds_wiki());
    old.run("alice", &["session", "share", "--with", "bob"]);
    assert!(old.fetches("bob", &file));
    call.hang_up();
    assert_eq!(old.json("alice", &["session", "list"]), json!([]));

    let facts = || old.run("alice", &["context", "list"]);
    old.run("alice", &["context", "set", "Activity=Presentation"]);
    assert!(facts().contains("Presentation"));
    old.run("alice", &["context", "clear"]);
    assert!(!facts().contains("Presentation"));

    // With a command, the phone waits for the rights to be in place.
    let binary = old.command("bob", &[]).get_program().to_owned();
    let fetch = ["--answer", "--", binary.to_str().unwrap(), "request", &file];
    let mut bob = old.phone("bob", &fetch);
    bob.wait_for("registered");
    let _alice = old.phone("alice", &["sip:bob@a.example"]);
    assert!(bob.wait().success() && bob.log().contains("shared with you"));
}

#[test]
#[ignore = "needs the released binary in $SCACA_RELEASED"]
fn a_released_domain_and_a_new_one_share_whoever_dials() {
    let (mut a, mut b) = (Firm::new(), released::company("b", "bob"));
    let share = ["--share", "member", "--with", "*", "--trust-first-contact"];
    a.add("alice", &share);
    a.meet(&b);
    b.meet(&a);
    a.serve();
    for server in ["manager", "proxy"] {
        released::serve(&mut b, server, &[server]);
    }
    let old = Old(&b);
    let access = || (a.fetch("alice", &b.file()), old.fetches("bob", &a.file()));
    for alice_dials in [true, false] {
        assert_eq!(access(), (Some(false), false));
        let call = match alice_dials {
            true => connect(old.phone("bob", &["--answer"]), || {
                a.phone("alice", &["sip:bob@b.example"])
            }),
            false => connect(a.phone("alice", &["--answer"]), || {
                old.phone("bob", &["sip:alice@a.example"])
            }),
        };
        assert_eq!(access(), (Some(true), true));
        assert!(a.run("alice", &["request", "--list"]).contains(&b.gateway));
        assert!(old.run("bob", &["request", "--list"]).contains(&a.gateway));
        call.hang_up();
    }
    assert_eq!(access(), (Some(false), false));

    // The released domain cannot read who has answered for an alias, and gives her nothing.
    a.run("a", &["user", "alias", "alice", "1001"]);
    let _call = connect(a.phone("alice", &["--answer"]), || {
        old.phone("bob", &["sip:1001@a.example"])
    });
    assert_eq!(access(), (Some(false), true));
    assert!(
        old.run("bob", &["session", "list"])
            .contains("not signed for this call")
    );
}

#[test]
#[ignore = "needs kamailio"]
fn the_released_kamailio_agent_gives_renews_and_ends_rights() {
    let mut lab = Lab::up();
    lab.configure("a", "[manager]", "[manager]\nlease = \"8s\"");
    lab.restart("a", "manager");
    let manager = lab.get("A_MANAGER").to_owned();
    let kamailio = Kamailio::set_up(&mut lab, "a", "tests/upgrade/data", &manager);
    let call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a") && lab.can_read("alice", "b"));
    sleep(Duration::from_secs(9));
    assert!(lab.can_read("bob", "a"));
    call.hang_up();
    assert!(!lab.can_read("bob", "a") && lab.session_delegations("a").is_empty());

    let _call = lab.call("bob", "alice");
    assert!(lab.can_read("bob", "a"));
    drop(kamailio);
    eventually("the lease to run out", || {
        (!lab.can_read("bob", "a")).then_some(())
    });
}
