//! The ways in which ordinary phones sign in, register and dial.

use std::time::{Duration, Instant};

use crate::{
    server::Kamailio,
    stock::{Habits, Stock},
    support::{access::access, lab::Lab},
};

const ALICE: &str = "alice@a.example";

fn lab() -> (Lab, Kamailio) {
    let mut lab = Lab::up();
    let kamailio = Kamailio::replacing(&mut lab, "a");
    (lab, kamailio)
}

#[test]
#[ignore = "needs kamailio"]
fn a_phone_on_tcp_is_reached_by_its_connection_whatever_its_contact_says() {
    let (lab, _kamailio) = lab();
    let habits = Habits {
        tcp: true,
        ..Habits::default()
    };
    let alice = Stock::registered(&lab, "alice", habits);
    let mut bob = Stock::new(&lab, "bob", Habits::default());
    let leg = bob.call(ALICE, "tcp");
    assert_eq!(access(&lab), (true, true));
    assert_eq!(bob.request("BYE", &leg, "").status(), 200);
    alice.wait_for(|it| it.0.starts_with("BYE"));
    assert_eq!(access(&lab), (false, false));
}

#[test]
#[ignore = "needs kamailio"]
fn an_idle_phone_on_udp_is_spoken_to_before_a_nat_would_forget_it() {
    let (lab, _kamailio) = lab();
    let alice = Stock::registered(&lab, "alice", Habits::default());
    for _ in 0..2 {
        let since = Instant::now();
        alice.wait_for(|it| it.0.starts_with("OPTIONS"));
        assert!(since.elapsed() < Duration::from_secs(25));
    }
}

#[test]
#[ignore = "needs kamailio"]
fn path_is_refused_where_it_is_required_and_contacts_differ_by_a_parameter() {
    let (lab, _kamailio) = lab();
    let mut alice = Stock::new(&lab, "alice", Habits::default());
    let refusal = alice.register("Path: <sip:127.0.0.1:9;lr>\r\nRequire: path\r\n");
    assert_eq!(
        (refusal.status(), refusal.header("Unsupported")),
        (420, "path")
    );

    let [.., listed] = [("old", 60), ("new", 60), ("old", 0)].map(|(instance, seconds)| {
        alice.contact = format!("<sip:stock@127.0.0.1:9;rinstance={instance}>");
        alice.register(&format!("Expires: {seconds}\r\n")).0
    });
    assert!(
        listed.contains("rinstance=new") && !listed.contains("rinstance=old"),
        "{listed}"
    );
}

#[test]
#[ignore = "needs kamailio"]
fn a_call_that_is_dialled_at_the_proxys_address_is_the_users() {
    let (mut lab, _kamailio) = lab();
    let _far = Kamailio::replacing(&mut lab, "b");
    let _alice = Stock::registered(&lab, "alice", Habits::default());
    let mut bob = Stock::new(&lab, "bob", Habits::default());
    bob.call(&format!("alice@{}", lab.get("A_PROXY")), "by-address");
    assert_eq!(access(&lab), (true, true));
}

#[test]
#[ignore = "needs kamailio"]
fn a_digest_user_name_may_be_the_whole_address() {
    let (lab, _kamailio) = lab();
    let habits = Habits {
        gives_domain: true,
        ..Habits::default()
    };
    let _bob = lab.answering("bob");
    let mut alice = Stock::registered(&lab, "alice", habits);
    alice.call("bob@b.example", "whole");
    assert_eq!(access(&lab), (true, true));
}
