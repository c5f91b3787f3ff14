//! A proxy that restarts or stalls: a call that is up gets its rights back, and one that ended never.

use std::time::Duration;

use scaca::{
    model::Dialog,
    proxy::engine::{Input, Memory},
    sip::Method,
};

use crate::{
    access::{BOTH, NEITHER},
    phone::text,
    sim::{A, ALICE, B, BOB, Outage, World, announcement_of, on_any_network},
};

pub const RECOVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Break {
    Term,
    Kill,
    Stall,
}

const BREAKS: [Break; 3] = [Break::Term, Break::Kill, Break::Stall];

impl Break {
    fn begin(self, world: &mut World, proxy: usize) {
        match self {
            Self::Term => world.stop_proxy(proxy),
            Self::Kill => world.kill_proxy(proxy),
            Self::Stall => world.stall(proxy),
        }
    }
}

/// Runs until the manager has heard from the proxy that it doubts its calls.
fn until_suspended(world: &mut World, dialog: &Dialog) {
    assert!(world.run_until(|it| !it.gives(dialog)[A]) < Duration::from_secs(3));
}

#[test]
fn a_call_that_stays_up_has_its_rights_within_ten_seconds_and_can_be_hung_up() {
    for (kind, seconds) in BREAKS.into_iter().flat_map(|it| [(it, 3), (it, 20)]) {
        on_any_network(|world| {
            let dialog = world.connect(ALICE, BOB);
            world.run(2);
            kind.begin(world, A);
            world.run(seconds);
            // The bound supposes that the network lets a probe through in time.
            world.lossless = true;
            world.recover(A);
            world.run(RECOVERY.as_secs());
            world.lossless = false;
            world.holds_for(60, |it| it.gives(&dialog) == BOTH);
            world.lossless = true;
            // A probe that overtook the BYE would end the call as well.
            world.lose = Box::new(|_, it| it.method() == Some(Method::Info));
            world.run(2);
            assert_eq!(world.domains[A].answers().len(), 1);
            assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
            assert_eq!(
                world.domains[A].passed(&dialog, "BYE", None)[0].in_force,
                []
            );
        });
    }
}

#[test]
fn a_call_that_ended_meanwhile_never_has_its_rights_again() {
    // After 20 s the BYE is still being repeated, and after 40 s it has been given up.
    for (kind, seconds) in BREAKS.into_iter().flat_map(|it| [(it, 20), (it, 40)]) {
        for phone in [ALICE, BOB] {
            on_any_network(|world| {
                let dialog = world.connect(ALICE, BOB);
                world.run(2);
                kind.begin(world, A);
                world.phones[phone].hang_up(0);
                world.run(seconds);
                world.recover(A);
                world.holds_for(70, |it| !it.gives(&dialog)[A]);
                assert!(world.domains[A].memory.rooms.is_empty());
            });
        }
    }
}

#[test]
fn a_phone_that_knows_the_dialog_until_its_bye_is_answered_vouches_for_nothing() {
    for (kind, seconds) in BREAKS
        .into_iter()
        .flat_map(|it| (16..24).map(move |seconds| (it, seconds)))
    {
        let mut world = World::perfect();
        let dialog = world.connect(ALICE, BOB);
        kind.begin(&mut world, A);
        world.phones[ALICE].hang_up(0);
        world.phones[ALICE].legs[0].up = true;
        world.run(seconds);
        world.recover(A);
        world.holds_for(30, |it| !it.gives(&dialog)[A]);
    }
}

#[test]
fn the_answer_to_a_probe_from_before_the_stall_vouches_for_nothing() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.run_until(|it| !it.domains[A].passed(&dialog, "INFO", None).is_empty());
    world.stall(A);
    world.run(20);
    world.phones[ALICE].legs[0].up = false;
    world.recover(A);
    // Each phone's transaction answers the repeated probe as it did the first time.
    world.holds_for(30, |it| !it.gives(&dialog)[A]);
}

#[test]
fn one_phone_s_answer_is_not_enough_and_a_silent_phone_is_not_hung_up_for_a_restart() {
    let mut world = World::perfect();
    let carol = world.add_phone("carol@a.example");
    let dialog = world.connect(ALICE, carol);
    world.restart(A);
    world.kill(carol);
    until_suspended(&mut world, &dialog);
    world.holds_for(70, |it| !it.gives(&dialog)[A]);
    assert!(world.phones[ALICE].is_in_call() && world.domains[A].memory.rooms.is_empty());
}

#[test]
fn a_long_stall_is_not_held_against_the_phones_and_a_short_one_changes_nothing() {
    let mut world = World::perfect();
    let carol = world.add_phone("carol@a.example");
    let dialog = world.connect(ALICE, carol);
    world.stall(A);
    world.run(2);
    world.recover(A);
    world.holds_for(20, |it| it.gives(&dialog)[A]);
    world.stall(A);
    world.run(300);
    world.recover(A);
    assert!(world.run_until(|it| it.gives(&dialog)[A]) < RECOVERY);

    world.domains[A].engine.handle(Input::Stalled, world.now);
    until_suspended(&mut world, &dialog);
    assert!(world.run_until(|it| it.gives(&dialog)[A]) < RECOVERY);
}

