//! A stock phone with the habits that a test gives it. It answers every call.

use std::{
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    os::fd::OwnedFd,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use md5::{Digest, Md5};

use crate::{
    support::{PATIENCE, lab::Lab},
    wire::{Heard, Leg, SDP},
};

/// The status for a request with this method, in a dialog that the phone knows or not. `None` ignores it.
pub type Answers = Arc<dyn Fn(&str, bool) -> Option<u16> + Send + Sync>;

pub struct Habits {
    pub tcp: bool,
    /// Its digest user name is the user's whole address.
    pub gives_domain: bool,
    pub answers: Answers,
}

impl Default for Habits {
    fn default() -> Self {
        Self {
            tcp: false,
            gives_domain: false,
            answers: Arc::new(|_, is_known| Some(if is_known { 200 } else { 481 })),
        }
    }
}

pub struct Stock {
    /// It names the discard port and no transport, so only the phone's own flow reaches it.
    pub contact: String,
    socket: Arc<std::fs::File>,
    heard: mpsc::Receiver<Heard>,
    via: String,
    address: String,
    login: (String, String),
    cseq: u32,
}

const CONTACT: &str = "<sip:stock@127.0.0.1:9>";

impl Stock {
    pub fn new(lab: &Lab, user: &str, habits: Habits) -> Self {
        let address = lab.get(&format!("{user}_URI")).replace("sip:", "");
        let company = address.split(['@', '.']).nth(1).unwrap();
        let (socket, via) = connect(lab.get(&format!("{company}_PROXY")), habits.tcp);
        let (socket, (tell, heard)) = (Arc::new(std::fs::File::from(socket)), mpsc::channel());
        let listener = Arc::downgrade(&socket);
        thread::spawn(move || {
            let (mut buffer, mut unread) = (vec![0; 65_536], String::new());
            while let Some(socket) = listener.upgrade() {
                match (&*socket).read(&mut buffer) {
                    Ok(0) => return,
                    Ok(length) => unread += &String::from_utf8_lossy(&buffer[..length]),
                    Err(_) => continue,
                }
                while let Some(message) = take_message(&mut unread) {
                    if let Some(response) = respond(&message, &habits.answers) {
                        let _ = (&*socket).write_all(response.as_bytes());
                    }
                    let _ = tell.send(message);
                }
            }
        });
        let name = if habits.gives_domain { &address } else { user };
        Self {
            contact: CONTACT.to_owned(),
            login: (name.into(), lab.get(&format!("{user}_PASSWORD")).into()),
            socket,
            heard,
            via,
            address,
            cseq: 0,
        }
    }

    pub fn registered(lab: &Lab, user: &str, habits: Habits) -> Self {
        let mut phone = Self::new(lab, user, habits);
        assert_eq!(phone.register("").status(), 200);
        phone
    }

    pub fn register(&mut self, headers: &str) -> Heard {
        let call_id = self.via.replace([' ', '/'], "-");
        let mut leg = Leg::new(&self.address, &self.address, &call_id);
        leg.uri = format!("sip:{}", self.address.split_once('@').unwrap().1);
        self.request("REGISTER", &leg, headers)
    }

    pub fn call(&mut self, to: &str, call_id: &str) -> Leg {
        let mut leg = Leg::new(&self.address, to, call_id);
        let answer = self.request("INVITE", &leg, "");
        assert_eq!(answer.status(), 200, "{}", answer.0);
        leg.to = answer.header("To").to_owned();
        leg.uri = answer.header("Contact").replace(['<', '>'], "");
        let hops = answer.0.lines().rev();
        let hops = hops.filter_map(|it| it.strip_prefix("Record-"));
        leg.route = hops.map(|it| format!("{it}\r\n")).collect();
        self.send("ACK", &leg, "");
        leg
    }

    /// Sends a request, answers one challenge, and gives the final response.
    pub fn request(&mut self, method: &str, leg: &Leg, headers: &str) -> Heard {
        let response = self.exchange(method, leg, headers);
        let header = match response.status() {
            401 => "Authorization",
            407 => "Proxy-Authorization",
            _ => return response,
        };
        let field = |name: &str| {
            let (_, rest) = response.0.split_once(&format!("{name}=\"")).unwrap();
            rest.split_once('"').unwrap().0
        };
        let (realm, nonce, uri, (name, password)) =
            (field("realm"), field("nonce"), &leg.uri, &self.login);
        let hash = |parts: &[&str]| hex::encode(Md5::digest(parts.join(":")));
        let (secret, target) = (hash(&[name, realm, password]), hash(&[method, uri]));
        let proof = hash(&[&secret, nonce, "00000001:c:auth", &target]);
        let headers = format!(
            "{headers}{header}: Digest username=\"{name}\", realm=\"{realm}\", nonce=\"{nonce}\", \
             uri=\"{uri}\", response=\"{proof}\", qop=auth, nc=00000001, cnonce=\"c\"\r\n"
        );
        self.exchange(method, leg, &headers)
    }

    pub fn wait_for(&self, wanted: impl Fn(&Heard) -> bool) -> Heard {
        let mut heard = std::iter::repeat_with(|| self.heard.recv_timeout(PATIENCE).unwrap());
        heard.find(wanted).unwrap()
    }

    /// All that has come since it last waited.
    pub fn take_heard(&self) -> Vec<Heard> {
        self.heard.try_iter().collect()
    }

    fn exchange(&mut self, method: &str, leg: &Leg, headers: &str) -> Heard {
        self.cseq += 1;
        self.send(method, leg, headers);
        let cseq = format!("{} {method}", self.cseq);
        self.wait_for(|it| it.status() >= 200 && it.header("CSeq") == cseq)
    }

    fn send(&self, method: &str, leg: &Leg, headers: &str) {
        let (kind, body) = match method {
            "INVITE" => ("Content-Type: application/sdp\r\n", SDP),
            _ => ("", ""),
        };
        let text = format!(
            "{method} {} SIP/2.0\r\nVia: {};branch=z9hG4bK{:x}\r\n{}Max-Forwards: 70\r\n\
             From: {}\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: {} {method}\r\nContact: {}\r\n\
             {headers}{kind}Content-Length: {}\r\n\r\n{body}",
            leg.uri,
            self.via,
            rand::random::<u64>(),
            leg.route,
            leg.from,
            leg.to,
            leg.call_id,
            self.cseq,
            self.contact,
            body.len()
        );
        (&*self.socket).write_all(text.as_bytes()).unwrap();
    }
}

/// Gives the socket, and what its Via begins with.
fn connect(proxy: &str, tcp: bool) -> (OwnedFd, String) {
    // The reader wakes this often, to see whether the phone has been dropped.
    let wait = Some(Duration::from_millis(200));
    if tcp {
        let socket = TcpStream::connect(proxy).unwrap();
        socket.set_read_timeout(wait).unwrap();
        let via = format!("SIP/2.0/TCP {}", socket.local_addr().unwrap());
        return (socket.into(), via);
    }
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(proxy).unwrap();
    socket.set_read_timeout(wait).unwrap();
    let via = format!("SIP/2.0/UDP {}", socket.local_addr().unwrap());
    (socket.into(), via)
}

fn take_message(unread: &mut String) -> Option<Heard> {
    let head = Heard(unread.split_once("\r\n\r\n")?.0.to_owned());
    let length = head.0.len() + 4 + head.header("Content-Length").parse().unwrap_or(0);
    (length <= unread.len()).then(|| Heard(unread.drain(..length).collect()))
}

fn respond(request: &Heard, answers: &Answers) -> Option<String> {
    let method = request.0.split(' ').next()?;
    match method {
        "SIP/2.0" | "ACK" => None,
        "INVITE" => {
            let answer = request.response("200 OK", "stock", SDP);
            Some(answer.replace("CSeq:", &format!("Contact: {CONTACT}\r\nCSeq:")))
        }
        _ => {
            let tag = request.header("To").split_once(";tag=").map(|it| it.1);
            let status = answers(method, matches!(tag, None | Some("stock" | "wire")))?;
            Some(request.response(&format!("{status} As Is Its Habit"), "", ""))
        }
    }
}
