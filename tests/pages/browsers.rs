//! The host's and the visitor's pages in real browsers.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use jiff::{Timestamp, tz::Offset};
use rustix::process::Signal;
use serde_json::json;

use crate::{
    host::{allow_admin, home},
    rig::{Browser, Pbx, Visitor, gateway, own_link, run},
    support::{eventually, lab::Lab, signal, webdriver::WebDriver},
};

const CODE: &str = "//input[@name='code']";
const ENTER: &str = "\u{e007}";

fn text_of(browser: &WebDriver, selector: &str) -> String {
    let read = || browser.evaluate(&format!("document.querySelector('{selector}').innerText"));
    eventually(selector, || read().as_str().map(str::to_owned))
}

fn sign_in(lab: &Lab, browser: &WebDriver) {
    browser.open(&own_link(lab, "alice"));
    browser.click("Sign in");
    browser.shows("Sign out");
}

/// `look` is given each state of a page.
fn a_meeting(alice: &WebDriver, dave: &WebDriver, look: impl Fn(&WebDriver, &str)) {
    let lab = Lab::up();
    let more = "[[resource]]\nname = 'build'\nssh = 'guest@127.0.0.1:1'\nroles = { write = 'CompanyA.operator' }
        [[resource]]\nname = 'orders'\ntcp = '127.0.0.1:1'\nroles = { write = 'CompanyA.operator' }\n[[resource]]";
    lab.configure("a", "[[resource]]", more);
    lab.output(
        "a",
        &[
            "delegate",
            "--store",
            "[alice -> CompanyA.operator'] CompanyA",
        ],
    );
    dave.open(&gateway(&lab, "a"));
    let code = text_of(dave, ".code");
    look(dave, "code");
    sign_in(&lab, alice);
    look(alice, "idle");
    let before = Timestamp::now();
    alice.click("Start a meeting");
    alice.shows("You are holding a meeting");
    let in_india = [before, Timestamp::now()].map(|it| {
        Offset::from_seconds(19_800)
            .unwrap()
            .to_datetime(it)
            .strftime("%-I:%M")
            .to_string()
    });
    let since = text_of(alice, ".state");
    assert!(
        in_india
            .iter()
            .any(|it| since.starts_with(&format!("Live since {it}"))),
        "{since}"
    );
    look(alice, "meeting-empty");

    alice.fill(CODE, &format!("123-456-789{ENTER}"));
    alice.shows("read it again");
    look(alice, "misheard");
    alice.click("Back to the call");
    alice.fill(CODE, &format!("{}{code}{ENTER}", "\u{e003}".repeat(11)));
    alice.shows("Let this visitor in?");
    look(alice, "admit");
    alice.click("Let them in");
    dave.click("documents/salary.txt");
    dave.shows("CompanyA salaries");
    dave.open(&home(&lab));
    alice.shows("Guest 1 opened documents");
    alice.click("On build and orders for Guest 1");
    dave.shows("scaca ssh");
    let file = lab.dir().join("Q3 plan.txt");
    fs::write(&file, "the plan").unwrap();
    alice.fill("//input[@type='file']", file.to_str().unwrap());
    dave.shows("Q3 plan.txt");
    look(dave, "visitor");
    dave.click("Copy");
    dave.shows("Copied");
    alice.click("Invite by link or QR code");
    alice.shows("has not used the link yet");
    look(alice, "meeting");
    dave.click("Q3 plan.txt");
    dave.shows("the plan");
    dave.open(&home(&lab));
    alice.shows("Guest 1 opened Q3 plan.txt");
    alice.click("Off Q3 plan.txt for Guest 1");
    dave.until("!document.body.innerText.includes('Q3 plan')");

    alice.click("Stop sharing everything");
    dave.shows("Nothing just now");
    look(alice, "stopped");
    alice.click("End the meeting");
    dave.shows("The call has ended");
    look(dave, "ended");
    alice.shows("Your last meeting");
    alice.shows("Guest 1 opened Q3 plan.txt");
    look(alice, "summary");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_meeting_in_chromium() {
    a_meeting(
        &WebDriver::chromium(),
        &WebDriver::chromium(),
        WebDriver::inspect,
    );
}

#[test]
#[ignore = "needs firefox and geckodriver"]
fn a_meeting_in_firefox() {
    a_meeting(&WebDriver::firefox(), &WebDriver::firefox(), |_, _| {});
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn in_a_conference_nothing_moves_under_the_pointer_and_a_second_click_is_harmless() {
    let mut lab = Lab::up();
    allow_admin(&lab);
    let mut pbx = Pbx::of(&mut lab, "a");
    let mut lines = vec![
        "alice@a.example",
        "caller-1",
        "caller-2",
        "caller-3 Vendor <+15550100>",
        "caller-4",
    ];
    pbx.connect(&lines);
    let (site, alice) = (gateway(&lab, "a"), WebDriver::chromium());
    let admit = |line: u8| {
        let mut guest = Browser::default();
        run(
            &lab,
            "alice",
            &format!("session admit {} --with caller-{line}", guest.code(&site)),
        )
        .success();
        guest.get(&site);
        guest
    };
    let mut guests = [2, 3, 4].map(admit);
    let mut reach = || {
        let paths = ["documents/salary.txt", "admin/notes.txt"];
        guests
            .each_mut()
            .map(|it| paths.map(|path| it.get(&format!("{site}/{path}")).status == 200))
    };
    sign_in(&lab, &alice);
    alice.inspect("conference");
    let (has, lacks) = ([true, false], [false, false]);
    let aim = |label: &str| {
        let scroll = "[...document.querySelectorAll('button')].find((it) => it.textContent === LABEL).scrollIntoView({ block: 'center' })";
        alice.evaluate(&scroll.replace("LABEL", &format!("{label:?}")));
        let place = alice.place_of(label);
        alice.point("mouse", place, &[]);
        place
    };

    // The second click comes before the answer, just after it, and well after it.
    for (latency, gap) in [(300, 120), (300, 450), (0, 250), (0, 650)] {
        alice.delay(latency);
        for (side, now) in [("Off", lacks), ("On", has)] {
            let label = format!("{side} documents for Caller 2");
            let place = aim(&label);
            alice.point("mouse", place, &[600, gap]);
            eventually("the switch", || (reach() == [now, has, has]).then_some(()));
            alice.until("!document.querySelector('[aria-busy]')");
            assert_eq!((alice.place_of(&label), reach()), (place, [now, has, has]));
        }
    }

    // Someone above is let in, and then hangs up, while she aims.
    let label = "Off documents for Caller 3";
    let place = aim(label);
    admit(1);
    alice.shows("Remove\nCaller 1");
    assert!(alice.place_of(label)[1].abs_diff(place[1]) <= 1);
    lines.remove(1);
    pbx.connect(&lines);
    alice.until("!document.querySelector('[aria-label=\"Caller 1\"]')");
    assert!(alice.place_of(label)[1].abs_diff(place[1]) <= 1);

    // The one at whom she aims hangs up, and the next takes his place as she clicks.
    aim("On admin and documents for Caller 3");
    lines.remove(2);
    alice.evaluate(
        r#"new MutationObserver(() => {
          if (document.querySelector("[aria-label='Caller 3']")) return;
          const next = [...document.querySelectorAll("button")].find((it) => it.textContent === "On admin and documents for Caller 4");
          window.wasTaken ??= next.dispatchEvent(new MouseEvent("click", { bubbles: true, cancelable: true, detail: 1 }));
        }).observe(document.body, { childList: true, subtree: true })"#,
    );
    pbx.connect(&lines);
    alice.until("window.wasTaken !== undefined");
    assert_eq!(alice.evaluate("wasTaken"), false);
    assert_eq!(reach(), [has, lacks, has]);
}

