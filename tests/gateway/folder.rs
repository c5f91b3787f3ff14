//! A served folder: what it gives, and that it cannot be left.

use std::{
    fs,
    io::{self, Read},
    os::unix::{fs::symlink, net::UnixListener},
    sync::atomic::Ordering,
    time::{Duration, UNIX_EPOCH},
};

use crate::{
    site::{Call, Site, id, stranger},
    support::eventually,
};

#[test]
fn a_file_is_served_in_a_sandbox_under_the_path_that_was_decided_on() {
    let site = Site::start();
    let reply = site.get("//app/../docs/./%73alary.txt?x");
    reply.is(200, "0123456789");
    assert_eq!(
        reply.header("content-type"),
        Some("text/plain; charset=utf-8")
    );
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
    let policy = reply.header("content-security-policy").unwrap();
    assert!(policy.starts_with("sandbox ") && !policy.contains("allow-scripts"));
    assert!(policy.contains(&format!("img-src {}/docs/ data:;", site.url)));
    let access = site.decisions.asked.lock().pop().unwrap();
    assert_eq!(
        (access.subject, &*access.resource, &*access.action),
        (id(&site.bob), "docs", "read")
    );
    assert_eq!(access.path.as_deref(), Some("/docs/salary.txt"));
    assert_eq!(site.decisions.watched.load(Ordering::SeqCst), 0);
    let head = site.call("HEAD", "/docs/salary.txt").sign().send();
    assert_eq!(
        (head.header("content-length"), &*head.body),
        (Some("10"), "")
    );
}

#[test]
fn a_folder_without_a_write_role_is_never_written() {
    let site = Site::start();
    let reply = site
        .call("PUT", "/docs/salary.txt")
        .body(b"x")
        .sign()
        .send();
    assert_eq!(
        (reply.status, reply.header("allow")),
        (405, Some("GET, HEAD"))
    );
    site.get("/docs/salary.txt").is(200, "0123456789");
}

#[test]
fn a_long_file_arrives_whole_or_from_an_offset() {
    let site = Site::start();
    let text: String = (0..50_000).map(|it| format!("{it}\n")).collect();
    fs::write(site.path("docs/long"), &text).unwrap();
    assert!(site.get("/docs/long").body == text);
    let part = site
        .call("GET", "/docs/long")
        .header("range", "bytes=7-200006");
    assert!(part.sign().send().body == text[7..200_007]);
}

#[test]
fn one_range_is_honoured() {
    let site = Site::start();
    let call = |range| site.call("GET", "/docs/salary.txt").header("range", range);
    for (range, status, body, stated) in [
        ("bytes=2-4", 206, "234", Some("bytes 2-4/10")),
        ("bytes=8-", 206, "89", Some("bytes 8-9/10")),
        ("bytes=-3", 206, "789", Some("bytes 7-9/10")),
        (
            "bytes=9-99999999999999999999999",
            206,
            "9",
            Some("bytes 9-9/10"),
        ),
        ("bytes=10-", 416, "", Some("bytes */10")),
        ("bytes=-0", 416, "", Some("bytes */10")),
        ("bytes=4-2", 200, "0123456789", None),
        ("bytes=0-1,3-4", 200, "0123456789", None),
    ] {
        let reply = call(range).sign().send();
        assert_eq!(
            (reply.status, &*reply.body, reply.header("content-range")),
            (status, body, stated)
        );
    }
    let whole = site.get("/docs/salary.txt");
    for (tag, status) in [(whole.header("etag").unwrap(), 206), ("\"older\"", 200)] {
        assert_eq!(
            call("bytes=2-")
                .header("if-range", tag)
                .sign()
                .send()
                .status,
            status
        );
    }
}

#[test]
fn a_condition_is_judged_before_the_range() {
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const AFTER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";
    let site = Site::start();
    let file = fs::File::open(site.path("docs/salary.txt")).unwrap();
    (file.set_modified(UNIX_EPOCH + Duration::from_millis(784_111_777_500))).unwrap();
    let whole = site.get("/docs/salary.txt");
    assert_eq!(whole.header("last-modified"), Some(THEN));
    let tag = whole.header("etag").unwrap();
    let (weak, several) = (format!("W/{tag}"), format!("\"older\", {tag}"));
    let cases: &[(&[(&str, &str)], u16)] = &[
        (&[("if-match", &several)], 206),
        (&[("if-match", "*")], 206),
        (&[("if-match", "\"older\"")], 412),
        (&[("if-match", &weak)], 412),
        (&[("if-match", "\"")], 412),
        (&[("if-unmodified-since", THEN)], 206),
        (&[("if-unmodified-since", BEFORE)], 412),
        (&[("if-unmodified-since", BEFORE), ("if-match", tag)], 206),
        (&[("if-none-match", &weak)], 304),
        (&[("if-none-match", "*")], 304),
        (&[("if-none-match", "\"older\"")], 206),
        (&[("if-none-match", tag), ("if-match", "\"older\"")], 412),
        (&[("if-modified-since", THEN)], 304),
        (
            &[("if-modified-since", "Sunday, 06-Nov-94 08:49:37 GMT")],
            304,
        ),
        (&[("if-modified-since", "Sun Nov  6 08:49:37 1994")], 304),
        (&[("if-modified-since", BEFORE)], 206),
        (&[("if-modified-since", "yesterday")], 206),
        (
            &[("if-modified-since", THEN), ("if-none-match", "\"x\"")],
            206,
        ),
        (&[("if-range", THEN)], 206),
        (&[("if-range", BEFORE)], 200),
        (&[("if-range", AFTER)], 200),
        (&[("if-range", &weak)], 200),
        (&[("if-range", "yesterday")], 200),
    ];
    for (conditions, status) in cases {
        let call = site.call("GET", "/docs/salary.txt");
        let call = (conditions.iter()).fold(call, |call, it| call.header(it.0, it.1));
        let reply = call.header("range", "bytes=8-").sign().send();
        assert_eq!(reply.status, *status, "{conditions:?}");
        assert_eq!(reply.body.ends_with("89"), *status < 300);
        assert_eq!(reply.header("etag"), Some(tag));
    }
    (file.set_modified(UNIX_EPOCH - Duration::from_secs(9))).unwrap();
    site.get("/docs/salary.txt").is(200, "0123456789");
}

