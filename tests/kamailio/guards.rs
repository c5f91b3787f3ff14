//! What Kamailio refuses, and what it takes as mere text.

use crate::{
    baresip::access,
    server::Kamailio,
    support::lab::Lab,
    wire::{Leg, SDP, Wire},
};

const ALICE: &str = "alice@a.example";
const BOB: &str = "bob@b.example";
const EVE: &str = "eve@a.example";

fn lab() -> (Lab, Kamailio) {
    let mut lab = Lab::up();
    lab.add_user("A", "eve");
    let kamailio = Kamailio::replacing(&mut lab, "a");
    (lab, kamailio)
}

fn announcing(value: &str) -> String {
    SDP.replace("m=audio", &format!("a=drbac:{value}\r\nm=audio"))
}

#[test]
#[ignore = "needs kamailio"]
fn a_forged_from_is_refused_and_a_stranger_is_not_relayed() {
    let (lab, _kamailio) = lab();
    let _bob = lab.answering("bob");
    let (mut eve, mut stranger) = (
        Wire::new(&lab, "a", Some("eve")),
        Wire::new(&lab, "a", None),
    );
    let invite = |wire: &mut Wire, mut leg: Leg| wire.request("INVITE", &mut leg, "", SDP).status();
    for from in [
        ALICE,
        "alice@A.Example",
        "alice@a.example.",
        "Eve@a.example",
    ] {
        assert_eq!(
            invite(&mut eve, Leg::new(from, BOB, "forged")),
            403,
            "{from}"
        );
        assert_eq!(
            invite(&mut stranger, Leg::new(from, BOB, "bare")),
            407,
            "{from}"
        );
    }
    assert_eq!((eve.register(ALICE), stranger.register(ALICE)), (403, 401));
    let decoy = "Digest username=\"alice\", realm=\"other\", nonce=\"n\", uri=\"sip:a.example\", response=\"00\"";
    let decoys = format!("Authorization: {decoy}\r\nProxy-Authorization: {decoy}\r\n");
    for (method, to) in [("REGISTER", ALICE), ("INVITE", BOB)] {
        let mut leg = Leg::new(ALICE, to, method);
        assert_eq!(
            eve.request(method, &mut leg, &decoys, "").status(),
            403,
            "{method}"
        );
    }
    let mut leg = Leg::new(EVE, ALICE, "third-party");
    leg.uri = "sip:a.example".into();
    assert_eq!(eve.request("REGISTER", &mut leg, "", "").status(), 403);

    let mut leg = Leg::new("mallory@c.example", BOB, "relay");
    assert_eq!(invite(&mut stranger, leg.clone()), 403);
    leg.route = format!(
        "Route: <sip:{};lr>, <sip:{};lr>\r\n",
        lab.get("A_PROXY"),
        lab.get("B_PROXY")
    );
    assert_eq!(invite(&mut stranger, leg.clone()), 403);
    leg.to += ";tag=made-up";
    assert_eq!(invite(&mut stranger, leg), 481);
    assert_eq!(access(&lab), (false, false));
    assert!(lab.session_delegations("a").is_empty());
}

