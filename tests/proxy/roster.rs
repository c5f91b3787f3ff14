//! The proxy as a source: one lease, set-ups that are tried again, and ends that come first.

use std::time::Duration;

use scaca::{
    api::roster::{Ends, Outcome, Report, Taken},
    model::{Dialog, Seat},
    proxy::{
        Settings,
        engine::{Answer, Input, Request},
    },
    sdp::conference,
    sip::Method,
};

use crate::{
    access::{BOTH, NEITHER},
    recovery::RECOVERY,
    sim::{A, ALICE, B, BOB, Manager, Outage, Roster, World, on_any_network},
};

fn three_managers(settings: &mut Settings) {
    settings.managers = (1..4)
        .map(|it| format!("127.0.0.1:{it}").parse().unwrap())
        .collect();
}

fn is_set_up(request: &Request) -> bool {
    matches!(request, Request::Call(_))
}

/// Has Alice say that Carol has left her conference.
fn notify_of_a_leaver(world: &mut World, dialog: &Dialog) {
    let seat = Seat {
        address: "carol@c.example".parse().unwrap(),
        dialog: dialog.clone(),
        version: 2,
        present: false,
        announcement: None,
        signature: None,
    };
    let info = conference::Info {
        entity: "sip:alice@a.example".to_owned(),
        version: 2,
        full: true,
        seats: vec![seat],
    };
    let notify = world.phones[ALICE]
        .in_dialog(0, Method::Notify)
        .header("Event", "conference");
    world.phones[ALICE].send(notify.body(conference::CONTENT_TYPE, info.to_string().as_bytes()));
}

#[test]
fn held_calls_cost_one_empty_report_and_no_write() {
    let mut world = World::perfect();
    world.phones[BOB]
        .headers
        .push(("Session-Expires", "90".to_owned()));
    let dialogs = [(); 3].map(|()| world.connect(ALICE, BOB));
    world.run(1);
    let domain = &world.domains[B];
    let (reports, events, writes) = (domain.reports.len(), domain.events.len(), domain.writes);
    for leg in [0, 1, 2].repeat(4) {
        world.run(10);
        assert_eq!(
            world.request(ALICE, "UPDATE", |it| it.offer(leg, Method::Update)),
            200
        );
    }
    let domain = &world.domains[B];
    assert_eq!((domain.events.len(), domain.writes), (events, writes));
    assert!((39..=41).contains(&(domain.reports.len() - reports)));
    for report in &domain.reports[reports..] {
        assert_eq!(
            *report,
            Report {
                receipt: report.receipt,
                ..Report::default()
            }
        );
    }
    assert_eq!(world.rights()[B], dialogs);
}

#[test]
fn a_call_that_began_in_a_manager_s_outage_has_its_rights_within_ten_seconds_of_its_end() {
    for (outage, seconds) in [
        (Outage::Refuses, 1),
        (Outage::Refuses, 60),
        (Outage::Mute, 60),
    ] {
        on_any_network(|world| {
            world.domains[A].outage = Some(outage);
            let dialog = world.connect(ALICE, BOB);
            world.run(seconds);
            world.domains[A].outage = None;
            assert!(world.run_until(|it| it.gives(&dialog) == BOTH) < RECOVERY);
        });
    }
}

#[test]
fn a_call_that_began_and_ended_in_an_outage_never_has_rights() {
    on_any_network(|world| {
        world.domains[A].outage = Some(Outage::Refuses);
        let dialog = world.connect(ALICE, BOB);
        assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
        world.domains[A].outage = None;
        world.holds_for(60, |it| it.gives(&dialog) == NEITHER);
        assert!(world.domains[A].memory.rooms.is_empty());
    });
}

#[test]
fn a_partial_set_up_lets_the_call_go_on_and_is_sent_again_ever_more_seldom() {
    struct Busy(Roster, usize);
    impl Manager for Busy {
        fn answer(&mut self, request: &Request, now: std::time::Instant) -> Option<Answer> {
            if is_set_up(request) && self.1 > 0 {
                self.1 -= 1;
                return Some(Answer::Taken(Taken {
                    outcome: Outcome::Partial,
                    leased: true,
                }));
            }
            self.0.answer(request, now)
        }

        fn in_force(&self, now: std::time::Instant) -> Vec<Dialog> {
            self.0.in_force(now)
        }
    }
    let mut world = World::perfect();
    world.domains[A].manager = Box::new(Busy(Roster::default(), 5));
    world.run(4);
    let start = world.now;
    let dialog = world.connect(ALICE, BOB);
    assert!(world.now - start < Duration::from_secs(1));
    world.run(60);
    assert_eq!(world.gives(&dialog), BOTH);
    let asked = world.domains[A].asked.iter().filter(|it| is_set_up(&it.2));
    let times: Vec<_> = asked.map(|it| it.0).collect();
    let gaps: Vec<_> = times
        .windows(2)
        .map(|it| (it[1] - it[0]).as_secs())
        .collect();
    assert_eq!(gaps, [1, 2, 4, 4, 4]);
}

