//! `scaca share`: what is served from a user's own machine, and what is not.

mod ends;
mod rig;
mod rights;

use std::{fs, net::TcpListener, os::unix::fs::symlink};

use http::Method;
use predicates::str::contains;
use rustix::process::Signal;
use scaca::api::share::{Notice, Offer, Proposal};
use serde_json::{Value, json};
use tungstenite::Message;

use self::rig::Desk;
use crate::{
    support::{lab::Lab, project, webdriver::WebDriver},
    visitor::{Application, Visitor, gateway, link_to},
};

#[test]
fn a_file_is_listed_served_and_audited_until_ctrl_c() {
    let desk = Desk::at(Lab::up());
    let (lab, _call) = (&desk.lab, desk.lab.call("alice", "bob"));
    let mut watch = lab.start("bob", &["request", "--watch"]);
    watch.wait_for("+ documents");
    let mut bob = Visitor::signed_in(&link_to(lab, &gateway(lab)));
    let page = format!("{}/.scaca/", gateway(lab));

    let mut share = desk.share("report.txt");
    let url = share.url.clone();
    assert!(watch.wait_for("+ report.txt@a.example").contains(&url));
    bob.open(&page).is(200, &url);
    bob.open(&url).is(200, "all of report.txt");
    desk.run("bob", "request report.txt")
        .stdout("all of report.txt");
    share
        .process
        .wait_for("bob@b.example  GET /report.txt  200");
    assert!(desk.can_get("alice", &url));
    for sibling in ["diary.txt", "logs/", "alice/keys/alice.pem"] {
        let other = url.replace("/report.txt", &format!("/{sibling}"));
        assert_eq!(desk.download(&other).status(), "404", "{sibling}");
    }
    desk.run("bob", "request -X PUT -d new report.txt").code(1);
    fs::remove_file(desk.path("report.txt")).unwrap();
    symlink("diary.txt", desk.path("report.txt")).unwrap();
    assert_eq!(desk.download(&url).status(), "404");

    share.process.signal(Signal::INT);
    share.ends(0, "report.txt is no longer shared");
    assert!(!desk.list("bob").contains("report") && !desk.can_get("bob", &url));
    assert!(!bob.open(&page).text.contains("report"));
    watch.wait_for("- report.txt@a.example");

    let name = "share:alice@a.example/report.txt";
    let offer = desk.record("offer", |it| it["what"] == name);
    assert_eq!(offer["detail"]["with"], json!(["bob@b.example"]));
    let answer = desk.record("answer", |it| it["detail"]["sent"] == 17);
    assert_eq!(answer["what"], format!("read {name}"));
    assert_eq!(answer["who"], "bob@b.example");
    let withdrawal = desk.record("withdraw", |it| it["what"] == name);
    let close = desk.record("close", |it| it["detail"]["cause"] == "unshared");
    assert!(offer["call"].is_string());
    assert!(
        [answer, withdrawal, close]
            .iter()
            .all(|it| it["call"] == offer["call"])
    );
}

#[test]
fn an_offer_has_the_files_own_name_and_is_shown_until_it_is_taken_back() {
    let desk = Desk::at(Lab::up());
    let (lab, _call) = (&desk.lab, desk.lab.call("alice", "bob"));
    let saved = desk.path("Re\u{301}sume\u{301} (v2).txt");
    fs::write(&saved, "hire me").unwrap();
    let mut share = lab.start("alice", &["share", saved.to_str().unwrap()]);
    share.wait_for("http://");
    assert_eq!(
        lab.output("bob", &["request", "Résumé (v2).txt"]),
        "hire me"
    );
    let _logs = desk.share("logs --name Q3(final)");
    desk.run("bob", "request Q3(final)/app.log").success();

    let offered = "offers Résumé%20%28v2%29.txt to bob@b.example";
    let after = lab.output("alice", &["session", "unshare", "CompanyA.member"]);
    assert!(after.contains(offered) && !after.contains("shares nothing"));
    let listed = lab.output("a", &["session", "list", "--json"]);
    let later = &serde_json::from_str::<Value>(&listed).unwrap()[0]["offers"][1];
    assert_eq!(later["name"], "Q3%28final%29");
    assert_eq!(later["with"], json!(["bob@b.example"]));
    let after = lab.output("alice", &["session", "unshare"]);
    assert!(!after.contains("offers") && after.contains("shares nothing"));
    desk.run("bob", "request --list")
        .stdout("")
        .stderr(contains("share nothing with you"));
}

