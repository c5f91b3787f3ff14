//! Whether a call has sound, and what is said where it has none.

use super::{scripted::Script, *};

const GOOD: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 6000 RTP/AVP 0\r\n";
const HOST: &str = "c=IN IP4 127.0.0.1";

/// What to replace in `GOOD` so that no stream can be agreed, and part of what is then said.
const UNUSABLE: [(&str, &str, &str); 9] = [
    (
        "AVP 0",
        "AVP 8 96\r\na=rtpmap:96 opus/48000/2",
        "it has PCMA, opus, and",
    ),
    (
        "AVP 0",
        "AVP 96\r\na=rtpmap:96 PCMU/8000",
        "it has PCMU as type 96",
    ),
    ("6000", "0", "with port 0"),
    ("m=audio", "m=video", "no audio stream"),
    ("RTP/AVP", "RTP/SAVP", "it wants SRTP (RTP/SAVP)"),
    ("RTP/AVP", "UDP/TLS/RTP/SAVPF", "as WebRTC does"),
    ("RTP/AVP", "RTP/AVPF", "it wants RTP/AVPF"),
    ("6000", "many", "its SDP cannot be read"),
    ("v=0", "hello", "its SDP cannot be read"),
];

/// The same, for a stream that is agreed and cannot carry sound both ways.
const HAMPERED: [(&str, &str, &str); 9] = [
    (
        "t=0 0",
        "t=0 0\r\na=inactive",
        "no sound: its SDP says a=inactive",
    ),
    (
        "AVP 0",
        "AVP 0\r\na=sendonly",
        "no sound to it: its SDP says a=sendonly",
    ),
    (HOST, "c=IN IP4 0.0.0.0", "the address 0.0.0.0"),
    (
        "AVP 0",
        "AVP 0\r\na=recvonly",
        "no sound from it: its SDP says a=recvonly",
    ),
    (
        HOST,
        "c=IN IP6 ::1",
        "gives ::1, and this phone is on 127.0.0.1",
    ),
    (HOST, "c=IN IP4 pc.z.example", "the name pc.z.example"),
    (HOST, "c=IN IP4 192.0.2.1", "this phone is on loopback"),
    (HOST, "c=IN IP4 224.2.1.1/127", "not one host's address"),
    (HOST, "i=none", "no address in a c= line"),
];
/// So many of `HAMPERED`, from the first, are ways to hold a call.
const HOLDS: usize = 3;

impl Net {
    /// Alice, calling someone who exists only in the test's responses.
    fn dialling() -> Self {
        let mut net = Self::new(0, 0.0);
        net.add("alice", Plan::Dial(callee("zoe")));
        net.until(0, "calling");
        net
    }

    /// Responds to the last INVITE.
    fn reply(&mut self, status: u16, tag: &str, body: &str) {
        self.reply_with(status, tag, "application/sdp", body);
    }

    fn reply_with(&mut self, status: u16, tag: &str, kind: &str, body: &str) {
        self.collect();
        let invite = self.requests(Method::Invite).last().unwrap();
        let response = Builder::response(invite, status, Some(tag)).body(kind, body.as_bytes());
        self.agent(0).receive(response, &proxy());
        self.collect();
    }

    #[track_caller]
    fn assert_last(&self, start: &str, part: &str) {
        let lines = &self.phones[0].lines;
        let last = lines.last().unwrap();
        assert!(
            last.starts_with(start) && last.contains(part),
            "{part}: {lines:#?}"
        );
    }

    #[track_caller]
    fn assert_sound(&self, port: usize) {
        let stream = self.phones[0].stream.unwrap();
        assert!(stream.expected && stream.flow.sends && stream.flow.receives);
        assert_eq!(stream.peer, place(port));
    }
}

#[test]
fn an_early_answer_stands_for_its_own_fork() {
    for (tag, body, port) in [("a", "", 6002), ("b", "", 6004), ("a", GOOD, 6000)] {
        let mut net = Net::dialling();
        net.reply(183, "a", &GOOD.replace("6000", "5000"));
        net.reply(183, "a", &GOOD.replace("6000", "6002"));
        net.reply(180, "b", &GOOD.replace("6000", "6004"));
        net.reply(180, "a", "");
        net.reply(200, tag, body);
        net.assert_sound(port);
        net.assert_last("connected", "");
    }
    let mut net = Net::dialling();
    net.reply(183, "a", GOOD);
    net.reply(200, "c", "");
    net.assert_last("mute zoe@x.example", "no SDP in its 200");
    assert!(!net.phones[0].stream.unwrap().flow.sends);
}

