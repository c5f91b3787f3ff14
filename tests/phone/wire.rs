//! A stock phone whose every message the test writes. It answers any request but INVITE with 200.
#![allow(dead_code)]

use std::{
    net::UdpSocket,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use md5::{Digest, Md5};

use crate::support::{PATIENCE, lab::Lab};

pub const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\na=inactive\r\n";

pub struct Wire {
    socket: Arc<UdpSocket>,
    heard: mpsc::Receiver<Heard>,
    login: Option<(String, String)>,
    cseq: u32,
}

pub struct Heard(pub String);

/// What the next request is made of. A 2xx to an INVITE turns it into the dialog.
#[derive(Clone)]
pub struct Leg {
    pub uri: String,
    pub from: String,
    pub to: String,
    pub call_id: String,
    pub route: String,
}

impl Wire {
    /// A phone at `company`'s proxy, which knows `user`'s password.
    pub fn new(lab: &Lab, company: &str, user: Option<&str>) -> Self {
        let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap());
        socket
            .connect(lab.get(&format!("{company}_PROXY")))
            .unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(200)))
            .unwrap();
        let (tell, heard) = mpsc::channel();
        let listener = Arc::downgrade(&socket);
        thread::spawn(move || {
            let mut buffer = vec![0; 65_536];
            while let Some(socket) = listener.upgrade() {
                let Ok(length) = socket.recv(&mut buffer) else {
                    continue;
                };
                let message = Heard(String::from_utf8_lossy(&buffer[..length]).into_owned());
                if !["SIP/", "ACK", "INVITE"]
                    .iter()
                    .any(|it| message.0.starts_with(it))
                {
                    let _ = socket.send(message.response("200 OK", "", "").as_bytes());
                }
                let _ = tell.send(message);
            }
        });
        let login = user.map(|it| (it.to_owned(), lab.get(&format!("{it}_PASSWORD")).to_owned()));
        Self {
            socket,
            heard,
            login,
            cseq: 0,
        }
    }

    pub fn address(&self) -> String {
        self.socket.local_addr().unwrap().to_string()
    }

    pub fn send(&self, text: &str) {
        self.socket.send(text.as_bytes()).unwrap();
    }

    pub fn wait_for(&self, wanted: impl Fn(&Heard) -> bool) -> Heard {
        loop {
            let message = self.heard.recv_timeout(PATIENCE).unwrap();
            if wanted(&message) {
                return message;
            }
        }
    }

    /// Sends a request, answers one challenge, and gives the final response.
    pub fn request(&mut self, method: &str, leg: &mut Leg, headers: &str, body: &str) -> Heard {
        let response = self.exchange(method, leg, headers, body);
        let Some((user, password)) = self
            .login
            .as_ref()
            .filter(|_| matches!(response.status(), 401 | 407))
        else {
            return response;
        };
        let field = |name: &str| {
            response
                .0
                .split(&format!("{name}=\""))
                .nth(1)
                .unwrap()
                .split('"')
                .next()
                .unwrap()
        };
        let hash = |text: String| hex::encode(Md5::digest(text));
        let (realm, nonce, uri) = (field("realm"), field("nonce"), &leg.uri);
        let (secret, target) = (
            hash(format!("{user}:{realm}:{password}")),
            hash(format!("{method}:{uri}")),
        );
        let proof = hash(format!("{secret}:{nonce}:00000001:c:auth:{target}"));
        let prefix = if response.status() == 407 {
            "Proxy-"
        } else {
            ""
        };
        let headers = format!(
            "{headers}{prefix}Authorization: Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", \
             uri=\"{uri}\", response=\"{proof}\", qop=auth, nc=00000001, cnonce=\"c\"\r\n"
        );
        self.exchange(method, leg, &headers, body)
    }

    pub fn register(&mut self, address: &str) -> u16 {
        let mut leg = Leg::new(address, address, &self.address());
        leg.uri = format!("sip:{}", address.split_once('@').unwrap().1);
        self.request("REGISTER", &mut leg, "", "").status()
    }

    /// Answers the next INVITE with a 302, and waits until the proxy has taken it.
    pub fn redirect(&self, contact: &str) {
        let invite = self.wait_for(|it| it.0.starts_with("INVITE"));
        let moved = invite.response("302 Moved Temporarily", "moved", "");
        self.send(&moved.replace("CSeq:", &format!("Contact: {contact}\r\nCSeq:")));
        self.wait_for(|it| it.0.starts_with("ACK"));
    }

    pub fn call(&mut self, from: &str, to: &str, call_id: &str) -> Leg {
        let mut leg = Leg::new(from, to, call_id);
        let response = self.request("INVITE", &mut leg, "", SDP);
        assert_eq!(response.status(), 200, "{}", response.0);
        assert!(!response.0.contains("a=drbac"), "{}", response.0);
        leg
    }

    /// Sends a request, and waits for nothing.
    pub fn begin(&mut self, method: &str, leg: &Leg, headers: &str, body: &str) {
        self.cseq += 1;
        self.send(&self.write(method, "", leg, headers, body));
    }

    fn exchange(&mut self, method: &str, leg: &mut Leg, headers: &str, body: &str) -> Heard {
        self.begin(method, leg, headers, body);
        let cseq = format!("{} {method}", self.cseq);
        let response = self.wait_for(|it| it.status() >= 200 && it.header("CSeq") == cseq);
        if method == "INVITE" {
            let mut next = leg.clone();
            next.to = response.header("To").to_owned();
            let accepted = response.status() == 200;
            if accepted && next.route.is_empty() {
                next.uri = response
                    .header("Contact")
                    .split(['<', '>'])
                    .nth(1)
                    .unwrap()
                    .to_owned();
                let hops = response
                    .headers("Record-Route")
                    .flat_map(|it| it.split(','));
                next.route = hops.rev().map(|it| format!("Route: {it}\r\n")).collect();
            }
            self.send(&self.write("ACK", if accepted { "ack" } else { "" }, &next, "", ""));
            if accepted {
                *leg = next;
            }
        }
        response
    }

    fn write(&self, method: &str, branch: &str, leg: &Leg, headers: &str, body: &str) -> String {
        let (
            Leg {
                uri,
                from,
                to,
                call_id,
                route,
            },
            own,
            cseq,
        ) = (leg, self.address(), self.cseq);
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{branch}{}.{cseq}\r\n{route}\
             Max-Forwards: 70\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} {method}\r\n\
             Contact: <sip:wire@{own}>\r\n{headers}{}",
            self.socket.local_addr().unwrap().port(),
            ending(body)
        )
    }
}

