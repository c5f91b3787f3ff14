//! How a registered phone is reached: its flow, Path, keep-alives and `sips:`. No socket is opened.

use std::time::{Duration, Instant};

use scaca::{
    proxy::{
        Settings,
        engine::{Engine, Input, Output, Setup},
    },
    sip::{
        Builder, Hop, Message, NameAddr, Packet,
        Transport::{self, Tcp, Tls, Udp, Ws, Wss},
        Uri, new_branch, random_token,
    },
};

const PHONE: &str = "198.51.100.7:40000";
const CALLER: &str = "203.0.113.5:5060";
const EDGE: &str = "192.0.2.20:5060";
/// What a phone behind a NAT takes for its address.
const PRIVATE: &str = "10.0.0.2:5060";

/// An open proxy for a.example. The test plays the network.
struct Desk {
    engine: Engine,
    now: Instant,
    stored: Option<Input>,
}

impl Desk {
    fn new() -> Self {
        let mut settings = Settings::default();
        settings.access_control = false;
        let ports = [(Udp, 5060), (Tcp, 5060), (Tls, 5061), (Ws, 80), (Wss, 443)];
        let sockets = ports.map(|it| (it.0, ([192, 0, 2, 1], it.1).into()));
        let mut setup = Setup::new(settings, sockets.into());
        setup.domain = Some("a.example".to_owned());
        let now = Instant::now();
        Self {
            engine: Engine::new(setup, now),
            now,
            stored: None,
        }
    }

    fn feed(&mut self, input: Input) -> Vec<Packet> {
        self.engine.handle(input, self.now);
        self.drain()
    }

    fn drain(&mut self) -> Vec<Packet> {
        let mut sent = Vec::new();
        while let Some(output) = self.engine.poll() {
            match output {
                Output::Send(packet) => sent.push(packet),
                Output::Locate(ticket, _) => sent.extend(self.feed(Input::Located(ticket, vec![]))),
                Output::Store(user, mut all) => {
                    for it in &mut all {
                        let json = serde_json::to_string(&it.contact).unwrap();
                        it.contact = serde_json::from_str(&json).unwrap();
                    }
                    self.stored = Some(Input::Restore(user, all));
                }
                other => panic!("{other:?}"),
            }
        }
        sent
    }

    /// Gives the last thing that the proxy sends for it.
    fn send(&mut self, from: &Hop, bytes: impl Into<bytes::Bytes>) -> Packet {
        let (bytes, from) = (bytes.into(), from.clone());
        self.feed(Input::Received { bytes, from }).pop().unwrap()
    }

    fn run(&mut self, seconds: u64) -> Vec<Packet> {
        let (end, mut sent) = (self.now + Duration::from_secs(seconds), Vec::new());
        while self.now < end {
            self.now = self.engine.deadline().clamp(self.now, end);
            self.engine.tick(self.now);
            sent.extend(self.drain());
        }
        sent
    }

    /// Bob's phone takes `via` for its address. `more` has the Contact.
    fn register(&mut self, from: &Hop, via: &str, more: &str) -> Message {
        let parties = "From: <sip:bob@a.example>;tag=r\r\nTo: <sip:bob@a.example>";
        let more = format!("{parties}\r\nCall-ID: {}\r\n{more}", random_token());
        read(&self.send(from, request("REGISTER", "sip:a.example", from, via, &more)))
    }

    fn add_phone(&mut self, from: &Hop, contact: &str) {
        let (via, more) = (format!("{PRIVATE};rport"), format!("Contact: <{contact}>"));
        assert_eq!(self.register(from, &via, &more).status(), Some(200));
    }

    fn open(&mut self, method: &str, uri: &str, from: &Hop, more: &str) -> Packet {
        let more = format!(
            "From: <sip:eve@c.example>;tag=e\r\nTo: <{uri}>\r\nCall-ID: {}\r\n\
             Contact: <sip:eve@{CALLER}>\r\n{more}",
            random_token()
        );
        self.send(from, request(method, uri, from, CALLER, more.trim_end()))
    }

