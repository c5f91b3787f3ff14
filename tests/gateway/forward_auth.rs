//! Front ends that serve a resource themselves, and ask the gateway first.

use std::{
    fs,
    net::{SocketAddr, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use crate::{
    site::{Call, Site, stranger},
    support::{self, Process},
};

fn start() -> Site {
    Site::with(
        "aliases = ['http://wiki.a.example']",
        TempDir::new().unwrap(),
    )
}

/// The question that Caddy or Traefik would ask about Bob's request.
fn question(site: &Site, method: &str, target: &str) -> Call {
    let signed = site
        .call(method, target)
        .header("host", "wiki.a.example")
        .sign();
    Call {
        method: "GET".into(),
        target: "/.scaca/auth".into(),
        ..signed
    }
    .header("host", "gateway")
    .header("x-forwarded-method", method)
    .header("x-forwarded-host", "wiki.a.example")
    .header("x-forwarded-uri", target)
}

#[test]
fn a_permit_names_the_requester_and_is_given_once() {
    let site = start();
    let call = question(&site, "GET", "/wiki/a%20b?c");
    let reply = call.send();
    assert_eq!(
        (reply.status, reply.header("x-scaca-user")),
        (200, Some("b%C3%B3b"))
    );
    assert_eq!(reply.header("x-scaca-address"), Some(""));
    call.send().is(401, "made before");
    question(&site, "POST", "/wiki").send().is(403, "denied");
    question(&site, "GET", "/docs/salary.txt")
        .send()
        .is(403, "denied");
    site.get("/wiki").is(403, "denied");
}

#[test]
fn a_forged_header_cannot_stand_in_for_the_front_ends() {
    let site = start();
    for (name, real) in [
        ("method", "DELETE"),
        ("uri", "/wiki/locked"),
        ("host", "b.example"),
    ] {
        let (forwarded, original) = (format!("x-forwarded-{name}"), format!("x-original-{name}"));
        let mut call = question(&site, "GET", "/wiki");
        call.clone()
            .header(&original, real)
            .send()
            .is(400, "must agree");
        let signed = call.headers.remove(&forwarded).unwrap();
        call.send().is(400, "must set");
        let call = call.header(&original, signed.to_str().unwrap());
        call.clone()
            .header(&forwarded, real)
            .send()
            .is(400, "must agree");
        call.send().is(200, "");
    }
}

#[test]
fn a_path_that_a_front_end_could_read_otherwise_is_refused() {
    let site = start();
    for target in [
        "/wiki/locked/../a",
        "/wiki/locked/%2e%2e/a",
        "/wiki//a",
        "/wiki/./a",
        "/wiki/a%2f..%2flocked",
        "/wiki/a/..;/locked",
        "/wiki/Locked",
        "/wiki/locked#a",
        "/wiki/a\\..\\locked",
        "http://wiki.a.example/wiki",
    ] {
        assert_eq!(
            question(&site, "GET", target).send().status,
            403,
            "{target}"
        );
    }
    assert!(site.decisions.asked.lock().is_empty());
}

#[test]
fn what_an_older_front_end_would_pass_on_is_refused() {
    let site = start();
    for (name, value, why) in [
        ("x_scaca_user", "boss", "X-Scaca-"),
        ("x-scaca-admin", "yes", "X-Scaca-"),
        ("upgrade", "h2c", "cannot cut"),
        ("sec-websocket-key", "a", "cannot cut"),
    ] {
        for target in ["/wiki", "/none"] {
            let call = question(&site, "GET", target).header(name, value);
            call.send().is(403, why);
        }
    }
    assert!(site.decisions.asked.lock().is_empty());
}

#[test]
#[ignore = "needs nginx"]
fn nginx_guards_an_application_with_the_shipped_configuration() {
    let front = SocketAddr::from(([127, 0, 0, 1], support::free_port()));
    let site = Site::with(&format!("url = 'http://{front}'"), TempDir::new().unwrap());
    let server = fs::read_to_string(support::project("deploy/nginx.conf"))
        .unwrap()
        .replace("127.0.0.1:8080;", &format!("{front};"))
        .replace("127.0.0.1:8901;", &format!("{};", site.address))
        .replace("127.0.0.1:3000;", &format!("{};", site.application));
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders.map(|it| format!("{it}_temp_path {it};")).concat();
    let whole = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{ access_log off; {folders}\n{server} }}"
    );
    fs::write(site.path("nginx.conf"), whole).unwrap();
    let mut command = Command::new("nginx");
    command
        .arg("-p")
        .arg(site.dir.path())
        .args(["-c", "nginx.conf"]);
    let mut nginx = Process::start(command);
    support::eventually("nginx", || {
        assert!(nginx.child.try_wait().unwrap().is_none(), "{}", nginx.log());
        TcpStream::connect(front).ok()
    });

    let forged = [
        "-H",
        "X-Scaca-User: x",
        "-H",
        "X_Scaca_User: x",
        "-H",
        "X-Scaca-Address: x",
    ];
    site.request("/wiki/a%20b?c", &forged)
        .assert()
        .success()
        .stdout("/wiki/a%20b?c");
    assert_eq!(site.seen_header("x-scaca-user"), ["b%C3%B3b"]);
    assert!(
        site.seen
            .lock()
            .pop()
            .unwrap()
            .0
            .headers
            .values()
            .all(|it| it != "x")
    );
    site.request("/wiki", &["-d", "x", "-H", "X-Forwarded-Method: GET"])
        .assert()
        .code(1);
    assert_eq!(site.decisions.asked.lock().pop().unwrap().action, "write");
    let call = |target| Call::new(&site.bob, front, "GET", target);
    let moved = Call {
        target: "/wiki/locked".into(),
        ..call("/wiki").sign()
    };
    let moved = moved
        .header("x-forwarded-uri", "/wiki")
        .header("x-original-uri", "/wiki");
    for (call, status) in [
        (call("/wiki"), 401),
        (moved, 401),
        (call("/wiki/locked/../a").sign(), 403),
        (call("/.scaca/auth").sign(), 404),
        (Call::new(&stranger(), front, "GET", "/wiki").sign(), 403),
    ] {
        assert_eq!(call.send().status, status, "{}", call.target);
    }
    site.decisions.hung_up.cancel();
    site.request("/wiki", &[]).assert().code(1);
    site.decisions.down.cancel();
    site.request("/wiki", &[]).assert().code(2);
    assert!(site.seen.lock().is_empty());
}
