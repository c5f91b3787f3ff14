//! The roster API, as docs/roster.md has it.

use predicates::str::contains;
use serde_json::{Value, json};

use crate::{
    site::{Plan, Site, json},
    source::{Source, local},
    support,
};

#[tokio::test]
async fn members_come_and_go_and_a_room_that_is_left_out_has_ended() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    assert!(!site.can_read("carol").await);
    source.put("r", &["alice", "carol"]).sync(&site).await;
    assert!(site.can_read("carol").await && !site.can_read("bob").await);
    source.put("r", &["bob", "carol"]).sync(&site).await;
    assert!(!site.can_read("carol").await);
    source.put("r", &["alice", "carol"]).sync(&site).await;
    assert!(site.can_read("carol").await);

    source.drop_room("r").sync(&site).await;
    assert!(!site.can_read("carol").await && !site.has_session_delegations());
    let answer = source.put("r", &["alice", "carol"]).sync(&site).await;
    assert_eq!(answer["over"], json!(["r"]));
    assert!(
        answer["warnings"][0]
            .to_string()
            .contains("an id of its own")
    );
    assert!(!site.can_read("carol").await);
}

#[tokio::test]
async fn an_unknown_member_gets_nothing_until_she_is_invited() {
    let site = Site::start(Plan::default());
    let mut source = Source::named(&site, "pbx");
    source.sync(&site).await;
    let members = json!([
        { "id": "1", "address": "alice@a.example", "local": true },
        { "id": "2", "address": "bob@a.example" },
    ]);
    let rooms = json!({ "rooms": [{ "id": "r", "members": members }] });
    assert_eq!(source.report(&site, rooms).await["renewed"], true);
    assert!(!site.can_read("bob").await);
    let invited = site.run("session invite").success();
    let link = String::from_utf8(invited.get_output().stdout.clone()).unwrap();
    let entered = site.http.post(link.trim()).send().await.unwrap();
    let cookie = entered.headers()["set-cookie"].to_str().unwrap();
    let read = async || {
        let request = site.http.get(format!("{}/docs/", site.gateway));
        let request = request.header("cookie", cookie.split(';').next().unwrap());
        request.send().await.unwrap().status()
    };
    assert_eq!(read().await, 200);
    let rooms = json!({ "rooms": [{ "id": "r", "members": [members[0]] }] });
    source.report(&site, rooms).await;
    assert_eq!(read().await, 403);
}

#[tokio::test]
async fn a_source_vouches_only_for_its_own_users_and_reaches_only_its_own_rooms() {
    let site = Site::start(Plan {
        settings: "[[source]]\nname = 'lobby'\nusers = ['bob@a.example', 'carol@a.example']\n",
        ..Plan::default()
    });
    let (pbx, mut lobby) = (
        Source::with_a_call(&site).await,
        Source::named(&site, "lobby"),
    );
    let answer = lobby.put("x", &["alice", "carol"]).sync(&site).await;
    let warning = answer["warnings"][0].as_str().unwrap();
    assert!(
        warning.contains("may not vouch for alice@a.example"),
        "{warning}"
    );
    let listed = site.run("session list --json");
    listed.stdout(contains("may not vouch for alice@a.example"));
    let invited = site.run("session invite --call x").code(2);
    invited.stderr(contains("cannot be a guest"));
    json(lobby.call(&site, "c", local("carol"))).await;
    let binding = json!({
        "call_id": "c", "from_tag": "f", "caller": "alice@a.example", "callee": "bob@b.example",
    });
    let announced = lobby.request(&site, "/v1/announcements", binding).send();
    assert_eq!(announced.await.unwrap().status(), 403);
    assert!(!site.can_read("carol").await);

    let mut fellow = Source {
        instance: Some("second"),
        ..Source::named(&site, "pbx")
    };
    for other in [&mut lobby, &mut fellow] {
        other.sync(&site).await;
        other.end(&site, &["r"]).await;
        other.report(&site, json!({ "stopping": true })).await;
        assert!(site.can_read("bob").await);
    }
    for token in ["", "x", &site.token("admin"), &site.token("authzen")] {
        let token = token.to_owned();
        let refused = Source {
            token,
            ..pbx.clone()
        }
        .ending(&site, &["r"])
        .send();
        assert_eq!(refused.await.unwrap().status(), 401);
    }
    pbx.end(&site, &["r"]).await;
    assert!(!site.can_read("bob").await);
}