#[test]
fn the_200_waits_for_the_report_that_a_stale_receipt_or_a_lost_lease_calls_for() {
    for stale in [true, false] {
        let mut world = World::perfect();
        world.run_until(|it| it.domains[A].reports.len() == 3);
        world.run(1);
        let now = world.now;
        let manager = &mut world.domains[A].manager;
        if stale {
            *manager = Box::new(Roster::default());
        } else {
            let receipt = world.domains[A].memory.receipt;
            let stopping = Report {
                receipt,
                stopping: true,
                ..Report::default()
            };
            world.domains[A]
                .manager
                .answer(&Request::Report(stopping), now);
        }
        let dialog = world.connect(ALICE, BOB);
        assert!(world.now - now < Duration::from_secs(1));
        let domain = &world.domains[A];
        assert_eq!(
            domain.passed(&dialog, "INVITE", Some(200))[0].in_force,
            [dialog]
        );
        assert_eq!(domain.events.len(), if stale { 2 } else { 1 });
    }
}

#[test]
fn a_room_that_the_manager_has_lost_or_ended_is_never_offered_again() {
    for lost in [true, false] {
        on_any_network(|world| {
            let dialog = world.connect(ALICE, BOB);
            world.run(5);
            let domain = &mut world.domains[A];
            let ended = vec![domain.answers()[0].room.clone()];
            if lost {
                domain.manager = Box::new(Roster::default());
            } else {
                domain.manager.answer(
                    &Request::Ends(Ends {
                        instance: None,
                        ended,
                    }),
                    world.now,
                );
            }
            domain.events.clear();
            for _ in 0..2 {
                world.holds_for(20, |it| !it.gives(&dialog)[A]);
                world.restart(A);
            }
            assert!(world.domains[A].answers().is_empty() && world.phones[ALICE].is_in_call());
            assert!(world.domains[A].memory.rooms.is_empty());
        });
    }
}

#[test]
fn a_room_is_suspended_while_an_addition_is_unacknowledged_also_across_a_restart() {
    for restarts in [false, true] {
        let mut world = World::perfect();
        let dialog = world.connect(ALICE, BOB);
        world.domains[A].ignores = Box::new(is_set_up);
        notify_of_a_leaver(&mut world, &dialog);
        world.run_until(|it| !it.domains[A].passed(&dialog, "NOTIFY", None).is_empty());
        if restarts {
            world.restart(A);
        }
        world.holds_for(30, |it| !it.gives(&dialog)[A]);
        world.domains[A].ignores = Box::new(|_| false);
        assert!(world.run_until(|it| it.gives(&dialog)[A]) < RECOVERY);
        assert_eq!(
            world.domains[A]
                .set_ups(usize::MAX)
                .last()
                .unwrap()
                .seats
                .len(),
            1
        );
    }
}

#[test]
fn an_addition_that_is_taken_in_time_suspends_nothing_whenever_a_report_falls_due() {
    for millis in (2_600..3_200).step_by(10) {
        let mut world = World::perfect();
        let (dialog, start) = (world.connect(ALICE, BOB), world.domains[A].asked[0].0);
        world.run_to(start + Duration::from_millis(millis));
        notify_of_a_leaver(&mut world, &dialog);
        world.holds_for(4, |it| it.gives(&dialog) == BOTH);
    }
}

#[test]
fn an_end_is_repeated_in_every_report_until_one_is_answered() {
    let mut world = World::perfect();
    world.connect(ALICE, BOB);
    let room = world.domains[A].answers()[0].room.clone();
    world.domains[A].outage = Some(Outage::Mute);
    world.domains[A].ignores = Box::new(|it| matches!(it, Request::Ends(_)));
    assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
    world.run(1);
    world.domains[A].reports.clear();
    world.run(300);
    let domain = &world.domains[A];
    assert!(
        domain.reports.len() > 50 && domain.reports.iter().all(|it| it.ended == [room.clone()])
    );
    assert_eq!(domain.engine.counts().unacknowledged_ends, 1);
    world.domains[A].outage = None;
    world.run(10);
    assert_eq!(world.domains[A].reports.last().unwrap().ended, []);
    assert!(world.domains[A].memory.rooms.is_empty());
}

