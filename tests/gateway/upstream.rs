//! A guarded application gets only permitted requests, as they were signed, and can trust the
//! gateway's headers.

use std::io::Write;

use tempfile::TempDir;

use crate::{
    site::{Reply, Site, id},
    support::eventually,
};

#[test]
fn the_application_gets_the_path_that_was_matched() {
    let site = Site::start();
    for (target, sent) in [
        ("/app", "/base"),
        ("/app/", "/base/"),
        ("/app//x/../%61%20b/?q=%2F&r", "/base/a%20b/?q=%2F&r"),
        ("/app/a%3Fb%23c%25", "/base/a%3Fb%23c%25"),
        ("/app/administrator", "/base/administrator"),
        ("/app/q1%3Bq2.txt;v=1", "/base/q1%3Bq2.txt;v=1"),
        ("/app/c%2B%2B.txt", "/base/c%2B%2B.txt"),
        ("/app/branches/fix%2Foutage", "/base/branches/fix%2Foutage"),
    ] {
        assert_eq!(site.get(target).body, sent);
    }
    site.seen.lock().clear();
    for rest in [
        "admin",
        "x/../admin/y",
        "%61dmin",
        "ADMIN",
        "admin;x",
        "admin%2Fx",
        "%2Fadmin",
        "admin.",
        "%2561dmin",
        ";/admin",
        "x/..;/admin",
        "x/%252e%252e%252fadmin",
    ] {
        assert_eq!(site.get(&format!("/app/{rest}")).status, 403, "{rest}");
    }
    assert!(site.seen.lock().is_empty());
}

#[test]
fn methods_are_mapped_to_actions() {
    let site = Site::start();
    for (method, action, status) in [
        ("HEAD", "read", 200),
        ("OPTIONS", "read", 200),
        ("PUT", "write", 200),
        ("PURGE", "write", 200),
        ("DELETE", "admin", 403),
    ] {
        assert_eq!(
            site.call(method, "/app").sign().send().status,
            status,
            "{method}"
        );
        assert_eq!(site.decisions.asked.lock().pop().unwrap().action, action);
    }
    for method in ["delete", "TRACE"] {
        site.call(method, "/app").sign().send().is(400, "method");
    }
}

#[test]
fn a_client_cannot_forge_or_remove_the_gateways_headers() {
    let site = Site::start();
    let forged = "X-Scaca-User X_Scaca_User x.scaca-role X-Scaca-Address X-Scaca-Other Forwarded X_Forwarded_For \
        X-Forwarded-For Remote-User X-HTTP-Method-Override X-Original-URL Proxy Upgrade X-Hop";
    let call = site.call("GET", "/app").header("x-kept", "yes");
    let call = forged
        .split(' ')
        .fold(call, |call, name| call.header(name, "forged"));
    let reply = call
        .header("connection", "close, x-scaca-key, X-Hop")
        .sign()
        .send();
    assert!(
        site.seen.lock()[0]
            .0
            .headers
            .values()
            .all(|it| it != "forged")
    );
    for (name, value) in [
        ("x-scaca-key", &*id(&site.bob).to_string()),
        ("x-scaca-user", "b%C3%B3b"),
        ("x-scaca-role", "CompanyA.access"),
        ("x-scaca-attributes", "CompanyA.pages=20"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-prefix", "/app"),
        ("x-kept", "yes"),
    ] {
        assert_eq!(site.seen_header(name), [value]);
    }
    assert!(site.seen_header("signature").is_empty());
    assert_eq!(
        (reply.header("x-hop"), reply.header("cache-control")),
        (None, Some("no-store"))
    );
    assert!(
        reply
            .header("content-security-policy")
            .unwrap()
            .starts_with("sandbox")
    );
}

#[test]
fn no_byte_of_a_changed_body_reaches_the_application() {
    let site = Site::start();
    for length in [1, 1 << 20] {
        let body = vec![b'a'; length];
        let mut changed = site.call("PUT", "/app").body(&body).sign();
        changed.body[length - 1] = b'b';
        changed.send().is(401, "Content-Digest");
        assert!(site.seen.lock().is_empty());
        site.call("PUT", "/app")
            .body(&body)
            .sign()
            .send()
            .is(200, "/base");
        assert!(site.seen.lock().pop().unwrap().1 == body);
    }
}

#[test]
fn an_upload_is_limited_with_or_without_a_stated_length() {
    let site = Site::with("max_upload = 4", TempDir::new().unwrap());
    for (body, status) in [("1234", 200), ("12345", 413)] {
        let call = site.call("PUT", "/app").body(body.as_bytes());
        assert_eq!(call.clone().sign().send().status, status);
        let mut chunked = call.sign().header("transfer-encoding", "chunked");
        chunked.headers.remove("content-length");
        chunked.body = format!("{}\r\n{body}\r\n0\r\n\r\n", body.len()).into();
        assert_eq!(chunked.send().status, status);
    }
}

#[test]
fn an_upload_or_a_long_poll_ends_with_the_right() {
    let site = Site::start();
    let poll = site.call("GET", "/app/poll").sign().open();
    let call = site.call("PUT", "/app").body(&[0; 200_000]).sign();
    let mut upload = call.open();
    upload.write_all(&call.body[..100_000]).unwrap();
    let both = || {
        site.decisions
            .watched
            .load(std::sync::atomic::Ordering::SeqCst)
            == 2
    };
    eventually("both to be watched", || both().then_some(()));
    site.decisions.hung_up.cancel();
    Reply::read(poll).is(403, "denied");
    Reply::read(upload).is(403, "denied");
    assert!(site.seen.lock().iter().all(|it| it.0.method == "GET"));
}

#[test]
fn a_redirect_within_the_application_leads_through_the_gateway() {
    let site = Site::start();
    for (sent, shown) in [
        (
            &*format!("http://{}/base/a?b", site.application),
            "/app/a?b",
        ),
        ("/base", "/app"),
        ("next", "/app/next"),
        ("/basement", "/basement"),
        ("https://b.example/base/a", "https://b.example/base/a"),
    ] {
        assert_eq!(
            site.get(&format!("/app/moved?{sent}")).header("location"),
            Some(shown)
        );
    }
}
