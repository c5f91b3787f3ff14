//! A scripted phone without sockets, for the simulated network and for real ones.

mod receive;

use std::{collections::HashMap, fmt::Display, net::SocketAddr, time::Instant};

use bytes::Bytes;
use scaca::{
    model::{Address, Dialog},
    sip::{
        Builder, Hop, Message, Method, Packet, new_branch, random_token,
        transaction::{ClientId, ServerId, T1, TIMEOUT, Transactions},
    },
};

pub const PASSWORD: &str = "correct horse";
pub const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n";

/// SDP that announces a manager on this port.
pub fn announcing(port: u16) -> String {
    SDP.replace(
        "m=audio",
        &format!("a=drbac:1 manager=127.0.0.1:{port}\r\nm=audio"),
    )
}

pub struct Phone {
    pub address: Address,
    /// The name and the password that it answers challenges with.
    pub login: Option<(String, String)>,
    /// Every request goes here.
    pub proxy: Hop,
    pub socket: SocketAddr,
    pub now: Instant,
    /// It registers and calls with `+drbac`.
    pub knows_scaca: bool,
    /// The Content-Type and the body of its offers and answers.
    pub media: (String, String),
    pub late_offer: bool,
    pub answers: bool,
    /// Without one, it answers probes as RFC 3261 says.
    pub manner: Option<Manner>,
    /// Added to its INVITEs and their 2xx, and to its REGISTERs.
    pub headers: Vec<(&'static str, String)>,
    /// Each request and response that got past its transaction.
    pub seen: Vec<Message>,
    pub legs: Vec<Leg>,
    pub ringing: Option<(ServerId, Message)>,
    pub tag: String,
    registrations: u32,
    dialling: Option<ClientId>,
    sent: HashMap<ClientId, Message>,
    transactions: Transactions,
}

/// The statuses for a probe of a call that it has, and of one that it lacks. 0 is no answer.
#[derive(Debug, Clone, Copy)]
pub struct Manner {
    pub info: [u16; 2],
    pub options: [u16; 2],
}

impl Manner {
    pub const INCONCLUSIVE: Self = Self {
        info: [200; 2],
        options: [200; 2],
    };
}

#[derive(Clone)]
pub struct Leg {
    pub dialog: Dialog,
    pub up: bool,
    pub acknowledged: bool,
    /// Our From and our To.
    pub local: String,
    pub remote: String,
    pub target: String,
    pub routes: Vec<String>,
    pub cseq: u32,
    remote_cseq: Option<u32>,
    /// A 2xx that has had no ACK, when to repeat it, and when to stop.
    repeat: Option<(Packet, Instant, Instant)>,
}

impl Phone {
    pub fn new(address: &str, socket: SocketAddr, proxy: Hop, now: Instant) -> Self {
        let address: Address = address.parse().unwrap();
        Self {
            login: Some((address.user().unwrap().to_owned(), PASSWORD.to_owned())),
            address,
            proxy,
            socket,
            now,
            knows_scaca: false,
            media: ("application/sdp".to_owned(), SDP.to_owned()),
            late_offer: false,
            answers: true,
            manner: None,
            headers: Vec::new(),
            seen: Vec::new(),
            legs: Vec::new(),
            ringing: None,
            tag: random_token(),
            registrations: 0,
            dialling: None,
            sent: HashMap::new(),
            transactions: Transactions::default(),
        }
    }

    pub fn register(&mut self) {
        self.register_as(&self.contact(), 3600);
    }

    pub fn register_as(&mut self, contact: &str, seconds: u32) {
        // An answer to a challenge takes the next number.
        self.registrations += 10;
        let request = self
            .start(
                Method::Register,
                format!("sip:{}", self.address.domain().unwrap()),
            )
            .header("From", format!("<sip:{}>;tag=r", self.address))
            .header("To", format!("<sip:{}>", self.address))
            .header("Call-ID", &self.tag)
            .header("CSeq", format!("{} REGISTER", self.registrations));
        self.send(
            self.with_headers(request)
                .header("Contact", contact)
                .header("Expires", seconds)
                .finish(),
        );
    }

    pub fn call(&mut self, callee: &str) {
        self.send(self.invite(callee));
    }

    pub fn invite(&self, callee: &str) -> Bytes {
        let request = self
            .start(Method::Invite, format!("sip:{callee}"))
            .header(
                "From",
                format!("<sip:{}>;tag={}", self.address, random_token()),
            )
            .header("To", format!("<sip:{callee}>"))
            .header("Call-ID", random_token())
            .header("CSeq", "1 INVITE");
        self.with_media(request, !self.late_offer)
    }

    pub fn cancel(&mut self) {
        self.transactions.cancel(self.dialling.unwrap(), self.now);
    }

    /// Responds to the INVITE that is ringing. A 183 and a 200 carry SDP.
    pub fn respond(&mut self, status: u16) {
        let (id, invite) = self.ringing.clone().unwrap();
        let response =
            Builder::response(&invite, status, Some(&self.tag)).copy(&invite, "Record-Route");
        let response = self.with_media(response, matches!(status, 183 | 200));
        self.transactions
            .respond(id, status, response.clone(), self.now);
        if status == 200 {
            let mut leg = Leg::new(&Message::parse(response.clone()).unwrap(), &invite);
            leg.repeat = Some((
                Packet::new(self.proxy.clone(), response),
                self.now + T1,
                self.now + TIMEOUT,
            ));
            self.legs.push(leg);
        }
        if status >= 200 {
            self.ringing = None;
        }
    }

