//! A server's folders: uploads, and pages and media as a browser shows them.

use std::{
    fs::{self, Permissions},
    io::Write,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use predicates::str::contains;
use serde_json::{Value, json};

use crate::{
    by_hand::{self, gateway, status},
    support::{eventually, lab::Lab, webdriver::WebDriver},
};

const BOTH: &str = "roles = { read = 'CompanyA.access', write = 'CompanyA.access' }";
const READ: &str = "roles = { read = 'CompanyA.access' }";
const DOT: &str = "<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9'/>";

fn folder(lab: &Lab, name: &str, settings: &str) -> PathBuf {
    let path = lab.home("a").join(name);
    fs::create_dir(&path).unwrap();
    let table = format!("[[resource]]\nname = '{name}'\nfolder = '{name}'\n{settings}\n");
    by_hand::append(lab, &table);
    path
}

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap().map(|it| it.unwrap());
    let mut names = Vec::from_iter(entries.map(|it| it.file_name().into_string().unwrap()));
    names.sort();
    names
}

fn put(lab: &Lab, path: &str, lines: &[&str], body: &str) -> u16 {
    let (url, length) = (gateway(lab).to_owned() + path, body.len());
    let length = format!("content-length: {length}");
    let lines = [lines, &[&length]].concat();
    let mut stream = by_hand::open(lab, "PUT", &url, &lines, body.as_bytes());
    stream.write_all(body.as_bytes()).unwrap();
    status(&mut stream)
}

#[test]
fn an_upload_needs_the_write_role_and_the_call_and_replaces_nothing() {
    let lab = Lab::up();
    let inbox = folder(&lab, "inbox", BOTH);
    let admins = "roles = { read = 'CompanyA.access', write = 'CompanyA.admin' }";
    let board = folder(&lab, "board", admins);
    let long = Vec::from_iter((0..8_000_000_u32).map(|it| (it % 251) as u8));
    let file = lab.dir().join("long");
    fs::write(&file, &long).unwrap();
    let upload = |name: &str| {
        let data = format!("@{}", file.display());
        let url = format!("{}/{name}", gateway(&lab));
        (lab.scaca("bob", &["request", "-X", "PUT", "-d", &data, &url])).assert()
    };
    upload("inbox/early").code(1);

    let call = lab.call("alice", "bob");
    upload("inbox/Café 1.bin").success();
    assert!(fs::read(inbox.join("Café 1.bin")).unwrap() == long);
    upload("inbox/Café 1.bin")
        .code(2)
        .stderr(contains("a file has its name"));
    assert_eq!(put(&lab, "/inbox/Café 1.bin", &[], "other"), 409);
    assert!(fs::read(inbox.join("Café 1.bin")).unwrap() == long);
    assert_eq!(put(&lab, "/inbox/empty", &[], ""), 201);
    assert_eq!(put(&lab, "/board/a", &[], "a"), 403);
    assert_eq!(put(&lab, "/documents/a", &[], "a"), 403);
    let url = format!("{}/inbox/empty", gateway(&lab));
    let mut delete = by_hand::open(&lab, "DELETE", &url, &[], b"");
    assert!(by_hand::head(&mut delete).contains("allow: GET, HEAD, PUT"));

    call.hang_up();
    assert_eq!(put(&lab, "/inbox/late", &[], "a"), 403);
    assert_eq!(names(&inbox), ["Café 1.bin", "empty"]);
    assert!(names(&board).is_empty());
}

