//! A signature is good for one request, to one server, for a minute.

use std::{io::Write, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::{SignedDuration, Timestamp};
use scaca::{
    api::signature::{Error, Verifier, sign_request},
    model::PrivateKey,
};
use sha2::{Digest, Sha512};

use crate::site::{Call, Reply, Site, stranger};

const DOC: &str = "/docs/salary.txt";

fn seconds_ago(seconds: i64) -> Timestamp {
    Timestamp::now() - SignedDuration::from_secs(seconds)
}

#[test]
fn a_signed_json_request_verifies_for_a_minute_at_its_own_server() {
    let key = PrivateKey::from_seed("alice".parse().unwrap(), &[1; 32]);
    let at = |second| Timestamp::from_second(second).unwrap();
    let builder = (crate::support::http_client().build().unwrap())
        .post("https://a.example/v1/x?y=1#z")
        .json(&[1]);
    let signed = sign_request(builder, &key, at(1000))
        .unwrap()
        .build()
        .unwrap();
    let request = http::Request::post("/v1/x?y=1").header("host", "a.example");
    let (mut parts, ()) = request.body(()).unwrap().into_parts();
    parts.headers.extend(signed.headers().clone());
    let verify =
        |own, body: &[u8], now| Verifier::new([own]).unwrap().verify(&parts, body, at(now));

    let own = "https://A.example:443/";
    let signer = verify(own, b"[1]", 1059).unwrap();
    assert_eq!((signer.key, signer.nonce.expires), (key.id(), at(1060)));
    assert_eq!(verify(own, b"[1]", 970), Ok(signer));
    assert_eq!(verify(own, b"[1]", 969), Err(Error::Early));
    assert_eq!(verify(own, b"[1]", 1060), Err(Error::Expired));
    assert_eq!(verify(own, b"[2]", 1000), Err(Error::ChangedBody));
    assert_eq!(verify(own, b"", 1000), Err(Error::ChangedBody));
    assert_eq!(
        verify("http://a.example", b"[1]", 1000),
        Err(Error::Mismatch)
    );
    for other in ["https://b.example", "https://a.example:444"] {
        assert_eq!(
            verify(other, b"[1]", 1000),
            Err(Error::OtherServer("a.example".into()))
        );
    }
}

#[test]
fn only_the_holder_of_the_key_gets_in_and_only_once() {
    let site = Site::start();
    let unsigned = site.call("GET", DOC).send();
    unsigned.is(401, "not signed");
    assert_eq!(unsigned.header("www-authenticate"), Some("Signature"));
    let theirs = Call::new(&stranger(), site.address, "GET", DOC).sign();
    theirs.send().is(403, "denied");
    let bobs = site.call("GET", DOC).sign();
    let borrowed = bobs.headers["signature-input"].to_str().unwrap();
    theirs
        .header("signature-input", borrowed)
        .send()
        .is(401, "does not match");
    bobs.send().is(200, "0123456789");
    bobs.send().is(401, "made before");
    site.call("GET", DOC)
        .sign_at(seconds_ago(61))
        .send()
        .is(401, "expired");
    site.call("GET", DOC)
        .sign_at(seconds_ago(-600))
        .send()
        .is(401, "future");
}

#[test]
fn a_signature_cannot_be_moved_to_another_request_or_gateway() {
    let site = Site::start();
    let signed = site.call("GET", "/app/a?b=1").sign();
    for (method, target) in [
        ("POST", "/app/a?b=1"),
        ("GET", "/app/c?b=1"),
        ("GET", "/app/a?b=2"),
        ("GET", "/app/a"),
    ] {
        let moved = Call {
            method: method.into(),
            target: target.into(),
            ..signed.clone()
        };
        moved.send().is(401, "does not match");
    }
    signed.body(b"added").send().is(401, "content-digest");
    let elsewhere = site.call("GET", DOC).header("host", "b.example").sign();
    elsewhere.send().is(401, "this server is not \"b.example\"");
    elsewhere
        .header("host", &site.address.to_string())
        .send()
        .is(401, "does not match");
    assert!(site.decisions.asked.lock().is_empty());
    let by_name = format!("localhost:{}", site.address.port());
    site.call("GET", DOC)
        .header("host", &by_name)
        .sign()
        .send()
        .is(200, "0123");
}

#[test]
fn a_slow_body_cannot_outlast_the_nonce() {
    let site = Site::start();
    let call = site
        .call("POST", "/app")
        .body(b"x")
        .sign_at(seconds_ago(58));
    let mut stream = call.open();
    std::thread::sleep(Duration::from_secs(2));
    stream.write_all(b"x").unwrap();
    Reply::read(stream).is(401, "expired");
    assert!(site.decisions.asked.lock().is_empty());
}

#[test]
fn a_slow_decision_cannot_either_and_its_permit_gets_an_answer() {
    let site = Site::start();
    *site.decisions.delay.lock() = Duration::from_secs(8);
    let call = site.call("GET", DOC).sign_at(seconds_ago(53));
    call.send().is(401, "expired");
    assert_eq!(*site.decisions.answers.lock(), [Some(401)]);
}

#[test]
fn a_signature_must_cover_the_whole_request_and_carry_a_time_and_a_nonce() {
    let site = Site::start();
    let digest = format!("sha-512=:{}:", STANDARD.encode(Sha512::digest("x")));
    let call = site
        .call("POST", "/app")
        .body(b"x")
        .header("content-digest", &digest);
    let all = [
        ("@method", "POST".to_owned()),
        ("@authority", site.address.to_string()),
        ("@path", "/app".into()),
        ("@query", "?".into()),
        ("content-digest", digest),
    ];
    let created = format!(";created={}", Timestamp::now().as_second());
    let good = format!("{created};nonce=\"1\"");
    for left_out in 0..all.len() {
        let mut some = all.to_vec();
        let (name, _) = some.remove(left_out);
        call.clone().sign_over(&some, &good).send().is(401, name);
    }
    for (parameters, why) in [
        (created, "nonce"),
        (";nonce=\"1\"".into(), "created"),
        (";created=-999999999999999;nonce=\"1\"".into(), "expired"),
        (format!("{good};expires=1"), "expired"),
        (format!("{good};alg=\"hmac-sha256\""), "ed25519"),
    ] {
        call.clone()
            .sign_over(&all, &parameters)
            .send()
            .is(401, why);
    }
    let whole = call.sign_over(&all, &good);
    for (name, junk) in [
        ("signature", "s=:AA==:"),
        ("signature", "(("),
        ("signature-input", "s=1"),
    ] {
        whole.clone().header(name, junk).send().is(401, "malformed");
    }
    whole.clone().body(b"y").send().is(401, "Content-Digest");
    whole.send().is(200, "/base");
}