    pub fn hang_up(&mut self, leg: usize) {
        self.legs[leg].up = false;
        let bye = self.in_dialog(leg, Method::Bye).finish();
        self.send(bye);
    }

    /// Offers its media anew, by INVITE or UPDATE.
    pub fn offer(&mut self, leg: usize, method: Method) {
        let request = self.in_dialog(leg, method);
        self.send(self.with_media(request, true));
    }

    pub fn in_dialog(&mut self, leg: usize, method: Method) -> Builder {
        self.legs[leg].cseq += 1;
        self.along(&self.legs[leg], method, self.legs[leg].cseq)
    }

    pub fn along(&self, leg: &Leg, method: Method, cseq: u32) -> Builder {
        // A test may have it play the proxy before it too.
        let own = format!("<sip:{};lr>", self.socket);
        let routes = leg.routes.iter().filter(|it| **it != own);
        routes
            .fold(self.start(method, &leg.target), |request, it| {
                request.header("Route", it)
            })
            .header("From", &leg.local)
            .header("To", &leg.remote)
            .header("Call-ID", &leg.dialog.call_id)
            .header("CSeq", format!("{cseq} {method}"))
    }

    pub fn send(&mut self, request: impl Into<Bytes>) {
        let request = Message::parse(request).unwrap();
        let id = self
            .transactions
            .request(request.bytes().clone(), self.proxy.clone(), self.now)
            .unwrap();
        if request.method() == Some(Method::Invite) {
            self.dialling = Some(id);
        }
        self.sent.insert(id, request);
    }

    /// The status of the last final response to this method, but for a challenge that it answered.
    pub fn outcome(&self, method: &str) -> Option<u16> {
        self.responses(method)
            .last()?
            .status()
            .filter(|it| *it >= 200)
    }

    pub fn responses(&self, method: &str) -> Vec<&Message> {
        let answers =
            |it: &&Message| it.status().is_some_and(|it| it >= 200) && it.method_name() == method;
        self.seen.iter().filter(answers).collect()
    }

    pub fn requests(&self, method: &str) -> Vec<&Message> {
        self.seen
            .iter()
            .filter(|it| it.is_request() && it.method_name() == method)
            .collect()
    }

    pub fn is_in_call(&self) -> bool {
        self.legs.iter().any(|it| it.up && it.acknowledged)
    }

    pub fn contact(&self) -> String {
        let (user, transport) = (self.address.user().unwrap(), self.proxy.transport);
        let flag = if self.knows_scaca { ";+drbac" } else { "" };
        format!("<sip:{user}@{};transport={transport}>{flag}", self.socket)
    }

    fn start(&self, method: Method, uri: impl Display) -> Builder {
        let transport = self.proxy.transport.via_name();
        let via = format!(
            "SIP/2.0/{transport} {};rport;branch={}",
            self.socket,
            new_branch()
        );
        Builder::request(method, uri).header("Via", via)
    }

    fn with_headers(&self, message: Builder) -> Builder {
        (self.headers.iter()).fold(message, |it, (name, value)| it.header(name, value))
    }

    fn with_media(&self, message: Builder, described: bool) -> Bytes {
        let message = self.with_headers(message.header("Contact", self.contact()));
        if described {
            message.body(&self.media.0, self.media.1.as_bytes())
        } else {
            message.finish()
        }
    }
}

impl Leg {
    /// From a 2xx, and what the other end sent: that 2xx, or the INVITE.
    fn new(answer: &Message, theirs: &Message) -> Self {
        let ids = answer.essentials().unwrap();
        let mut routes: Vec<_> = theirs.values("Record-Route").map(str::to_owned).collect();
        let mut ends = [ids.to.text.to_owned(), ids.from.text.to_owned()];
        let calling = !theirs.is_request();
        if calling {
            routes.reverse();
            ends.reverse();
        }
        let [local, remote] = ends;
        Self {
            dialog: Dialog {
                call_id: ids.call_id.parse().unwrap(),
                from_tag: ids.from_tag.unwrap().parse().unwrap(),
                to_tag: ids.to_tag.unwrap().parse().unwrap(),
            },
            up: true,
            acknowledged: calling,
            local,
            remote,
            target: theirs.contact().unwrap().uri.to_string(),
            routes,
            cseq: if calling { ids.cseq.number } else { 0 },
            remote_cseq: (!calling).then_some(ids.cseq.number),
            repeat: None,
        }
    }

    /// Whether a message has this dialog's Call-ID and tags.
    pub fn has(&self, message: &Message) -> bool {
        belongs(message, &self.dialog)
    }
}

pub fn belongs(message: &Message, dialog: &Dialog) -> bool {
    let (tags, ours) = (
        [message.from_tag(), message.to_tag()],
        [&dialog.from_tag, &dialog.to_tag],
    );
    message.call_id() == Some(dialog.call_id.as_str())
        && ours.iter().all(|it| tags.contains(&Some(it.as_str())))
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}
