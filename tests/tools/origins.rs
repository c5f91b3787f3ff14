//! An application on an origin of its own: one sign-in, who it is told is asking, and what it
//! cannot reach.

use std::{env, process::Command};

use http::Method;
use predicates::str::contains;
use serde_json::{Value, json};
use tungstenite::Message;

use crate::{
    support::{
        Process, eventually, free_address, lab::Call, lab::Lab, project, webdriver::WebDriver,
    },
    visitor::{Application, FULL_USE, Visitor, add_application, gateway, link_to},
};

/// Two applications at CompanyA, in a call with Bob.
struct Two {
    call: Call,
    lab: Lab,
    wiki: (String, Application),
    crm: (String, Application),
}

impl Two {
    fn start() -> Self {
        let lab = Lab::up();
        let [wiki, crm] = ["wiki", "crm"].map(|name| {
            let application = Application::start();
            let origin = add_application(&lab, name, &application.url, FULL_USE);
            (origin, application)
        });
        let call = lab.call("alice", "bob");
        Self {
            call,
            lab,
            wiki,
            crm,
        }
    }

    fn bob(&self) -> Visitor {
        Visitor::signed_in(&link_to(&self.lab, &gateway(&self.lab)))
    }
}

#[test]
fn one_sign_in_carries_over_to_each_host() {
    let two = Two::start();
    let mut bob = two.bob();
    for (origin, application) in [&two.wiki, &two.crm] {
        let page = bob.open(&format!("{origin}/a%20b?c=d"));
        let page = page.is(200, "the application");
        assert_eq!(application.seen.lock()[0].uri, "/a%20b?c=d");
        assert_eq!(page.headers["set-cookie"], "own=1");
        assert!(!page.headers.contains_key("content-security-policy"));
        assert_eq!(application.header("x-scaca-address"), "bob@b.example");
        bob.open(origin).is(200, "the application");
        assert_eq!(application.header("cookie"), "own=1");
    }
    let wiki = &two.wiki.0;
    let mut direct = Visitor::default();
    let entered = direct.send(Method::POST, &link_to(&two.lab, "wiki"), &[], "");
    let page = direct.open(&entered.next().unwrap());
    assert_eq!(
        page.is(200, "the application").url.as_str(),
        format!("{wiki}/")
    );
    let mut signed = two.lab.scaca("bob", &["request", "wiki"]);
    signed
        .assert()
        .success()
        .stdout(contains("the application"));

    two.call.hang_up();
    bob.open(wiki).is(403, "not shared with you");
    signed.assert().failure();
}

#[test]
fn a_host_s_cookie_counts_there_alone() {
    let two = Two::start();
    let (wiki, crm, site) = (&two.wiki.0, &two.crm.0, gateway(&two.lab));
    Visitor::default().open(wiki).is(401, "not signed in");
    let mut bob = two.bob();
    bob.open(wiki).is(200, "");
    bob.open(crm).is(200, "");
    let is_sign_in = |name: &&String| name.starts_with("scaca-") && !name.ends_with("state");
    let name_at = |host: &str| bob.cookies[host].keys().find(is_sign_in).unwrap().clone();
    let secret = &bob.cookies["wiki.localhost"][&name_at("wiki.localhost")];
    for (host, url) in [
        ("crm.localhost", crm.clone()),
        ("127.0.0.1", format!("{site}/.scaca/")),
        ("127.0.0.1", format!("{site}/documents/salary.txt")),
    ] {
        let mut thief = Visitor::default();
        (thief.cookies).insert(host.into(), [(name_at(host), secret.clone())].into());
        thief.open(&url).is(401, "not signed in");
    }

    // Neither scaca's pages nor another resource is to be had on the application's origin.
    for path in ["/.scaca/", "/.scaca/change", "/documents/salary.txt"] {
        let page = bob.send(Method::GET, &format!("{wiki}{path}"), &[], "");
        assert!(!page.text.contains("alice") && !page.text.contains("salaries"));
    }
    let unknown = site.replace("127.0.0.1", "other.localhost");
    bob.open(&format!("{unknown}/documents/salary.txt"))
        .is(403, "");
}