#[test]
fn an_answer_that_gives_no_sound_says_why() {
    for (old, new, why) in UNUSABLE.into_iter().chain(HAMPERED) {
        let mut net = Net::dialling();
        net.reply(200, "a", &GOOD.replace(old, new));
        net.assert_last("mute zoe@x.example: no sound", why);
        assert_eq!((net.count(0, "connected"), net.count(0, "mute")), (1, 1));
    }
}

#[test]
fn an_answer_may_be_one_part_of_several() {
    let kind = "multipart/mixed;boundary=b";
    let body = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{GOOD}\r\n--b--\r\n");
    let mut net = Net::dialling();
    net.reply_with(200, "a", kind, &body);
    net.assert_sound(6000);
    let mut net = Net::dialling();
    net.reply_with(200, "a", kind, &body.replace("/sdp", "/isup"));
    net.assert_last("mute", "its body is multipart/mixed");
}

#[test]
fn an_offer_that_gives_no_sound_says_why() {
    let mut script = Script::new();
    for (old, new, why) in UNUSABLE {
        assert_eq!(script.status("INVITE", "", &GOOD.replace(old, new)), 488);
        script
            .net
            .assert_last("mute zoe@z.example: no sound, so its call got 488", why);
    }
    for (old, new, why) in HAMPERED {
        let mut script = Script::new();
        script.connect("", &GOOD.replace(old, new), "");
        script.net.assert_last("mute zoe@z.example", why);
        script.connect("", GOOD, "");
        script.net.assert_last("audible zoe@z.example", "");
        script.net.assert_sound(6000);
    }
}

#[test]
fn a_late_offer_needs_an_answer_only_the_first_time() {
    let mut script = Script::new();
    script.connect("", "", "");
    script
        .net
        .assert_last("mute", "no SDP in its INVITE or its ACK");
    script.connect("", "", GOOD);
    script.connect("", "", "");
    script.net.assert_last("audible", "");
    script.net.assert_sound(6000);
    script.connect("", "", &GOOD.replace("6000", "0"));
    script.net.assert_last("mute", "port 0");
    assert!(!script.net.phones[0].stream.unwrap().flow.sends);
}

#[test]
fn a_new_offer_that_takes_the_sound_away_is_a_fault_unless_it_holds() {
    for method in ["INVITE", "UPDATE"] {
        for (at, (old, new, why)) in HAMPERED.into_iter().enumerate() {
            let mut script = Script::new();
            script.connect("", GOOD, "");
            for _ in 0..2 {
                assert_eq!(script.status(method, "", &GOOD.replace(old, new)), 200);
            }
            let (start, part) = if at < HOLDS {
                ("held", "")
            } else {
                ("mute", why)
            };
            script.net.assert_last(start, part);
            assert_eq!(script.net.count(0, start), 1);
            assert!(!script.net.phones[0].stream.unwrap().expected);
        }
    }
    let mut script = Script::new();
    script.connect("", GOOD, "");
    assert_eq!(
        script.status("INVITE", "", &GOOD.replace("AVP 0", "AVP 9")),
        488
    );
    script
        .net
        .assert_last("warning", "the old one stands: it has G722");
    script.net.assert_sound(6000);
}

#[test]
fn our_hold_is_no_fault_but_a_resume_without_sound_is() {
    let inactive = format!("{GOOD}a=inactive\r\n");
    for (status, body, start, part) in [
        (200, GOOD, "resumed", ""),
        (200, &inactive, "mute", "a=inactive"),
        (488, "", "mute", "stays on hold"),
    ] {
        let mut net = Net::dialling();
        net.reply(200, "a", GOOD);
        net.order(0, "hold");
        net.reply(200, "a", &inactive);
        net.assert_last("held", "");
        net.order(0, "resume");
        net.reply(status, "a", body);
        net.assert_last(start, part);
    }
}

#[test]
fn a_refusal_of_our_offer_says_what_to_change() {
    let pcma = GOOD.replace("AVP 0", "AVP 8");
    for (status, body, start, part) in [
        (488, "", "mute", "enable PCMU"),
        (606, &pcma, "mute", "it has PCMA"),
        (480, "", "warning", "needs WebRTC"),
        (486, "", "refused", ""),
    ] {
        let mut net = Net::dialling();
        net.reply(status, "a", body);
        net.assert_last(start, part);
        assert_eq!(net.count(0, &format!("refused zoe@x.example: {status}")), 1);
    }
}

#[test]
fn a_conference_names_the_leg_that_has_no_sound() {
    let mut net = Net::new(0, 0.0);
    net.add("alice", Plan::Host(vec![callee("bob")]));
    net.answering("bob");
    net.until(0, "joined bob");
    net.order(0, "add zoe@x.example");
    net.reply(200, "a", &GOOD.replace("6000", "0"));
    assert_eq!((net.count(0, "mute"), net.count(0, "mute zoe@")), (1, 1));
}
