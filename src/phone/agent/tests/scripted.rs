//! One agent against messages that other phones send, and that it never does.

use super::*;
use crate::sdp;

const OFFER: &str = "v=0\no=x 1 1 IN IP4 pc\ns=\nt=0 0\nc=IN IP4 192.0.2.1\nm=video 5000 RTP/AVP 96\n\
    c=IN IP4 192.0.2.2\nm=audio 6000 RTP/AVP 111 0\na=rtpmap:111 opus/48000/2\na=sendonly\n";

/// Bob's phone, and a caller who exists only in these messages.
pub struct Script {
    pub net: Net,
    tag: String,
    cseq: u32,
}

impl Script {
    pub fn new() -> Self {
        let mut net = Net::new(0, 0.0);
        net.answering("bob");
        let tag = String::new();
        Self { net, tag, cseq: 0 }
    }

    /// Gives Bob's response. A header in `more` takes the place of the usual one.
    fn send(&mut self, method: &str, more: &str, sdp: &str) -> Option<Message> {
        self.cseq += u32::from(method != "ACK");
        let usual = [
            format!(
                "Via: SIP/2.0/UDP 127.0.0.1:99;branch={}",
                crate::sip::new_branch()
            ),
            "From: <sip:zoe@z.example>;tag=z".to_owned(),
            format!("To: <sip:bob@x.example>{}", self.tag),
            "Call-ID: c1".to_owned(),
            format!("CSeq: {} {method}", self.cseq),
            "Contact: <sip:zoe@127.0.0.1:99>".to_owned(),
            "Content-Type: application/sdp".to_owned(),
        ];
        let kept = usual
            .iter()
            .map(String::as_str)
            .filter(|it| !more.contains(it.split_inclusive(':').next().unwrap()));
        let head = kept.chain(more.lines()).collect::<Vec<_>>().join("\r\n");
        let request = format!("{method} sip:bob@127.0.0.1 SIP/2.0\r\n{head}\r\n\r\n{sdp}");
        self.net.sent.clear();
        self.net.agent(0).receive(request.into(), &proxy());
        self.net.collect();
        self.net.sent.iter().find(|it| !it.is_request()).cloned()
    }

    pub fn status(&mut self, method: &str, more: &str, sdp: &str) -> u16 {
        self.send(method, more, sdp).unwrap().status().unwrap()
    }

    pub fn connect(&mut self, more: &str, offer: &str, answer: &str) -> String {
        let ok = self.send("INVITE", more, offer).unwrap();
        assert_eq!(ok.status(), Some(200));
        self.tag = format!(";tag={}", ok.to_tag().unwrap());
        self.send("ACK", more, answer);
        String::from_utf8(ok.body().to_vec()).unwrap()
    }
}

#[test]
fn an_answer_has_the_offers_media_and_takes_only_pcmu() {
    let mut script = Script::new();
    assert_eq!(
        script.status("INVITE", "", &OFFER.replace("111 0", "111")),
        488
    );
    assert_eq!(script.status("INVITE", "Require: 100rel", OFFER), 420);
    assert_eq!(script.status("INVITE", "CSeq: x", OFFER), 400);
    let answer = script.connect("", OFFER, "");
    let media: Vec<_> = answer
        .lines()
        .skip_while(|it| !it.starts_with("m="))
        .collect();
    let wanted = [
        "m=video 0 RTP/AVP 96",
        "m=audio 4000 RTP/AVP 0",
        "a=rtpmap:0 PCMU/8000",
        "a=recvonly",
    ];
    assert_eq!(media, wanted);
    assert_eq!(
        script.net.phones[0].stream.unwrap().peer.to_string(),
        "192.0.2.2:6000"
    );
}

#[test]
fn a_late_offer_carries_the_announcement() {
    let mut script = Script::new();
    let offer = script.connect("", "", OFFER);
    assert!(sdp::extract("", offer.as_bytes()).unwrap().is_some());
    assert_eq!(script.net.count(0, "connected zoe@z.example"), 1);
    assert_eq!(script.net.phones[0].stream.unwrap().peer.port(), 6000);
}