#[test]
fn an_answer_that_waited_out_a_stall_gives_nothing_until_the_phones_are_probed() {
    for stays in [true, false] {
        let mut world = World::perfect();
        world.phones[BOB].answers = false;
        world.phones[ALICE].call("bob@b.example");
        world.run(1);
        world.stall(B);
        world.phones[BOB].respond(200);
        world.run(10);
        world.phones[BOB].legs[0].up = stays;
        world.recover(B);
        world.holds_for(4, |it| it.rights()[B].is_empty());
        if stays {
            assert!(world.run_until(|it| it.rights()[B].len() == 1) < Duration::from_secs(6));
        } else {
            world.holds_for(60, |it| it.rights()[B].is_empty());
        }
    }
}

#[test]
fn an_end_that_was_never_acknowledged_outlives_a_kill_and_its_bye_waits_for_it() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.freeze(A, 0);
    world.domains[A].ignores = Box::new(|_| true);
    world.phones[ALICE].hang_up(0);
    world.run(1);
    world.thaw(A, 0);
    world.run(1);
    world.freeze(A, 0);
    world.domains[A].ignores = Box::new(|_| false);
    world.restart(A);
    world.run(2);
    assert!(world.gives(&dialog)[A]);
    world.thaw(A, 0);
    world.run_until(|it| !it.phones[BOB].is_in_call());
    assert_eq!(
        world.domains[A].passed(&dialog, "BYE", None)[0].in_force,
        []
    );
}

#[test]
fn a_call_that_no_manager_had_taken_is_set_up_after_a_restart() {
    on_any_network(|world| {
        world.domains[A].outage = Some(Outage::Refuses);
        let dialog = world.connect(ALICE, BOB);
        world.kill_proxy(A);
        world.run(1);
        (world.domains[A].outage, world.lossless) = (None, true);
        world.restart(A);
        world.holds_for(4, |it| !it.gives(&dialog)[A]);
        assert!(world.run_until(|it| it.gives(&dialog)[A]) < Duration::from_secs(6));
    });
}

#[test]
fn a_proxy_that_has_lost_its_file_ends_the_sessions_and_still_routes_the_calls() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.domains[A].memory = Memory::default();
    world.restart(A);
    until_suspended(&mut world, &dialog);
    world.holds_for(100, |it| it.gives(&dialog) == [false, true]);
    assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
    assert_eq!(world.gives(&dialog), NEITHER);
}

#[test]
fn a_restarted_proxy_knows_where_a_phone_has_moved_and_what_it_announced_for_her() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.phones[ALICE].socket.set_port(6000);
    assert_eq!(
        world.request(ALICE, "INVITE", |it| it.offer(0, Method::Invite)),
        200
    );
    world.run(1);
    world.restart(A);
    world.run(RECOVERY.as_secs());
    assert_eq!(world.gives(&dialog), BOTH);
    world.domains[A].sent.clear();
    assert_eq!(
        world.request(BOB, "UPDATE", |it| it.offer(0, Method::Update)),
        200
    );
    let answer = &world.domains[A].passed(&dialog, "UPDATE", Some(200))[0].message;
    assert!(text(answer.body()).contains(&announcement_of("alice@a.example")));
}

#[test]
fn a_restarted_proxy_s_own_bye_is_in_order_and_its_session_timer_runs() {
    let mut world = World::perfect();
    let carol = world.add_phone("carol@a.example");
    world.phones[carol]
        .headers
        .push(("Session-Expires", "90".to_owned()));
    let [timed, _] = [(); 2].map(|()| world.connect(ALICE, carol));
    world.phones[ALICE].legs[1].cseq += 5_000;
    for _ in 0..3 {
        assert_eq!(
            world.request(ALICE, "UPDATE", |it| it.offer(1, Method::Update)),
            200
        );
    }
    world.restart(A);
    world.phones[ALICE].legs[1].up = false;
    world.run(RECOVERY.as_secs());
    assert!(!world.phones[carol].legs[1].up);
    assert_eq!(world.rights()[A], [timed]);
    world.run(81);
    assert_eq!(world.rights()[A], []);
}

#[test]
fn a_proxy_that_stops_suspends_its_sessions_at_once_and_takes_no_new_call() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.domains[A].engine.handle(Input::Stop, world.now);
    assert!(!world.domains[A].engine.has_stopped());
    world.run_until(|it| it.domains[A].engine.has_stopped());
    assert!(!world.gives(&dialog)[A] && world.domains[A].reports.last().unwrap().stopping);
    assert_eq!(world.dial(ALICE, "bob@b.example"), 503);
    world.holds_for(20, |it| !it.gives(&dialog)[A]);
}
