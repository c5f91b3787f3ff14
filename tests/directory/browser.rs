//! Links, cookies and pages, over plain HTTP.

use std::{fs, process::Command};

use axum::{Router, extract::Request};
use http::Method;
use predicates::str::contains;
use scaca::transport::{
    Stop,
    http::{Listener, Options},
};
use tokio::runtime::Runtime;

use crate::{
    office::{Browser, gateway, lab_with, run},
    support::{self, lab::Lab},
};

/// An application that shows the headers that it gets, and tries to set a gateway's cookie.
pub fn application() -> (Runtime, String) {
    let runtime = Runtime::new().unwrap();
    let options = Options::new("application", "127.0.0.1:0".parse().unwrap());
    let listener = runtime
        .block_on(Listener::bind(&options, ".".as_ref()))
        .unwrap();
    let url = listener.url();
    let show = async |request: Request| {
        (
            [("set-cookie", "scaca-0=mine")],
            format!("{:?}", request.headers()),
        )
    };
    runtime.spawn(listener.serve(Router::new().fallback(show), Stop::new()));
    (runtime, url)
}

/// The last link is for the user's own gateway.
pub fn links(lab: &Lab, user: &str) -> Vec<String> {
    let printed = lab.output(user, &["request", "--browser"]);
    printed.lines().map(str::to_owned).collect()
}

#[test]
fn a_link_signs_one_browser_in_and_its_page_follows_the_call() {
    let lab = Lab::up();
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let page = format!("{site}/.scaca/");
    run(&lab, "bob", &format!("request --browser {document}"))
        .code(1)
        .stdout("");
    Browser::default()
        .get(document)
        .is(401, "You are not signed in");
    let call = lab.call("alice", "bob");
    let [link, own] = &links(&lab, "bob")[..] else {
        panic!("two links")
    };
    assert!(link.starts_with(&site) && own.starts_with(&gateway(&lab, "b")));
    let mut bob = Browser::default();
    bob.get(link).is(200, "bob@b.example");
    bob.post(link, &[("origin", "http://b.example")], "")
        .is(403, "");
    let entered = bob.post(link, &[("origin", &site)], "").is(303, "");
    assert!(
        entered
            .header("set-cookie")
            .ends_with("HttpOnly; SameSite=Lax")
    );
    for bad in [
        link.clone(),
        link[..link.len() - 1].into(),
        format!("{site}/.scaca/enter/{}", "0".repeat(48)),
    ] {
        Browser::default()
            .post(&bad, &[], "")
            .is(410, "no longer works");
    }
    let shown = bob.get(&page).is(200, "alice@a.example").is(200, document);
    assert!(
        shown
            .header("content-security-policy")
            .starts_with("default-src 'none'")
    );
    bob.get(document).is(200, "CompanyA salaries");
    bob.get(&format!("{site}/admin/notes.txt"))
        .is(403, "not shared with you");

    // The same secret under the other gateway's name is nothing there.
    let (name, secret) = bob.cookie.split_once('=').unwrap();
    let at_home = Browser::signed_in(own).cookie;
    let other_name = at_home.split_once('=').unwrap().0;
    assert_ne!(name, other_name);
    let cookie = format!("{other_name}={secret}");
    Browser { cookie }.get(lab.get("B_DOC")).is(401, "");
    let mut grep = Command::new("grep");
    grep.args(["-rqF", "-e", &secret[16..], "-e", &link[link.len() - 32..]]);
    assert_eq!(grep.arg(lab.home("a")).status().unwrap().code(), Some(1));

    let next = format!("{page}?seen={}", shown.value("data-version=\""));
    let mut waiting = bob.clone();
    let waiting = std::thread::spawn(move || waiting.get(&next));
    call.hang_up();
    waiting.join().unwrap().is(200, "");
    let ended = bob.get(&page).is(200, "The call has ended");
    assert!(!ended.text.contains("salary"));
    bob.get(document).is(403, "not shared with you");
    let sign_out = format!("action=sign_out&token={}", ended.token());
    bob.clone()
        .post(&format!("{page}change"), &[], &sign_out)
        .is(303, "");
    bob.get(&page).is(401, "not signed in");
}

