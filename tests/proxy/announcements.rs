//! The proxy announces for a stock phone, and shows it no announcement.

use scaca::{api::roster::Call, sip::Method};

use crate::{
    access::BOTH,
    phone::{Phone, SDP, announcing, text},
    sim::{A, ALICE, B, BOB, World, announcement_of, on_any_network},
};

fn bodies(phone: &Phone) -> Vec<String> {
    let mut bodies: Vec<_> = phone
        .seen
        .iter()
        .map(|it| text(it.body()))
        .filter(|it| !it.is_empty())
        .collect();
    bodies.dedup();
    bodies
}

fn announced(call: &Call) -> [Option<&str>; 2] {
    [&call.caller, &call.callee].map(|it| it.announcement.as_deref())
}

#[track_caller]
fn assert_both_announced(world: &World) {
    let expected = ["alice@a.example", "bob@b.example"].map(announcement_of);
    for domain in &world.domains {
        assert_eq!(
            announced(domain.answers()[0]),
            expected.each_ref().map(|it| Some(it.as_str()))
        );
    }
}

#[test]
fn stock_phones_see_each_others_sdp_byte_for_byte() {
    on_any_network(|world| {
        world.phones[BOB].answers = false;
        world.phones[ALICE].call("bob@b.example");
        world.run_until(|it| it.phones[BOB].ringing.is_some());
        world.phones[BOB].respond(183);
        world.phones[BOB].respond(200);
        world.run_until(|it| it.phones[BOB].is_in_call());
        assert_eq!(
            world.request(BOB, "INVITE", |it| it.offer(0, Method::Invite)),
            200
        );
        assert_both_announced(world);
        assert_eq!(
            [ALICE, BOB].map(|it| bodies(&world.phones[it])),
            [[SDP], [SDP]]
        );
        let between = world.domains[B]
            .sent
            .iter()
            .filter(|it| it.to.address == world.domains[A].address);
        for sent in between.filter(|it| !it.message.body().is_empty()) {
            assert!(text(sent.message.body()).contains(&announcement_of("bob@b.example")));
        }
    });
}

#[test]
fn with_a_late_offer_it_is_the_ack_that_waits() {
    on_any_network(|world| {
        world.phones[ALICE].late_offer = true;
        let dialog = world.connect(ALICE, BOB);
        assert_both_announced(world);
        for domain in &world.domains {
            assert_eq!(domain.passed(&dialog, "INVITE", Some(200))[0].in_force, []);
            assert!(
                domain.passed(&dialog, "ACK", None)[0]
                    .in_force
                    .contains(&dialog)
            );
        }
        assert_eq!(
            [ALICE, BOB].map(|it| bodies(&world.phones[it])),
            [[SDP], [SDP]]
        );
    });
}

#[test]
fn a_multipart_body_keeps_its_other_parts_and_falls_back_to_udp() {
    on_any_network(|world| {
        let notes = "x".repeat(900);
        let body = format!(
            "--b\r\nContent-Type: text/plain\r\n\r\n{notes}\r\n--b\r\nContent-Type: application/sdp\r\n\r\n{SDP}\r\n--b--\r\n"
        );
        world.phones[ALICE].media = ("multipart/mixed;boundary=b".to_owned(), body.clone());
        world.connect(ALICE, BOB);
        assert_both_announced(world);
        assert_eq!(bodies(&world.phones[BOB]), [body]);
    });
}

#[test]
fn a_phone_that_knows_scaca_announces_for_itself_and_sees_the_far_side() {
    for (native, stock) in [(ALICE, "bob@b.example"), (BOB, "alice@a.example")] {
        let mut world = World::perfect();
        world.phones[native].knows_scaca = true;
        world.phones[native].media.1 = announcing(7);
        assert_eq!(world.request(native, "REGISTER", Phone::register), 200);
        world.connect(ALICE, BOB);
        assert!(bodies(&world.phones[native])[0].contains(&announcement_of(stock)));
        assert_eq!(bodies(&world.phones[1 - native]), [SDP]);
        for domain in &world.domains {
            assert_eq!(
                announced(domain.answers()[0])[native],
                Some("1 manager=127.0.0.1:7")
            );
        }
    }
}

#[test]
fn a_call_from_somebody_without_scaca_is_an_ordinary_call_and_is_reported() {
    let mut world = World::perfect();
    let guest = world.add_visitor("guest@c.example", B);
    world.connect(guest, BOB);
    assert_eq!(announced(world.domains[B].answers()[0])[0], None);
    assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
}

#[test]
fn a_call_within_one_domain_is_reported_once_with_both_parties_local() {
    on_any_network(|world| {
        let carol = world.add_phone("carol@a.example");
        world.connect(ALICE, carol);
        let [Call { caller, callee, .. }] = world.domains[A].answers()[..] else {
            panic!("{:?}", world.domains[A].events)
        };
        assert_eq!(
            [caller, callee].map(|it| it.local && it.announcement.is_some()),
            BOTH
        );
        assert_eq!(
            [ALICE, carol].map(|it| bodies(&world.phones[it])),
            [[SDP], [SDP]]
        );
    });
}

#[test]
fn with_access_control_off_no_body_changes_and_nothing_is_reported() {
    let mut world = World::new(0, |it| it.access_control = false);
    world.phones[ALICE].media.1 = announcing(7);
    world.connect(ALICE, BOB);
    world.run(100);
    assert_eq!(
        [ALICE, BOB].map(|it| bodies(&world.phones[it])),
        [[SDP.to_owned()], [announcing(7)]]
    );
    assert_eq!(world.phones[BOB].requests("INFO").len(), 0);
    assert!(world.domains.iter().all(|it| it.events.is_empty()));
}