#[test]
fn a_mass_hang_up_goes_in_batches_and_each_bye_waits_for_its_own_end() {
    let mut world = World::perfect();
    let dialogs = [(); 60].map(|()| world.connect(ALICE, BOB));
    world.domains[A].events.clear();
    (0..60).for_each(|leg| world.phones[ALICE].hang_up(leg));
    world.run(1);
    assert_eq!(world.domains[A].events.len(), 2);
    for dialog in &dialogs {
        assert!(
            !world.domains[A].passed(dialog, "BYE", None)[0]
                .in_force
                .contains(dialog)
        );
    }
}

#[test]
fn an_end_goes_to_all_managers_after_300_ms_of_silence() {
    let mut world = World::new(0, three_managers);
    let dialog = world.connect(ALICE, BOB);
    world.freeze(A, 0);
    world.freeze(A, 1);
    world.phones[ALICE].hang_up(0);
    assert!(world.run_until(|it| !it.phones[BOB].is_in_call()) < Duration::from_millis(500));
    assert_eq!(
        world.domains[A].passed(&dialog, "BYE", None)[0].in_force,
        []
    );
    let ends = world.domains[A]
        .asked
        .iter()
        .filter(|it| matches!(it.2, Request::Ends(_)));
    let ends: Vec<_> = ends.collect();
    let asked: Vec<_> = ends
        .iter()
        .map(|it| (it.1, (it.0 - ends[0].0).as_millis()))
        .collect();
    assert_eq!(asked, [(0, 0), (1, 300), (2, 300)]);
}

#[test]
fn a_frozen_manager_costs_no_call_its_rights_and_nor_does_its_waking() {
    for seed in 0..8 {
        let mut world = World::new(seed, three_managers);
        let old = world.connect(ALICE, BOB);
        for manager in [0, 1, 2, 0] {
            world.freeze(A, manager);
            let new = world.connect(ALICE, BOB);
            assert_eq!(world.gives(&new), BOTH);
            world.holds_for(30, |it| it.gives(&old) == BOTH);
            world.thaw(A, manager);
            world.holds_for(20, |it| it.gives(&old) == BOTH && it.gives(&new) == BOTH);
        }
    }
}

#[test]
fn a_silent_domain_costs_only_its_own_calls() {
    let mut world = World::perfect();
    let old = world.connect(ALICE, BOB);
    let is_silent = |it: &Request| matches!(it, Request::Call(call) if call.caller.address.domain() == Some("c.example"));
    world.domains[B].ignores = Box::new(is_silent);
    let stranger = world.add_visitor("eve@c.example", B);
    (0..300).for_each(|_| world.phones[stranger].call("bob@b.example"));
    world.run(1);
    assert_eq!(
        world.domains[B]
            .asked
            .iter()
            .filter(|it| is_silent(&it.2))
            .count(),
        32
    );

    let (start, carol) = (world.now, world.add_phone("carol@b.example"));
    let new = world.connect(ALICE, carol);
    notify_of_a_leaver(&mut world, &old);
    world.run_until(|it| it.phones[ALICE].outcome("NOTIFY") == Some(200));
    assert_eq!(world.rights()[B], [old.clone(), new.clone()]);
    assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
    assert_eq!(world.rights()[B], [new]);
    assert!(world.now - start < Duration::from_secs(1));

    world.run(3);
    assert_eq!(world.phones[stranger].legs.len(), 300);
    world.domains[B].ignores = Box::new(|_| false);
    assert!(world.run_until(|it| it.rights()[B].len() == 301) < RECOVERY);
}

#[test]
fn no_limit_sheds_a_hang_up_but_a_flood_of_byes_meets_them() {
    let mut world = World::new(0, |it| it.max_transactions = 40);
    let dialog = world.connect(ALICE, BOB);
    world.domains[A]
        .engine
        .handle(Input::Overloaded(true), world.now);
    let fill = |it: &mut crate::phone::Phone| {
        let info = it.in_dialog(0, Method::Info).finish();
        it.send(info)
    };
    while world.domains[A].engine.counts().shed == 0 {
        world.request(ALICE, "INFO", fill);
    }
    assert_eq!(world.gives(&dialog), BOTH);
    assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
    assert_eq!(world.gives(&dialog), NEITHER);
    let statuses = [(); 5].map(|()| world.request(ALICE, "BYE", |it| it.hang_up(0)));
    assert_eq!(statuses, [481, 481, 481, 503, 503]);
}