    fn dial(&mut self) -> Packet {
        self.open("INVITE", "sip:bob@a.example", &hop(Udp, CALLER), "")
    }

    /// Each hop that a call is tried at while none can be reached.
    fn attempts(&mut self) -> Vec<String> {
        let (mut packet, mut tried) = (self.dial(), Vec::new());
        while read(&packet).is_request() {
            tried.push(packet.to.to_string());
            packet = self.feed(Input::Undelivered(packet)).pop().unwrap();
        }
        assert_eq!(read(&packet).status(), Some(480));
        tried
    }

    /// Answers a request with 200, and gives what the proxy passes on.
    fn accept(&mut self, request: &Packet, contact: &str) -> Message {
        let asked = read(request);
        let response = Builder::response(&asked, 200, Some("b")).copy(&asked, "Record-Route");
        read(&self.send(&request.to, response.header("Contact", contact).finish()))
    }

    /// The caller's next request in the dialog that this 200 began.
    fn go_on(&mut self, method: &str, answer: &Message) -> Packet {
        let copied = ["From", "To", "Call-ID"].map(|it| format!("{it}: {}", header(answer, it)));
        let mut routes: Vec<_> = answer.values("Record-Route").collect();
        routes.reverse();
        let more = format!("{}\r\nRoute: {}", copied.join("\r\n"), routes.join(", "));
        let (uri, from) = (answer.contact().unwrap().uri.text, hop(Udp, CALLER));
        self.send(&from, request(method, uri, &from, CALLER, &more))
    }
}

fn hop(transport: Transport, address: &str) -> Hop {
    Hop::new(transport, address.parse().unwrap())
}

fn read(packet: &Packet) -> Message {
    Message::parse(packet.bytes.clone()).unwrap()
}

fn header<'a>(message: &'a Message, name: &str) -> &'a str {
    message.header(name).unwrap_or_default()
}

fn request(method: &str, uri: &str, from: &Hop, via: &str, more: &str) -> String {
    let (transport, branch) = (from.transport.via_name(), new_branch());
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/{transport} {via};branch={branch}\r\n\
         CSeq: 1 {method}\r\n{more}\r\nContent-Length: 0\r\n\r\n"
    )
}

#[test]
fn a_phone_is_called_and_hung_up_by_its_flow_whatever_its_contact_claims() {
    for transport in [Udp, Tcp, Tls, Ws, Wss] {
        for contact in [
            "sip:bob@10.0.0.2",
            "sip:bob@198.51.100.7:5060",
            "sip:bob@198.51.100.7:40000;transport=udp",
            "sip:bob@203.0.113.99;transport=tcp",
            "sip:bob@phone.example",
            "sip:k3@df7jal23ls0d.invalid;transport=ws",
            "sip:bob@[2001:db8::1];transport=sctp",
            "sips:bob@10.0.0.2:5061",
        ] {
            let (mut desk, mut flow) = (Desk::new(), hop(transport, PHONE));
            flow.local = Some([192, 0, 2, 2].into());
            desk.add_phone(&flow, contact);
            let invite = desk.dial();
            assert_eq!(invite.to, flow, "{contact}");
            let answer = desk.accept(&invite, &format!("<{contact}>"));
            assert_eq!(desk.go_on("BYE", &answer).to, flow, "{contact}");
        }
    }
}

#[test]
fn a_dead_flow_leads_to_no_other_machine_and_no_weaker_transport() {
    for (transport, contact, then) in [
        (Tcp, "sip:bob@198.51.100.7", Some("tcp 198.51.100.7:5060")),
        (Tls, "sip:bob@198.51.100.7", Some("tls 198.51.100.7:5061")),
        (
            Tls,
            "sip:bob@198.51.100.7:7;transport=udp",
            Some("tls 198.51.100.7:7"),
        ),
        (Tls, "sip:bob@203.0.113.99;transport=tls", None),
        (Udp, "sip:bob@10.0.0.2", None),
        (Udp, "sip:bob@198.51.100.7:40000", None),
        (Wss, "sip:bob@198.51.100.7", None),
        (Tcp, "sip:bob@phone.invalid", None),
    ] {
        let (mut desk, flow) = (Desk::new(), hop(transport, PHONE));
        desk.add_phone(&flow, contact);
        let mut expected = vec![flow.to_string()];
        expected.extend(then.map(str::to_owned));
        assert_eq!(desk.attempts(), expected, "{contact}");
    }
}