#[test]
fn a_folder_takes_new_files_within_its_limit_only_with_upload() {
    let desk = Desk::at(Lab::up());
    let _call = desk.lab.call("alice", "bob");
    symlink("../diary.txt", desk.path("logs/out")).unwrap();
    let plain = desk.share("logs --name plain");
    let share = desk.share("logs --upload --max-upload 3000000");
    let url = &share.url;
    desk.run("bob", "request logs").stdout("app.log\n");
    assert_eq!(desk.download(&format!("{url}out")).status(), "404");
    let put = |url: &str, rest: &str| desk.run("bob", &format!("request -X PUT {url}{rest}"));
    put(&plain.url, "new -d x").code(1);
    put(url, "app.log -d x").code(2).stderr(contains("409"));
    put(url, "out -d x").code(2).stderr(contains("409"));
    let dump = Vec::from_iter((0..3_000_001_u32).map(|it| (it % 251) as u8));
    fs::write(desk.path("dump"), &dump).unwrap();
    put(url, "dump -d @dump").stderr(contains("3000000 bytes"));
    fs::write(desk.path("dump"), &dump[1..]).unwrap();
    put("logs/", "dump -d @dump").success();
    assert!(fs::read(desk.path("logs/dump")).unwrap() == dump[1..]);
    let back = desk.run("bob", &format!("request {url}dump"));
    assert!(back.get_output().stdout == dump[1..]);
    assert_eq!(fs::read_dir(desk.path("logs")).unwrap().count(), 3);
    desk.run("bob", "request logs/app.log@a.example")
        .stdout("all of logs/app.log");
    let sandboxed = |url| {
        desk.download(&format!("{url}dump"))
            .head
            .contains("sandbox")
    };
    assert!(sandboxed(url) && !sandboxed(&plain.url));
}

#[test]
fn a_port_has_an_origin_of_its_own_with_cookies_and_websockets() {
    let (desk, application) = (Desk::at(Lab::up()), Application::start());
    let call = desk.lab.call("alice", "bob");
    let port = application.url.rsplit(':').next().unwrap().to_owned();
    let first = desk.share(&format!("{port} --name app"));
    first.process.signal(Signal::INT);
    let old = first.url.clone();
    first.ends(0, "");
    let share = desk.share(&format!("http://localhost:{port}/ --name app"));
    assert!(share.url != old && !desk.can_get("bob", &old));

    let origin = share.url.trim_end_matches('/');
    let mut bob = Visitor::signed_in(&link_to(&desk.lab, &gateway(&desk.lab)));
    bob.open(origin).is(200, "the application");
    bob.send(Method::POST, origin, &[("origin", origin)], "a=b")
        .is(200, "the application");
    assert_eq!(application.header("cookie"), "own=1");
    assert_eq!(application.header("host"), format!("localhost:{port}"));
    assert_eq!(application.header("x-scaca-address"), "bob@b.example");
    assert!(application.header("x-scaca-user").starts_with("bob"));
    assert!(application.header("x-scaca-role").contains("session:"));
    let mut socket = bob.socket(origin, Some(origin)).unwrap();
    assert_eq!(socket.read().unwrap(), Message::text("hi"));
    call.hang_up();
    let Message::Close(Some(close)) = socket.read().unwrap() else {
        panic!("no Close")
    };
    assert_eq!(close.reason, "the call has ended");
    share.ends(0, "the call has ended");
}

