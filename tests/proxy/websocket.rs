//! SIP over WebSocket, on a real proxy. Real browser phones, with TLS, are in `tests/stacks`.

use std::{io::Read, net::TcpStream};

use scaca::sip::{Builder, Message, Transport::Udp, new_branch};
use tungstenite::{ClientRequestBuilder, Message as Frame, WebSocket};

use crate::{
    rig::{OPEN, Proxy, Rig},
    support::{PATIENCE, eventually, scaca},
};

const CONTACT: &str = "<sip:k3@df7jal23ls0d.invalid;transport=ws>";

fn proxy(settings: &str) -> Proxy {
    let args = [&OPEN[..], &["--websocket", "127.0.0.1:0"]].concat();
    Proxy::start_in(Proxy::home("a.example", settings), &args)
}

fn connect(proxy: &Proxy, subprotocol: &str) -> Result<WebSocket<TcpStream>, String> {
    let stream = TcpStream::connect(proxy.address("ws")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let uri = format!("ws://{}/any/path", proxy.address("ws"));
    let request = ClientRequestBuilder::new(uri.parse().unwrap()).with_sub_protocol(subprotocol);
    let opened = tungstenite::client(request, stream);
    opened.map(|it| it.0).map_err(|it| it.to_string())
}

/// It has no Content-Length, which RFC 7118 section 5.1 allows.
fn register(proxy: &Proxy) -> WebSocket<TcpStream> {
    let mut socket = connect(proxy, "sip").unwrap();
    let branch = new_branch();
    let request = format!(
        "REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/WS df7jal23ls0d.invalid;branch={branch}\r\n\
         From: <sip:bob@a.example>;tag=r\r\nTo: <sip:bob@a.example>\r\nCall-ID: {branch}\r\n\
         CSeq: 1 REGISTER\r\nContact: {CONTACT}\r\n\r\n"
    );
    socket.send(Frame::binary(request)).unwrap();
    assert_eq!(receive(&mut socket).status(), Some(200));
    socket
}

fn receive(socket: &mut WebSocket<TcpStream>) -> Message {
    match socket.read().unwrap() {
        Frame::Text(text) => Message::parse(text.to_string()).unwrap(),
        _ => receive(socket),
    }
}

/// Alice's phone sends a request, and Bob's page accepts it.
fn exchange(rig: &mut Rig, socket: &mut WebSocket<TcpStream>, method: &str) -> Message {
    let before = rig.phones[0].responses(method).len();
    rig.run_until(|_| true);
    let request = std::iter::repeat_with(|| receive(socket))
        .find(|it| it.method_name() == method)
        .unwrap();
    let response = Builder::response(&request, 200, Some("b")).copy(&request, "Record-Route");
    let response = response.header("Contact", CONTACT).finish();
    socket.send(Frame::binary(response)).unwrap();
    rig.run_until(|it| it.phones[0].responses(method).len() > before);
    request
}

#[test]
fn a_page_is_called_by_its_socket_and_keeps_its_call_when_it_reconnects() {
    let (mut rig, proxy) = (Rig::new(), proxy(""));
    let alice = rig.add_phone("alice@a.example", proxy.hop(Udp));
    let mut first = register(&proxy);
    rig.phones[alice].call("bob@a.example");
    let invite = exchange(&mut rig, &mut first, "INVITE");
    assert_eq!(invite.via().unwrap().transport, "WS");
    let recorded = format!("<sip:{};transport=ws;lr;", proxy.address("ws"));
    assert!(
        invite
            .header("Record-Route")
            .unwrap()
            .starts_with(&recorded)
    );
    drop(first);

    let mut second = register(&proxy);
    rig.phones[alice].hang_up(0);
    exchange(&mut rig, &mut second, "BYE");
    second.close(None).unwrap();
    while second.read().is_ok() {}
    assert_eq!(
        rig.request(alice, "INVITE", |it| it.call("bob@a.example")),
        480
    );
}

#[test]
fn a_quiet_socket_is_pinged_and_a_ping_is_answered() {
    let proxy = proxy("keep_alive_seconds = 1");
    let mut socket = connect(&proxy, "sip").unwrap();
    assert!(socket.read().unwrap().is_ping());
    socket.send(Frame::text("\r\n\r\n")).unwrap();
    let pong = eventually("a pong", || socket.read().ok().filter(Frame::is_text));
    assert_eq!(pong, Frame::text("\r\n"));
}

#[test]
fn another_subprotocol_and_a_message_past_the_limit_are_refused() {
    let proxy = proxy("");
    assert!(connect(&proxy, "chat").unwrap_err().contains("400"));
    let mut socket = register(&proxy);
    let _ = socket.send(Frame::text("x".repeat(65_536)));
    let end = socket.get_mut().read(&mut [0]);
    assert!(end.map_or_else(
        |it| it.kind() == std::io::ErrorKind::ConnectionReset,
        |it| it == 0
    ));
    register(&proxy);
}

#[test]
fn a_setting_that_cannot_work_is_named_with_its_mend() {
    for (setting, mend) in [
        ("websocket = '127.0.0.1:5061'", "browsers refuse that port"),
        ("websocket = '127.0.0.1:6000'", "browsers refuse that port"),
        ("websocket = 7443", "for a WebSocket"),
        ("keep_alive_seconds = '12s'", "a bare number from 1 to 3600"),
        ("keep_alive_seconds = 12000", "a bare number from 1 to 3600"),
        ("digest = 'SHA-256'", r#"["SHA-256"]"#),
    ] {
        let home = Proxy::home("a.example", setting);
        let run = scaca(home.path(), &["proxy"]).assert().code(2);
        run.stderr(predicates::str::contains(mend));
    }
}