#[test]
fn a_hand_over_works_once_and_only_in_the_browser_that_began_it() {
    let two = Two::start();
    let (wiki, mut bob) = (&two.wiki.0, two.bob());
    let last_step = |visitor: &mut Visitor| {
        (0..3).fold(wiki.clone(), |url, _| {
            visitor.send(Method::GET, &url, &[], "").next().unwrap()
        })
    };
    let mut other = Visitor::default();
    other.open(wiki).is(401, "");
    other.open(&last_step(&mut bob)).is(410, "");
    let (link, mut copy) = (last_step(&mut bob), bob.clone());
    bob.open(&link).is(200, "the application");
    copy.open(&link).is(410, "");
    for to in ["//b.example/", "https://b.example/", "/\\b.example"] {
        let page = bob.open(&format!("{wiki}/.scaca/start?to={to}"));
        assert_eq!(page.url.domain(), Some("wiki.localhost"), "{to}");
    }
}

#[test]
fn a_form_counts_only_from_the_application_s_own_pages() {
    let two = Two::start();
    let ((wiki, application), mut bob) = (&two.wiki, two.bob());
    bob.open(wiki).is(200, "");
    for (origin, site, status) in [
        (&**wiki, "same-origin", 200),
        ("null", "same-origin", 200),
        ("null", "same-site", 403),
        ("null", "cross-site", 403),
        (&two.crm.0, "same-site", 403),
        (&gateway(&two.lab), "same-site", 403),
    ] {
        let headers = [("origin", origin), ("sec-fetch-site", site)];
        let page = bob.send(Method::POST, wiki, &headers, "a=b");
        assert_eq!(page.status, status, "{origin} {site}");
    }
    assert_eq!(
        application.seen.lock()[1].headers["origin"],
        application.url
    );
    assert_eq!(application.seen.lock().len(), 3);
    assert!(
        two.lab
            .log("a", "manager")
            .contains("did not come from a page")
    );
}

#[test]
fn a_websocket_is_a_write_from_its_own_origin_and_ends_with_the_sign_in() {
    let two = Two::start();
    let ((wiki, application), mut bob) = (&two.wiki, two.bob());
    let roles = "read = 'CompanyA.access', write = 'CompanyA.admin'";
    let reading = add_application(&two.lab, "reading", &application.url, roles);
    bob.open(&reading).is(200, "the application");
    assert_eq!(bob.socket(&reading, Some(&reading)).err(), Some(403));
    bob.open(wiki).is(200, "");
    for origin in [None, Some("null"), Some(&*two.crm.0)] {
        assert_eq!(bob.socket(wiki, origin).err(), Some(403), "{origin:?}");
    }
    let mut socket = bob.socket(wiki, Some(wiki)).unwrap();
    assert_eq!(socket.read().unwrap(), Message::text("hi"));

    let page = format!("{}/.scaca/", gateway(&two.lab));
    let text = bob.open(&page).text;
    let token = text.split("name=\"token\" value=\"").nth(1).unwrap();
    let form = format!("action=sign_out&token={}", token.split('"').next().unwrap());
    (bob.send(Method::POST, &format!("{page}change"), &[], &form)).is(303, "");
    let Message::Close(Some(close)) = socket.read().unwrap() else {
        panic!("no reason was given");
    };
    assert_eq!(close.reason, "the browser was signed out");
    bob.open(wiki).is(401, "not signed in");
}

#[test]
fn a_sign_in_and_its_hand_over_hold_at_another_manager_and_after_a_restart() {
    let mut two = Two::start();
    let (wiki, mut bob) = (two.wiki.0.clone(), two.bob());
    let (fellow, port) = (free_address(), wiki.rsplit(':').next().unwrap());
    let url = format!("[gateway]\nurl = 'http://127.0.0.1:{port}'");
    two.lab.configure("a", "[gateway]", &url);
    let flags = ["manager", "--listen", &free_address(), "--gateway", &fellow];
    let mut manager = two.lab.start("a", &flags);
    manager.wait_for("ready");
    let last_step = (0..3).fold(wiki.clone(), |url, _| {
        bob.send(Method::GET, &url, &[], "").next().unwrap()
    });
    // As a load balancer would pass it on.
    let there = |url: &str| url.replace(port, fellow.rsplit(':').next().unwrap());
    let host = [("host", wiki.trim_start_matches("http://"))];
    (bob.send(Method::GET, &there(&last_step), &host, "")).is(303, "");
    two.lab.restart("a", "manager");
    for url in [there(&wiki), wiki.clone()] {
        eventually("the application", || {
            (bob.send(Method::GET, &url, &host, "").status == 200).then_some(())
        });
    }
}

#[test]
fn a_dead_application_is_named() {
    let two = Two::start();
    let address = free_address();
    add_application(&two.lab, "gone", &format!("http://{address}"), FULL_USE);
    let mut request = two.lab.scaca("bob", &["request", "gone"]);
    (request.assert().code(2)).stderr(contains("the service behind \"gone\" did not answer"));
    assert!(two.lab.log("a", "manager").contains(&address));
}