#[test]
fn a_host_accepts_unshares_and_shares_and_no_one_else_can() {
    let lab = Lab::up();
    lab.configure("a", "trust_first_contact = true", "");
    let page = format!("{}/.scaca/", gateway(&lab, "a"));
    let change = format!("{page}change");
    let mut alice = Browser::signed_in(&links(&lab, "alice")[0]);
    let token = alice
        .get(&page)
        .is(200, "You are not on a call")
        .token()
        .to_owned();
    let _call = lab.call("bob", "alice");
    alice.get(&page).is(200, "first contact");
    let accept = format!("action=accept&token={token}");
    alice
        .post(&change, &[], "action=accept&token=0")
        .is(403, "");
    alice
        .post(&change, &[], "action=accept")
        .is(400, "could not be carried out");
    alice
        .post(&change, &[("origin", &gateway(&lab, "b"))], &accept)
        .is(403, "");
    alice
        .post(&change, &[("sec-fetch-site", "same-site")], &accept)
        .is(403, "");
    assert!(!lab.can_read("bob", "a"));
    alice.post(&change, &[], &accept).is(303, "");
    assert!(lab.can_read("bob", "a"));
    let mut bob = Browser::signed_in(&links(&lab, "bob")[0]);
    let as_bob = format!(
        "action=share&role=CompanyA.admin&token={}",
        bob.get(&page).token()
    );
    bob.post(&change, &[], &as_bob).is(403, "Only a host");
    for (action, shown, can_read) in [
        ("unshare", "You are sharing nothing", false),
        ("share", "Open to them", true),
    ] {
        let form =
            format!("action={action}&role=CompanyA.member&with=bob%40b.example&token={token}");
        alice.post(&change, &[], &form).is(303, "");
        alice.get(&page).is(200, shown);
        assert_eq!(lab.can_read("bob", "a"), can_read);
    }
    let markup = format!("action=share&role=%3Ci%3Ex.y&token={token}");
    assert!(
        !alice
            .post(&change, &[], &markup)
            .is(400, "")
            .text
            .contains("<i>")
    );
}

#[test]
fn an_application_never_sees_the_cookie_and_other_sites_cannot_use_it() {
    let (_runtime, upstream) = application();
    let roles = "roles = { read = 'CompanyA.access', write = 'CompanyA.access' }";
    let lab = lab_with(&format!(
        "[[resource]]\nname = 'wiki'\nupstream = '{upstream}'\n{roles}
        [[resource]]\nname = 'front'\n{roles}
        [[resource]]\nname = 'own'\nupstream = '{upstream}'\nsandbox = false\nlisted = false\n{roles}"
    ));
    let _call = lab.call("alice", "bob");
    let site = gateway(&lab, "a");
    let wiki = format!("{site}/wiki/");
    let mut bob = Browser::default();
    let link = lab.output("bob", &["request", "--browser", "wiki"]);
    assert_eq!(bob.post(link.trim(), &[], "").header("location"), "/wiki/");
    bob.cookie += "; theme=dark; scaca-1=elsewhere";
    let seen = bob
        .get(&wiki)
        .is(200, "\"cookie\": \"theme=dark\"")
        .is(200, "bob@b.example");
    assert!(!seen.headers.contains_key("set-cookie"));
    assert!(
        seen.header("content-security-policy")
            .starts_with("sandbox")
    );
    let own = bob.get(&format!("{site}/own")).is(200, "");
    assert!(!own.headers.contains_key("content-security-policy"));
    run(&lab, "bob", "request own").code(1);
    let asked = [
        ("x-forwarded-method", "GET"),
        ("x-forwarded-host", site.trim_start_matches("http://")),
        ("x-forwarded-uri", "/front"),
    ];
    let answer = bob.send(Method::GET, &format!("{site}/.scaca/auth"), &asked, "");
    assert_eq!(answer.is(200, "").header("x-scaca-cookie"), "theme=dark");
    let other = gateway(&lab, "b");
    let from = |destination| {
        [
            ("sec-fetch-site", "same-site"),
            ("sec-fetch-dest", destination),
        ]
    };
    for (method, headers, status) in [
        (Method::POST, &[("origin", &*site)][..], 200),
        (Method::POST, &[], 403),
        (Method::POST, &[("origin", "null")], 403),
        (Method::DELETE, &[("origin", &other)], 403),
        (Method::POST, &from("document"), 403),
        (Method::GET, &from("document"), 200),
        (Method::GET, &from("script"), 403),
    ] {
        assert_eq!(
            bob.send(method, &wiki, headers, "").status,
            status,
            "{headers:?}"
        );
    }
}

#[test]
fn a_stranger_gets_no_link_and_a_user_only_a_few() {
    let lab = Lab::up();
    let (site, eve) = (gateway(&lab, "a"), lab.dir().join("eve"));
    fs::create_dir(&eve).unwrap();
    support::output(&eve, &["keygen", "eve"]);
    let ask = ["request", "--browser", &site];
    support::scaca(&eve, &ask)
        .assert()
        .code(1)
        .stderr(contains("shares nothing"));
    let made: Vec<String> = (0..9).map(|_| lab.output("alice", &ask)).collect();
    Browser::default().get(made[0].trim()).is(410, "");
    Browser::default()
        .get(made[1].trim())
        .is(200, "alice@a.example");
}