#[test]
fn only_a_live_dialog_answers_probes() {
    let mut script = Script::new();
    assert_eq!(
        (
            script.status("OPTIONS", "", ""),
            script.status("INFO", "", "")
        ),
        (200, 481)
    );
    script.connect("", OFFER, "");
    assert_eq!(
        script.status("BYE", "From: <sip:zoe@z.example>;tag=other", ""),
        481
    );
    assert_eq!(script.status("INVITE", "CSeq: 1 INVITE", OFFER), 500);
    assert_eq!(script.status("FROBNICATE", "", ""), 501);
    for status in [200, 481] {
        for method in ["OPTIONS", "INFO", "UPDATE", "BYE"] {
            assert_eq!(script.status(method, "", ""), status, "{method}");
        }
    }
}

#[test]
fn requests_follow_the_recorded_route() {
    for (recorded, uri, route) in [
        (
            "<sip:p1;lr>, <sip:p2;lr>",
            "sip:zoe@127.0.0.1:99",
            ["<sip:p1;lr>", "<sip:p2;lr>"],
        ),
        (
            "<sip:p1>, <sip:p2;lr>",
            "sip:p1",
            ["<sip:p2;lr>", "<sip:zoe@127.0.0.1:99>"],
        ),
    ] {
        let mut script = Script::new();
        script.connect(&format!("Record-Route: {recorded}"), OFFER, "");
        script.net.order(0, "hangup");
        script.net.collect();
        let bye = script.net.requests(Method::Bye).next().unwrap();
        assert_eq!(
            (bye.uri().unwrap(), bye.values("Route").collect()),
            (uri, route.to_vec())
        );
    }
}

#[test]
fn replaces_needs_the_dialog_and_its_partys_name() {
    let mut script = Script::new();
    script.connect("", OFFER, "");
    let tag = std::mem::take(&mut script.tag).replace(";tag=", "");
    let new = |from_tag: &str, referrer: &str| {
        format!(
            "Call-ID: c2\nFrom: <sip:yan@y.example>;tag=y\nReferred-By: <sip:{referrer}@z.example>\n\
             Replaces: c1;to-tag={tag};from-tag={from_tag}"
        )
    };
    assert_eq!(script.status("INVITE", &new("wrong", "zoe"), OFFER), 481);
    assert_eq!(script.status("INVITE", &new("z", "eve"), OFFER), 403);
    script.connect(&new("z", "zoe"), OFFER, "");
    assert_eq!(script.net.count(0, "connected yan@y.example"), 1);
    assert_eq!(
        script.net.requests(Method::Bye).next().unwrap().call_id(),
        Some("c1")
    );
}

#[test]
fn a_refer_passes_on_replaces_and_no_other_header() {
    let mut script = Script::new();
    script.connect("", OFFER, "");
    let to = "Refer-to: <sip:yan@y.example?Subject=x&Replaces=c9%3Bto-tag%3Da%3Bfrom-tag%3Db>";
    script.net.agent(0).profile.follows_transfers = false;
    assert_eq!(script.status("REFER", to, ""), 603);
    script.net.agent(0).profile.follows_transfers = true;
    assert_eq!(
        script.status("REFER", "Refer-to: <http://y.example/>", ""),
        416
    );
    assert_eq!(script.status("REFER", to, ""), 202);
    let invite = script.net.requests(Method::Invite).next().unwrap();
    assert_eq!(
        (invite.uri(), invite.header("Subject")),
        (Some("sip:yan@y.example"), None)
    );
    assert_eq!(invite.header("Replaces"), Some("c9;to-tag=a;from-tag=b"));
}

#[test]
fn only_the_own_realms_challenge_is_answered() {
    for (realm, invites, line) in [
        ("x.example", 2, "error: the proxy refused the password"),
        ("z.example", 1, "refused zoe@x.example: 407"),
    ] {
        let mut net = Net::new(0, 0.0);
        let alice = net.add("alice", Plan::Dial(callee("zoe")));
        net.until(alice, "calling");
        for _ in 0..3 {
            let invite = net.requests(Method::Invite).last().unwrap();
            let challenge = Builder::response(invite, 407, Some("p"));
            let challenge = challenge.header(
                "Proxy-Authenticate",
                format!("Digest realm=\"{realm}\", nonce=\"n\""),
            );
            net.agent(alice).receive(challenge.finish(), &proxy());
            net.collect();
        }
        assert_eq!(
            (net.requests(Method::Invite).count(), net.count(alice, line)),
            (invites, 1)
        );
    }
}

#[test]
fn a_request_that_did_not_pass_the_proxy_is_refused() {
    let mut script = Script::new();
    script.net.agent(0).profile.proxy.address = "192.0.2.1:5060".parse().unwrap();
    assert_eq!(script.status("INVITE", "", OFFER), 403);
}
