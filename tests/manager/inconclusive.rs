//! A phone whose answers do not show whether it is still on the call, as its users are told of it.

use predicates::{prelude::PredicateBooleanExt, str::contains};
use scaca::api::sessions::{SessionView, company};
use serde_json::Value;

use crate::{
    site::{Plan, Site, json},
    source::{Source, local},
    support,
    surfaces::{page, sign_in},
};

const REMARK: &str = "bob@a.example's phone do not show whether it is still on the call";

async fn report(site: &Site, source: &Source, inconclusive: bool) {
    let mut bob = local("bob");
    bob["inconclusive"] = inconclusive.into();
    assert_eq!(json(source.call(site, "c", bob)).await["outcome"], "taken");
}

fn session_of(site: &Site, user: &str) -> Value {
    let listed = support::output(site.home(), &["session", "list", "--json"]);
    let listed: Vec<Value> = serde_json::from_str(&listed).unwrap();
    let is_hers = |it: &Value| it["user"] == format!("{user}@a.example");
    listed.into_iter().find(is_hers).unwrap()
}

async fn it_is_listed_for_as_long_as_the_source_says_so(plan: Plan<'_>) {
    let mut site = Site::start(plan);
    let mut source = Source::named(&site, "pbx");
    source.sync(&site).await;
    report(&site, &source, false).await;
    let before = session_of(&site, "alice");
    site.run("session list").stdout(contains(REMARK).not());

    report(&site, &source, true).await;
    assert!(site.can_read("bob").await);
    site.restart();
    let (alice, bob) = (session_of(&site, "alice"), session_of(&site, "bob"));
    assert_eq!(alice["participants"][0]["inconclusive"], true);
    assert_eq!(bob["inconclusive"], true);
    assert!(alice["inconclusive"].is_null() && bob["participants"][0]["inconclusive"].is_null());
    let cap = format!(
        "the hard cap at {}",
        &alice["deadline"].as_str().unwrap()[..16]
    );
    (site.run("session list")).stdout(contains(REMARK).count(2).and(contains(cap)));
    let digest = |it| company(&[serde_json::from_value::<SessionView>(it).unwrap()]);
    assert_eq!(digest(before), digest(alice));

    report(&site, &source, false).await;
    (site.run("session list --json")).stdout(contains("inconclusive").not());
}

#[tokio::test]
async fn it_is_listed_and_outlives_a_restart() {
    it_is_listed_for_as_long_as_the_source_says_so(Plan::default()).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn it_is_listed_and_outlives_a_restart_on_postgres() {
    let plan = Plan {
        postgres: true,
        ..Plan::default()
    };
    it_is_listed_for_as_long_as_the_source_says_so(plan).await;
}

#[tokio::test]
async fn the_hosts_page_says_so() {
    let site = Site::start(Plan::default());
    let mut source = Source::named(&site, "pbx");
    source.sync(&site).await;
    report(&site, &source, true).await;
    let hers = page(&site, &sign_in(&site, "alice").await).await;
    assert!(
        hers.contains(REMARK) && hers.contains("hangs up, or until "),
        "{hers}"
    );
    let his = page(&site, &sign_in(&site, "bob").await).await;
    assert!(his.contains("The answers of your phone"), "{his}");
}
