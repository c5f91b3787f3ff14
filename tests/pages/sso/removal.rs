//! `user remove` ends all that her browsers have, at every manager.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use http::Method;
use serde_json::json;
use tungstenite::client::IntoClientRequest;

use super::{
    browser::{Browser, authority},
    firm::Firm,
};
use crate::{
    postgres::Postgres,
    rig::Visitor,
    support::{PATIENCE, output},
};

const BIG: u64 = 1 << 30;

/// An application that echoes on one WebSocket.
fn echo() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
        while socket.read().and_then(|it| socket.send(it)).is_ok() {}
    });
    url
}

fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn she_is_removed(database: Option<&Postgres>) {
    let (firm, _provider, ports) = Firm::with_two_managers(database);
    firm.run("user add alice --role member --share member --with *");
    let (wiki, chat) = (
        firm.add_wiki(),
        firm.add_host("chat", &format!("upstream = '{}'", echo())),
    );
    File::create(firm.home().join("wiki/big"))
        .unwrap()
        .set_len(BIG)
        .unwrap();
    let (text, file) = (format!("{wiki}/a%20b.txt"), firm.url("/shared/welcome.txt"));

    // One browser by single sign-on at each manager, one by a link, and a link still unused.
    let link = || {
        let home = firm.dir.path().join("a-users/alice");
        output(&home, &["request", "--browser", &firm.gateway])
            .trim()
            .to_owned()
    };
    let (mut linked, unused) = (Browser::default(), link());
    linked.send(Method::POST, &link(), &[]).is(303, "");
    let mut browsers = [
        firm.admits("alice", "alice"),
        firm.admits("alice", "alice"),
        linked,
    ];
    browsers[1].balancer = Some(ports);
    for browser in &mut browsers {
        browser.open(&text).is(200, "the wiki's text");
    }
    let mut dana = firm.admits("dana", "dana");

    let mut download = connect(ports.1);
    let (host, cookies) = (
        authority(&wiki.parse().unwrap()),
        browsers[2].cookies_for(&wiki),
    );
    write!(
        download,
        "GET /big HTTP/1.1\r\nHost: {host}\r\nCookie: {cookies}\r\n\r\n"
    )
    .unwrap();
    let mut status = [0; 12];
    download.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");

    let mut hop = format!("{chat}/.scaca/start");
    while hop.contains("/.scaca/") {
        hop = browsers[0].get(&hop).next().unwrap();
    }
    let mut request = chat.replace("http:", "ws:").into_client_request().unwrap();
    for (name, value) in [
        ("origin", chat.clone()),
        ("cookie", browsers[0].cookies_for(&chat)),
    ] {
        request.headers_mut().insert(name, value.parse().unwrap());
    }
    let mut socket = tungstenite::client(request, connect(ports.0)).unwrap().0;
    socket.send("hello".into()).unwrap();
    assert_eq!(socket.read().unwrap(), "hello".into());

    let mut idle = browsers[1].clone();
    let home = firm.url("/.scaca/");
    let guest = Visitor::guest(&firm.gateway);
    browsers[0].press(&firm.gateway, &[("action", "meet")]);
    browsers[0].press(&firm.gateway, &[("action", "admit"), ("code", &guest.code)]);
    assert!(guest.can_read(&file));
    let page = thread::spawn(move || {
        let mut page = idle.get(&home);
        while page.status == 200 {
            page = idle.get(&format!("{home}?seen={}", page.value("data-version=\"")));
        }
        page.status
    });

    firm.run("user remove alice");
    let removed = Instant::now();
    assert_eq!(firm.json("session list"), json!([]));
    assert!(!guest.can_read(&file));
    for browser in &mut browsers {
        assert!(!browser.is_signed_in(&firm.gateway));
        browser.open(&text).is(401, "");
    }
    Browser::default()
        .send(Method::POST, &unused, &[])
        .is(410, "");
    assert_eq!(page.join().unwrap(), 401);
    assert!(!socket.read().is_ok_and(|it| !it.is_close()));
    assert!(!io::copy(&mut download, &mut io::sink()).is_ok_and(|it| it >= BIG));
    assert!(removed.elapsed() < Duration::from_secs(15));
    assert!(dana.is_signed_in(&firm.gateway));
    firm.refuses("alice", 403, "has since been removed");
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn on_sqlite() {
    she_is_removed(None);
}

#[test]
#[ignore = "needs node, SCACA_NODE_MODULES and PostgreSQL"]
fn on_postgres() {
    she_is_removed(Some(&Postgres::start()));
}