impl Leg {
    pub fn new(from: &str, to: &str, call_id: &str) -> Self {
        Self {
            uri: format!("sip:{to}"),
            from: format!("<sip:{from}>;tag=wire"),
            to: format!("<sip:{to}>"),
            call_id: call_id.to_owned(),
            route: String::new(),
        }
    }

    pub fn far_tag(&self) -> &str {
        self.to.split_once(";tag=").unwrap().1
    }
}

impl Heard {
    /// 0 for a request.
    pub fn status(&self) -> u16 {
        self.0
            .strip_prefix("SIP/2.0 ")
            .map_or(0, |it| it[..3].parse().unwrap())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> &'a str {
        self.headers(name).next().unwrap_or_default()
    }

    pub fn response(&self, status: &str, to_tag: &str, body: &str) -> String {
        let mut text = format!("SIP/2.0 {status}\r\n");
        for name in ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"] {
            let tag = if name == "To" && !to_tag.is_empty() {
                format!(";tag={to_tag}")
            } else {
                String::new()
            };
            text.extend(
                self.headers(name)
                    .map(|value| format!("{name}: {value}{tag}\r\n")),
            );
        }
        text + &ending(body)
    }

    fn headers<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.0
            .lines()
            .filter_map(move |it| Some(it.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }
}

fn ending(body: &str) -> String {
    let kind = if body.starts_with("v=0") {
        "Content-Type: application/sdp\r\n"
    } else {
        ""
    };
    format!("{kind}Content-Length: {}\r\n\r\n{body}", body.len())
}
