//! `scaca audit`, the bound on its log, and the servers' own logs.

use std::fs;

use futures_util::{StreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use predicates::str::contains;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use scaca::{
    api::signature::sign_request,
    format::Notation,
    home::Home,
    model::{DelegationId, PrivateKey},
    wallet::{Snapshot, Wallet, audit::Event},
};
use serde_json::Value;

use crate::firm::{Firm, block_on, http};

fn wallet(firm: &Firm) -> Wallet {
    Wallet::of(&Home::open(firm.home("a")).unwrap()).unwrap()
}

fn field<'a>(records: &'a [Value], name: &str) -> Vec<&'a str> {
    records
        .iter()
        .map(|it| it[name].as_str().unwrap())
        .collect()
}

#[test]
fn it_says_who_reached_what_during_a_call_and_by_which_proof() {
    let firm = Firm::running();
    firm.add("carol", &[]);
    for callee in ["bob", "carol"] {
        let call = firm.call("alice", callee);
        assert!(firm.can_read(callee));
        let answer = ["--who", callee, "--kind", "answer"];
        crate::support::eventually("the answer's record", || firm.records(&answer).pop());
        call.hang_up();
    }
    assert!(!firm.can_read("bob"));

    let bobs = firm.records(&["--who", "sip:bob@a.example"]);
    assert_eq!(field(&bobs, "kind"), ["permit", "answer", "deny"]);
    for (record, status) in [(&bobs[1], 200), (&bobs[2], 403)] {
        assert_eq!(record["detail"]["method"], "GET");
        assert_eq!(record["detail"]["status"], status);
    }
    let call = bobs[0]["call"].as_str().unwrap();
    let session = bobs[0]["detail"]["session"].as_str().unwrap();
    let during = firm.records(&["--call", call]);
    assert_eq!(
        field(&during, "kind"),
        ["share", "permit", "answer", "revoke"]
    );
    assert_eq!(firm.records(&["--call", session]), during);
    let permits = firm.records(&["--kind", "permit", "--since", "1h"]);
    assert_eq!(field(&permits, "who"), ["bob@a.example", "carol@a.example"]);
    let between = [
        "--since",
        field(&permits, "time")[0],
        "--until",
        field(&permits, "time")[1],
    ];
    assert_eq!(
        firm.records(&[&between[..], &["--kind", "permit"]].concat()),
        permits[..1]
    );
    assert_eq!(firm.records(&["--until", "1h"]), [Value::Null; 0]);

    let tomorrow = Timestamp::now() + SignedDuration::from_hours(24);
    for _ in 0..2 {
        let text = firm.run("a", &["audit", "--call", call, "--kind", "permit"]);
        for part in [
            "permit  bob@a.example  read shared  /shared/welcome.txt",
            "(Activity == CommunicationSession) alice",
            "(Activity == PhoneSession.",
            "[CompanyA.member -> CompanyA.access] CompanyA",
        ] {
            assert!(text.contains(part), "{part} is not in:\n{text}");
        }
        wallet(&firm).prune(tomorrow).unwrap();
    }
    assert!(
        !firm
            .run("a", &["wallet", "list", "--all"])
            .contains("session:")
    );
}

#[test]
fn a_requester_s_text_cannot_draw_a_record() {
    let firm = Firm::new();
    let event = Event::new(Timestamp::now(), "deny", "eve", "x\n9  permit\u{1b}[2J");
    wallet(&firm).write(|it| it.audit(&event)).unwrap();
    let text = firm.run("a", &["audit", "--who", "eve"]);
    assert!(text.ends_with("eve  x\\n9  permit\\u{1b}[2J\n"), "{text}");
}

#[test]
fn a_visitor_s_denials_are_found_by_her_address_though_they_show_only_her_key() {
    let firm = Firm::new();
    for (hours_ago, kind, who, key) in [
        (200, "permit", "bob@b.example", "A"),
        (0, "deny", "#bob", "A"),
        (0, "deny", "#eve", "E"),
    ] {
        let time = Timestamp::now() - SignedDuration::from_hours(hours_ago);
        let mut event = Event::new(time, kind, who, "read shared");
        event.detail = serde_json::json!({ "key": key.repeat(43) });
        wallet(&firm).write(|it| it.audit(&event)).unwrap();
    }
    for [flag, value] in [["--kind", "deny"], ["--since", "1h"]] {
        let denials = firm.records(&["--who", "bob@b.example", flag, value]);
        assert_eq!(field(&denials, "who"), ["#bob"], "{flag}");
    }
}

