//! A session is suspended while nobody can vouch for it, comes back as it was, or ends for good.

use std::{fs, time::Duration};

use predicates::{prelude::PredicateBooleanExt, str::contains};
use rustix::process::Signal;
use serde_json::json;

use crate::{
    site::{Plan, Site, json, until},
    source::{Source, local},
    surfaces,
};

/// Alice is in one room with Bob, from whom she has taken the role back, and with Carol.
async fn with_a_choice(site: &Site) -> Source {
    let mut source = Source::named(site, "pbx");
    source.put("r", &["alice", "bob", "carol"]).sync(site).await;
    let unshare = json!({ "action": "unshare", "with": "bob" });
    assert_eq!(site.change("alice", unshare).await.0, 200);
    source
}

async fn readers(site: &Site) -> [bool; 2] {
    [site.can_read("bob").await, site.can_read("carol").await]
}

async fn assert_suspended(site: &Site, why: &str) {
    assert_eq!(readers(site).await, [false; 2]);
    site.run("session list")
        .stdout(contains(format!("suspended: {why}")));
    until("the log", async || {
        site.log().contains(&format!("suspended: {why}"))
    })
    .await;
    assert_eq!(site.metric("suspended_sessions").await, 1);
}

async fn assert_back(site: &Site, source: &mut Source) {
    source.sync(site).await;
    assert_eq!(readers(site).await, [false, true]);
    site.run("session list").stdout(contains("suspended").not());
}

async fn each_suspension_lifts(postgres: bool) {
    let mut site = Site::start(Plan {
        lease: "6s",
        postgres,
        ..Plan::default()
    });
    let mut source = with_a_choice(&site).await;
    let cookie = surfaces::sign_in(&site, "alice").await;
    until("the lease to lapse", async || !site.can_read("carol").await).await;
    assert_suspended(&site, "the lease of the source pbx ran out").await;
    assert!(surfaces::page(&site, &cookie).await.contains("Paused"));
    site.run("prove carol A.member").code(1);
    assert_back(&site, &mut source).await;
    site.run("prove carol A.member").success();
    until("the log", async || site.log().contains("live again")).await;

    source.report(&site, json!({ "stopping": true })).await;
    assert_suspended(&site, "the source pbx has stopped").await;
    assert_back(&site, &mut source).await;

    source.report(&site, json!({ "unsure": ["r"] })).await;
    assert_suspended(&site, "the source pbx is not sure").await;
    assert_back(&site, &mut source).await;

    site.restart();
    assert_suspended(&site, "the manager has not heard from the source pbx").await;
    assert_back(&site, &mut source).await;
}

#[tokio::test]
async fn a_suspended_session_says_why_and_comes_back_with_its_choices() {
    each_suspension_lifts(false).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_suspended_session_comes_back_on_postgresql() {
    each_suspension_lifts(true).await;
}

#[tokio::test]
async fn a_report_that_waited_out_a_stall_brings_no_ended_call_back() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let manager = site.manager.as_ref().unwrap();
    manager.signal(Signal::STOP);
    // A signal takes a moment to reach every thread, and one that still ran could read the report.
    let threads = format!("/proc/{}/task", manager.child.id());
    let is_stopped = |it: fs::DirEntry| {
        fs::read_to_string(it.path().join("status")).is_ok_and(|it| it.contains("(stopped)"))
    };
    let all_are_stopped = async || fs::read_dir(&threads).unwrap().flatten().all(is_stopped);
    until("the manager to stop", all_are_stopped).await;
    let renewal = json!({ "receipt": source.receipt });
    let queued = tokio::spawn(json(source.request(&site, "/v1/roster", renewal)));
    // The call ends meanwhile, and that word is lost.
    tokio::time::sleep(Duration::from_secs(3)).await;
    manager.signal(Signal::CONT);
    assert!(!site.can_read("bob").await);
    assert_eq!(queued.await.unwrap()["renewed"], false);
    assert!(!site.can_read("bob").await);
    source.drop_room("r").sync(&site).await;
    assert!(!site.can_read("bob").await && !site.has_session_delegations());
}