#[test]
#[ignore = "needs PyJWT from PyPI, in $SCACA_PYTHON"]
fn another_library_verifies_the_jwt_by_the_jwks() {
    let two = Two::start();
    let ((wiki, application), site) = (&two.wiki, gateway(&two.lab));
    let flags = ["request", "wiki", "-H", "X-Scaca-Jwt: forged"];
    two.lab.output("bob", &flags);
    let verify = |audience: &str| {
        let mut python = Command::new(env::var_os("SCACA_PYTHON").unwrap_or("python3".into()));
        python.arg(project("tests/tools/verify_jwt.py"));
        python.args([&site, audience, &application.header("x-scaca-jwt")]);
        python.env("no_proxy", "*");
        let mut python = Process::start(python);
        (python.wait().success(), python.log())
    };
    let (is_good, claims) = verify(wiki);
    assert!(is_good, "{claims}");
    let claims: Value = serde_json::from_str(&claims).unwrap();
    assert_eq!(claims["sub"], application.header("x-scaca-key"));
    assert_eq!(claims["address"], "bob@b.example");
    assert_eq!(claims["role"], "CompanyA.access");
    assert_eq!(claims["exp"], claims["iat"].as_i64().unwrap() + 60);
    let of_call = ["audit", "--call", claims["call"].as_str().unwrap()];
    assert!(two.lab.output("a", &of_call).contains("wiki"));
    assert!(verify(&two.crm.0).1.contains("InvalidAudienceError"));
}

/// Tries every way in which a page can use another origin, and notes what it could read.
const PROBE: &str = "window.got = []; window.done = false;
Promise.allSettled(TARGETS.flatMap(url => [
    fetch(url, { credentials: 'include' }).then(it => it.text()).then(it => got.push(it)),
    fetch(url, { credentials: 'include', mode: 'no-cors', method: 'POST', body: 'x' }),
    new Promise(next => Object.assign(new WebSocket(url.replace('http', 'ws')),
        { onopen: () => next(got.push('socket')), onerror: next })),
    ...['img', 'script', 'iframe'].map(tag => new Promise(next => {
        const it = Object.assign(document.createElement(tag), { src: url, onerror: next });
        it.onload = () => next(it.contentDocument && got.push(it.contentDocument.body.innerText));
        document.body.append(it);
    })),
])).then(() => window.done = true)";

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_shared_page_reaches_neither_scaca_s_pages_nor_another_resource() {
    let mut two = Two::start();
    // All on one site, as in a deployment, so that `SameSite` is no help.
    let port = two.wiki.0.rsplit(':').next().unwrap().to_owned();
    let [site, wiki, crm] =
        ["gate", "wiki", "crm"].map(|it| format!("http://{it}.a.localhost:{port}"));
    two.lab
        .configure("a", "[gateway]", &format!("[gateway]\nurl = '{site}'"));
    for name in ["wiki", "crm"] {
        two.lab.configure(
            "a",
            &format!("{name}.localhost"),
            &format!("{name}.a.localhost"),
        );
    }
    two.lab.restart("a", "manager");
    eventually("the call's rights", || {
        two.lab.can_read("bob", "a").then_some(())
    });
    let browser = WebDriver::chromium();
    browser.open(&link_to(&two.lab, "crm"));
    browser.click("Sign in");
    browser.shows("the application");
    browser.open(&wiki);
    browser.shows("the application");
    assert_eq!(browser.evaluate("document.cookie"), "own=1");
    let probe = |targets: Value| {
        let script = PROBE.replace("TARGETS", &targets.to_string());
        browser.order("/execute/sync", json!({ "script": script, "args": [] }));
        browser.until("window.done");
        browser.evaluate("window.got.length")
    };
    assert_eq!(probe(json!([format!("{wiki}/probe")])), 3);
    let others = [
        format!("{crm}/probe"),
        format!("{site}/.scaca/"),
        format!("{site}/documents/salary.txt"),
    ];
    assert_eq!(probe(json!(others)), 0);
    let form = format!(
        "document.body.appendChild(Object.assign(document.createElement('form'), {{ method: 'post', action: '{crm}/probe' }})).submit()"
    );
    browser.evaluate(&form);
    browser.shows("The request came from another site");
    assert!(two.crm.1.seen.lock().iter().all(|it| it.uri != "/probe"));
}
