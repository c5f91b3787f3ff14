//! A host and her participants.

use super::*;

/// Alice's conference with Bob, who has index 0, and Carol.
fn conference(net: &mut Net) -> [usize; 3] {
    let (bob, carol) = (net.answering("bob"), net.answering("carol"));
    let alice = net.add("alice", Plan::Host(vec![callee("bob"), callee("carol")]));
    net.run_until(|net| net.phones[alice].agent.established().is_some());
    [alice, bob, carol]
}

#[test]
fn the_host_reports_a_change_only_when_all_have_heard() {
    for seed in 0..4 {
        let mut net = Net::new(seed, 0.15);
        let [alice, bob, carol] = conference(&mut net);
        assert_eq!(
            (
                net.count(bob, "joined carol@"),
                net.count(carol, "joined bob@")
            ),
            (1, 1)
        );
        assert_eq!(
            (net.count(bob, "joined"), net.count(alice, "joined")),
            (1, 2)
        );

        net.order(carol, "hangup");
        net.until(carol, "ended");
        assert_eq!(
            (
                net.count(bob, "left carol@"),
                net.count(alice, "left carol@")
            ),
            (1, 1)
        );

        let dave = net.answering("dave");
        net.order(alice, "add dave@x.example");
        net.until(alice, "joined dave@");
        assert_eq!(
            (
                net.count(bob, "joined dave@"),
                net.count(dave, "joined bob@")
            ),
            (1, 1)
        );
        assert_eq!(
            net.count(dave, "joined carol@") + net.count(dave, "left carol@"),
            0
        );
        let told = net.requests(Method::Notify).any(|it| {
            let body = String::from_utf8_lossy(it.body());
            it.uri().unwrap().contains("dave") && body.contains("present=\"false\"")
        });
        assert!(told);

        net.order(alice, "drop bob@x.example");
        net.until(alice, "left bob@");
        assert_eq!(
            (net.count(dave, "left bob@"), net.count(bob, "ended")),
            (1, 1)
        );
        assert_eq!(net.count(alice, "ended"), 0);
        net.order(alice, "hangup");
        net.until_all_are_done();
        assert_eq!(net.count(alice, "ended"), 1);
    }
}

#[test]
fn a_participant_who_cannot_be_told_is_hung_up() {
    let mut net = Net::new(0, 0.0);
    let [alice, bob, carol] = conference(&mut net);
    net.blocks = |to, message| to == 0 && message.method() == Some(Method::Notify);
    net.order(carol, "hangup");
    net.until(carol, "ended");
    assert_eq!(
        (net.count(carol, "warning"), net.count(alice, "left")),
        (0, 0)
    );
    net.until(alice, "left carol@");
    assert_eq!(net.count(bob, "ended"), 1);
}

#[test]
fn a_seat_that_the_host_did_not_sign_is_not_reported() {
    let mut net = Net::new(0, 0.0);
    let [_, bob, _] = conference(&mut net);
    let to_bob = net
        .requests(Method::Notify)
        .filter(|it| it.uri().unwrap().contains("bob"));
    let body = |it: &Message| String::from_utf8_lossy(it.body()).into_owned();
    let notify = to_bob
        .filter(|it| body(it).contains("carol"))
        .last()
        .unwrap()
        .clone();
    let changed = body(&notify).replace(
        "version=\"2\" present=\"true\"",
        "version=\"9\" present=\"false\"",
    );
    assert_ne!(changed, body(&notify));
    let forged = notify
        .edit()
        .set("CSeq", "99 NOTIFY")
        .body(changed.as_bytes())
        .finish();
    net.agent(bob).receive(forged, &proxy());
    net.pass(1);
    assert!(
        net.sent
            .iter()
            .any(|it| it.header("CSeq") == Some("99 NOTIFY"))
    );
    assert_eq!(net.count(bob, "left"), 0);
}

#[test]
fn a_subscriber_is_sent_every_seat_and_no_leg_is_transferred() {
    let mut net = Net::new(0, 0.0);
    let [_, bob, _] = conference(&mut net);
    net.sent.clear();
    for (method, name, value) in [
        (Method::Subscribe, "Event", "conference"),
        (Method::Refer, "Refer-To", "<sip:eve@x.example>"),
    ] {
        let finish = |request: Builder| request.header(name, value).finish();
        net.agent(bob)
            .send_in(LegId(1), method, Purpose::Probe, finish);
    }
    net.pass(1);
    let notify = net.requests(Method::Notify).next().unwrap();
    let info = crate::sdp::conference::Info::read(notify.body()).unwrap();
    assert_eq!((info.full, info.seats.len()), (true, 2));
    assert!(net.sent.iter().any(|it| it.status() == Some(603)));
}

#[test]
fn a_notify_is_filled_with_seats_but_fits_kamailios_buffer() {
    let mut net = Net::new(0, 0.0);
    let names = Vec::from_iter((0..24).map(|it| format!("user{it}")));
    for name in &names {
        net.answering(name);
    }
    let alice = net.add(
        "alice",
        Plan::Host(names.iter().map(|it| callee(it)).collect()),
    );
    net.run_until(|net| net.phones[alice].agent.established().is_some());
    let dave = net.answering("dave");
    net.sent.clear();
    net.order(alice, "add dave@x.example");
    net.until(alice, "joined dave@");
    assert_eq!(net.count(dave, "joined"), names.len());
    let notifies = net.requests(Method::Notify);
    let his = notifies.filter(|it| it.uri().unwrap().contains("dave"));
    let lengths = Vec::from_iter(his.map(|it| it.body().len()));
    assert!(matches!(lengths[..], [10_000..12_500, _]), "{lengths:?}");
}