#[tokio::test]
async fn a_lost_report_is_healed_by_the_whole_roster_and_an_old_one_renews_nothing() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let mut late = source.clone();
    assert_eq!(source.report(&site, json!({})).await["renewed"], true);
    late.put("old", &["alice", "carol"]);
    assert_eq!(late.report(&site, late.whole()).await["renewed"], false);
    assert!(!site.can_read("carol").await && site.can_read("bob").await);
    for _ in 0..2 {
        assert_eq!(source.report(&site, json!({})).await["renewed"], false);
    }
    let ids = json!({ "whole": true, "rooms": [{ "id": "new" }] });
    let answer = source.report(&site, ids).await;
    assert_eq!(
        (&answer["renewed"], &answer["missing"]),
        (&json!(true), &json!(["new"]))
    );
    assert!(!site.can_read("bob").await);
}

#[tokio::test]
async fn a_call_that_its_end_or_a_whole_roster_has_overtaken_gets_no_session() {
    let site = Site::start(Plan::default());
    let mut source = Source::named(&site, "pbx");
    let outcome = async |request| json(request).await["outcome"].clone();
    source.sync(&site).await;
    source.end(&site, &["first"]).await;
    assert_eq!(
        outcome(source.call(&site, "first", local("bob"))).await,
        "over"
    );
    let delayed = source.call(&site, "second", local("bob"));
    source.sync(&site).await;
    assert_eq!(outcome(delayed).await, "stale");
    assert!(!site.can_read("bob").await);

    // The source is restarted, and has kept its receipt but lost the call.
    assert_eq!(
        outcome(source.call(&site, "third", local("bob"))).await,
        "taken"
    );
    assert!(site.can_read("bob").await);
    source.sync(&site).await;
    assert!(!site.can_read("bob").await);
}

#[tokio::test]
async fn a_bad_report_is_refused_whole_and_says_why() {
    let site = Site::start(Plan::default());
    let source = Source::with_a_call(&site).await;
    let member = json!({ "id": "1", "address": "bob@a.example" });
    let many =
        Vec::from_iter((0..1025).map(|it| json!({ "id": it.to_string(), "address": "tel:1" })));
    let room =
        |members: Value| json!({ "whole": true, "rooms": [{ "id": "x", "members": members }] });
    for (mut report, why) in [
        (json!({ "hole": true }), "unknown field `hole`"),
        (
            json!({ "rooms": [{ "id": "x" }, { "id": "x" }] }),
            "listed twice",
        ),
        (
            json!({ "rooms": [{ "id": "x".repeat(257) }] }),
            "longer than 256 bytes",
        ),
        (json!({ "ended": ["a\nb"] }), "control or invisible"),
        (room(json!([member, member])), "two members"),
        (room(json!(many)), "more than 1024 members"),
        (
            room(json!([{ "id": "1", "address": "bob" }])),
            "alice@a.example",
        ),
    ] {
        report["receipt"] = source.receipt.clone();
        let answer = source
            .request(&site, "/v1/roster", report)
            .send()
            .await
            .unwrap();
        let (status, text) = (answer.status(), answer.text().await.unwrap());
        assert!(status == 400 && text.contains(why), "{text}");
    }
    assert!(site.can_read("bob").await);
}

#[tokio::test]
async fn a_report_reads_the_same_with_a_byte_order_mark_and_in_utf_16() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    let encodings: [fn(String) -> Vec<u8>; 2] = [
        |it| it.into_bytes(),
        |it| it.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for encode in encodings {
        let report = encode(format!(
            "\u{feff}{}\r\n",
            json!({ "receipt": source.receipt })
        ));
        let answer = json(source.request(&site, "/v1/roster", json!({})).body(report)).await;
        assert_eq!(answer["renewed"], true);
        source.receipt = answer["receipt"].clone();
    }
}

#[test]
fn a_badly_written_source_is_named_with_its_mend() {
    let mut site = Site::start(Plan::default());
    site.manager = None;
    let path = site.home().join("scaca.toml");
    let good = std::fs::read_to_string(&path).unwrap();
    for (source, why) in [
        (
            "name = 'My PBX'\nusers = ['*']",
            "small letters, digits and hyphens",
        ),
        ("name = 'pbx'\nusers = ['*']", "two sources have this name"),
        ("name = 'b'\nusers = []", "list the users"),
        ("name = 'b'", "users"),
        ("name = 'b'\nusers = ['alice']", "an address pattern"),
        (
            "name = 'b'\nusers = ['*@b.example']",
            "no user of a.example",
        ),
    ] {
        std::fs::write(&path, format!("{good}[[source]]\n{source}\n")).unwrap();
        let started = support::scaca(site.home(), &["manager"]).assert().code(2);
        started.stderr(contains(why)).stderr(contains("scaca.toml"));
    }
}