#[tokio::test]
async fn a_call_from_a_restored_backup_never_has_its_rights_again() {
    let mut site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let (wallet, backup) = (site.home().join("wallet.db"), site.home().join("backup.db"));
    let database = rusqlite::Connection::open(&wallet).unwrap();
    database
        .execute("VACUUM INTO ?1", [backup.to_str()])
        .unwrap();
    drop(database);
    site.change("alice", json!({ "action": "unshare" })).await;
    source.put("later", &["alice", "carol"]).sync(&site).await;

    (site.manager, site.wallet) = (None, scaca::wallet::Wallet::in_memory().unwrap());
    for file in ["wallet.db-wal", "wallet.db-shm"] {
        let _ = fs::remove_file(site.home().join(file));
    }
    fs::rename(backup, wallet).unwrap();
    site.restart();
    assert!(site.has_session_delegations());
    for _ in 0..4 {
        assert_eq!(readers(&site).await, [false; 2]);
        source.report(&site, source.whole()).await;
    }
    assert_eq!(source.sync(&site).await["over"], json!(["later", "r"]));
    assert!(site.log().contains("restore from a backup") && !site.has_session_delegations());
    source.put("new", &["alice", "carol"]).sync(&site).await;
    assert_eq!(readers(&site).await, [false, true]);
}

#[tokio::test]
async fn a_session_that_has_been_ended_stays_so_while_its_call_goes_on() {
    let mut site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    source.put("other", &["alice", "carol"]).sync(&site).await;
    site.run("session end")
        .code(2)
        .stderr(contains("more than one call"));
    site.run("session end --call r")
        .success()
        .stdout(contains("has ended"));
    assert_eq!(readers(&site).await, [false, true]);
    assert_eq!(site.change("bob", json!({ "action": "end" })).await.0, 409);
    assert_eq!(
        site.change("alice", json!({ "action": "end" })).await.0,
        200
    );
    site.restart();
    source.put("r", &["alice", "bob", "carol"]);
    assert_eq!(source.sync(&site).await["over"], json!(["other", "r"]));
    assert_eq!(readers(&site).await, [false; 2]);
    site.run("session share")
        .code(2)
        .stderr(contains("no call"));
    site.run("audit --kind end")
        .stdout(contains("administrator").and(contains("alice@a.example")));
}

#[tokio::test]
async fn a_call_that_replaces_an_ended_session_shares_nothing() {
    let site = Site::start(Plan::default());
    let mut source = Source::named(&site, "pbx");
    source.sync(&site).await;
    json(source.call(&site, "first", local("bob"))).await;
    site.run("session end").success();
    let replacing = json!({
        "receipt": source.receipt, "room": "second", "caller": local("alice"), "callee": local("bob"),
        "dialog": { "call_id": "second", "from_tag": "f", "to_tag": "t" },
        "replaces": { "call_id": "first", "from_tag": "t", "to_tag": "f" },
    });
    json(source.request(&site, "/v1/roster/calls", replacing)).await;
    assert_eq!(
        site.change("alice", json!({ "action": "share" })).await.0,
        403
    );
    assert!(!site.can_read("bob").await);
}

#[tokio::test]
async fn the_events_route_keeps_a_renewed_dialog_through_a_restart_and_never_revives_a_lapsed_one()
{
    let mut site = Site::start(Plan {
        lease: "6s",
        ..Plan::default()
    });
    let dialog = json!({ "call_id": "c", "from_tag": "f", "to_tag": "t" });
    let tell = async |site: &Site, event| {
        let request = site
            .post("/v1/events", &event)
            .bearer_auth(site.token("proxy"));
        json(request).await["unknown"]
            .as_array()
            .unwrap()
            .is_empty()
    };
    let answered = json!({
        "event": "answered", "call_id": "c", "from_tag": "f", "to_tag": "t",
        "caller": local("alice"), "callee": local("bob"),
    });
    let alive = json!({ "event": "alive", "dialogs": [dialog] });
    assert!(tell(&site, answered.clone()).await);
    site.restart();
    assert!(!site.can_read("bob").await);
    assert!(tell(&site, alive.clone()).await && site.can_read("bob").await);
    until("the lease to lapse", async || !site.can_read("bob").await).await;
    assert!(!tell(&site, alive).await && !tell(&site, answered).await);
    until("the revocation", async || !site.has_session_delegations()).await;
    assert!(!site.can_read("bob").await);
}
