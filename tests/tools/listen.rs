//! `scaca connect --listen`: the plain forward and the signing proxy.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, mpsc},
    thread,
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{DefaultBodyLimit, Query},
    response::Redirect,
    routing::get,
};
use futures_util::{StreamExt, stream};
use http::request::Parts;
use parking_lot::Mutex;
use predicates::str::contains;
use rustix::process::Signal;

use crate::{
    connect::{HUNG_UP, echo, offer, service, url},
    support::{PATIENCE, Process, lab::Lab},
};

const FOREIGN: [&str; 5] = [
    "Host: b.example",
    "Host: localhost\r\nOrigin: http://b.example",
    "Host: localhost\r\nOrigin: http://localhost:1",
    "Host: localhost\r\nSec-Fetch-Site: cross-site",
    "Host: localhost\r\nSec-Fetch-Site: same-site",
];

/// Bob's port to a resource, and its `HOST:PORT`.
pub fn listen(lab: &Lab, target: &str) -> (Process, String) {
    let mut port = lab.start("bob", &["connect", target, "--listen", "0"]);
    let line = port.wait_for("listening on");
    let address = line.rsplit(' ').next().unwrap().replace("http://", "");
    (port, address.trim_end_matches('/').to_owned())
}

/// An application that shows each request, and the requests that it has had. `/events` never ends.
pub fn application() -> (String, Arc<Mutex<Vec<String>>>) {
    let (listener, seen) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        Arc::<Mutex<Vec<_>>>::default(),
    );
    let (base, log) = (
        format!("http://{}", listener.local_addr().unwrap()),
        seen.clone(),
    );
    let show = async move |head: Parts, body: Bytes| {
        let line = format!("{} {}", head.method, head.uri);
        log.lock().push(line.clone());
        [format!("{line}\n{:#?}\n", head.headers).as_bytes(), &body].concat()
    };
    let events = async || {
        let first = stream::iter([io::Result::Ok("first event\n")]);
        Body::from_stream(first.chain(stream::pending()))
    };
    let go = async |Query(query): Query<Vec<(String, String)>>| Redirect::to(&query[0].1);
    let router = (Router::new()
        .route("/events", get(events))
        .route("/go", get(go))
        .route("/folder", get(async || Redirect::to("/folder/"))))
    .fallback(show)
    .layer(DefaultBodyLimit::disable());
    listener.set_nonblocking(true).unwrap();
    thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(async {
            axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), router).await
        })
    });
    (base, seen)
}