#[test]
fn without_hosts_an_offer_is_sandboxed_under_a_prefix() {
    let (mut desk, application) = (Desk::at(Lab::up()), Application::start());
    desk.lab.configure("a", "hosts = \"*.localhost\"", "");
    desk.lab.restart("a", "manager");
    let (site, _call) = (gateway(&desk.lab), desk.lab.call("alice", "bob"));
    let mut bob = Visitor::signed_in(&link_to(&desk.lab, &site));
    let (logs, app) = (
        desk.share("logs"),
        desk.share(application.url.rsplit(':').next().unwrap()),
    );
    let link = format!("{}app.log", logs.url.strip_prefix(&site).unwrap());
    bob.open(&logs.url).is(200, &link);
    let file = bob.open(&format!("{site}{link}")).is(200, "all of logs");
    let policy = file.headers["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("sandbox") && !policy.contains("allow-scripts"));

    let jar = bob.cookies.get_mut("127.0.0.1").unwrap();
    jar.insert("wiki".into(), "secret".into());
    let page = bob.open(&app.url).is(200, "the application");
    let policy = page.headers["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("sandbox") && !policy.contains("allow-same-origin"));
    assert!(!page.headers.contains_key("set-cookie"));
    assert_eq!(application.header("cookie"), "");
}

#[test]
fn each_mistake_gets_an_error_that_names_it() {
    let desk = Desk::at(Lab::up());
    let fails = |line: &str, words: &str| {
        let run = desk.run("alice", &format!("share {line}"));
        run.code(2).stdout("").stderr(contains(words));
    };
    fails("report.txt", "there is no call in progress");
    let _call = desk.lab.call("alice", "bob");
    let listener = TcpListener::bind(crate::support::free_address()).unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let mut dying = desk.share(&port);
    drop(listener);
    let dead = format!("nothing answers on port {port}");
    let run = desk.run("bob", &format!("request port-{port}"));
    run.code(2)
        .stderr(contains(format!("port-{port}\" did not answer")));
    dying.process.wait_for(&dead);
    symlink("alice/keys", desk.path("innocent")).unwrap();
    for (line, words) in [
        ("gone.pdf", "cannot share gone.pdf: No such file"),
        (&port, &dead),
        ("70000", "70000 is no port"),
        ("3000 --upload", "--upload is for a folder"),
        ("report.txt --upload", "only a folder can take uploads"),
        ("/dev/null", "neither a file nor a folder"),
        (".", "secrets"),
        ("alice", "secrets"),
        ("innocent", "secrets"),
        ("alice/keys/alice.pem", "secrets"),
        ("alice/scaca.toml", "secrets"),
        ("logs --with carol", "the participant that you named"),
        ("logs --name documents", "the name documents is taken"),
        (&format!("logs --name port-{port}"), "is taken"),
        ("logs --name a/b", "no slash"),
        (&format!("logs --name {}", "a".repeat(129)), "128 bytes"),
    ] {
        fails(line, words);
    }
    let _most = Vec::from_iter((1..16).map(|it| desk.share(&format!("logs --name n{it}"))));
    fails("logs", "16 offers");
}

#[test]
fn an_offer_carries_128_connections_and_stalled_ones_hold_up_no_other() {
    let desk = Desk::at(Lab::up());
    let _call = desk.lab.call("alice", "bob");
    let share = desk.share("film");
    let mut stalled = Vec::from_iter((0..128).map(|_| desk.download(&share.url)));
    assert!(stalled.iter().all(|it| it.status() == "200"));
    assert_eq!(desk.download(&share.url).status(), "502");
    assert!(desk.lab.log("a", "manager").contains("128 connections"));
    stalled.pop();
    desk.download(&share.url).flows();
}

#[test]
fn json_is_one_event_a_line() {
    let desk = Desk::at(Lab::up());
    let call = desk.lab.call("alice", "bob");
    fs::write(desk.path("Q1 é#.txt"), "odd").unwrap();
    let file = desk.path("Q1 é#.txt").display().to_string();
    let mut share = desk.lab.start("alice", &["--json", "share", &file]);
    share.wait_for("offered");
    assert_eq!(desk.lab.output("bob", &["request", "Q1 é#.txt"]), "odd");
    call.hang_up();
    assert!(share.wait().success());
    let log = share.log();
    let events = Vec::from_iter(log.lines().flat_map(serde_json::from_str::<Value>));
    assert_eq!(events[0]["with"], json!(["bob@b.example"]));
    assert_eq!(events[1]["status"], 200);
    assert_eq!(events[2]["cause"], "hang-up");
}

#[test]
#[ignore = "needs Chromium"]
fn a_live_page_shows_an_offer_as_it_comes_and_goes() {
    let (desk, browser) = (Desk::at(Lab::up()), WebDriver::chromium());
    let _call = desk.lab.call("alice", "bob");
    browser.open(&link_to(&desk.lab, &gateway(&desk.lab)));
    browser.click("Sign in");
    browser.shows("documents/salary.txt");
    let share = desk.share("report.txt");
    browser.shows("report.txt");
    share.process.signal(Signal::INT);
    browser.until("!document.body.innerText.includes('report.txt')");
    let logs = desk.share("logs --upload");
    browser.click("logs");
    browser.click("app.log");
    browser.shows("all of logs/app.log");

    let links = desk.lab.output("alice", &["request", "--browser"]);
    browser.open(links.lines().last().unwrap());
    browser.click("Sign in");
    browser.shows("from your computer");
    browser.click("Stop sharing everything");
    logs.ends(1, "no longer shared");
}

#[test]
fn the_fixtures_read_and_write_as_they_are() {
    let read = |name: &str| fs::read_to_string(project("fixtures/share").join(name)).unwrap();
    for line in read("notices.jsonl").lines() {
        let notice: Notice = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&notice).unwrap(), line);
    }
    let record: Value = serde_json::from_str(&read("record-v1.json")).unwrap();
    let offer: Offer = serde_json::from_value(record.clone()).unwrap();
    assert_eq!(json!(offer), record);
    let proposal: Proposal = serde_urlencoded::from_str(read("proposal.txt").trim()).unwrap();
    assert_eq!(proposal, offer.draft.proposal);
}
