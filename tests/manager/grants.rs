//! Downloads and live pages: judged when what they rest on changes, and at no other time.

use std::{fs::File, time::Duration};

use futures_util::StreamExt;
use jiff::{SignedDuration, Timestamp};
use scaca::{model::Target, xacml::id::SUBJECT};
use serde_json::json;

use crate::{
    site::{Plan, Site, until},
    source::Source,
    surfaces, xml,
};

const LENGTH: u64 = 64 << 30;

/// A download that nobody reads yet, once it has been judged as a grant.
async fn download(site: &Site, who: &str) -> reqwest::Response {
    let film = File::create(site.home().join("docs/film")).unwrap();
    film.set_len(LENGTH).unwrap();
    let before = site.metric("grant_judgements_total").await;
    let request = site.http.get(format!("{}/docs/film", site.gateway));
    let download = site.signed(who, request).send().await.unwrap();
    let is_judged = async || site.metric("grant_judgements_total").await > before;
    until("the grant", is_judged).await;
    download.error_for_status().unwrap()
}

async fn assert_cut(site: &Site, download: reqwest::Response, by: &str) {
    until(by, async || site.metric("grants").await == 0).await;
    let mut body = download.bytes_stream();
    while body.next().await.expect(by).is_ok() {}
}

#[tokio::test]
async fn a_download_is_cut_by_a_change_to_anything_that_it_rests_on() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let open = download(&site, "bob").await;
    site.change("alice", json!({ "action": "unshare" })).await;
    assert_cut(&site, open, "an unshare").await;
    site.change("alice", json!({ "action": "share" })).await;

    for (report, by) in [
        (json!({ "unsure": ["r"] }), "a suspension"),
        (json!({ "stopping": true }), "a source that stops"),
        (json!({ "ended": ["r"] }), "an end"),
    ] {
        source.sync(&site).await;
        let open = download(&site, "bob").await;
        source.report(&site, report).await;
        assert_cut(&site, open, by).await;
    }

    let given = site.give("[bob -> A.member] A");
    let open = download(&site, "bob").await;
    site.revoke("A", Target::Delegation(given.id()));
    assert_cut(&site, open, "another process's revocation").await;

    site.give("[bob -> A.member] (Location == Office) A");
    for (change, by) in [
        ("A:Location=Cafeteria.1", "a fact"),
        ("", "a fact's lifetime"),
    ] {
        let lifetime = if change.is_empty() { "3s" } else { "1h" };
        (site.run(&format!("context set A:Location=Office.1 --for {lifetime}"))).success();
        let open = download(&site, "bob").await;
        if !change.is_empty() {
            site.run(&format!("context set {change}")).success();
        }
        assert_cut(&site, open, by).await;
    }

    site.give("[carol -> A.member] A");
    site.give("[bob -> A.member] A");
    site.give("[carol -> A.banned] A");
    let open = download(&site, "carol").await;
    let rule = xml::deny("no", &xml::is(SUBJECT, "group", "string", "A.banned"));
    site.add_policy(&xml::access("bans", &rule));
    assert_cut(&site, open, "a new policy").await;

    let soon = Timestamp::now() + SignedDuration::from_secs(4);
    let mut ban = site.give("[A.member -> A.unused] A").terms().clone();
    (ban.object.role.name, ban.validity.valid) = ("banned".parse().unwrap(), Some(soon));
    let open = download(&site, "bob").await;
    site.store(ban.sign(site.key("A")).unwrap());
    assert_cut(&site, open, "a role whose time has come").await;
}

#[tokio::test]
async fn a_download_is_cut_when_the_lease_lapses_and_by_an_end_that_cannot_be_written() {
    let site = Site::start(Plan {
        lease: "4s",
        ..Plan::default()
    });
    let mut source = Source::with_a_call(&site).await;
    assert_cut(&site, download(&site, "bob").await, "a lapse").await;

    source.sync(&site).await;
    let open = download(&site, "bob").await;
    let lock = rusqlite::Connection::open(site.home().join("wallet.db")).unwrap();
    lock.busy_timeout(crate::support::PATIENCE).unwrap();
    lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    tokio::spawn(source.ending(&site, &["r"]).send());
    assert_cut(&site, open, "an unwritten end").await;
}

#[tokio::test]
async fn other_calls_and_renewals_cost_an_open_grant_nothing() {
    let site = Site::start(Plan {
        settings: "[[share]]\nuser = 'carol@a.example'\nroles = ['A.member']\nwith = ['*']\n",
        users: &["bob", "carol", "dave"],
        ..Plan::default()
    });
    site.give("[carol -> A.member'] A");
    let mut source = Source::with_a_call(&site).await;
    let open = download(&site, "bob").await;
    let seen = surfaces::list(surfaces::listing(&site, "bob", None)).await;
    let held = (0..20).map(|_| surfaces::list(surfaces::listing(&site, "bob", Some(&seen))));
    let held = Vec::from_iter(held.map(tokio::spawn));
    until("the pages", async || site.metric("grants").await == 21).await;
    tokio::time::sleep(Duration::from_millis(500)).await;

    let judged = site.metric("grant_judgements_total").await;
    for call in 0..5 {
        let room = call.to_string();
        source.put(&room, &["carol", "dave"]).sync(&site).await;
        assert!(site.can_read("dave").await);
        source.drop_room(&room).sync(&site).await;
    }
    tokio::time::sleep(Duration::from_millis(1200)).await;
    assert_eq!(site.metric("grant_judgements_total").await, judged);

    source.end(&site, &["r"]).await;
    for list in held {
        assert_eq!(list.await.unwrap().services, []);
    }
    assert_cut(&site, open, "the end").await;
}
