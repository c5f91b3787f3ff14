//! Files that a host drops on her page, as docs/share.md has them.

pub mod desk;
mod limits;
mod switches;

use std::{
    fs,
    io::{ErrorKind, Read, Write},
    net::TcpStream,
};

use http::Method;
use rustix::process::Signal;
use scaca::api::share::Offer;
use serde_json::{Value, json};
use url::Url;

use self::desk::{Desk, at_port_of, cookie_of, fetch, noise};
use crate::{
    postgres::Postgres,
    rig::run,
    support::{
        eventually, free_address,
        lab::Lab,
        page::{client, exchange},
        project,
    },
};

/// Offers are then under a path of the gateway's own origin.
pub fn without_hosts() -> Lab {
    let mut lab = Lab::up();
    lab.configure("a", "hosts = \"*.localhost\"", "");
    lab.restart("a", "manager");
    lab
}

fn it_is_served_by_every_manager_and_outlasts_them(lab: Lab) {
    let second = free_address();
    let flags = ["manager", "--listen", &free_address(), "--gateway", &second];
    let mut other = lab.start("a", &flags);
    other.wait_for("ready");
    let (mut desk, second) = (Desk::at(lab), format!("http://{second}"));
    let (guest, content) = (desk.admit(), noise(1_000_003));
    let id = desk.drop_in("plan.bin", &content);
    let url = desk.url(&id);
    assert!(fetch(&guest, &at_port_of(&url, &second)) == content);
    // An older manager reads only this kind, and so knows of no such offer.
    assert_eq!((desk.count("offer"), desk.count("file")), (0, 1));

    // It dies in the middle of a second file.
    let (pieces, form) = (desk.count("file-piece"), desk.form(&[("half", &content)]));
    let _half = desk.begin(&form, 900_000);
    eventually("pieces", || {
        (desk.count("file-piece") > pieces).then_some(())
    });
    desk.lab.restart("a", "manager");
    eventually("the half to be deleted", || {
        (desk.count("file-piece") == pieces && desk.count("file-space") == 1).then_some(())
    });
    eventually("the meeting to go on", || {
        guest.can_read(&url).then_some(())
    });
    assert!(fetch(&guest, &url) == content);
    assert_eq!(desk.names(), ["plan.bin"]);

    // The call ends, and its manager dies before it can tidy up.
    desk.meeting.signal(Signal::INT);
    desk.meeting.wait();
    desk.lab.kill("a", "manager");
    assert!(!guest.can_read(&at_port_of(&url, &second)));
    desk.comes_to_hold_nothing();
    let made = desk.records("offer").remove(0);
    assert_eq!(made["what"], "share:alice@a.example/plan.bin");
    assert_eq!(made["detail"]["size"], 1_000_003);
    assert_eq!(made["detail"]["with"], json!(["guest-1@unknown.invalid"]));
    assert_eq!(desk.records("withdraw").len(), 1);
}

