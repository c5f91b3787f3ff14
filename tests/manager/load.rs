//! Ends come first, and overload never costs a call that is up.

use std::{net::TcpListener, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use jiff::Timestamp;
use scaca::model::{Announcement, Binding, Dialog, Side};
use serde_json::{Value, json};

use crate::{
    site::{Plan, Site, json, until},
    source::{Source, local},
};

/// Ten calls hang up every 10 ms. In some of those tens one call is a witness's only one.
async fn mass_hang_up(calls: usize, postgres: bool) {
    let witnesses = Vec::from_iter((0..20).map(|it| format!("w{it}")));
    let users = witnesses.iter().map(String::as_str).chain(["bob", "carol"]);
    let site = Site::start(Plan {
        users: &Vec::from_iter(users),
        postgres,
        ..Plan::default()
    });
    let (mut source, every) = (Source::named(&site, "pbx"), calls / witnesses.len());
    let witness = |call: usize| {
        call.is_multiple_of(every)
            .then(|| &*witnesses[call / every])
    };
    for call in 0..calls {
        source.put(
            &call.to_string(),
            &["alice", witness(call).unwrap_or("bob")],
        );
    }
    source.put("stays", &["alice", "carol"]).sync(&site).await;
    for witness in &witnesses {
        assert!(site.can_read(witness).await);
    }
    let (site, source) = (&site, &source);
    let hang_ups = (0..calls).step_by(10).map(|first| async move {
        tokio::time::sleep(Duration::from_millis(first as u64)).await;
        let rooms = Vec::from_iter((first..first + 10).map(|it| it.to_string()));
        // A proxy passes the BYE on after three seconds, answered or not.
        let end = tokio::spawn(json(source.ending(site, &rooms)));
        if let Ok(answer) = tokio::time::timeout(Duration::from_secs(3), end).await {
            answer.unwrap();
        }
        if let Some(witness) = witness(first) {
            assert!(!site.can_read(witness).await && site.can_read("carol").await);
        }
    });
    join_all(hang_ups).await;
    assert!(!site.can_read("bob").await);
    until("the revocations", async || {
        site.metric("sessions").await == 1
    })
    .await;
    assert!(site.can_read("carol").await);
}

#[tokio::test]
async fn no_request_is_permitted_after_its_end_in_a_mass_hang_up() {
    mass_hang_up(400, false).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn no_request_is_permitted_after_its_end_as_3000_calls_hang_up_on_postgresql() {
    mass_hang_up(3000, true).await;
}

#[tokio::test]
async fn a_burst_past_capacity_is_refused_and_an_end_overtakes_it() {
    let site = Site::start(Plan {
        users: &["bob", "carol", "dave"],
        ..Plan::default()
    });
    let mut source = Source::with_a_call(&site).await;
    source.put("stays", &["alice", "carol"]).sync(&site).await;
    let lock = rusqlite::Connection::open(site.home().join("wallet.db")).unwrap();
    lock.busy_timeout(crate::support::PATIENCE).unwrap();
    lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    let call = |it: usize| tokio::spawn(json(source.call(&site, &it.to_string(), local("dave"))));
    let mut burst: FuturesUnordered<_> = (0..600).map(call).collect();
    for _ in 512..600 {
        assert_eq!(burst.next().await.unwrap().unwrap()["outcome"], "partial");
    }
    // An explanation writes nothing, so it is answered while the lock is held.
    let permits = async |who| {
        let asked = json!({ "subject": who, "resource": "docs", "action": "read" });
        let request = site.post("/v1/policies/explain", &asked);
        json(request.bearer_auth(site.token("admin"))).await["permitted"] == true
    };
    let end = tokio::spawn(json(source.ending(&site, &["r"])));
    until("the end to hold", async || !permits("bob").await).await;
    assert!(!end.is_finished());
    drop(lock);
    end.await.unwrap();
    assert!(
        site.metric("sessions").await < 512,
        "the end waited for the set-ups"
    );
    assert_eq!(source.report(&site, json!({})).await["renewed"], true);
    assert!(site.can_read("carol").await && !site.can_read("bob").await);
    while let Some(answer) = burst.next().await {
        assert_eq!(answer.unwrap()["outcome"], "taken");
    }
}

#[tokio::test]
async fn a_silent_peer_costs_only_its_own_calls() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let from_there = |room: &str| -> Value {
        let dialog = json!({ "call_id": room, "from_tag": "f", "to_tag": "t" });
        let dialog: Dialog = serde_json::from_value(dialog).unwrap();
        let [alice, sam] = ["alice@a.example", "sam@s.example"].map(|it| it.parse().unwrap());
        let binding = Binding::new(&dialog, &alice, &sam, Side::Callee);
        let (key, manager) = (site.key("stranger"), silent.local_addr().unwrap().into());
        let sealed = Announcement::new(manager).sign(&binding, key.id(), key, Timestamp::now());
        json!({ "address": sam, "announcement": sealed.to_string() })
    };
    let flood = (0..400).map(|it| {
        let call = source.call(&site, &it.to_string(), from_there(&it.to_string()));
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(5 * it)).await;
            json(call).await
        })
    });
    let flood = Vec::from_iter(flood);
    tokio::time::sleep(Duration::from_secs(1)).await;
    let taken = json(source.call(&site, "healthy", local("carol"))).await;
    assert_eq!(taken, json!({ "outcome": "taken", "leased": true }));
    assert_eq!(source.report(&site, json!({})).await["renewed"], true);
    assert!(site.can_read("carol").await && site.can_read("bob").await);
    source.end(&site, &["r"]).await;
    assert!(!site.can_read("bob").await);
    for answer in join_all(flood).await {
        assert_eq!(answer.unwrap()["outcome"], "partial");
    }
    assert!(!site.can_read("stranger").await && site.can_read("carol").await);
    assert!(site.log().contains("its manager is not answering"));
}

#[tokio::test]
async fn a_held_call_costs_no_write() {
    let site = Site::start(Plan::default());
    let mut source = Source::named(&site, "pbx");
    for call in 0..50 {
        source.put(&call.to_string(), &["alice", "bob"]);
    }
    source.sync(&site).await;
    let database = rusqlite::Connection::open(site.home().join("wallet.db")).unwrap();
    database.busy_timeout(crate::support::PATIENCE).unwrap();
    database
        .execute_batch("CREATE TABLE written (what)")
        .unwrap();
    for table in ["records", "facts", "delegations", "revocations", "audit"] {
        for (verb, row) in [("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old")] {
            let what = match table {
                "records" => format!("{row}.kind"),
                _ => format!("'{table}'"),
            };
            let trigger = format!(
                "CREATE TRIGGER {table}_{verb} AFTER {verb} ON {table} BEGIN INSERT INTO written VALUES ({what}); END"
            );
            database.execute_batch(&trigger).unwrap();
        }
    }
    for report in [json!({}), source.whole(), json!({})] {
        assert_eq!(source.report(&site, report).await["renewed"], true);
    }
    let all = "SELECT group_concat(what) FROM written WHERE what != 'manager'";
    let written: String = database.query_row(all, [], |it| it.get(0)).unwrap();
    assert_eq!(written, ["source-lease"; 3].join(","));
}