#[test]
fn an_upload_takes_no_hidden_name_and_follows_no_link() {
    let lab = Lab::up();
    let inbox = folder(&lab, "inbox", &format!("{BOTH}\noverwrite = true"));
    let outside = lab.home("a").join("admin");
    for name in ["sub", ".git"] {
        fs::create_dir(inbox.join(name)).unwrap();
    }
    symlink("../admin", inbox.join("out")).unwrap();
    symlink("../admin/notes.txt", inbox.join("notes")).unwrap();
    symlink("../admin/new", inbox.join("dangling")).unwrap();
    symlink(".git", inbox.join("in")).unwrap();
    let (_call, before) = (lab.call("alice", "bob"), names(&inbox));
    let too_long = "a".repeat(256);
    for (status, paths) in [
        (
            400,
            ".profile %2Eprofile .git/config sub/.a sub/ ..%2Fa sub%2Fa",
        ),
        (400, &too_long),
        (403, "../admin/a %252e%252e/admin/a"),
        (
            409,
            "out/a out/notes.txt notes dangling in/config sub none/a",
        ),
    ] {
        for path in paths.split(' ') {
            assert_eq!(
                put(&lab, &format!("/inbox/{path}"), &[], "a"),
                status,
                "{path}"
            );
        }
    }
    assert_eq!(put(&lab, "/inbox", &[], "a"), 400);
    assert_eq!(
        put(&lab, "/inbox/a", &["content-range: bytes 1-1/2"], "a"),
        400
    );
    assert_eq!(put(&lab, "/inbox/sub/a", &[], "a"), 201);
    assert_eq!(names(&inbox), before);
    assert!(names(&inbox.join(".git")).is_empty());
    assert_eq!(names(&outside), ["notes.txt"]);
    assert!(
        fs::read_to_string(outside.join("notes.txt"))
            .unwrap()
            .starts_with("Only")
    );
}

#[test]
fn a_file_is_replaced_where_that_is_allowed_and_only_the_version_that_was_meant() {
    let lab = Lab::up();
    let file = folder(&lab, "inbox", &format!("{BOTH}\noverwrite = true")).join("a");
    fs::write(&file, "one").unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o750)).unwrap();
    let _call = lab.call("alice", "bob");
    let answer = lab.output("bob", &["request", "--json", "inbox/a"]);
    let answer: Value = serde_json::from_str(&answer).unwrap();
    let same = format!(
        "if-match: {}",
        answer["headers"]["etag"][0].as_str().unwrap()
    );
    assert_eq!(put(&lab, "/inbox/a", &["if-none-match: *"], "new"), 412);
    assert_eq!(put(&lab, "/inbox/b", &["if-match: *"], "new"), 412);
    assert_eq!(put(&lab, "/inbox/a", &[&same], "two"), 204);
    assert_eq!(put(&lab, "/inbox/a", &[&same], "six"), 412);
    assert_eq!(fs::read_to_string(&file).unwrap(), "two");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn an_upload_that_does_not_arrive_whole_leaves_nothing() {
    let lab = Lab::up();
    let inbox = folder(&lab, "inbox", &format!("{BOTH}\nmax_upload = 300000"));
    let (call, body) = (lab.call("alice", "bob"), vec![b'a'; 200_000]);
    let url = format!("{}/inbox/a", gateway(&lab));
    let drafted = || eventually("a draft", || names(&inbox).pop());
    let emptied = || eventually("no draft", || names(&inbox).is_empty().then_some(()));
    let half = || {
        let mut stream = by_hand::open(&lab, "PUT", &url, &["content-length: 200000"], &body);
        stream.write_all(&body[..100_000]).unwrap();
        drafted();
        stream
    };

    let dropped = half();
    let fetch = |path: &str| {
        lab.scaca(
            "bob",
            &[
                "request",
                &url.replace("/inbox/a", &format!("/inbox{path}")),
            ],
        )
        .assert()
    };
    fetch("/").success().stdout("");
    fetch(&format!("/{}", drafted()))
        .code(2)
        .stderr(contains("404"));
    drop(dropped);
    emptied();

    let mut changed = half();
    changed.write_all(&[b'b'; 100_000]).unwrap();
    assert_eq!(status(&mut changed), 401);
    emptied();

    let mut announced = by_hand::open(&lab, "PUT", &url, &["content-length: 300001"], &body);
    announced.write_all(&body[..70_000]).unwrap();
    assert_eq!(status(&mut announced), 413);
    let mut chunked = by_hand::open(&lab, "PUT", &url, &["transfer-encoding: chunked"], &body);
    chunked
        .write_all(&[b"fffff\r\n", &body[..]].concat())
        .unwrap();
    drafted();
    chunked.write_all(&body[..100_001]).unwrap();
    assert_eq!(status(&mut chunked), 413);
    emptied();

    let mut overtaken = half();
    fs::write(inbox.join("a"), "first").unwrap();
    overtaken.write_all(&body[100_000..]).unwrap();
    assert_eq!(status(&mut overtaken), 409);
    assert_eq!(fs::read_to_string(inbox.join("a")).unwrap(), "first");
    fs::remove_file(inbox.join("a")).unwrap();
    emptied();

    let _cut = half();
    call.hang_up();
    emptied();
}