#[test]
#[ignore = "needs chromium, chromedriver and zbarimg"]
fn a_guest_scans_the_code_and_taps_twice_on_a_slow_line() {
    let mut lab = Lab::up();
    Pbx::of(&mut lab, "a").connect(&["alice@a.example", "caller-1"]);
    let (alice, dave) = (WebDriver::chromium(), WebDriver::chromium());
    let tap_twice = |browser: &WebDriver, link: &str, label| {
        browser.open(link);
        browser.inspect(&str::to_lowercase(label).replace(' ', "-"));
        browser.delay(300);
        // The driver would wait for the first tap's page before it made the second.
        browser.evaluate("[0, 150].forEach((after) => setTimeout(() => document.querySelector('button').click(), after))");
        browser.shows("You are on a call");
    };
    tap_twice(&alice, &own_link(&lab, "alice"), "Sign in");
    alice.point(
        "touch",
        alice.place_of("Invite by link or QR code"),
        &[800, 150],
    );
    let link = text_of(&alice, ".invitation code");
    alice.order("/refresh", json!({}));
    alice.inspect("invitation");
    let picture = lab.dir().join("page.png");
    alice.photograph(&picture);
    let scanned = Command::new("zbarimg")
        .args(["-q", "--raw", "--nodbus"])
        .arg(&picture)
        .output();
    assert_eq!(
        String::from_utf8(scanned.unwrap().stdout).unwrap().trim(),
        link
    );
    alice.open(&link);
    alice.shows("This link is for your guest");
    alice.inspect("own-link");
    tap_twice(&dave, &link, "Join as a guest");
    dave.shows("documents/salary.txt");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn her_text_and_focus_outlast_a_change_and_the_keyboard_is_enough() {
    let mut lab = Lab::up();
    let mut pbx = Pbx::of(&mut lab, "a");
    pbx.connect(&["alice@a.example", "caller-1", "caller-2"]);
    let (site, alice, mut dave) = (
        gateway(&lab, "a"),
        WebDriver::chromium(),
        Browser::default(),
    );
    sign_in(&lab, &alice);
    let keys = |text: &str| {
        let strokes = text
            .chars()
            .flat_map(|it| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": it })));
        let keyboard = json!({ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) });
        alice.order("/actions", json!({ "actions": [keyboard] }));
    };
    let tab_to = |wanted: &str| {
        let is_there = || {
            keys("\u{e004}");
            alice.evaluate(&format!(
                "(({{ textContent, name, form }}) => {wanted})(document.activeElement)"
            )) == true
        };
        assert!(
            std::iter::repeat_with(is_there).take(30).any(|it| it),
            "{wanted}"
        );
    };
    tab_to("name === 'code'");
    keys("77");
    tab_to("name === 'code'");
    let code = dave.code(&site);
    keys(&code[..5]);
    pbx.connect(&["alice@a.example", "caller-1", "caller-2", "caller-3"]);
    alice.shows("Caller 3");
    let typed =
        alice.evaluate("[...document.querySelectorAll('[name=code]')].map((it) => it.value)");
    assert_eq!(typed, json!(["77", &code[..5], ""]));
    // The second Enter of a double one does not answer the question.
    keys(&format!("{}{ENTER}", &code[5..]));
    alice.shows("Let this visitor in?");
    keys(ENTER);
    tab_to("textContent === 'Let them in'");
    assert_eq!(dave.code(&site), code);
    keys(ENTER);
    alice.shows("Open to them");
    tab_to("textContent === 'Off documents for Caller 2'");
    keys(" ");
    alice.until("document.activeElement.ariaPressed === 'true'");
    dave.get(&site).says("Nothing just now");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_page_says_when_it_has_lost_the_gateway_and_when_the_call_is_paused() {
    let lab = Lab::up();
    lab.configure("a", "trust_first_contact = true", "");
    let (alice, _call) = (WebDriver::chromium(), lab.call("bob", "alice"));
    sign_in(&lab, &alice);
    alice.inspect("first-contact");
    alice.click("Trust everyone at b.example");
    alice.shows("Open to them");
    let [manager, proxy] = ["A_MANAGER_PID", "A_PROXY_PID"].map(|it| lab.get(it).parse().unwrap());
    // The page's own clock says when the warning came, however long the driver takes to ask.
    alice.evaluate("new MutationObserver(() => window.warned ??= Date.now()).observe(document.getElementById('lost'), { childList: true })");
    [manager, proxy]
        .into_iter()
        .for_each(|it| signal(it, Signal::STOP));
    let (stopped, began) = (Timestamp::now(), Instant::now());
    alice.shows("has lost its connection");
    let (warned, shown) = (alice.evaluate("warned"), text_of(&alice, "body"));
    alice.inspect("lost");
    std::thread::sleep(Duration::from_secs(10).saturating_sub(began.elapsed()));
    signal(manager, Signal::CONT);
    alice.shows("Paused");
    let paused = text_of(&alice, "body");
    alice.inspect("paused");
    signal(proxy, Signal::CONT);
    assert!(warned.as_i64().unwrap() - stopped.as_millisecond() < 10_000);
    assert!(
        !shown.contains("Live") && !shown.contains("Open to them"),
        "{shown}"
    );
    assert!(
        !paused.contains("Open to them") && !paused.contains("lost"),
        "{paused}"
    );
    alice.shows("Live since");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_file_is_dragged_onto_the_page_and_one_that_is_too_large_is_not_sent() {
    let mut lab = Lab::up();
    lab.configure("a", "[gateway]", "[gateway]\nmax_upload = 2000");
    lab.restart("a", "manager");
    let (alice, _call) = (WebDriver::chromium(), lab.call("bob", "alice"));
    sign_in(&lab, &alice);
    let drag = |name: &str, size| {
        let file = lab.dir().join(name);
        fs::write(&file, "x".repeat(size)).unwrap();
        // It misses the field, and lands on the call's card.
        let [x, y] = alice.place_of("Stop sharing everything");
        let data = json!({ "items": [], "files": [file], "dragOperationsMask": 1 });
        for step in ["dragEnter", "dragOver", "drop"] {
            alice.tool(
                "Input.dispatchDragEvent",
                json!({ "type": step, "x": x, "y": y, "data": data }),
            );
        }
    };
    drag("notes.txt", 2000);
    alice.shows("your file, 2.0 kB");
    assert_eq!(lab.output("bob", &["request", "notes.txt"]).len(), 2000);
    drag("<b>.txt", 2001);
    alice.shows("“<b>.txt” is too large: a file may have up to 2.0 kB");
    alice.inspect("too-large");
    alice.click("Close");
    alice.click("Take away");
    alice.until("!document.body.innerText.includes('your file')");
    run(&lab, "bob", "request notes.txt").code(1);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn her_page_follows_what_others_change() {
    let mut lab = Lab::up();
    let build = "[[resource]]\nname = 'build'\nssh = 'guest@127.0.0.1:1'\nroles = { write = 'CompanyA.shell' }\n[[resource]]";
    lab.configure("a", "[[resource]]", build);
    let right = "[alice -> CompanyA.shell'] CompanyA";
    lab.output("a", &["delegate", "--store", right]);
    Pbx::of(&mut lab, "a").connect(&["alice@a.example", "caller-1", "caller-2 Vendor <+15550100>"]);
    let (bob, alice) = (Visitor::user(&lab, "bob", "a"), WebDriver::chromium());
    sign_in(&lab, &alice);
    alice.fill(CODE, &format!("{}{ENTER}", bob.code));
    alice.shows("This is the first contact with b.example");
    alice.inspect("admit-first-contact");
    alice.click("Let in, and trust everyone at b.example");
    alice.shows("Verified by b.example");
    let dave = Visitor::guest(&gateway(&lab, "a"));
    run(&lab, "alice", &format!("session admit {} shell", dave.code)).success();
    assert!(bob.can_read(lab.get("A_DOC")));
    alice.shows("salary.txt");
    alice.shows("You are sharing with 2 people");
    alice.order("/refresh", json!({}));
    alice.inspect("host");

    lab.output("a", &["wallet", "revoke", right]);
    alice.shows("Not open: you may no longer share this");
    run(&lab, "a", "session unshare member --with bob").success();
    alice.shows("Switched off by your administrator");
    alice.inspect("warnings");
}
