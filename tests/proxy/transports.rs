//! Calls through real proxies over UDP, TCP and TLS, and IPv6.

use std::{
    io::{Read, Write},
    net::TcpStream,
    path::Path,
    process::Command,
};

use scaca::sip::{
    Hop,
    Transport::{self, Tcp, Tls, Udp},
};
use tempfile::TempDir;

use crate::{
    phone::text,
    rig::{Proxy, Rig},
    support::{PATIENCE, eventually},
};

pub const PLAIN: &str = "access_control = false";

fn only_by(rig: &Rig, phone: usize, transport: Transport) -> bool {
    rig.arrivals
        .iter()
        .filter(|it| it.0 == phone)
        .all(|it| it.1 == transport)
}

#[test]
fn each_phone_is_served_by_its_own_transport() {
    for transports in [[Udp, Tcp], [Tcp, Udp], [Tcp, Tcp]] {
        let (mut rig, proxy) = (Rig::new(), Proxy::start("a.example", PLAIN));
        let alice = rig.add_phone("alice@a.example", proxy.hop(transports[0]));
        let bob = rig.add_phone("bob@a.example", proxy.hop(transports[1]));
        rig.call_twice(alice, bob);
        assert!(only_by(&rig, alice, transports[0]) && only_by(&rig, bob, transports[1]));
    }
}

#[test]
fn a_call_crosses_from_ipv4_to_ipv6() {
    let settings = format!("listen = ['127.0.0.1:0', '[::1]:0']\n{PLAIN}");
    let (mut rig, proxy) = (Rig::new(), Proxy::start("a.example", &settings));
    for transport in [Udp, Tcp] {
        let [v4, v6] = proxy.addresses("udp").try_into().unwrap();
        let alice = rig.add_visitor("alice@a.example", Hop::new(transport, v4));
        let bob = rig.add_phone("bob@a.example", Hop::new(transport, v6));
        rig.call_twice(alice, bob);
        assert_eq!(
            rig.phones[bob].requests("INVITE")[0].via().unwrap().host,
            "[::1]"
        );
        assert_eq!(
            rig.request(bob, "REGISTER", |it| it.register_as("*", 0)),
            200
        );
    }
}

#[test]
fn a_long_invite_reaches_a_udp_phone_by_tcp() {
    let (mut rig, proxy) = (Rig::new(), Proxy::start("a.example", PLAIN));
    let [alice, bob] =
        ["alice@a.example", "bob@a.example"].map(|it| rig.add_phone(it, proxy.hop(Udp)));
    rig.phones[alice]
        .headers
        .push(("Subject", "x".repeat(1300)));
    rig.call_twice(alice, bob);
    assert_eq!(
        rig.phones[bob].requests("INVITE")[0]
            .via()
            .unwrap()
            .transport,
        "TCP"
    );
    assert!(rig.arrivals.contains(&(bob, Tcp)));
}

#[test]
fn a_stream_gets_a_pong_a_400_and_at_last_a_513() {
    let (mut rig, proxy) = (Rig::new(), Proxy::start("a.example", PLAIN));
    let visitor = rig.add_visitor("eve@c.example", proxy.hop(Tcp));
    let invite = text(&rig.phones[visitor].invite("bob@a.example"));
    let mut stream = TcpStream::connect(proxy.address("tcp")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut exchange = |request: &str, expected: &str| {
        stream.write_all(request.as_bytes()).unwrap();
        let mut bytes = [0; 4096];
        let length = stream.read(&mut bytes).unwrap();
        assert!(
            bytes.starts_with(expected.as_bytes()) && (length == 0) == expected.is_empty(),
            "{}",
            text(&bytes[..length])
        );
    };
    exchange("\r\n\r\n", "\r\n");
    exchange(&invite.replace("CSeq: 1", "CSeq: x"), "SIP/2.0 400");
    exchange(&invite, "SIP/2.0 480");
    exchange(&invite.replace("Length: ", "Length: 9999"), "SIP/2.0 513");
    exchange("", "");
}

#[test]
fn connections_past_the_limit_are_closed_until_one_is_free() {
    let proxy = Proxy::start("a.example", &format!("{PLAIN}\nmax_connections = 2"));
    let connect = || {
        let mut stream = TcpStream::connect(proxy.address("tcp")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let ponged = stream
            .write_all(b"\r\n\r\n")
            .and_then(|()| stream.read_exact(&mut [0; 2]));
        ponged.ok().map(|()| stream)
    };
    let (first, _second) = (connect().unwrap(), connect().unwrap());
    assert!(connect().is_none());
    drop(first);
    eventually("a free connection", connect);
}

/// A certificate for this name and for 127.0.0.1, which is its own authority.
pub fn certify(dir: &Path, name: &str) -> String {
    let args = format!(
        "req -x509 -newkey ed25519 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem \
         -addext subjectAltName=DNS:{name},IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    );
    assert!(
        Command::new("openssl")
            .args(args.split_whitespace())
            .current_dir(dir)
            .output()
            .unwrap()
            .status
            .success()
    );
    let path = dir.join(name).display().to_string();
    format!("tls = {{ listen = '127.0.0.1:0', certificate = '{path}.pem', key = '{path}.key' }}")
}

#[test]
#[ignore = "needs openssl"]
fn tls_runs_from_phone_to_phone_and_a_server_must_prove_its_domain() {
    let (mut rig, dir) = (Rig::new(), TempDir::new().unwrap());
    let [a_tls, b_tls] = ["a.example", "b.example"].map(|it| certify(dir.path(), it));
    let b = Proxy::start("b.example", &format!("{PLAIN}\n{b_tls}"));
    let (trusted, route) = (
        dir.path().join("b.example.pem"),
        format!("'{};transport=tls'", b.address("tls")),
    );
    let routes = format!("routes = {{ 'b.example' = {route}, 'c.example' = {route} }}");
    let mut a = Proxy::start(
        "a.example",
        &format!("{PLAIN}\n{a_tls}\nca_file = {trusted:?}\n{routes}"),
    );
    rig.ca_file = Some(trusted);
    let bob = rig.add_phone("bob@b.example", b.hop(Tls));
    rig.ca_file = Some(dir.path().join("a.example.pem"));
    let alice = rig.add_phone("alice@a.example", a.hop(Tls));
    rig.call_twice(alice, bob);
    assert!(only_by(&rig, alice, Tls) && only_by(&rig, bob, Tls));
    assert!(
        rig.phones[bob].requests("INVITE")[0]
            .values("Via")
            .all(|it| it.starts_with("SIP/2.0/TLS"))
    );
    assert_eq!(
        rig.request(alice, "INVITE", |it| it.call("carol@c.example")),
        480
    );
    a.process.wait_for("not valid for name");
}