/// A page that also tries what it must not.
fn write_site(lab: &Lab, site: &Path) {
    let other = gateway(lab).to_owned() + "/documents";
    for folder in [site, &lab.home("a").join("documents")] {
        fs::write(folder.join("dot.svg"), DOT).unwrap();
    }
    let page = format!(
        "<!doctype html><link rel=stylesheet href=style.css><h1>Café €</h1>
        <img id=own src=dot.svg><img id=other src={other}/dot.svg>
        <iframe id=ours src={}/.scaca/></iframe><audio src=tone.wav></audio>
        <script>document.title = 'ran'</script>",
        gateway(lab)
    );
    let utf_16 = "\u{feff}Café €".encode_utf16().flat_map(u16::to_le_bytes);
    for (name, bytes) in [
        ("index.html", page.as_bytes()),
        ("style.css", b"h1 { color: rgb(1, 2, 3) }"),
        ("notes.md", "Café €".as_bytes()),
        ("README", "Café €".as_bytes()),
        ("marked.txt", "\u{feff}Café €".as_bytes()),
        ("wide.txt", &Vec::from_iter(utf_16)),
        ("old.html", b"<meta charset=windows-1252>Caf\xe9 \x80"),
    ] {
        fs::write(site.join(name), bytes).unwrap();
    }
    let format = hound::WavSpec {
        channels: 1,
        sample_rate: 8000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut tone = hound::WavWriter::create(site.join("tone.wav"), format).unwrap();
    (0..80_000).for_each(|it| tone.write_sample((it % 20 * 100) as i16).unwrap());
    tone.finalize().unwrap();
}

pub fn sign_in(lab: &Lab, name: &str) -> WebDriver {
    let browser = WebDriver::chromium();
    browser.open(lab.output("bob", &["request", "--browser", name]).trim());
    browser.click("Sign in");
    browser
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn pages_and_media_show_as_written_and_reach_nothing_else() {
    let lab = Lab::up();
    write_site(&lab, &folder(&lab, "site", READ));
    write_site(
        &lab,
        &folder(&lab, "own", &format!("{READ}\nhost = 'own.localhost'")),
    );
    write_site(
        &lab,
        &folder(&lab, "open", &format!("{BOTH}\nhost = 'open.localhost'")),
    );
    let call = lab.call("alice", "bob");
    let browser = sign_in(&lab, "site");
    browser.shows("Café €");
    let host = |name| gateway(&lab).replace("127.0.0.1", name);
    for (base, start, title) in [
        (gateway(&lab).to_owned() + "/site", "", ""),
        (host("own.localhost"), "/", "ran"),
        (host("open.localhost"), "/index.html", ""),
    ] {
        browser.open(&format!("{base}{start}"));
        browser.until("getComputedStyle(document.querySelector('h1')).color == 'rgb(1, 2, 3)'");
        browser.until("document.querySelector('audio').duration == 10");
        browser.until("document.readyState == 'complete'");
        let seen = "[document.querySelector('h1').innerText, document.title, own.naturalWidth > 0,
            other.naturalWidth, ours.contentDocument]";
        assert_eq!(
            browser.evaluate(seen),
            json!(["Café €", title, true, 0, null]),
            "{base}"
        );
        for name in ["notes.md", "README", "marked.txt", "wide.txt", "old.html"] {
            browser.open(&format!("{base}/{name}"));
            let text = browser.evaluate("[location.href, document.body.innerText]");
            assert_eq!(text, json!([format!("{base}/{name}"), "Café €"]));
        }
        browser.open(&format!("{base}/tone.wav"));
        browser.until("document.querySelector('video').duration == 10");
        browser.open(&format!("{base}/?list"));
        browser.shows("style.css");
    }
    call.hang_up();
    browser.open(&host("own.localhost"));
    browser.shows("not shared with you");
}

#[test]
fn a_folder_with_another_resource_below_it_loads_nothing() {
    let lab = Lab::up();
    fs::write(folder(&lab, "site", READ).join("a.html"), "a").unwrap();
    let _call = lab.call("alice", "bob");
    let head = || lab.output("bob", &["request", "-i", "site/a.html"]);
    assert!(head().contains("allow-same-origin"));
    folder(&lab, "inner", &format!("{READ}\npath = '/site/inner'"));
    assert!(head().contains("content-security-policy: sandbox allow-downloads\r\n"));
}