#[test]
fn a_phone_behind_a_nat_gets_long_requests_and_answers_by_its_flow_without_asking() {
    let (mut desk, flow) = (Desk::new(), hop(Udp, PHONE));
    desk.register(&flow, PRIVATE, "Contact: <sip:bob@10.0.0.2>");
    let subject = format!("Subject: {}", "x".repeat(1400));
    let invite = desk.open("INVITE", "sip:bob@a.example", &hop(Udp, CALLER), &subject);
    assert_eq!(invite.to, flow);
}

#[test]
fn a_tool_can_register_a_phone_on_its_own_machine() {
    let (mut desk, phone) = (Desk::new(), hop(Udp, "198.51.100.7:5070"));
    let contact = "<sip:bob@198.51.100.7:5070>";
    desk.register(&hop(Udp, PHONE), PHONE, &format!("Contact: {contact}"));
    assert_eq!(desk.dial().to, hop(Udp, PHONE));
    let invite = desk.run(2).into_iter().find(|it| it.to == phone).unwrap();
    desk.accept(&invite, contact);
    assert_eq!(desk.dial().to, phone);
}

#[test]
fn flows_through_a_nat_are_kept_open_also_after_a_restart_and_until_they_expire() {
    let (mut desk, flow) = (Desk::new(), hop(Udp, PHONE));
    let contact = "Contact: <sip:bob@10.0.0.2>;expires=100";
    desk.register(&flow, &format!("{PRIVATE};rport"), contact);
    for _ in 0..3 {
        let sent = desk.run(29);
        assert!(sent.len() >= 2 && sent.iter().all(|it| it.to == flow));
        let options = read(&sent[0]);
        assert_eq!(options.uri(), Some("sip:bob@10.0.0.2"));
        assert_eq!(options.essentials().unwrap().cseq.method, "OPTIONS");
    }
    let mut restarted = Desk::new();
    restarted.feed(desk.stored.take().unwrap());
    assert_eq!(restarted.run(1)[0].to, flow);
    desk.run(13);
    assert_eq!(desk.run(100), []);

    for (address, transport, expected) in [
        (PHONE, Udp, vec!["\r\n\r\n"]),
        (PHONE, Tcp, vec![]),
        ("127.0.0.1:5070", Udp, vec![]),
    ] {
        let mut desk = Desk::new();
        let contact = format!("Contact: <sip:bob@{address}>");
        desk.register(&hop(transport, address), address, &contact);
        let sent: Vec<_> = desk.run(20).into_iter().map(|it| it.bytes).collect();
        assert_eq!(sent, expected);
    }
}

#[test]
fn a_call_follows_its_phone_to_a_new_flow_that_is_no_weaker() {
    for (old, new, follows) in [(Wss, Wss, true), (Udp, Udp, true), (Tls, Tcp, false)] {
        let (mut desk, contact) = (Desk::new(), "sip:bob@10.0.0.2");
        let (old, new) = (hop(old, PHONE), hop(new, "198.51.100.8:1234"));
        desk.add_phone(&old, contact);
        let invite = desk.dial();
        let answer = desk.accept(&invite, &format!("<{contact}>"));
        desk.add_phone(&hop(old.transport, "198.51.100.9:1"), "sip:bob@10.0.0.3");
        assert_eq!(desk.go_on("INFO", &answer).to, old);
        desk.add_phone(&new, contact);
        desk.add_phone(&new, contact);
        let expected = if follows { new } else { old };
        assert_eq!(desk.go_on("BYE", &answer).to, expected);
    }
}

