//! A BYE can be lost: probes, leases and session timers.

use std::time::Duration;

use scaca::sip::Method;

use crate::{
    access::{BOTH, NEITHER},
    phone::{Manner, Phone},
    sim::{A, ALICE, B, BOB, World, on_any_network},
};

#[test]
fn a_killed_phone_loses_access_within_a_minute_and_the_other_is_hung_up() {
    for (killed, survivor) in [(ALICE, BOB), (BOB, ALICE)] {
        on_any_network(|world| {
            let dialog = world.connect(ALICE, BOB);
            assert_eq!(
                world.request(killed, "UPDATE", |it| it.offer(0, Method::Update)),
                200
            );
            world.run(16);
            world.kill(killed);
            let took = world.run_until(|it| it.gives(&dialog) == NEITHER);
            assert!(took < Duration::from_secs(60), "{took:?}");
            world.run_until(|it| !it.phones[survivor].is_in_call());
            for domain in &world.domains {
                assert!(
                    domain
                        .passed(&dialog, "BYE", None)
                        .iter()
                        .all(|it| it.in_force.is_empty())
                );
            }
        });
    }
}

#[test]
fn a_phone_whose_bye_was_lost_is_found_out_by_the_next_probe() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        world.phones[BOB].legs[0].up = false;
        assert!(world.run_until(|it| it.gives(&dialog) == NEITHER) < Duration::from_secs(30));
        world.run_until(|it| !it.phones[ALICE].is_in_call());
    });
}

#[test]
fn the_sessions_of_a_killed_proxy_lapse_within_twenty_seconds() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        world.run(7);
        world.kill_proxy(A);
        world.run(20);
        assert!(!world.gives(&dialog)[A]);
        world.run(40);
        assert_eq!(world.gives(&dialog), NEITHER);
    });
}

#[test]
fn one_missed_probe_ends_nothing() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        let (bob, mut first) = (world.phones[BOB].socket, Vec::new());
        // Every copy of the first probe from each of the two proxies.
        world.lose = Box::new(move |to, it| {
            let branch = it.via().unwrap().branch().unwrap().to_owned();
            if to == bob
                && it.method() == Some(Method::Info)
                && first.len() < 2
                && !first.contains(&branch)
            {
                first.push(branch.clone());
            }
            first.contains(&branch)
        });
        world.run(120);
        assert_eq!(world.gives(&dialog), BOTH);
    });
}

#[test]
fn a_healthy_call_of_an_hour_is_never_dropped_and_its_requests_stay_in_order() {
    for seed in [0, 1] {
        let mut world = World::new(seed, |_| ());
        let dialog = world.connect(ALICE, BOB);
        for phone in [ALICE, BOB].repeat(3) {
            world.run(600);
            assert_eq!(world.gives(&dialog), BOTH);
            assert_eq!(
                world.request(phone, "UPDATE", |it| it.offer(0, Method::Update)),
                200
            );
        }
        assert!(world.phones[BOB].requests("INFO").len() > 400);
    }
}

#[test]
fn a_refused_refresh_ends_a_session_only_where_the_probes_cannot_tell() {
    for (manner, expected) in [(None, BOTH), (Some(Manner::INCONCLUSIVE), NEITHER)] {
        let mut world = World::perfect();
        let timer = ("Session-Expires", "90;refresher=uas".to_owned());
        world.phones[BOB].headers.push(timer);
        world.phones[BOB].manner = manner;
        let dialog = world.connect(ALICE, BOB);
        world.run(45);
        let update = |it: &mut Phone| it.send(it.along(&it.legs[0], Method::Update, 1).finish());
        assert_eq!(world.request(ALICE, "UPDATE", update), 500);
        world.run(100);
        assert_eq!(world.gives(&dialog), expected);
        world.restart(B);
        world.run(200);
        assert_eq!(world.gives(&dialog), expected);
    }
}

#[test]
fn a_session_timer_ends_a_session_that_is_not_refreshed() {
    on_any_network(|world| {
        world.phones[BOB]
            .headers
            .push(("Session-Expires", "90;refresher=uac".to_owned()));
        let dialog = world.connect(ALICE, BOB);
        for _ in 0..3 {
            world.run(45);
            assert_eq!(
                world.request(ALICE, "UPDATE", |it| it.offer(0, Method::Update)),
                200
            );
        }
        world.run(70);
        assert_eq!(world.gives(&dialog), BOTH);
        world.run(21);
        assert_eq!(world.gives(&dialog), NEITHER);
        // RFC 4028 section 8.3 leaves the BYE to the phones.
        assert!(world.phones[ALICE].is_in_call());
    });
}

#[test]
fn a_phone_that_changes_its_address_in_mid_call_keeps_its_session() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        world.run(5);
        for phone in [ALICE, BOB] {
            world.phones[phone].socket.set_port(6000);
            assert_eq!(
                world.request(phone, "INVITE", |it| it.offer(0, Method::Invite)),
                200
            );
            world.run(90);
        }
        assert_eq!(world.gives(&dialog), BOTH);
        assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
    });
}

#[test]
fn a_silent_party_without_scaca_ends_the_session_and_not_the_call() {
    let mut world = World::perfect();
    let stranger = world.add_visitor("eve@c.example", B);
    let dialog = world.connect(stranger, BOB);
    let socket = world.phones[stranger].socket;
    world.lose = Box::new(move |to, it| to == socket && it.cseq().unwrap().number == 0);
    assert!(world.gives(&dialog)[B]);
    world.run(120);
    assert!(!world.gives(&dialog)[B] && world.phones[BOB].is_in_call());
}
