//! The way to the provider and back, as browsers really travel it.

use std::thread;

use serde_json::json;

use super::{
    browser::{Browser, parameter, with},
    firm::Firm,
    provider::DISCOVERY,
};
use crate::{
    postgres::Postgres,
    support::page::{client, exchange},
};

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn a_bookmarked_application_leads_through_sign_in_and_back() {
    let (firm, provider) = Firm::running();
    let (bookmark, mut dana) = (firm.add_wiki() + "/a%20b.txt?c=d", Browser::default());
    let (start, page) = (
        firm.url("/.scaca/sign-in"),
        dana.open(&bookmark).is(401, ""),
    );
    let to = format!("{start}{}", page.value("href=\"/.scaca/sign-in"));
    let callback = dana.log_in(&to, "dana");
    assert_eq!(
        dana.open(&callback).is(200, "the wiki's text").url.as_str(),
        bookmark
    );
    let signed_in = &firm.audited("sign-in")[0];
    assert_eq!(signed_in["detail"]["issuer"], firm.issuer);
    assert_eq!(signed_in["detail"]["subject"], "dana");

    // Signing in again keeps the cookie that the application's hangs on.
    dana.sign_in(&firm.gateway, "dana").is(200, "dana");
    dana.get(&bookmark).is(200, "the wiki's text");

    // It leads nowhere but to this gateway.
    dana.get(&with(&start, "to", Some("http://b.example/")))
        .is(400, "");
    let long = format!("/{}", "x".repeat(1024));
    for (to, end) in [("//b.example/", "/b.example/"), (&long, "/.scaca/")] {
        let callback = dana.log_in(&with(&start, "to", Some(to)), "dana");
        assert_eq!(dana.get(&callback).header("location"), end);
    }

    // The provider still knows her, but it takes a press to sign in again.
    let asked = provider.count("/auth");
    dana.press(&firm.gateway, &[("action", "sign_out")]);
    dana.open(&callback).is(410, "Try again");
    for url in [&bookmark, &firm.gateway, &firm.url("/.scaca/")] {
        assert!(
            dana.open(url)
                .text
                .contains("Sign in with your a.example account"),
            "{url}"
        );
    }
    for headers in [
        vec![
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-dest", "document"),
        ],
        vec![("sec-fetch-site", "none"), ("sec-purpose", "prefetch")],
    ] {
        dana.headers = headers;
        dana.open(&start)
            .is(200, "Sign in with your a.example account");
    }
    dana.headers = vec![
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-dest", "image"),
    ];
    dana.open(&start).is(403, "");
    dana.headers.clear();
    assert!(!dana.is_signed_in(&firm.gateway) && provider.count("/auth") == asked);
    dana.open(&start).is(200, "dana");
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn a_callback_works_only_in_the_browser_that_began_it() {
    let (firm, provider) = Firm::running();
    let (start, mut dana, mut other) = (
        firm.url("/.scaca/sign-in"),
        Browser::default(),
        Browser::default(),
    );
    let callback = dana.log_in(&start, "dana");
    other.open(&callback).is(400, "not started here");
    let own_state = parameter(&other.get(&start).next().unwrap(), "state");
    other.open(&callback).is(400, "not started here");

    let state = parameter(&callback, "state");
    let parts = Vec::from_iter(state.split('.'));
    let changed =
        |at: usize, part: &str| [&parts[..at], &[part], &parts[at + 1..]].concat().join(".");
    let moved = changed(0, own_state.split('.').next().unwrap());
    firm.explains(
        &other.open(&with(&callback, "state", Some(&moved))),
        "not made for this browser",
    );
    for state in [
        changed(2, "99999999999"),
        changed(3, "L3g"),
        changed(4, ""),
        "\u{e9}....".into(),
    ] {
        dana.open(&with(&callback, "state", Some(&state)))
            .is(410, "Try again");
    }
    dana.open(&with(&callback, "state", None))
        .is(410, "Try again");
    dana.open(&format!("{callback}&code=twice"))
        .is(410, "Try again");
    assert_eq!(provider.count("/token"), 0);

    // With a state of its own, PKCE keeps it from spending her code.
    let page = other.open(&with(&callback, "state", Some(&own_state)));
    firm.explains(&page.is(410, ""), "invalid_grant");
    assert!(!other.is_signed_in(&firm.gateway) && !dana.is_signed_in(&firm.gateway));

    // She may say no at the provider.
    let form = other.open(&start).is(200, "Cancel").url;
    other.open(&format!("{form}/abort")).is(403, "cancelled");
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn strangers_cost_the_wallet_nothing_and_the_provider_one_discovery() {
    let (firm, provider) = Firm::running();
    let wallet = rusqlite::Connection::open(firm.home().join("wallet.db")).unwrap();
    let rows = || -> i64 {
        let sql = "SELECT COUNT(*) FROM records WHERE kind != 'manager'";
        wallet.query_row(sql, [], |row| row.get(0)).unwrap()
    };
    let before = (rows(), firm.run("audit verify"));
    for _ in 0..30 {
        let mut stranger = Browser::default();
        let asking = stranger.get(&firm.url("/.scaca/sign-in")).next().unwrap();
        assert_eq!(parameter(&asking, "code_challenge_method"), "S256");
        let answer = [
            ("state", &*parameter(&asking, "state")),
            ("iss", &firm.issuer),
            ("error", "access_denied"),
        ];
        let query = serde_urlencoded::to_string(answer).unwrap();
        stranger
            .get(&firm.url(&format!("/.scaca/callback?{query}")))
            .is(403, "");
    }
    firm.refuses("stranger", 403, "no user has");
    assert_eq!((rows(), firm.run("audit verify")), before);
    assert_eq!([DISCOVERY, "/jwks"].map(|it| provider.count(it)), [1, 1]);
    firm.admits("dana", "dana");
    assert!(rows() > before.0);
}

fn tabs_and_reloads_at_two_managers(database: Option<&Postgres>) {
    let (firm, provider, second) = Firm::with_two_managers(database);
    let start = firm.url("/.scaca/sign-in");
    // The same callback, or one each, from copies of a browser that have not seen the other's answer.
    let at_once = |browser: &Browser, requests: [(&str, Option<(u16, u16)>); 2]| {
        let cookies = thread::scope(|scope| {
            let send = |(url, balancer)| {
                let mut tab = browser.clone();
                tab.balancer = balancer;
                scope.spawn(move || tab.get(url).is(303, "").header("set-cookie").to_owned())
            };
            requests.map(send).map(|it| it.join().unwrap())
        });
        assert_eq!(cookies[0], cookies[1]);
    };

    let mut dana = Browser::default();
    let callback = dana.log_in(&start, "dana");
    at_once(&dana, [(&callback, Some(second)); 2]);
    dana.open(&callback).is(200, "dana");
    dana.open(&callback).is(200, "dana");
    assert_eq!(
        (provider.count("/token"), firm.audited("sign-in").len()),
        (1, 1)
    );

    let mut doubled = Browser::default();
    let callback = doubled.log_in(&start, "dana");
    at_once(&doubled, [(&callback, None), (&callback, Some(second))]);

    let mut tabs = Browser::default();
    let [one, two] = ["/one", "/two"].map(|to| tabs.log_in(&with(&start, "to", Some(to)), "dana"));
    at_once(&tabs, [(&one, None), (&two, Some(second))]);
    assert_eq!(
        [one, two].map(|it| tabs.get(&it).header("location").to_owned()),
        ["/one", "/two"]
    );

    // Tabs that begin before either has a cookie get one each, and the browser keeps both.
    let mut restored = [Browser::default(), Browser::default()];
    let callbacks = restored.each_mut().map(|it| it.log_in(&start, "dana"));
    let both = restored.map(|it| it.cookies_for(&start)).join("; ");
    for callback in callbacks {
        let request = client().get(callback);
        exchange(request.header("cookie", &both)).is(303, "");
    }

    // One who begins at a manager's own address is taken to the one that the provider knows.
    let mut astray = Browser::default();
    let callback = astray.log_in(
        &format!("http://127.0.0.1:{}/.scaca/sign-in", second.1),
        "dana",
    );
    astray.open(&callback).is(200, "dana");
    assert_eq!(firm.audited("bind").len(), 1);
    assert_eq!(
        firm.json("user list")[0]["binding"],
        json!({ "issuer": firm.issuer, "subject": "dana" })
    );
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn tabs_and_reloads_on_sqlite() {
    tabs_and_reloads_at_two_managers(None);
}

#[test]
#[ignore = "needs node, SCACA_NODE_MODULES and PostgreSQL"]
fn tabs_and_reloads_on_postgres() {
    tabs_and_reloads_at_two_managers(Some(&Postgres::start()));
}
