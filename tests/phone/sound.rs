//! `scaca call` against a far side that the test plays, with its RTP: sound, or the reason for none.

use std::net::UdpSocket;

use serde_json::Value;

use crate::{
    call::order,
    support::{PATIENCE, Process, lab::Lab},
    tones,
    wire::Wire,
};

/// Bob's stock phone.
pub struct Far {
    wire: Wire,
    rtp: UdpSocket,
}

impl Far {
    pub fn new(lab: &Lab) -> Self {
        let mut wire = Wire::new(lab, "b", Some("bob"));
        assert_eq!(wire.register("bob@b.example"), 200);
        Self {
            wire,
            rtp: rtp_socket("127.0.0.1"),
        }
    }

    /// Answers the next call, with a new port for its sound.
    pub fn answer(&mut self) {
        self.rtp = rtp_socket("127.0.0.1");
        self.respond(&[("200 OK", &self.sdp())]);
    }

    /// The µ-law bytes of the next so many packets.
    pub fn listen(&self, packets: usize) -> Vec<u8> {
        let mut buffer = [0; 2048];
        let payloads = (0..packets).map(|_| {
            let length = self.rtp.recv(&mut buffer).unwrap();
            buffer[12..length].to_vec()
        });
        payloads.flatten().collect()
    }

    pub fn hang_up(&self, mut caller: Process) {
        order(&mut caller, "hangup");
        assert!(caller.wait().success(), "{}", caller.log());
        self.wire.wait_for(|it| it.0.starts_with("BYE"));
    }

    fn sdp(&self) -> String {
        let port = self.rtp.local_addr().unwrap().port();
        format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n"
        )
    }

    fn respond(&self, responses: &[(&str, &str)]) {
        let invite = self.wire.wait_for(|it| it.0.starts_with("INVITE"));
        let contact = format!("Contact: <sip:bob@{}>\r\nCSeq:", self.wire.address());
        for (status, body) in responses {
            let response = invite.response(status, "far", body);
            self.wire.send(&response.replace("CSeq:", &contact));
        }
        self.wire.wait_for(|it| it.0.starts_with("ACK"));
    }
}

fn rtp_socket(host: &str) -> UdpSocket {
    let socket = UdpSocket::bind((host, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn dial(lab: &Lab, more: &[&str]) -> Process {
    lab.start("alice", &[&["call", "sip:bob@b.example"], more].concat())
}

#[test]
fn sdp_in_the_183_alone_gives_sound_and_rights() {
    let lab = Lab::up();
    let far = Far::new(&lab);
    let mut alice = dial(&lab, &["--play", &tones::write(lab.dir(), 400, 8000)]);
    far.respond(&[("183 Session Progress", &far.sdp()), ("200 OK", "")]);
    assert!(far.listen(5).iter().filter(|it| **it != 0xff).count() > 600);
    alice.wait_for("connected");
    assert!(lab.can_read("alice", "b") && lab.can_read("bob", "a"));
    far.hang_up(alice);
}

#[test]
fn a_call_without_sound_says_why_and_keeps_its_exit_status() {
    let lab = Lab::up();
    let far = Far::new(&lab);
    let mut alice = dial(&lab, &["--json", "--", "true"]);
    far.respond(&[("200 OK", "")]);
    assert!(alice.wait().success());
    let line: Value = serde_json::from_str(&alice.wait_for("no sound")).unwrap();
    assert_eq!(line["event"], "mute");
    assert_eq!(line["address"], "bob@b.example");
    assert!(line["detail"].as_str().unwrap().contains("no SDP"));

    let mut alice = dial(&lab, &[]);
    far.respond(&[("488 Not Acceptable Here", "")]);
    assert_eq!(alice.wait().code(), Some(1));
    alice.wait_for("refused bob@b.example: 488");
    assert!(alice.wait_for("mute bob@b.example").contains("enable PCMU"));
}

#[test]
fn rtp_that_does_not_arrive_is_told_of_until_it_does() {
    let lab = Lab::up();
    let mut far = Far::new(&lab);
    let packet = [&[0x80, 0][..], &[1; 170]].concat();
    for stray in [false, true] {
        let mut alice = dial(&lab, &["--duration", "30s"]);
        far.answer();
        let (_, phone) = far.rtp.peek_from(&mut [0; 2048]).unwrap();
        let other = rtp_socket("127.0.0.2");
        // The phone's own packets keep the time.
        while !alice.log().contains("mute") {
            far.listen(1);
            if stray {
                other.send_to(&packet, phone).unwrap();
            }
        }
        let line = alice.wait_for("mute bob@b.example: no sound from it");
        let cause = if stray {
            "RTP comes from 127.0.0.2"
        } else {
            "no RTP has come"
        };
        assert!(line.contains(cause), "{line}");
        far.rtp.send_to(&packet, phone).unwrap();
        alice.wait_for("audible bob@b.example");
        far.hang_up(alice);
    }
}

#[test]
fn a_call_that_ends_before_any_rtp_came_says_so() {
    let lab = Lab::up();
    let mut far = Far::new(&lab);
    let mut alice = dial(&lab, &[]);
    far.answer();
    far.listen(40);
    order(&mut alice, "hangup");
    assert!(alice.wait().success());
    alice.wait_for("mute bob@b.example: no sound from it: no RTP has come");
}
