//! Two managers and the command line write to one wallet at once.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use reqwest::RequestBuilder;
use scaca::{
    model::Target,
    wallet::{Error, Mirror, audit::Query},
};
use serde_json::Value;

use crate::{
    site::{Plan, Site, json, until},
    source::{Source, local},
    support::{self, Process},
};

const CALLERS: usize = 16;
const CALLS_OF_EACH: usize = 6;

#[tokio::test]
async fn calls_begin_and_end_at_two_managers_at_once_on_sqlite() {
    calls_at_two_managers(false).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn calls_begin_and_end_at_two_managers_at_once_on_postgresql() {
    calls_at_two_managers(true).await;
}

/// Two managers on one wallet, and users beside Alice.
struct Pair {
    site: Site,
    users: Vec<String>,
    second_port: u16,
    _second: Process,
}

impl Pair {
    fn start(postgres: bool) -> Self {
        let users = Vec::from_iter((0..CALLERS).map(|it| format!("u{it}")));
        let site = Site::start(Plan {
            users: &Vec::from_iter(users.iter().map(String::as_str)),
            postgres,
            ..Plan::default()
        });
        let any = "127.0.0.1:0";
        let arguments = ["manager", "--listen", any, "--gateway", any];
        let mut second = Process::start(support::command(site.home(), &arguments));
        let line = second.wait_for("listening: manager ");
        support::eventually("ready", || {
            second.log().lines().find(|it| *it == "ready").map(drop)
        });
        Self {
            second_port: line.rsplit(':').next().unwrap().parse().unwrap(),
            _second: second,
            site,
            users,
        }
    }

    async fn at(&self, is_second: bool, request: RequestBuilder) -> Value {
        let (client, request) = request.build_split();
        let mut request = request.unwrap();
        if is_second {
            request.url_mut().set_port(Some(self.second_port)).unwrap();
        }
        json(RequestBuilder::from_parts(client, request)).await
    }
}

/// The first manager's gateway must follow each step at once, whichever manager took it.
async fn calls_at_two_managers(postgres: bool) {
    let pair = &Pair::start(postgres);
    let Pair { site, users, .. } = pair;
    let (mut source, mirror) = (
        Source::named(site, "pbx"),
        Mirror::new(&site.wallet).unwrap(),
    );
    source.sync(site).await;

    let source = &source;
    join_all(users.iter().enumerate().map(async |(number, user)| {
        for turn in 0..CALLS_OF_EACH {
            let (room, is_second) = (format!("{user}-{turn}"), (number + turn) % 2 == 0);
            // As when a proxy asks the next manager too.
            let set_up = |is_second| pair.at(is_second, source.call(site, &room, local(user)));
            for answer in join_all([set_up(is_second), set_up(!is_second)]).await {
                assert_eq!(answer["outcome"], "taken");
            }
            assert!(site.can_read(user).await);
            if turn + 1 == CALLS_OF_EACH && number % 4 == 0 {
                site.revoke_key("A", user);
                assert!(!site.can_read(user).await);
            }
            pair.at(is_second, source.ending(site, &[&room])).await;
            assert!(!site.can_read(user).await);
            assert_eq!(set_up(!is_second).await["outcome"], "over");
        }
    }))
    .await;
    until("the revocations", async || {
        site.metric("sessions").await == 0
    })
    .await;

    let mut records = BTreeMap::<_, Vec<_>>::new();
    let checked = site.wallet.read(|wallet| {
        wallet.each_audit_entry(&Query::default(), |entry| {
            let event = entry.event;
            if let Some(call) = event.call.filter(|_| event.who == "pbx") {
                records.entry(call).or_default().push(event.kind);
            }
            Ok::<_, Error>(())
        })?;
        wallet.verify_audit(None)
    });
    checked.unwrap().unwrap();
    assert_eq!(records.len(), CALLERS * CALLS_OF_EACH);
    assert!(
        records.values().all(|it| it == &["share", "revoke"]),
        "{records:?}"
    );
    assert_mirrors(site, &mirror);
    assert!(site.wallet.read(|it| it.facts()).unwrap().is_empty());
}

#[tokio::test]
async fn a_conference_fills_and_empties_at_two_managers_at_once_on_sqlite() {
    conference_at_two_managers(false).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_conference_fills_and_empties_at_two_managers_at_once_on_postgresql() {
    conference_at_two_managers(true).await;
}

/// In each step some legs are answered while others end. A leg's room bears its user's name.
async fn conference_at_two_managers(postgres: bool) {
    let pair = &Pair::start(postgres);
    let Pair { site, users, .. } = pair;
    let mut source = Source::named(site, "pbx");
    let mirror = Mirror::new(&site.wallet).unwrap();
    source.sync(site).await;
    let (mut host, manager) = (local("alice"), site.url.replace("http://", ""));
    host["announcement"] = format!("1 manager={manager} conference=board").into();

    let mut before = 0..0;
    for present in [0..10, 5..CALLERS, CALLERS..CALLERS] {
        join_all(users.iter().enumerate().map(async |(number, user)| {
            let is_second = number % 2 == 0;
            match (before.contains(&number), present.contains(&number)) {
                (false, true) => {
                    let leg = source.call_between(site, user, host.clone(), local(user));
                    assert_eq!(pair.at(is_second, leg).await["outcome"], "taken");
                }
                (true, false) => drop(pair.at(!is_second, source.ending(site, &[user])).await),
                _ => {}
            }
        }))
        .await;
        for (number, user) in users.iter().enumerate() {
            assert_eq!(
                site.can_read(user).await,
                present.contains(&number),
                "{user}"
            );
        }
        assert_eq!(
            site.metric("sessions").await,
            u64::from(!present.is_empty())
        );
        assert_mirrors(site, &mirror);
        before = present;
    }
    assert!(!site.has_session_delegations());
}

#[tokio::test]
async fn a_call_gives_nothing_of_a_role_that_was_revoked_before_it_on_sqlite() {
    a_call_after_a_revocation(false).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_call_gives_nothing_of_a_role_that_was_revoked_before_it_on_postgresql() {
    a_call_after_a_revocation(true).await;
}

async fn a_call_after_a_revocation(postgres: bool) {
    let site = Site::start(Plan {
        postgres,
        ..Plan::default()
    });
    let mirror = Mirror::new(&site.wallet).unwrap();
    let mut source = Source::with_a_call(&site).await;
    site.revoke("A", Target::Role("member".parse().unwrap()));
    source.put("later", &["alice", "carol"]).sync(&site).await;
    assert!(!site.can_read("carol").await);
    assert_mirrors(&site, &mirror);
}

/// A mirror that has followed the change log holds just what the database shows to be unrevoked.
fn assert_mirrors(site: &Site, mirror: &Mirror) {
    let mut standing = BTreeSet::new();
    let read = site.wallet.read(|wallet| {
        wallet.each_delegation(|delegation, revocation| {
            standing.extend(revocation.is_none().then(|| delegation.id()));
            Ok::<_, Error>(())
        })
    });
    read.unwrap();
    let mirrored = mirror.read(|it| BTreeSet::from_iter(it.graph().iter().map(|it| it.id())));
    assert_eq!(mirrored.unwrap(), standing);
}
