//! Downloads and live pages: judged when what they rest on changes, and at no other time.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    time::Duration,
};

use futures_util::StreamExt;
use jiff::{SignedDuration, Timestamp};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use scaca::{model::Target, wallet, xacml::id::SUBJECT};
use serde_json::{Value, json};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::{
    site::{Plan, Site, until},
    source::Source,
    support, surfaces, xml,
};

const LENGTH: u64 = 64 << 30;
/// Well short of the time after which a held list or page is answered anyway.
const PROMPTLY: Duration = Duration::from_secs(12);

fn make_film(site: &Site) {
    let mut options = File::options();
    let film = options.create(true).append(true);
    let film = film.open(site.home().join("docs/film")).unwrap();
    film.set_len(LENGTH).unwrap();
}

/// A download that nobody reads yet, once it has been judged as a grant.
async fn download(site: &Site, who: &str) -> reqwest::Response {
    make_film(site);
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
async fn a_request_that_is_given_up_while_its_permit_is_written_gets_its_answer_in_the_log() {
    let site = Site::start(Plan::default());
    site.give("[bob -> A.member] A");
    let (wallet, (held, is_held)) = (site.wallet.clone(), oneshot::channel());
    let (release, released) = std::sync::mpsc::channel::<()>();
    let hold = move |_: &mut _| Ok::<_, wallet::Error>((held.send(()), released.recv()));
    let holder = std::thread::spawn(move || wallet.write(hold).map(drop));
    is_held.await.unwrap();
    let request = site.http.get(format!("{}/docs/", site.gateway));
    let request = site.signed("bob", request.timeout(Duration::from_secs(1)));
    assert!(request.send().await.unwrap_err().is_timeout());
    sleep(Duration::from_millis(200)).await;
    drop(release);
    holder.join().unwrap().unwrap();

    let records = || {
        let printed = support::output(site.home(), &["audit", "--who", "bob", "--json"]);
        serde_json::from_str::<Vec<Value>>(&printed).unwrap()
    };
    until("its answer", async || records().len() == 2).await;
    let [permit, answer] = <[_; 2]>::try_from(records()).unwrap();
    assert_eq!([&permit["kind"], &answer["kind"]], ["permit", "answer"]);
    assert_eq!(permit["detail"]["grant"], answer["detail"]["grant"]);
    assert_eq!(answer["detail"]["status"], Value::Null);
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
    sleep(Duration::from_millis(500)).await;

    let judged = site.metric("grant_judgements_total").await;
    // Bob's grants rest on one of Alice's facts, and each of her calls states another.
    for (call, host) in ["carol", "alice"].repeat(3).into_iter().enumerate() {
        let room = call.to_string();
        source.put(&room, &[host, "dave"]).sync(&site).await;
        assert!(site.can_read("dave").await);
        source.drop_room(&room).sync(&site).await;
    }
    sleep(Duration::from_millis(1200)).await;
    assert_eq!(site.metric("grant_judgements_total").await, judged);

    source.end(&site, &["r"]).await;
    for list in held {
        assert_eq!(list.await.unwrap().services, []);
    }
    assert_cut(&site, open, "the end").await;
}

#[tokio::test]
async fn a_hosts_page_is_judged_again_for_a_use_of_her_call_and_of_no_other() {
    let site = Site::start(Plan {
        settings: "[[share]]\nuser = 'carol@a.example'\nroles = ['A.member']\nwith = ['*']\n",
        users: &["bob", "carol", "dave"],
        ..Plan::default()
    });
    site.give("[carol -> A.member'] A");
    let mut source = Source::named(&site, "pbx");
    source.put("1", &["alice", "bob"]);
    source.put("2", &["carol", "dave"]).sync(&site).await;
    let cookie = surfaces::sign_in(&site, "alice").await;
    let page = surfaces::page(&site, &cookie).await;
    let version = page.split_once("data-version=\"").unwrap().1;
    let version = version.split_once('"').unwrap().0;
    let request = (site.http).get(format!("{}/.scaca/?seen={version}", site.gateway));
    // The call's own set-up is in the log too, and is told of first.
    let (look, before) = (Duration::from_millis(2300), page.contains("Opened so far"));
    sleep(look).await;
    let held = tokio::spawn(request.header("cookie", cookie).send());
    until("the page", async || site.metric("grants").await == 1).await;

    let judged = site.metric("grant_judgements_total").await;
    assert!(site.can_read("dave").await);
    surfaces::sign_in(&site, "dave").await;
    sleep(look).await;
    assert_eq!(site.metric("grant_judgements_total").await, judged);

    assert!(site.can_read("bob").await);
    let page = timeout(PROMPTLY, held).await.unwrap().unwrap().unwrap();
    assert!(!before && page.text().await.unwrap().contains("Opened so far"));
}

/// What is true of Alice.
#[derive(Debug, Default, Clone, Copy)]
struct Doings {
    on_a_call: bool,
    /// A fact of the same key that no call states.
    is_eating: bool,
}

type Truth = fn(Doings) -> bool;

/// Each user holds `A.member` on one condition.
const CONDITIONS: [(&str, &str, Truth); 5] = [
    ("u0", "Activity == CommunicationSession", |it| it.on_a_call),
    ("u1", "activity != PhoneSession", |it| {
        it.is_eating && !it.on_a_call
    }),
    ("u2", "Activity == Eating", |it| it.is_eating),
    (
        "u3",
        "Activity == Eating && Activity == PhoneSession",
        |it| it.is_eating && it.on_a_call,
    ),
    ("u4", "Activity != Eating", |it| {
        it.on_a_call && !it.is_eating
    }),
];

/// None of the users is on Alice's calls, so they hear of them only through her facts.
#[tokio::test]
async fn grants_follow_the_issuers_calls_as_a_model_does() {
    let site = Site::start(Plan {
        users: &["bob", "u0", "u1", "u2", "u3", "u4"],
        ..Plan::default()
    });
    make_film(&site);
    for (user, condition, _) in CONDITIONS {
        site.give(&format!("[{user} -> A.member] ({condition}) alice"));
    }
    let (mut source, mut random) = (Source::named(&site, "pbx"), StdRng::seed_from_u64(1));
    let (mut doings, mut open) = (Doings::default(), BTreeMap::new());
    let mut turns = BTreeSet::new();
    for step in 0..40 {
        let (was, mut held) = (doings, Vec::new());
        for (user, _, is_true) in CONDITIONS {
            let seen = surfaces::list(surfaces::listing(&site, user, None)).await;
            assert_eq!(seen.services.is_empty(), !is_true(was), "{user} {was:?}");
            let waiting = surfaces::list(surfaces::listing(&site, user, Some(&seen)));
            held.push(tokio::spawn(waiting));
            if is_true(was) && !open.contains_key(user) {
                open.insert(user, download(&site, user).await);
            }
        }
        let all = (held.len() + open.len()) as u64;
        let are_open = until("the grants", async || site.metric("grants").await == all);
        timeout(PROMPTLY, are_open).await.unwrap();

        let rooms = Vec::from_iter(source.rooms.keys().cloned());
        match rooms.get(random.random_range(0..2)) {
            _ if random.random_ratio(1, 4) => {
                doings.is_eating ^= true;
                let change = ["clear alice:Activity", "set alice:Activity=Eating"];
                let change = change[usize::from(doings.is_eating)];
                site.run(&format!("context {change}")).success();
            }
            None if rooms.is_empty() || random.random() => {
                source.put(&step.to_string(), &["alice", "bob"]);
            }
            None => drop(source.drop_room(&rooms[0])),
            Some(room) if source.unsure.remove(room) => {}
            Some(room) if random.random() => drop(source.unsure.insert(room.clone())),
            Some(room) => drop(source.drop_room(room)),
        }
        source.unsure.retain(|it| source.rooms.contains_key(it));
        source.sync(&site).await;
        doings.on_a_call = source.rooms.len() > source.unsure.len();

        for ((user, _, is_true), waiting) in CONDITIONS.into_iter().zip(held) {
            if is_true(was) == is_true(doings) {
                waiting.abort();
                continue;
            }
            turns.insert((user, is_true(doings), was.on_a_call != doings.on_a_call));
            let story = format!("{user} in step {step}, from {was:?} to {doings:?}");
            timeout(PROMPTLY, waiting).await.expect(&story).unwrap();
            if let Some(download) = open.remove(user) {
                let mut body = download.bytes_stream();
                let cut = async { while body.next().await.expect(&story).is_ok() {} };
                timeout(PROMPTLY, cut).await.expect(&story);
            }
        }
    }
    // Each has turned both ways, by each of the two facts that it depends on.
    assert_eq!(turns.len(), 16, "{turns:?}");
}