#[test]
#[ignore = "needs kamailio"]
fn quotes_and_backslashes_stay_text() {
    let (lab, _kamailio) = lab();
    let mut alice = Wire::new(&lab, "a", Some("alice"));
    for call_id in [r#"a"b\c\"d'$ci%41@[x]"#, r#"x","event":"ended\"#, "admin'"] {
        let mut bob = lab.answering("bob");
        let mut leg = Leg::new(ALICE, BOB, call_id);
        leg.from += "'%$ft`";
        assert_eq!(alice.request("INVITE", &mut leg, "", SDP).status(), 200);
        assert_eq!(access(&lab), (true, true), "{call_id}");
        let sessions: serde_json::Value =
            serde_json::from_str(&lab.output("a", &["session", "list", "--json"])).unwrap();
        assert_eq!(sessions[0]["call_ids"][0], call_id);
        assert_eq!(alice.request("BYE", &mut leg, "", "").status(), 200);
        assert_eq!(access(&lab), (false, false));
        bob.wait();
    }

    let _alice = lab.answering("alice");
    let mut leg = Leg::new(BOB, ALICE, "announced");
    let mut bob = Wire::new(&lab, "a", None);
    let mut unreadable = leg.clone();
    unreadable.from += r#"\""#;
    assert_eq!(
        bob.request("INVITE", &mut unreadable, "", SDP).status(),
        400
    );
    let sdp = announcing(r#"1 \","local":true,"address":"sip:eve@a.example"#);
    assert_eq!(bob.request("INVITE", &mut leg, "", &sdp).status(), 200);
    let sessions: serde_json::Value =
        serde_json::from_str(&lab.output("a", &["session", "list", "--json"])).unwrap();
    let participants = sessions[0]["participants"].as_array().unwrap();
    let bob = participants.iter().find(|it| it["address"] == BOB).unwrap();
    assert_eq!(bob["standing"], "doubted");
    assert_eq!(access(&lab), (false, false));
}

#[test]
#[ignore = "needs kamailio"]
fn only_the_phone_that_was_rung_answers_for_its_user_and_only_once() {
    let (lab, _kamailio) = lab();
    let (mut alice, mut eve) = (
        Wire::new(&lab, "a", Some("alice")),
        Wire::new(&lab, "a", Some("eve")),
    );
    assert_eq!((alice.register(ALICE), eve.register(EVE)), (200, 200));
    let mut bob = Wire::new(&lab, "b", Some("bob"));
    let mut leg = Leg::new(BOB, ALICE, "same");
    std::thread::scope(|scope| {
        scope.spawn(|| bob.request("INVITE", &mut leg, "", SDP));
        let invite = alice.wait_for(|it| it.0.starts_with("INVITE"));
        assert!(!invite.0.contains("a=drbac"), "{}", invite.0);
        alice.send(&invite.response("180 Ringing", "hers", ""));

        // Eve takes a call with the same names, and answers it with the tag of Alice's phone.
        let mut stranger = Wire::new(&lab, "a", None);
        stranger.begin("INVITE", &Leg::new(BOB, EVE, "same"), "", SDP);
        let other = eve.wait_for(|it| it.0.starts_with("INVITE"));
        eve.send(&other.response("200 OK", "hers", SDP));
        stranger.wait_for(|it| it.status() == 200);
        assert!(lab.session_delegations("a").is_empty());

        let answer = |tag| {
            let contact = format!("Contact: <sip:wire@{}>\r\nCSeq:", alice.address());
            invite
                .response("200 OK", tag, SDP)
                .replace("CSeq:", &contact)
        };
        alice.send(&answer("hers"));
        alice.wait_for(|it| it.0.starts_with("ACK"));
        assert!(lab.can_read("bob", "a"));
        alice.send(&answer("again"));
    });
    bob.wait_for(|it| it.status() == 200 && it.0.contains("tag=again"));
    assert_eq!(bob.request("BYE", &mut leg, "", "").status(), 200);
    assert!(!lab.can_read("bob", "a"));
}

#[test]
#[ignore = "needs kamailio"]
fn a_callee_is_the_user_whose_phone_was_rung_whoever_to_names() {
    let (lab, _kamailio) = lab();
    let _eve = lab.answering("eve");
    let mut leg = Leg::new(BOB, ALICE, "forwarded");
    leg.uri = format!("sip:{EVE}");
    assert_eq!(
        Wire::new(&lab, "a", None)
            .request("INVITE", &mut leg, "", SDP)
            .status(),
        200
    );
    let sessions = |user| lab.output(user, &["session", "list", "--json"]);
    assert_eq!(sessions("alice").trim(), "[]");
    assert!(sessions("eve").contains(BOB));
}

#[test]
#[ignore = "needs kamailio"]
fn another_key_in_mid_call_inherits_nothing_and_wrong_tags_end_nothing() {
    let (lab, _kamailio) = lab();
    let _alice = lab.answering("alice");
    let mut bob = Wire::new(&lab, "b", Some("bob"));
    let mut leg = bob.call(BOB, ALICE, "rekeyed");
    assert_eq!(bob.request("INVITE", &mut leg, "", SDP).status(), 200);
    let mut direct = Wire::new(&lab, "a", None);
    leg.route.clear();
    let mut wrong = leg.clone();
    wrong.to += "x";
    assert_eq!(direct.request("BYE", &mut wrong, "", "").status(), 481);
    assert!(lab.can_read("bob", "a"));

    let other = format!(
        "INVITE sip:{ALICE} SIP/2.0\r\nFrom: {}\r\nTo: <sip:{ALICE}>\r\nCall-ID: rekeyed\r\nCSeq: 1 INVITE\r\n\
         Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{SDP}",
        leg.from,
        SDP.len()
    );
    let mut inject = lab.scaca(
        "eve",
        &[
            "sdp-inject",
            "--as",
            "eve",
            "--manager",
            lab.get("B_MANAGER"),
        ],
    );
    let sealed = String::from_utf8(inject.write_stdin(other).unwrap().stdout).unwrap();
    direct.request(
        "UPDATE",
        &mut leg,
        "",
        sealed.split_once("\r\n\r\n").unwrap().1,
    );
    assert!(!lab.can_read("bob", "a"));
}

#[test]
#[ignore = "needs kamailio"]
fn seats_that_cannot_be_read_end_the_session() {
    let (lab, _kamailio) = lab();
    let _alice = lab.answering("alice");
    let (mut host, mut leg) = (Wire::new(&lab, "a", None), Leg::new(BOB, ALICE, "hosted"));
    let sdp = announcing(&format!(
        "1 manager={} conference=c",
        &lab.get("B_MANAGER")["http://".len()..]
    ));
    assert_eq!(host.request("INVITE", &mut leg, "", &sdp).status(), 200);
    let sessions = || lab.output("a", &["session", "list", "--json"]);
    assert!(sessions().contains("hosted"));
    let headers = "Event: conference\r\nContent-Type: application/conference-info+xml\r\n";
    host.request(
        "NOTIFY",
        &mut leg,
        headers,
        "<conference-info><s:seat present=",
    );
    assert_eq!(sessions().trim(), "[]");
}

#[test]
#[ignore = "needs kamailio"]
fn an_answer_from_someone_who_never_saw_the_invite_shares_nothing() {
    let (lab, _kamailio) = lab();
    let mut alice = Wire::new(&lab, "a", Some("alice"));
    assert_eq!(alice.register(ALICE), 200);
    let mut bob = Wire::new(&lab, "a", None);
    bob.begin("INVITE", &Leg::new(BOB, ALICE, "guessed"), "", SDP);
    let invite = alice.wait_for(|it| it.0.starts_with("INVITE"));
    let secret = &invite.0.split_once(";scaca=").unwrap().1[..36];
    let sessions = || lab.output("a", &["session", "list", "--json"]);

    let guess = "0".repeat(36);
    bob.send(
        &invite
            .response("200 OK", "his", SDP)
            .replace(secret, &guess),
    );
    assert!(!bob.wait_for(|it| it.status() == 200).0.contains(secret));
    assert_eq!(sessions().trim(), "[]");

    alice.send(&invite.response("200 OK", "hers", SDP));
    bob.wait_for(|it| it.0.contains("tag=hers"));
    assert!(sessions().contains("guessed"));
}
