//! `scaca proxy` as a process: its home, its flags, its managers and its end.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    os::unix::fs::PermissionsExt,
};

use predicates::str::contains;
use rustix::process::Signal;
use scaca::{home::Home, proxy::engine::Request, sip::Transport::Udp};
use tempfile::TempDir;

use crate::{
    phone::{PASSWORD, Phone, SDP},
    rig::{OPEN, Proxy, Rig},
    support::{self, scaca},
};

#[test]
fn an_open_proxy_needs_no_home_and_leaves_none() {
    let (mut rig, dir) = (Rig::new(), TempDir::new().unwrap());
    let mut command = support::command(dir.path(), &OPEN);
    command.env_remove("SCACA_HOME").env("HOME", dir.path());
    let mut proxy = Proxy {
        process: support::Process::start(command),
        home: dir,
    };
    proxy.process.wait_for("ready");
    assert_eq!(proxy.address("udp"), proxy.address("tcp"));
    let [alice, bob] =
        ["alice@a.example", "bob@127.0.0.1"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.call_twice(alice, bob);
    assert_eq!(
        rig.request(alice, "INVITE", |it| it
            .call(&format!("nobody@{}", it.socket))),
        404
    );
    assert_eq!(fs::read_dir(proxy.home.path()).unwrap().count(), 0);
}

#[test]
fn calls_are_reported_to_the_manager_that_answers_and_sigterm_gives_up_the_lease() {
    let mut rig = Rig::new();
    let (manager, taken) = rig.manager();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let settings = format!(
        "managers = ['{}', '{manager}']\nmanager_wait_seconds = 8",
        silent.local_addr().unwrap()
    );
    let mut proxy = Proxy::start("a.example", &settings);
    let [alice, bob] =
        ["alice@a.example", "bob@a.example"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.connect(alice, bob);
    let set_up = taken
        .lock()
        .iter()
        .find(|it| matches!(it.0, Request::Call(_)))
        .cloned();
    let (event, authorization) = set_up.unwrap();
    assert!(
        matches!(event, Request::Call(it) if it.caller.local && it.callee.announcement.is_some())
    );
    assert_eq!(
        authorization,
        format!(
            "Bearer {}",
            Home::open(proxy.home.path())
                .unwrap()
                .token("proxy")
                .unwrap()
        )
    );
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.wait().success());
    let (last, _) = taken.lock().pop().unwrap();
    assert!(
        matches!(last, Request::Report(it) if it.stopping && it.rooms.len() == 1 && it.ended.is_empty())
    );
}

#[test]
fn with_no_manager_a_call_connects_and_the_log_says_why_it_shares_nothing() {
    let (mut rig, silent) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let settings = format!(
        "manager_wait_seconds = 1\n[manager]\nlisten = '{}'",
        silent.local_addr().unwrap()
    );
    let mut proxy = Proxy::start("a.example", &settings);
    let [alice, bob] =
        ["alice@a.example", "bob@a.example"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.connect(alice, bob);
    assert_eq!(rig.phones[bob].requests("INVITE")[0].body(), SDP.as_bytes());
    assert!(
        proxy
            .process
            .wait_for("share nothing")
            .contains(&silent.local_addr().unwrap().to_string())
    );
}

#[test]
fn registrations_outlive_a_kill_but_not_the_password_that_they_were_made_with() {
    let mut rig = Rig::new();
    let Proxy { mut process, home } = {
        let proxy = Proxy::start("a.example", "access_control = false");
        rig.add_phone("bob@a.example", proxy.hop(Udp));
        proxy
    };
    process.signal(Signal::KILL);
    process.wait();
    let proxy = Proxy::start_in(home, &["proxy"]);
    let (bob, alice) = (0, rig.add_visitor("alice@a.example", proxy.hop(Udp)));
    rig.phones[bob].proxy = proxy.hop(Udp);
    rig.call_twice(alice, bob);

    let set = ["proxy", "--set-password", "bob"];
    scaca(proxy.home.path(), &set)
        .write_stdin("\u{feff}new één\r\n")
        .assert()
        .success()
        .stdout("bob@a.example\n");
    assert_eq!(
        rig.request(alice, "INVITE", |it| it.call("bob@a.example")),
        480
    );
    assert_eq!(rig.request(bob, "REGISTER", Phone::register), 401);
    rig.phones[bob].login.as_mut().unwrap().1 = "new één".to_owned();
    assert_eq!(rig.request(bob, "REGISTER", Phone::register), 200);
    assert!(
        scaca::proxy::remove_user(&Home::open(proxy.home.path()).unwrap(), "sip:bob@a.example")
            .unwrap()
    );
    assert_eq!(
        rig.request(alice, "INVITE", |it| it.call("bob@a.example")),
        404
    );

    let path = proxy.home.path().join("passwords");
    assert!(!fs::read_to_string(&path).unwrap().contains(PASSWORD));
    assert_eq!(
        fs::metadata(path).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn a_registration_from_an_open_trial_does_not_count_once_there_are_passwords() {
    let mut rig = Rig::new();
    let trial = Proxy::start_in(Proxy::home("a.example", "access_control = false"), &OPEN);
    rig.add_phone("bob@127.0.0.1", trial.hop(Udp));
    let caller = rig.add_visitor("alice@a.example", trial.hop(Udp));
    assert_eq!(
        rig.request(caller, "INVITE", |it| it.call("bob@a.example")),
        200
    );
    drop(trial.process);
    let proxy = Proxy::start_in(trial.home, &["proxy"]);
    let alice = rig.add_visitor("alice@a.example", proxy.hop(Udp));
    assert_eq!(
        rig.request(alice, "INVITE", |it| it.call("bob@a.example")),
        480
    );
}

#[test]
fn stray_datagrams_are_counted_and_disturb_nothing() {
    let mut rig = Rig::new();
    let proxy = Proxy::start(
        "a.example",
        "access_control = false\nmetrics = '127.0.0.1:0'",
    );
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for stray in [
        &b""[..],
        b"\r\n\r\n",
        b"\0\x01\0\0!\x12\xa4B",
        b"GET / HTTP/1.1\r\n\r\n",
        &[0xff; 60_000],
    ] {
        socket.send_to(stray, proxy.address("udp")).unwrap();
    }
    let [alice, bob] =
        ["alice@a.example", "bob@a.example"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.call_twice(alice, bob);
    let get = |path| {
        let (mut stream, mut page) = (
            TcpStream::connect(proxy.address("metrics")).unwrap(),
            String::new(),
        );
        write!(
            stream,
            "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        stream.read_to_string(&mut page).unwrap();
        assert!(page.starts_with("HTTP/1.1 200"), "{page}");
        page
    };
    assert!(get("/healthz").ends_with("ok\n") && get("/readyz").ends_with("ready\n"));
    let metrics = get("/metrics");
    assert!(
        metrics.contains("\nscaca_proxy_malformed_total 3\n")
            && metrics.contains("\nscaca_proxy_registrations 2\n")
    );
}

#[test]
fn a_port_in_use_is_named() {
    let home = TempDir::new().unwrap();
    let (udp, tcp) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    for address in [udp.local_addr(), tcp.local_addr()].map(|it| it.unwrap().to_string()) {
        let args = [
            "proxy",
            "--listen",
            &address,
            "--open",
            "--no-access-control",
        ];
        scaca(home.path(), &args)
            .assert()
            .code(2)
            .stderr(contains(format!("{address}: Address already in use")));
    }
}

#[test]
fn a_set_up_that_cannot_work_is_refused_with_its_place() {
    for (settings, expected) in [
        ("lisen = 1", "line 6"),
        ("listen = 'localhost'", "127.0.0.1:5060"),
        (
            "listen = ['127.0.0.1:0', '127.0.0.2:0']",
            "one IPv4 and one IPv6",
        ),
        ("digest = []", "name \"MD5\""),
        ("probe_seconds = 0", "line 6"),
        ("routes = { 'b.example:5060' = 'x' }", "is not a domain"),
        (
            "routes = { 'b.example' = 'x;transport=ws' }",
            "is not a SIP server",
        ),
        (
            "tls = { certificate = 'none.pem', key = 'none.pem' }",
            "none.pem",
        ),
        ("[manager]\nlisten = '127.0.0.1:0'", "managers ="),
    ] {
        scaca(Proxy::home("a.example", settings).path(), &["proxy"])
            .assert()
            .code(2)
            .stderr(contains(expected));
    }
    let (empty, home) = (TempDir::new().unwrap(), Proxy::home("a.example", ""));
    scaca(empty.path(), &["proxy"])
        .assert()
        .code(2)
        .stderr(contains("[domain]"));
    scaca(empty.path(), &["proxy", "--open"])
        .assert()
        .code(2)
        .stderr(contains("--no-access-control"));
    let set = |user, input| {
        scaca(home.path(), &["proxy", "--set-password", user])
            .write_stdin(input)
            .assert()
            .code(2)
    };
    set("bob", "\n").stderr(contains("is empty"));
    set("bob@b.example", "x").stderr(contains("not in this home's domain"));
    let path = home.path().join("passwords");
    fs::write(&path, "scaca passwords 2\n").unwrap();
    set("bob", "x").stderr(contains("upgrade"));
    assert_eq!(fs::read_to_string(path).unwrap(), "scaca passwords 2\n");
}