/// The command keeps the notations that it has looked up. The log names more than it can keep.
#[test]
fn each_record_of_a_random_log_shows_the_delegations_that_the_wallet_has() {
    let (firm, mut random) = (Firm::new(), StdRng::seed_from_u64(1));
    firm.run("a", &["keygen", "Dept"]);
    for n in 0..8 {
        let terms = format!("[Dept.r{n} -> Dept.member] Dept");
        firm.run("a", &["delegate", "--store", &terms]);
    }
    let wallet = wallet(&firm);
    let stored = wallet.read(|it| it.delegations_by_prefix("")).unwrap();
    assert_eq!(stored.len(), 8);
    let mut any_id = || match random.random_ratio(1, 5) {
        true => stored.choose(&mut random).unwrap().id(),
        false => DelegationId(random.random()),
    };
    let events = [(); 500].map(|()| {
        let mut event = Event::new(Timestamp::now(), "permit", "bob", "read shared");
        event.proof = Vec::from_iter((0..50).map(|_| any_id()));
        event
    });
    (wallet.write(|it| {
        events
            .iter()
            .try_for_each(|event| it.audit(event).map(drop))
    }))
    .unwrap();

    let records = firm.records(&["--kind", "permit"]);
    assert_eq!(records.len(), events.len());
    let compare = |snapshot: &Snapshot| {
        let shown = |id: &_| match stored.iter().find(|it| it.id() == *id) {
            Some(it) => it.notation(snapshot),
            None => format!("delegation {id}"),
        };
        for (record, event) in records.iter().zip(&events) {
            assert_eq!(
                record["delegations"],
                Value::from_iter(event.proof.iter().map(shown))
            );
        }
        Ok::<_, scaca::wallet::Error>(())
    };
    wallet.read(compare).unwrap();
}

#[test]
fn an_edited_record_is_named_and_a_shortened_log_shows_against_its_head() {
    let firm = Firm::with_users();
    let head = firm.run("a", &["audit", "verify"]);
    firm.add("carol", &[]);
    let against_head = ["audit", "verify", "--head", head.trim()];
    assert_eq!(firm.json("a", &against_head)["whole"], true);

    let database = rusqlite::Connection::open(firm.home("a/wallet.db")).unwrap();
    let cut = "DELETE FROM audit WHERE seq > 4;
        UPDATE audit_head SET seq = 4, last_hash = (SELECT hash FROM audit WHERE seq = 4)";
    database.execute_batch(cut).unwrap();
    firm.run("a", &["audit", "verify"]);
    let verdict = |args| firm.scaca("a", args).assert().code(1);
    verdict(&against_head).stdout("audit record 5 was removed\n");

    database
        .execute_batch("UPDATE audit SET who = 'eve' WHERE seq = 3")
        .unwrap();
    verdict(&["audit", "verify"]).stdout(contains("record 3 was edited"));
    verdict(&["audit", "verify", "--json"]).stdout(contains("\"record\": 3"));
}

#[test]
fn a_flood_of_refused_requests_is_counted_and_not_stored() {
    const FLOOD: u64 = 3000;
    let mut firm = Firm::with_users();
    firm.add("alice", &["--role", "member"]);
    firm.set("audit", "denials_per_hour = 20");
    firm.restart("manager");
    let (client, url) = (http(), firm.file());
    let ask = |_| async {
        let stranger = PrivateKey::generate("eve".parse().unwrap());
        let request = sign_request(client.get(&url), &stranger, Timestamp::now()).unwrap();
        assert_eq!(request.send().await.unwrap().status(), 403);
    };
    block_on(stream::iter(0..FLOOD).for_each_concurrent(8, ask));
    assert!(firm.can_read("alice"));
    firm.stop("manager");

    let denials = firm.records(&["--kind", "deny"]);
    // The hour may turn meanwhile, and each minute adds a count.
    assert!((21..60).contains(&denials.len()), "{}", denials.len());
    let counts = denials
        .iter()
        .map(|it| it["detail"]["count"].as_u64().unwrap_or(1));
    assert_eq!(counts.sum::<u64>(), FLOOD);
    assert_eq!(firm.records(&["--kind", "permit"]).len(), 1);
    assert!(firm.home("a/wallet.db").metadata().unwrap().len() < 500_000);
}

#[test]
fn the_logs_are_json_without_secrets_and_sigterm_stops_both_servers() {
    let mut firm = Firm::planned("a");
    firm.env = vec![("SCACA_LOG", "trace".into())];
    firm.init(&[
        "--user", "alice", "--user", "bob", "--share", "member", "--with", "*",
    ]);
    let mut logs = String::new();
    for first in ["proxy", "manager"] {
        for server in ["manager", "proxy"] {
            firm.launch(server, firm.command("a", &["--json", server]));
        }
        let _call = firm.call("alice", "bob");
        assert!(firm.can_read("bob") && firm.shares_in_force());
        firm.run("a", &["session", "list"]);
        logs += &firm.stop(first);
        assert!(first == "manager" || !firm.can_read("bob"));
        logs += &firm.stop(if first == "proxy" { "manager" } else { "proxy" });
    }
    let is_plain = |line: &&str| line.starts_with("listening: ") || *line == "ready";
    let entries = logs.lines().filter(|it| !is_plain(it));
    let entries: Vec<Value> = entries
        .map(|it| serde_json::from_str(it).expect(it))
        .collect();
    assert!(!entries.is_empty() && entries.iter().all(|it| it["level"].is_string()));

    let folders = ["a/keys", "a/tokens"].map(|it| fs::read_dir(firm.home(it)).unwrap());
    let mut paths: Vec<_> = folders
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().path())
        .collect();
    paths.extend(["a/passwords", "a-users/alice/password"].map(|it| firm.home(it)));
    logs += &firm.run("a", &["audit", "--json"]);
    for path in paths {
        let text = fs::read_to_string(&path).unwrap();
        let secrets: Vec<_> = text
            .split_whitespace()
            .filter(|it| it.len() >= 30)
            .collect();
        assert!(
            !secrets.is_empty() && !secrets.iter().any(|it| logs.contains(it)),
            "{path:?}"
        );
    }
}