#[test]
fn the_folder_cannot_be_left() {
    let site = Site::start();
    fs::write(site.path("outside.txt"), "private").unwrap();
    symlink("../outside.txt", site.path("docs/relative")).unwrap();
    symlink(site.path("outside.txt"), site.path("docs/absolute")).unwrap();
    symlink("..", site.path("docs/up")).unwrap();
    symlink("circle", site.path("docs/circle")).unwrap();
    symlink("../salary.txt", site.path("docs/sub/inside")).unwrap();
    let _socket = UnixListener::bind(site.path("docs/socket")).unwrap();
    for (status, targets) in [
        (
            403,
            "/docs/../outside.txt /docs/%2e%2e/outside.txt /docs/%252e%252e/outside.txt /docsx",
        ),
        (
            400,
            "/docs/..%2foutside.txt /docs/..%5coutside.txt /docs/../../x /docs/salary.txt%00",
        ),
        (
            404,
            "/docs/relative /docs/absolute /docs/up /docs/up/outside.txt /docs/circle",
        ),
        (
            404,
            "/docs/socket /docs/salary.txt/ /docs/salary.txt/x /docs/none",
        ),
    ] {
        for target in targets.split(' ') {
            assert_eq!(site.get(target).status, status, "{target}");
        }
    }
    site.get("/docs/sub/inside").is(200, "0123456789");
    assert_eq!(site.get("/docs").body, "salary.txt\nsub/\n");
}

#[test]
fn a_name_stays_text_in_a_listing() {
    let site = Site::start();
    fs::write(site.path("docs/sub/<b>\"é #?"), "odd").unwrap();
    let page = site
        .call("GET", "/docs/sub/")
        .header("accept", "text/html")
        .sign()
        .send();
    let link = "/docs/sub/%3Cb%3E%22%C3%A9%20%23%3F";
    page.is(200, &format!("<a href=\"{link}\">&lt;b&gt;&quot;é #?</a>"));
    site.get(link).is(200, "odd");
}

#[test]
fn a_refusal_shows_neither_what_exists_nor_why() {
    let site = Site::start();
    for target in [
        "/docs/salary.txt",
        "/docs/none",
        "/none",
        "/wiki",
        "/.scaca/x",
    ] {
        let call = Call::new(&stranger(), site.address, "GET", target);
        call.send().is(401, "not signed");
        let reply = call.sign().send();
        assert_eq!((reply.status, &*reply.body), (403, "access denied\n"));
    }
    site.decisions.down.cancel();
    let reply = site.get("/docs/salary.txt");
    reply.is(503, "no decision");
    assert!(!reply.body.contains("secret"));
}

#[test]
fn an_obligation_is_met_or_the_permit_is_void() {
    let site = Site::start();
    let with = |name: &str, value: &str| {
        *site.decisions.obligations.lock() = vec![(name.into(), value.into())];
        site.get("/docs/salary.txt")
    };
    assert_eq!(
        with("X-Marking", "internal").header("x-marking"),
        Some("internal")
    );
    with("X-Marking", "a\r\nb: c").is(403, "denied");
    with("Content-Length", "1").is(403, "denied");
    let mut answers = eventually("an answer for each permit", || {
        Some(site.decisions.answers.lock().clone()).filter(|it| it.len() == 3)
    });
    answers.sort();
    assert_eq!(answers, [200, 403, 403].map(Some));
}

#[test]
fn a_download_is_cut_when_the_right_ends() {
    const LENGTH: u64 = 1 << 30;
    let site = Site::start();
    fs::File::create(site.path("docs/long"))
        .unwrap()
        .set_len(LENGTH)
        .unwrap();
    let mut stream = site.call("GET", "/docs/long").sign().open();
    stream.read_exact(&mut [0; 4096]).unwrap();
    eventually("the watch", || {
        (site.decisions.watched.load(Ordering::SeqCst) == 1).then_some(())
    });
    site.decisions.hung_up.cancel();
    let cut = io::copy(&mut stream, &mut io::sink()).unwrap_err();
    assert_eq!(cut.kind(), io::ErrorKind::ConnectionReset);
}
