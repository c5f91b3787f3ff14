//! The visitor's page and the host's.

use http::Method;

use crate::{
    rig::{Browser, Pbx, gateway, meet, own_link, run, set},
    support::{
        eventually,
        lab::Lab,
        page::{client, exchange},
        webdriver::WebDriver,
    },
};

#[test]
fn a_host_sees_who_has_a_code_before_anything_is_shared() {
    let mut lab = Lab::up();
    lab.configure("a", r#"with = ["*"]"#, r#"with = ["*@b.example"]"#);
    Pbx::of(&mut lab, "a").connect(&["alice@a.example", "caller-1 <script>x</script>"]);
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let (mut alice, mut dave, mut eve) = <(Browser, Browser, Browser)>::default();
    alice.send(Method::POST, &own_link(&lab, "alice"), &[]);
    let page = alice
        .get(&site)
        .is(200, "&lt;script&gt;x&lt;/script&gt;</bdi></q> (unverified)");
    let (code, change) = (dave.code(&site), format!("{site}/.scaca/change"));
    let mut press = |token, action, code| {
        let role = if action == "ask" {
            ""
        } else {
            "CompanyA.member"
        };
        let form = [
            ("token", token),
            ("action", action),
            ("code", code),
            ("role", role),
        ];
        alice.send(Method::POST, &change, &form)
    };
    press("forged", "admit", &code).is(403, "");
    press(page.token(), "ask", "123-456-789").is(400, "read it again");
    press(page.token(), "ask", &code)
        .is(200, "No company vouches for a guest")
        .is(200, "Nothing yet");
    assert_eq!(dave.code(&site), code);
    dave.get(document).is(401, "Get a code");
    press(page.token(), "admit", &code).says("Open to them");
    eve.get(&format!("{site}/.scaca/join?seen={code}"))
        .is(200, "no longer works");
    eve.get(document).is(401, "");
    let visit = dave.get(&site).is(200, "documents/salary.txt");
    dave.get(document).is(200, "salaries");

    // A guest is no host.
    let code = eve.code(&site);
    for action in ["admit", "meet"] {
        let form = [
            ("token", visit.token()),
            ("action", action),
            ("code", &code),
        ];
        dave.send(Method::POST, &change, &form)
            .is(403, "Only a host");
    }
    // Only a browser that opens the address is given a code.
    exchange(client().get(&site)).is(401, "");
    let embedded = client().get(format!("{site}/.scaca/join"));
    exchange(
        embedded
            .header("sec-fetch-site", "cross-site")
            .header("sec-fetch-dest", "image"),
    )
    .is(403, "");
}

#[test]
fn a_signed_in_colleague_visits_as_herself() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let (site, _meeting, mut carol) = (gateway(&lab, "a"), meet(&lab, "alice"), Browser::default());
    carol.send(Method::POST, &own_link(&lab, "carol"), &[]);
    carol.get(&site).is(200, "You are not on a call");
    let code = carol.code(&format!("{site}/.scaca/join?visit"));
    let admitted = run(&lab, "alice", &format!("session admit {code}"));
    admitted.stdout(predicates::str::contains("carol@a.example, verified"));
    carol
        .get(&site)
        .is(200, "<small>carol@a.example")
        .is(200, "You are on a call");
}

#[test]
fn a_host_removes_a_visitor_and_her_signing_out_ends_her_meeting() {
    let lab = Lab::up();
    let (site, document) = (gateway(&lab, "a"), lab.get("A_DOC"));
    let (mut alice, mut dave, mut erin) = <(Browser, Browser, Browser)>::default();
    let page = alice.send(Method::POST, &own_link(&lab, "alice"), &[]);
    let mut press = |fields: &[(&str, &str)]| {
        let form = [&[("token", page.token())], fields].concat();
        alice.send(Method::POST, &format!("{site}/.scaca/change"), &form)
    };
    press(&[("action", "meet")]);
    let twice = press(&[("action", "meet")]);
    assert_eq!(twice.text.matches("You are holding a meeting").count(), 1);
    for guest in [&mut dave, &mut erin] {
        press(&[("action", "admit"), ("code", &guest.code(&site))]).is(200, "Remove");
        guest.get(&site).is(200, "salary.txt");
    }
    press(&[("action", "remove"), ("with", "guest-1@unknown.invalid")]).is(200, "guest-2");
    dave.get(document).is(403, "");
    erin.get(document).is(200, "salaries");
    press(&[("action", "sign_out")]);
    erin.get(document).is(403, "");
}

#[test]
fn a_guest_who_signs_out_has_left_the_meeting() {
    let lab = Lab::up();
    let (site, _meeting) = (gateway(&lab, "a"), meet(&lab, "alice"));
    let (mut dave, mut erin) = <(Browser, Browser)>::default();
    run(
        &lab,
        "alice",
        &format!("session admit {}", dave.code(&site)),
    )
    .success();
    let link = lab.output("alice", &["session", "invite"]);
    erin.send(Method::POST, link.trim(), &[]);
    for (guest, name) in [(&mut dave, "guest-1"), (&mut erin, "guest-2")] {
        let is_listed = || lab.output("alice", &["session", "list"]).contains(name);
        let page = guest.get(&site).is(200, "salary.txt");
        assert!(is_listed());
        let form = [("token", page.token()), ("action", "sign_out")];
        guest.send(Method::POST, &format!("{site}/.scaca/change"), &form);
        assert!(!is_listed());
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_meeting_lasts_while_her_page_is_open() {
    let mut lab = Lab::up();
    set(&mut lab, "a", "lease = '9s'");
    let (site, alice, dave) = (
        gateway(&lab, "a"),
        WebDriver::chromium(),
        WebDriver::chromium(),
    );
    dave.open(&site);
    let code = dave.evaluate("document.querySelector('.code').innerText");
    alice.open(&own_link(&lab, "alice"));
    alice.click("Sign in");
    alice.click("Start a meeting");
    alice.shows("the meeting ends when you close it");
    alice.shows(&format!("have them open {site}"));
    alice.fill(
        "//input[@name='code']",
        &format!("{}\u{e007}", code.as_str().unwrap()),
    );
    alice.shows("Let this visitor in?");
    // She thinks for longer than the lease.
    std::thread::sleep(std::time::Duration::from_secs(10));
    alice.click("Let them in");
    dave.shows("documents/salary.txt");
    alice.click("End the meeting");
    dave.shows("The call has ended");

    alice.click("Start a meeting");
    alice.shows("You are holding a meeting");
    let link = lab.output("alice", &["session", "invite"]);
    dave.open(link.trim());
    dave.click("Join as a guest");
    dave.shows("documents/salary.txt");
    alice.open("about:blank");
    dave.shows("The call has ended");
    eventually("its delegations to go", || {
        lab.session_delegations("a").is_empty().then_some(())
    });
}