#[test]
fn only_the_contact_that_is_named_is_removed() {
    let instance = ";+sip.instance=\"<urn:uuid:1>\"";
    let other = ";+sip.instance=\"<urn:uuid:2>\"";
    for (old, new) in [
        ("<sip:bob@h;rinstance=1>", "<sip:bob@h;rinstance=2>"),
        ("<sip:bob@h>", "<sip:bob@h;transport=udp>"),
        ("<sip:bob@h;transport=tls>", "<sips:bob@h>"),
        (
            &format!("<sip:bob@h:1>{instance}"),
            &format!("<sip:bob@h:2>{instance}"),
        ),
        (
            &format!("<sip:bob@h>{instance}"),
            &format!("<sip:bob@h>{other}"),
        ),
    ] {
        let (mut desk, flow) = (Desk::new(), hop(Tls, PHONE));
        let listed = [old, new, &format!("{old};expires=0")]
            .map(|it| desk.register(&flow, PHONE, &format!("Contact: {it}")));
        let left: Vec<_> = listed[2].values("Contact").collect();
        assert_eq!(left, [format!("{new};expires=3600")]);
    }
}

#[test]
fn uris_are_compared_as_rfc_3261_says() {
    for (one, other, same) in [
        (
            "sip:%62ob@h.example;transport=TCP",
            "sip:bob@H.Example;Transport=tcp",
            true,
        ),
        ("sip:bob@h;line=1", "sip:bob@h;ob", true),
        ("sip:h;a=1;b=2?x=1&y=%32", "sip:h;b=2;a=1?y=2&x=1", true),
        ("sip:bob@[::1]", "sip:bob@[0::0:1]", true),
        ("sip:Bob@h", "sip:bob@h", false),
        ("sip:bob@h", "sip:h", false),
        ("sip:bob@h", "sips:bob@h", false),
        ("sip:bob@h", "sip:bob@h:5060", false),
        ("sip:bob@h", "sip:bob@h;user=phone", false),
        ("sip:bob@h", "sip:bob@h;maddr=m", false),
        ("sip:bob@h", "sip:bob@h?x=1", false),
        ("sip:bob@h;line=1", "sip:bob@h;line=2", false),
    ] {
        let [a, b] = [one, other].map(|it| Uri::parse(it).unwrap());
        assert_eq!([a.is_same(&b), b.is_same(&a)], [same; 2], "{one} {other}");
    }
}

#[test]
fn sips_is_neither_added_to_a_call_nor_taken_from_it() {
    let contact = "sips:bob@10.0.0.2:5061;transport=TLS;ob";
    for scheme in ["sip", "sips"] {
        let (mut desk, flow) = (Desk::new(), hop(Tls, PHONE));
        desk.add_phone(&flow, contact);
        let uri = format!("{scheme}:bob@a.example");
        let packet = desk.open("INVITE", &uri, &hop(Tls, CALLER), "");
        let (invite, answer) = (read(&packet), desk.accept(&packet, "<sips:bob@10.0.0.2>"));
        assert_eq!(packet.to, flow);
        assert_eq!(invite.uri().unwrap(), contact.replace("sips", scheme));
        for message in [invite, answer] {
            let route = NameAddr::parse(header(&message, "Record-Route")).unwrap();
            assert_eq!(route.uri.scheme, scheme);
        }
    }
    for (transport, rings) in [(Udp, false), (Tcp, false), (Ws, false), (Wss, true)] {
        let mut desk = Desk::new();
        desk.add_phone(&hop(transport, PHONE), contact);
        let sent = desk.open("INVITE", "sips:bob@a.example", &hop(Tls, CALLER), "");
        assert_eq!(read(&sent).is_request(), rings, "{transport}");
    }
}