fn dial(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The whole answer to a request that is sent as it is written.
fn ask(address: &str, line: &str, headers: &str) -> String {
    let mut stream = dial(address);
    let request = format!("{line} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    io::read_to_string(stream).unwrap()
}

fn is_reset(mut stream: TcpStream) -> bool {
    stream
        .read(&mut [0])
        .is_err_and(|it| it.kind() == ErrorKind::ConnectionReset)
}

#[test]
fn a_forward_carries_both_halves_and_a_cut_resets_it() {
    let lab = Lab::up();
    service(&lab, "echo", echo);
    let call = lab.call("bob", "alice");
    for target in ["echo", &url(&lab, "echo")] {
        let (_port, address) = listen(&lab, target);
        let mut stream = dial(&address);
        stream.write_all(b"one two").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(io::read_to_string(stream).unwrap(), "one two");
    }
    let (mut port, address) = listen(&lab, "echo");
    let mut open = dial(&address);
    open.write_all(b"x").and(open.read_exact(&mut [0])).unwrap();
    call.hang_up();
    assert!(is_reset(open));
    assert!(port.log().contains(HUNG_UP), "{}", port.log());
    assert!(is_reset(dial(&address)));
    port.wait_for("denied");
    port.signal(Signal::INT);
    assert!(port.wait().success());
    for target in ["echo", &url(&lab, "echo")] {
        let mut refused = lab.scaca(
            "bob",
            &["connect", target, "--listen", "0", "--", "echo", "ran"],
        );
        refused
            .assert()
            .code(1)
            .stdout("")
            .stderr(contains("denied"));
    }
}

#[test]
fn a_command_is_given_the_port_and_its_last_bytes_and_status_are_passed_on() {
    let (lab, (tell, heard)) = (Lab::up(), mpsc::channel());
    service(&lab, "sink", move |stream| {
        tell.send(io::read_to_string(stream).ok()).unwrap()
    });
    let _call = lab.call("bob", "alice");
    let connect = |rest: &[&str]| {
        let args = [&["connect", "sink", "--listen"], rest].concat();
        lab.scaca("bob", &args).assert()
    };
    let script = "echo last words >/dev/tcp/$SCACA_HOST/$SCACA_PORT; exit 7";
    connect(&["localhost:0", "--", "bash", "-c", script])
        .code(7)
        .stdout("")
        .stderr("");
    assert_eq!(
        heard.recv_timeout(PATIENCE).unwrap().unwrap(),
        "last words\n"
    );
    connect(&[
        "0",
        "--",
        "sh",
        "-c",
        "kill -INT $PPID; kill -TERM $PPID; exec sleep 80",
    ])
    .code(143);
    connect(&["0", "--", "/no/such"])
        .code(2)
        .stderr(contains("cannot run /no/such"));

    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap().to_string();
    for name in ["sink", "documents"] {
        let mut run = lab.scaca("bob", &["connect", name, "--listen", &taken]);
        run.assert()
            .code(2)
            .stderr(contains(format!("cannot listen on {taken}")));
    }
}

#[test]
fn other_sites_pages_are_refused_by_both_kinds_of_port() {
    let (lab, (base, seen)) = (Lab::up(), application());
    offer(&lab, "app", &format!("upstream = '{base}'"));
    offer(&lab, "raw", &format!("tcp = '{base}'"));
    let _call = lab.call("bob", "alice");
    let ((mut proxy, signing), (mut forward, plain)) = (listen(&lab, "app"), listen(&lab, "raw"));
    for headers in FOREIGN {
        assert!(
            ask(&signing, "POST /theirs", headers).starts_with("HTTP/1.1 403"),
            "{headers}"
        );
        let mut stream = dial(&plain);
        let request = format!("POST /theirs HTTP/1.1\r\n{headers}\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        assert!(is_reset(stream), "{headers}");
    }
    proxy.wait_for("a page of another site");
    forward.wait_for("a page of another site");
    for address in [signing, plain] {
        let own =
            format!("Host: {address}\r\nOrigin: http://{address}\r\nSec-Fetch-Site: same-origin");
        assert!(ask(&address, "POST /own", &own).starts_with("HTTP/1.1 200"));
    }
    assert_eq!(*seen.lock(), ["POST /own"; 2]);
}

#[test]
fn the_resource_is_at_the_root_and_its_redirects_are_mapped_back() {
    let (lab, (base, _)) = (Lab::up(), application());
    offer(
        &lab,
        "app",
        &format!("upstream = '{base}'\nentry = 'start/here'"),
    );
    offer(
        &lab,
        "own",
        &format!("upstream = '{base}'\nhost = 'own.localhost'"),
    );
    let _call = lab.call("bob", "alice");
    for target in ["app", "own", &url(&lab, "app")] {
        let (_port, address) = listen(&lab, target);
        let headers = format!("Host: {address}\r\nCookie: scaca-1=mine; a=b\r\nSignature: x");
        let answer = ask(&address, "GET /a%2Fb/?c=d", &headers);
        for part in [
            "GET /a%2Fb/?c=d\n",
            "\"bob@b.example\"",
            "\"cookie\": \"a=b\"",
        ] {
            assert!(answer.contains(part), "{answer}");
        }
        for (to, mapped) in [
            ("/next?a", "/next?a"),
            (&format!("{base}/next"), "/next"),
            ("https://b.example/next", "https://b.example/next"),
        ] {
            let answer = ask(&address, &format!("GET /go?to={to}"), &headers);
            assert!(
                answer.contains(&format!("location: {mapped}\r\n")),
                "{answer}"
            );
        }
    }
    let (_port, address) = listen(&lab, &url(&lab, "app/folder"));
    assert!(ask(&address, "GET /", "Host: localhost").contains("GET /folder/\n"));
    let (_port, address) = listen(&lab, "documents/salary.txt");
    assert!(ask(&address, "GET /", "Host: localhost").contains("salaries"));
}

#[test]
fn nothing_outside_the_named_resource_is_reached() {
    let (lab, (base, seen)) = (Lab::up(), application());
    offer(&lab, "top", &format!("upstream = '{base}'\npath = '/'"));
    offer(&lab, "app", &format!("upstream = '{base}/app'"));
    offer(
        &lab,
        "inner",
        &format!("upstream = '{base}/app/inner'\npath = '/app/inner'"),
    );
    let _call = lab.call("bob", "alice");
    let ((_top, top), (_app, app)) = (listen(&lab, "top"), listen(&lab, "app"));
    for (address, line, header) in [
        (&app, "GET /../documents/salary.txt", "A: b"),
        (&app, "GET /%2e%2e/documents/salary.txt", "A: b"),
        (&app, &format!("GET {}", lab.get("A_DOC")), "A: b"),
        (&app, "GET /inner/x", "Scaca-Within: /app/inner"),
        (&app, "GET /inner/x", "Connection: scaca-within"),
        (&app, "COPY /x", "Destination: /inner/x"),
        (
            &app,
            "COPY /x",
            &format!("Destination: {}", url(&lab, "app/inner/x")),
        ),
        (&top, "GET /documents/salary.txt", "A: b"),
        (&top, "POST /.scaca/links", "A: b"),
    ] {
        let answer = ask(address, line, &format!("Host: localhost\r\n{header}"));
        assert!(answer.starts_with("HTTP/1.1 403"), "{line}: {answer}");
    }
    assert!(seen.lock().is_empty());
    let copied = ask(
        &app,
        "COPY /x",
        "Host: localhost\r\nDestination: http://localhost/y",
    );
    assert!(copied.contains(&format!("\"{base}/app/y\"")), "{copied}");
    assert!(
        lab.output("bob", &["request", &url(&lab, "app/inner/x")])
            .starts_with("GET /app/inner/x")
    );
}

#[test]
fn a_websocket_passes_the_signing_proxy_until_the_hang_up() {
    let (lab, listener) = (Lab::up(), TcpListener::bind("127.0.0.1:0").unwrap());
    offer(
        &lab,
        "chat",
        &format!("upstream = 'http://{}'", listener.local_addr().unwrap()),
    );
    thread::spawn(move || {
        let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
        while socket.read().and_then(|it| socket.send(it)).is_ok() {}
    });
    let call = lab.call("bob", "alice");
    let (mut port, address) = listen(&lab, "chat");
    let (mut socket, _) = tungstenite::client(format!("ws://{address}/"), dial(&address)).unwrap();
    socket.send("hello".into()).unwrap();
    assert_eq!(socket.read().unwrap(), "hello".into());
    call.hang_up();
    assert_eq!(socket.read().unwrap().to_text().unwrap(), HUNG_UP);
    port.wait_for(HUNG_UP);
}

#[test]
fn request_says_why_a_download_was_cut() {
    let (lab, (base, _)) = (Lab::up(), application());
    offer(&lab, "app", &format!("upstream = '{base}'"));
    let call = lab.call("bob", "alice");
    let mut download = lab.start("bob", &["request", &url(&lab, "app/events")]);
    download.wait_for("first event");
    call.hang_up();
    assert_eq!(download.wait().code(), Some(2));
    download.wait_for(&format!("cut off after 12 bytes: {HUNG_UP}"));
}
