//! Who counts as a user on a real Asterisk.

use std::net::UdpSocket;

use crate::{
    office::{Office, in_office, set_secret},
    pbx::Pbx,
    phone::Phone,
    support::{PATIENCE, isolated, shared},
};

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn caller_id_is_shown_and_gives_nothing_and_an_unmapped_endpoint_is_named_once() {
    in_office(|office| {
        let (mut alice, mut outsider) = (Phone::registered("1001"), Phone::outside("Dave"));
        for _ in 0..2 {
            outsider.dial("1001");
            alice.answer();
            let stranger = office.await_stranger("alice");
            assert_eq!(stranger["address"], "caller-1@unknown.invalid");
            assert_eq!(stranger["caller_id"], "Dave <trunk>");
            assert_eq!(office.access(), [""; 0]);
            outsider.hang_up();
            office.await_quiet();
        }
        let log = office.listener().log();
        assert_eq!(
            log.matches("the endpoint trunk is not mapped").count(),
            1,
            "{log}"
        );
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_line_end_in_a_caller_s_number_forges_no_event() {
    in_office(|office| {
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        alice.dial("1002");
        dave.answer();
        office.await_together(&["alice", "dave"]);
        let session = office.session("alice");
        let number = "1%0D%0A%0D%0AEvent%3A%20Hangup%0D%0AChannel%3A%20PJSIP/1001-00000000";
        let sdp = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
                   m=audio 6062 RTP/AVP 0\r\n";
        let invite = format!(
            "INVITE sip:700@127.0.0.1 SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:6060;branch=z9hG4bK1\r\n\
             From: <sip:trunk@127.0.0.1>;tag=1\r\nTo: <sip:700@127.0.0.1>\r\nCall-ID: odd\r\n\
             CSeq: 1 INVITE\r\nMax-Forwards: 70\r\nContact: <sip:127.0.0.1:6060>\r\n\
             P-Asserted-Identity: <sip:{number}@127.0.0.1>\r\nContent-Type: application/sdp\r\n\
             Content-Length: {}\r\n\r\n{sdp}",
            sdp.len()
        );
        let socket = UdpSocket::bind("127.0.0.1:6060").unwrap();
        socket.send_to(invite.as_bytes(), "127.0.0.1:5060").unwrap();
        let channels = office.pbx.await_channels(3, 2);
        // The line ends have come through, and cut this channel's entry short.
        assert!(channels.iter().any(|it| it.only("Uniqueid").is_none()));
        office.stays(&["alice<dave", "dave<alice"]);
        assert_eq!(office.session("alice"), session);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_call_through_a_user_s_endpoint_to_another_phone_is_not_hers() {
    in_office(|office| {
        let [mut alice, _dave, other] = ["1001", "1002", "1004"].map(Phone::registered);
        for (number, mut phone) in [("410", other), ("411", Phone::outside("Mallory"))] {
            alice.dial(number);
            phone.answer();
            office.await_stranger("alice");
            assert_eq!(office.access(), [""; 0]);
            alice.hang_up();
            office.await_quiet();
        }
        office
            .listener()
            .wait_for("1002 went to none of its registered phones");
    });
}

/// Plays a phone that answers the next INVITE with a 302.
fn forward(socket: &UdpSocket, contact: &str) {
    let mut bytes = [0; 4096];
    loop {
        let (length, pbx) = socket.recv_from(&mut bytes).unwrap();
        let request = String::from_utf8_lossy(&bytes[..length]);
        if request.starts_with("INVITE") {
            let names = ["Via:", "From:", "To:", "Call-ID:", "CSeq:"];
            let lines = request.split_inclusive('\n');
            let copied =
                String::from_iter(lines.filter(|it| names.iter().any(|name| it.starts_with(name))));
            let response = format!(
                "SIP/2.0 302 Moved\r\n{copied}Contact: <{contact}>\r\nContent-Length: 0\r\n\r\n"
            );
            socket.send_to(response.as_bytes(), pbx).unwrap();
            return;
        }
    }
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_call_that_a_phone_forwards_is_with_whoever_answers() {
    isolated(|| {
        for method in ["user", "uri_core"] {
            let mut office = Office::new(Pbx::new());
            let contact = "[1002](contact)\ncontact = sip:1002@127.0.0.1:6070";
            office.pbx.edit("pjsip.conf", "[1002](contact)", contact);
            let redirect = format!("auth = 1002\nredirect_method = {method}");
            office.pbx.edit("pjsip.conf", "auth = 1002", &redirect);
            office.open();
            let dave = UdpSocket::bind("127.0.0.1:6070").unwrap();
            dave.set_read_timeout(Some(PATIENCE)).unwrap();
            let [mut alice, mut erin] = ["1001", "erin-desk"].map(Phone::registered);
            let mut outsider = Phone::outside("Dave");
            alice.dial("1002");
            if method == "user" {
                forward(&dave, "sip:1003@127.0.0.1");
                erin.answer();
                office.await_together(&["alice", "erin"]);
            } else {
                forward(&dave, "sip:trunk@127.0.0.1:6040");
                outsider.answer();
                office.await_stranger("alice");
                assert_eq!(office.access(), [""; 0]);
            }
        }
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn an_endpoint_without_a_password_is_no_user_s_whether_or_not_asterisk_shows_its_settings() {
    isolated(|| {
        for shows_settings in [true, false] {
            let mut office = Office::new(Pbx::new());
            if !shows_settings {
                (office.pbx).edit("modules.conf", "load = func_pjsip_endpoint.so", "");
            }
            let more = r#""1004" = "dave@a.example", "1009" = "nobody@a.example""#;
            (office.lab).configure("a", r#""1002" = "dave@a.example""#, more);
            office.open();
            office
                .listener()
                .wait_for("Asterisk has no PJSIP endpoint 1009");
            office
                .listener()
                .wait_for("nobody@a.example, who is no user");
            let [mut alice, mut open] = ["1001", "1004"].map(Phone::registered);
            office.listener().wait_for("1004 asks for no password");
            alice.dial("1004");
            open.answer();
            office.await_stranger("alice");
            // What was seen of the endpoint is not lost in a restart.
            office.listen();
            office.stays(&[]);
            alice.hang_up();
            office.await_quiet();
            open.dial("1001");
            alice.answer();
            office.await_stranger("alice");
            assert_eq!(office.access(), [""; 0]);
            let is_warned = office.listener().log().contains("func_pjsip_endpoint.so");
            assert_eq!(is_warned, !shows_settings);
        }
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_phone_that_can_hide_a_forward_is_a_user_s_only_when_it_calls() {
    isolated(|| {
        let mut office = Office::new(Pbx::new());
        let redirect = "auth = 1002\nredirect_method = uri_pjsip";
        office.pbx.edit("pjsip.conf", "auth = 1002", redirect);
        office.open();
        office.listener().wait_for("set redirect_method = user");
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        alice.dial("1002");
        dave.answer();
        office.await_stranger("alice");
        alice.hang_up();
        office.await_quiet();
        dave.dial("1001");
        alice.answer();
        office.await_together(&["alice", "dave"]);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn an_edit_of_the_endpoints_holds_in_mid_call() {
    in_office(|office| {
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        alice.dial("1002");
        dave.answer();
        office.await_together(&["alice", "dave"]);
        office
            .lab
            .configure("a", r#""1002" = "dave@"#, r#""1002" = "erin@"#);
        office.await_together(&["alice", "erin"]);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip, root and ../shared"]
fn a_pbx_that_was_set_up_without_scaca_in_mind_works_with_four_settings() {
    isolated(|| {
        let mut office = Office::new(Pbx::from(&shared("peers/asterisk")));
        set_secret(&office.lab.home("a"), "scaca");
        office.lab.configure("a", "erin-desk", "1004");
        office.pbx.start();
        let [mut alice, mut dave, mut erin] =
            ["1001", "1002", "1004"].map(|it| Phone::with_password(it, &format!("pw{it}")));
        office.listen();
        alice.dial("1002");
        dave.answer();
        office.await_together(&["alice", "dave"]);
        alice.hang_up();
        office.await_quiet();
        erin.dial("600");
        dave.dial("600");
        office.await_together(&["dave", "erin"]);
    });
}