#[test]
fn a_phone_behind_an_edge_proxy_is_reached_by_its_path() {
    let path = ["<sip:flow7@192.0.2.20;lr>", "<sip:far.example;lr;ob>"];
    let more = format!(
        "Via: SIP/2.0/WSS x.invalid;branch=z9hG4bKx\r\nPath: {}\r\n\
         Contact: <sips:k3@x.invalid;transport=ws>",
        path.join(", ")
    );
    for (from, asked, expected) in [
        (hop(Udp, EDGE), "\r\nRequire: path", hop(Udp, EDGE)),
        (hop(Udp, EDGE), "\r\nSupported: gruu, path", hop(Udp, EDGE)),
        (hop(Udp, "192.0.2.30:5060"), "", hop(Udp, EDGE)),
        (hop(Tls, "192.0.2.20:999"), "", hop(Tls, "192.0.2.20:999")),
        (hop(Tls, "192.0.2.30:999"), "", hop(Tls, "192.0.2.20:5061")),
    ] {
        let (mut first, via) = (Desk::new(), from.address.to_string());
        let answer = first.register(&from, &via, &format!("{more}{asked}"));
        assert_eq!(answer.status(), Some(200));
        assert_eq!(answer.values("Path").eq(path), !asked.is_empty());
        let mut desk = Desk::new();
        desk.feed(first.stored.unwrap());
        let invite = desk.dial();
        assert_eq!(invite.to, expected);
        assert!(read(&invite).values("Route").eq(path));
        assert_eq!(read(&invite).uri(), Some("sip:k3@x.invalid;transport=ws"));
    }
}

#[test]
fn a_register_that_could_never_ring_is_refused_with_the_reason() {
    let far =
        "Via: SIP/2.0/WS x.invalid;branch=z9hG4bKx\r\nContact: <sip:k@x.invalid;transport=ws>";
    let long = format!("Path: <sip:{}@h;lr>", "x".repeat(2100));
    for (more, status, name, why) in [
        ("Require: path, outbound", 420, "Unsupported", "outbound"),
        ("Path: <tel:1>", 400, "Warning", "Path is not a SIP URI"),
        (&long, 400, "Warning", "Path is too long"),
        (far, 400, "Warning", "add Path"),
    ] {
        let answer = Desk::new().register(&hop(Udp, EDGE), EDGE, more);
        assert_eq!(answer.status(), Some(status));
        assert!(header(&answer, name).contains(why), "{more}");
    }
}

#[test]
fn a_subscription_can_be_routed_by_its_first_notify_alone() {
    for (method, recorded) in [("SUBSCRIBE", true), ("REFER", true), ("INVITE", false)] {
        let (mut desk, flow) = (Desk::new(), hop(Tcp, PHONE));
        desk.add_phone(&flow, "sip:bob@10.0.0.2");
        let opened = read(&desk.open(method, "sip:bob@a.example", &hop(Udp, CALLER), ""));
        let more = format!(
            "From: <sip:bob@a.example>;tag=b\r\nTo: {}\r\nCall-ID: {}\r\nRoute: {}\r\n\
             Contact: <sip:bob@10.0.0.2>",
            header(&opened, "From"),
            header(&opened, "Call-ID"),
            header(&opened, "Record-Route"),
        );
        let uri = format!("sip:eve@{CALLER}");
        let packet = desk.send(&flow, request("NOTIFY", &uri, &flow, PRIVATE, &more));
        let notify = read(&packet);
        assert_eq!(packet.to, hop(Udp, CALLER));
        assert_eq!(notify.header("Record-Route").is_some(), recorded);
        let answer = desk.accept(&packet, &format!("<{uri}>"));
        assert_eq!(answer.header("Record-Route"), None);
        if recorded {
            let [from, to] = ["From", "To"].map(|it| header(&notify, it));
            let turned = notify.edit().replace(from, to).replace(to, from).finish();
            let refresh = desk.go_on("SUBSCRIBE", &Message::parse(turned).unwrap());
            assert!(read(&refresh).is_request() && refresh.to == flow);
        }
    }
}