#[test]
fn with_two_managers_on_sqlite() {
    it_is_served_by_every_manager_and_outlasts_them(Lab::up());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn with_two_managers_on_postgres() {
    let (database, mut lab) = (Postgres::start(), Lab::up());
    lab.move_wallet("a", &database.url());
    it_is_served_by_every_manager_and_outlasts_them(lab);
}

#[test]
fn a_download_has_its_type_length_and_ranges_and_runs_no_script() {
    let desk = Desk::at(without_hosts());
    let text = String::from_iter((0..100_000).map(|it| format!("{it:06}\n")));
    let url = desk.url(&desk.drop_in("rows.csv", text.as_bytes()));
    let get = |name, value: &str| exchange(desk.ask(Method::GET, &url).header(name, value));
    let whole = desk.open(&url).is(200, &text);
    assert_eq!(whole.header("content-type"), "text/csv; charset=utf-8");
    assert_eq!(whole.header("content-length"), "700000");
    assert_eq!(whole.header("cache-control"), "no-store");
    for range in [
        0..1,
        49_151..49_153,
        65_535..65_537,
        100..600_001,
        699_999..700_000,
    ] {
        let stated = format!("{}-{}", range.start, range.end - 1);
        let part = get("range", &format!("bytes={stated}")).is(206, "");
        assert_eq!(
            part.header("content-range"),
            format!("bytes {stated}/700000")
        );
        assert!(part.text == text[range], "{stated}");
    }
    get("range", "bytes=700000-").is(416, "");
    get("if-none-match", whole.header("etag")).is(304, "");
    let head = exchange(desk.ask(Method::HEAD, &url)).is(200, "");
    assert_eq!(head.header("content-length"), "700000");
    let put = desk.ask(Method::PUT, &url).header("origin", &desk.site);
    exchange(put.body("other")).is(403, "");
    desk.open(&url.replace("rows.csv", "other")).is(404, "");
    exchange(client().get(&url)).is(401, "");

    for name in ["page.html", "picture.svg"] {
        let id = desk.drop_in(name, b"<script>fetch('/.scaca/')</script>");
        let page = desk.open(&desk.url(&id)).is(200, "<script>");
        let policy = page.header("content-security-policy");
        assert!(policy.starts_with("sandbox ") && !policy.contains("allow-scripts"));
        assert_eq!(page.header("x-content-type-options"), "nosniff");
    }
}

#[test]
fn the_hang_up_cuts_a_download_and_deletes_the_bytes() {
    let mut desk = Desk::at(without_hosts());
    let guest = cookie_of(&desk.lab.output("alice", &["session", "invite"]));
    // More than the sockets between them hold.
    let length = 16 << 20;
    let url = Url::parse(&desk.url(&desk.drop_in("film", &noise(length)))).unwrap();
    let page = client().get(format!("{}/.scaca/", desk.site));
    exchange(page.header("cookie", &guest)).is(200, &format!("href=\"{url}\""));
    let (host, path, mut start) = (url.authority(), url.path(), [0; 12]);
    let mut stream = TcpStream::connect(host).unwrap();
    write!(
        stream,
        "GET {path} HTTP/1.1\r\nhost: {host}\r\ncookie: {guest}\r\n\r\n"
    )
    .unwrap();
    stream.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"HTTP/1.1 200");
    desk.meeting.signal(Signal::INT);
    desk.meeting.wait();
    let close = eventually("its record", || desk.records("answer").pop());
    assert_eq!(close["detail"]["cause"], "hang-up");
    let mut rest = Vec::new();
    let error = stream.read_to_end(&mut rest).unwrap_err();
    assert!(error.kind() == ErrorKind::ConnectionReset && rest.len() < length);
    desk.comes_to_hold_nothing();
    desk.send("late", b"x").is(409, "The call has ended");
}

#[test]
fn any_name_works_and_the_same_file_twice_is_one_offer() {
    let desk = Desk::at(Lab::up());
    let (guest, long) = (desk.admit(), format!("{}.txt", "長".repeat(200)));
    let listed_long = format!("{}.txt", "長".repeat(41));
    let files = [
        ("Q1 e\u{301} #2?.txt", "a", "Q1%20é%20%232%3F.txt"),
        (
            "say \"<b>\"; 100%.txt",
            "b",
            "say%20%22%3Cb%3E%22%3B%20100%25.txt",
        ),
        ("documents", "c", "documents-2"),
        ("report.pdf", "d", "report.pdf"),
        ("report.pdf", "e", "report-2.pdf"),
        ("empty", "", "empty"),
        ("../..", "f", ".._.."),
        (&long, "g", &listed_long),
    ];
    let form = desk.form(&files.map(|it| (it.0, it.1.as_bytes())));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| desk.post(&desk.site, form.clone()).is(303, ""));
        }
    });
    desk.post(&desk.site, form).is(303, "");
    assert_eq!(desk.names(), files.map(|it| it.2));
    for (offer, (_, content, _)) in desk.offers().iter().zip(files) {
        let url = desk.url(offer["id"].as_str().unwrap());
        assert_eq!(fetch(&guest, &url), content.as_bytes());
        assert_eq!(offer["size"], content.len());
    }
    assert_eq!(desk.records("offer").len(), files.len());
    assert_eq!(desk.count("file-space"), files.len() as u64);

    // What she shares from her machine takes no name of theirs, and comes after them.
    let path = desk.lab.dir().join("empty");
    fs::write(&path, "").unwrap();
    let line = format!("share {}", path.display());
    let taken = predicates::str::contains("is taken");
    run(&desk.lab, "alice", &line).code(2).stderr(taken);
    let mut share = (desk.lab).start("alice", &["share", &line[6..], "--name=a"]);
    share.wait_for("http://");
    let last = desk.offers().pop().unwrap();
    assert!(last["name"] == "a" && last["switchable"] == false && last["size"].is_null());
    desk.press("withdraw", &[("offer", last["id"].as_str().unwrap())]);
    assert_eq!(share.wait().code(), Some(1));
}

#[test]
fn the_fixture_reads_and_writes_as_it_is() {
    let text = fs::read_to_string(project("fixtures/share/file-v1.json")).unwrap();
    let record: Value = serde_json::from_str(&text).unwrap();
    let offer: Offer = serde_json::from_value(record.clone()).unwrap();
    assert_eq!(json!(offer), record);
}
