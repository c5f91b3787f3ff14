//! Phones answer probes in their own ways. A live call stays, and a dead one goes, with each.

use std::time::Duration;

use scaca::{
    model::Side,
    sip::{Message, Method},
};

use crate::{
    access::{BOTH, NEITHER},
    phone::Manner,
    sim::{A, ALICE, B, BOB, World},
};

const fn manner(info: [u16; 2], options: [u16; 2]) -> Manner {
    Manner { info, options }
}

/// The first five are those of real phones, which `tests/stacks` runs.
const TELLING: [Manner; 9] = [
    manner([488, 481], [200, 200]),
    manner([480, 481], [200, 200]),
    manner([500, 405], [500, 481]),
    manner([405, 405], [200, 481]),
    manner([200, 200], [200, 481]),
    manner([403, 481], [403, 403]),
    manner([500, 200], [200, 200]),
    manner([501, 501], [200, 404]),
    manner([0, 0], [200, 481]),
];

#[test]
fn a_healthy_call_stays_and_a_restarted_phone_loses_access_within_a_minute() {
    for (manner, phone, age) in (TELLING.iter())
        .flat_map(|it| [(it, ALICE, 110), (it, BOB, 110), (it, BOB, 0)])
        // Only a phone that was once heard with its call can show a change.
        .filter(|(it, _, age)| *age > 0 || it.info[1] == 481 || it.options[1] == 481)
    {
        for seed in 0..3 {
            println!("{manner:?} at {phone} after {age} s, seed {seed}");
            let world = &mut World::new(seed, |_| ());
            world.phones[phone].manner = Some(*manner);
            let dialog = world.connect(ALICE, BOB);
            world.run(age);
            assert_eq!(world.gives(&dialog), BOTH);
            assert!(world.phones.iter().all(|it| it.is_in_call()));
            assert!(inconclusive(world).iter().all(Vec::is_empty));
            world.phones[phone].legs.clear();
            assert!(world.run_until(|it| it.gives(&dialog) == NEITHER) < Duration::from_secs(60));
        }
    }
}

#[test]
fn a_phone_that_tells_costs_one_probe_at_each_gap() {
    for (manner, first) in [(TELLING[0], 2), (TELLING[4], 4)] {
        let mut world = World::perfect();
        world.phones[BOB].manner = Some(manner);
        world.connect(ALICE, BOB);
        let probes = |it: &World| it.phones[BOB].seen.iter().filter(|it| is_probe(it)).count();
        world.run(14);
        assert_eq!(probes(&world), 0);
        world.run(2);
        // Each domain's proxy sends its own.
        assert_eq!(probes(&world), 2 * first);
        world.run(150);
        assert_eq!(probes(&world), 2 * (first + 10));
    }
}

#[test]
fn a_phone_whose_answers_cannot_tell_is_reported_and_ends_by_its_silence() {
    for blind in [Manner::INCONCLUSIVE, manner([480; 2], [0; 2])] {
        let mut world = World::perfect();
        world.phones[BOB].manner = Some(blind);
        let dialog = world.connect(ALICE, BOB);
        world.holds_for(600, |it| it.gives(&dialog) == BOTH);
        assert_eq!(inconclusive(&world), [[Side::Callee]; 2]);
        world.kill(BOB);
        assert!(world.run_until(|it| it.gives(&dialog) == NEITHER) < Duration::from_secs(60));
    }
}

#[test]
fn a_phone_that_never_answers_a_probe_loses_its_session_and_keeps_its_call() {
    let mut world = World::perfect();
    world.phones[BOB].manner = Some(manner([0; 2], [0; 2]));
    let dialog = world.connect(ALICE, BOB);
    world.run(60);
    assert_eq!(world.gives(&dialog), NEITHER);
    world.run(120);
    assert!(world.phones.iter().all(|it| it.is_in_call()));
}

#[test]
fn after_a_restart_an_answer_that_cannot_tell_gives_no_rights_back() {
    for manner in &TELLING[..5] {
        for crashed in [false, true] {
            let mut world = World::perfect();
            world.phones[BOB].manner = Some(*manner);
            let dialog = world.connect(ALICE, BOB);
            world.restart(B);
            world.run_until(|it| !it.gives(&dialog)[B]);
            if crashed {
                world.phones[BOB].legs.clear();
                world.holds_for(60, |it| !it.gives(&dialog)[B]);
            } else {
                assert!(world.run_until(|it| it.gives(&dialog)[B]) < Duration::from_secs(10));
            }
        }
    }
}

/// A proxy that is not scaca's stands before the caller's phone, and answers 480 once it cannot reach it.
#[test]
fn a_status_that_another_proxy_may_have_made_needs_a_second_opinion() {
    let mut world = World::perfect();
    let eve = world.add_visitor("eve@c.example", B);
    let route = format!("<sip:{};lr>", world.phones[eve].socket);
    world.phones[eve].headers.push(("Record-Route", route));
    world.phones[eve].manner = Some(TELLING[1]);
    let dialog = world.connect(eve, BOB);
    world.holds_for(300, |it| it.gives(&dialog)[B]);
    world.phones[eve].manner = Some(manner([480; 2], [480; 2]));
    assert!(world.run_until(|it| !it.gives(&dialog)[B]) < Duration::from_secs(60));
    world.run(60);
    assert!(world.phones[BOB].is_in_call());
}

fn is_probe(message: &Message) -> bool {
    message.is_request() && matches!(message.method(), Some(Method::Info | Method::Options))
}

/// The sides that each domain's manager was last told are inconclusive.
fn inconclusive(world: &World) -> [Vec<Side>; 2] {
    [A, B].map(|it| {
        let call = world.domains[it].set_ups(usize::MAX).last().unwrap();
        let sides = [(Side::Caller, &call.caller), (Side::Callee, &call.callee)];
        let sides = sides.into_iter().filter(|it| it.1.inconclusive);
        sides.map(|it| it.0).collect()
    })
}
