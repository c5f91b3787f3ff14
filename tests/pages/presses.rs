//! Buttons that are pressed twice, links that are shown again, and links in the wrong browser.

use std::{process::Command, thread};

use crate::{
    host::{home, plain},
    postgres::Postgres,
    rig::{Browser, Pbx, gateway, own_link},
    support::{eventually, free_address, lab::Lab, page::Page},
};

/// The last link on a page.
pub fn link_on(page: &Page) -> String {
    let (before, after) = page.text.rsplit_once("/.scaca/enter/").unwrap();
    format!(
        "{}/.scaca/enter/{}",
        before.rsplit('>').next().unwrap(),
        &after[..48]
    )
}

/// Presses a button at two gateways at once, with the same cookies. Gives the second's browser and page.
fn twice(browser: &Browser, page: &Page, label: &str, gateways: &[String; 2]) -> (Browser, Page) {
    let (url, fields) = page.form(label);
    let fields = Vec::from_iter(fields.iter().map(|(name, it)| (name.as_str(), it.as_str())));
    let press = |at: &String| {
        let mut browser = browser.clone();
        let page = browser.send(http::Method::POST, &url.replace(&gateways[0], at), &fields);
        (browser, page.is(200, "").lacks("did not work"))
    };
    thread::scope(|scope| {
        let first = scope.spawn(|| press(&gateways[0]));
        let second = press(&gateways[1]);
        first.join().unwrap();
        second
    })
}

fn every_button_can_be_pressed_twice(mut lab: Lab) {
    let (site, second, document) = (
        gateway(&lab, "a"),
        free_address(),
        lab.get("A_DOC").to_owned(),
    );
    // Both are one gateway to a browser, as they are behind a load balancer.
    lab.configure("a", "[gateway]", &format!("[gateway]\nurl = '{site}'"));
    let mut other = lab.start(
        "a",
        &["manager", "--listen", &free_address(), "--gateway", &second],
    );
    other.wait_for("ready");
    let (both, home) = ([site.clone(), format!("http://{second}")], home(&lab));
    let enter = |link: &str, label| {
        twice(
            &Browser::default(),
            &Browser::default().get(link),
            label,
            &both,
        )
        .0
    };
    let mut alice = enter(&own_link(&lab, "alice"), "Sign in");
    let press = |alice: &mut Browser, label| {
        let page = alice.get(&home);
        twice(alice, &page, label, &both);
        plain(alice.get(&home))
    };
    let page = press(&mut alice, "Start a meeting");
    assert_eq!(page.words().matches("You are holding a meeting").count(), 1);
    press(&mut alice, "Invite by link")
        .says("Guest 1 Invited")
        .lacks("Guest 2");

    let link = link_on(&alice.get(&home));
    assert_eq!(link_on(&alice.get(&format!("{}/.scaca/", both[1]))), link);
    let mut grep = Command::new("grep");
    grep.args(["-rqF", &link[link.len() - 32..]])
        .arg(lab.home("a"));
    assert_eq!(grep.status().unwrap().code(), Some(1));
    press(&mut alice, "Replace the link");
    Browser::default().get(&link).is(410, "");
    let link = link_on(&alice.get(&home));
    let (unpressed, mut dave) = (
        Browser::default().get(&link),
        enter(&link, "Join as a guest"),
    );
    dave.get(&document).is(200, "salaries");
    Browser::default()
        .press(&unpressed, "Join as a guest")
        .is(410, "");

    let mut erin = Browser::default();
    let page = alice.get(&home);
    let question = alice.fill(&page, "Check the code", &[("code", &erin.code(&site))]);
    twice(
        &alice,
        &plain(question)
            .says("Who A guest")
            .says("Can open documents folder, to read"),
        "Let them in",
        &both,
    );
    erin.get(&site).says("Open to you documents");
    erin.get(&document.replace(&both[0], &both[1])).is(200, "");
    eventually("what she opened at the other manager", || {
        alice
            .get(&home)
            .words()
            .contains("Guest 2 opened documents salary.txt")
            .then_some(())
    });
    press(&mut alice, "Off documents for Guest 1").lacks("Guest 3");
    assert_eq!(
        [&mut dave, &mut erin].map(|it| it.get(&document).status),
        [403, 200]
    );
    press(&mut alice, "On documents for Guest 1");
    press(&mut alice, "Remove Guest 2");
    assert_eq!(
        [&mut dave, &mut erin].map(|it| it.get(&document).status),
        [200, 403]
    );
    erin.get(&home)
        .says("You are no longer on this call")
        .lacks("ended");
    press(&mut alice, "Stop sharing everything").says("You are sharing nothing");
    press(&mut alice, "End the meeting")
        .says("Your last meeting With Guest 1 (not verified) Guest 2");
    press(&mut alice, "Start a meeting");
    lab.output("a", &["session", "end"]);
    alice.get(&home).says("Your meeting was ended for you");
    lab.restart("a", "manager");
    alice.get(&home).says("Guest 2 opened documents salary.txt");
}

#[test]
fn on_sqlite() {
    every_button_can_be_pressed_twice(Lab::up());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    let (database, mut lab) = (Postgres::start(), Lab::up());
    lab.move_wallet("a", &database.url());
    every_button_can_be_pressed_twice(lab);
}

#[test]
fn a_link_outlasts_a_reload_and_its_host_and_can_be_made_again() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&["alice@a.example", "caller-1"]);
    let (home, document) = (home(&lab), lab.get("A_DOC").to_owned());
    let (mut alice, page) = Browser::of(&lab, "alice");
    let link = link_on(&alice.press(&page, "Invite by link"));
    assert_eq!(link_on(&alice.press(&page, "Invite by link")), link);
    lab.restart("a", "manager");
    pbx.connect(&["alice@a.example", "caller-1"]);
    assert_eq!(link_on(&alice.get(&home)), link);

    let warning = plain(alice.get(&link)).says("This link is for your guest");
    assert!(!warning.text.contains("<form"));
    alice
        .send(http::Method::POST, &link, &[])
        .is(409, "for your guest");
    (Browser::of(&lab, "carol").0.get(&link))
        .says("signed in as carol@a.example , and would be signed out");
    let join = |link: &str| {
        let mut guest = Browser::default();
        let page = guest.get(link);
        let page = guest.press(&plain(page), "Join as a guest");
        (
            guest,
            plain(page).says("You are on a call With alice@a.example"),
        )
    };
    let (mut dave, _) = join(&link);

    // He changes browser, and then signs out.
    let page = alice
        .get(&home)
        .says("Have they changed browser or device?");
    let link = link_on(&alice.press(&page, "Invite again"));
    dave.get(&document).is(200, "");
    let (mut laptop, page) = join(&link);
    assert_eq!(
        [&mut dave, &mut laptop].map(|it| it.get(&document).status),
        [403, 200]
    );
    laptop.press(&page, "Sign out");
    let page = alice.get(&home).says("Caller 1 Not identified");
    join(&link_on(&alice.press(&page, "Invite by link")))
        .0
        .get(&document)
        .is(200, "");
}
