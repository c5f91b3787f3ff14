//! Access follows the call: which events the manager gets, and in what order with the messages.

use std::time::Duration;

use scaca::{
    api::roster::{Call, Reannounced},
    model::{Dialog, Seat, Side},
    sdp::conference,
    sip::{Builder, Message, Method},
};

use crate::{
    phone::{announcing, text},
    sim::{A, ALICE, B, BOB, Outage, World, announcement_of, on_any_network},
};

pub const BOTH: [bool; 2] = [true, true];
pub const NEITHER: [bool; 2] = [false, false];

#[test]
fn rights_are_in_place_before_the_200_and_gone_before_the_bye() {
    for hangs_up in [ALICE, BOB] {
        on_any_network(|world| {
            let dialog = world.connect(ALICE, BOB);
            assert_eq!(world.gives(&dialog), BOTH);
            assert_eq!(world.request(hangs_up, "BYE", |it| it.hang_up(0)), 200);
            for domain in &world.domains {
                assert_eq!(
                    domain.passed(&dialog, "INVITE", Some(200))[0].in_force,
                    std::slice::from_ref(&dialog)
                );
                assert_eq!(domain.passed(&dialog, "BYE", None)[0].in_force, []);
                assert_eq!(domain.answers().len(), 1);
            }
            world.run(200);
            for counts in world.domains.each_ref().map(|it| it.engine.counts()) {
                assert_eq!(
                    (counts.transactions, counts.forwarding, counts.dialogs),
                    (0, 0, 0)
                );
            }
        });
    }
}

#[test]
fn each_proxy_vouches_only_for_its_own_user() {
    let mut world = World::perfect();
    world.connect(ALICE, BOB);
    for proxy in [A, B] {
        let Call { caller, callee, .. } = world.domains[proxy].answers()[0];
        assert_eq!((caller.local, callee.local), (proxy == A, proxy == B));
        assert_eq!(
            caller.announcement,
            Some(announcement_of("alice@a.example"))
        );
        assert_eq!(callee.announcement, Some(announcement_of("bob@b.example")));
    }
}

#[test]
fn ringing_rejected_and_cancelled_calls_give_nothing() {
    for status in [486, 603, 487] {
        on_any_network(|world| {
            world.phones[BOB].answers = false;
            world.phones[ALICE].call("bob@b.example");
            world.run_until(|it| it.phones[BOB].ringing.is_some());
            world.phones[BOB].respond(183);
            world.run(20);
            match status {
                487 => world.phones[ALICE].cancel(),
                _ => world.phones[BOB].respond(status),
            }
            world.run(200);
            assert_eq!(world.phones[ALICE].outcome("INVITE"), Some(status));
            for domain in &world.domains {
                assert_eq!(domain.events, []);
                assert_eq!(domain.engine.counts().dialogs, 0);
            }
        });
    }
}

#[test]
fn a_cancel_that_crosses_the_200_gives_nothing_wherever_they_cross() {
    // Each step of 10 ms moves the crossing one hop nearer to the caller.
    for head_start in 0..14 {
        let mut world = World::perfect();
        world.phones[BOB].answers = false;
        world.phones[ALICE].call("bob@b.example");
        world.run(1);
        world.phones[BOB].respond(200);
        let until = world.now + Duration::from_millis(10 * head_start);
        world.run_until(|it| it.now >= until);
        if world.phones[ALICE].is_in_call() {
            assert!(head_start > 6);
            continue;
        }
        world.phones[ALICE].cancel();
        world.run_until(|it| it.phones[ALICE].is_in_call());
        world.run(1);
        assert_eq!(world.rights()[A], [], "{head_start}");
        assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
        assert_eq!(world.rights(), [[], []]);
    }
    on_any_network(|world| {
        world.phones[BOB].answers = false;
        world.phones[ALICE].call("bob@b.example");
        world.run(20);
        let bob = world.phones[BOB].socket;
        world.lose = Box::new(move |to, it| to == bob && it.method() == Some(Method::Cancel));
        world.phones[ALICE].cancel();
        world.run(15);
        world.phones[BOB].respond(200);
        world.run_until(|it| it.phones[BOB].is_in_call());
        assert!(world.domains.iter().all(|it| it.events.is_empty()));
    });
}

#[test]
fn a_200_that_is_never_acknowledged_ends_its_session() {
    on_any_network(|world| {
        world.lose = Box::new(|_, it| it.method() == Some(Method::Ack));
        assert_eq!(world.dial(ALICE, "bob@b.example"), 200);
        let dialog = world.phones[ALICE].legs[0].dialog.clone();
        assert_eq!(world.gives(&dialog), BOTH);
        world.run(33);
        assert_eq!(world.gives(&dialog), NEITHER);
    });
}

#[test]
fn of_two_forks_that_answer_the_one_that_stays_keeps_its_rights() {
    on_any_network(|world| {
        let second = world.add_phone("bob@b.example");
        world.lose = Box::new(|_, it| it.method() == Some(Method::Cancel));
        world.phones[ALICE].call("bob@b.example");
        world.run_until(|it| it.phones[BOB].is_in_call() && it.phones[second].is_in_call());
        let [gone, kept] = [0, 1].map(|it| world.phones[ALICE].legs[it].dialog.clone());
        assert_eq!((world.gives(&gone), world.gives(&kept)), (BOTH, BOTH));
        assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
        world.run(120);
        assert_eq!((world.gives(&gone), world.gives(&kept)), (NEITHER, BOTH));
    });
}

#[test]
fn a_200_that_comes_again_after_the_bye_revives_nothing() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        let answer = world.domains[B].passed(&dialog, "INVITE", Some(200))[0]
            .message
            .bytes()
            .clone();
        assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
        for _ in 0..30 {
            world.inject(world.domains[B].address, A, answer.clone());
            world.run(3);
            assert_eq!(world.gives(&dialog), NEITHER);
        }
        assert_eq!(world.domains[A].answers().len(), 1);
    });
}

#[test]
fn a_bye_with_a_wrong_tag_or_call_id_ends_nothing() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        for phone in [ALICE, BOB] {
            for right in [
                dialog.from_tag.as_str(),
                dialog.to_tag.as_str(),
                dialog.call_id.as_str(),
            ] {
                let bye = text(&world.phones[phone].in_dialog(0, Method::Bye).finish());
                assert_eq!(
                    world.request(phone, "BYE", |it| it.send(bye.replace(right, "wrong"))),
                    481
                );
            }
        }
        assert_eq!(world.gives(&dialog), BOTH);
    });
}

#[test]
fn a_bye_that_cannot_be_delivered_still_revokes() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        world.kill(BOB);
        world.phones[ALICE].hang_up(0);
        world.run_until(|it| !it.domains[B].passed(&dialog, "BYE", None).is_empty());
        assert_eq!(world.gives(&dialog), NEITHER);
    });
}

#[test]
fn a_bye_that_leaves_out_the_route_still_revokes() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.phones[ALICE].legs[0].routes.clear();
    assert_eq!(world.request(ALICE, "BYE", |it| it.hang_up(0)), 200);
    assert!(!world.gives(&dialog)[A]);
    world.run(16);
    assert_eq!(world.gives(&dialog), NEITHER);
}

#[test]
fn hold_and_resume_keep_the_session() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        for (phone, method) in [
            (ALICE, Method::Invite),
            (BOB, Method::Update),
            (BOB, Method::Invite),
        ] {
            world.phones[phone].media.1 += "a=sendonly\r\n";
            assert_eq!(
                world.request(phone, &method.to_string(), |it| it.offer(0, method)),
                200
            );
            world.run(40);
        }
        assert_eq!(world.gives(&dialog), BOTH);
        assert!(world.domains.iter().all(|it| it.events.len() == 1));
    });
}

#[test]
fn a_changed_announcement_is_reported_before_it_is_passed_on() {
    for (sender, method, status) in [
        (BOB, Method::Invite, None),
        (BOB, Method::Update, None),
        (ALICE, Method::Invite, Some(200)),
    ] {
        on_any_network(|world| {
            world.phones[BOB].media.1 = announcing(1);
            let dialog = world.connect(ALICE, BOB);
            world.run(5);
            world.phones[BOB].media.1 = announcing(2);
            world.domains.iter_mut().for_each(|it| it.sent.clear());
            assert_eq!(
                world.request(sender, &method.to_string(), |it| it.offer(0, method)),
                200
            );
            let announcement = "1 manager=127.0.0.1:2".to_owned();
            let expected = Reannounced {
                side: Side::Callee,
                announcement,
            };
            for domain in &world.domains {
                let passed = domain.passed(&dialog, &method.to_string(), status)[0];
                assert!(
                    domain
                        .set_ups(passed.events)
                        .any(|it| it.reannounced.contains(&expected))
                );
            }
        });
    }
}

#[test]
fn a_transfer_is_a_new_call_that_names_the_one_it_replaces() {
    on_any_network(|world| {
        let carol = world.add_phone("carol@a.example");
        let old = world.connect(ALICE, BOB);
        let refer = world.phones[ALICE]
            .in_dialog(0, Method::Refer)
            .header("Refer-To", "<sip:carol@a.example>");
        assert_eq!(
            world.request(ALICE, "REFER", |it| it.send(refer.finish())),
            200
        );
        let named = format!(
            "{};to-tag={};from-tag={}",
            old.call_id, old.to_tag, old.from_tag
        );
        world.phones[carol].headers.push(("Replaces", named));
        let new = world.connect(carol, BOB);
        assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
        assert_eq!((world.gives(&old), world.gives(&new)), (NEITHER, BOTH));
        for domain in &world.domains {
            let Call {
                caller, replaces, ..
            } = domain.answers()[1];
            assert_eq!(replaces.as_ref(), Some(&old));
            assert_eq!(
                caller.announcement,
                Some(announcement_of("carol@a.example"))
            );
        }
    });
}

#[test]
fn seats_are_reported_before_the_notify_goes_on_and_a_stock_phone_is_spared_it() {
    on_any_network(|world| {
        let dialog = world.connect(ALICE, BOB);
        let seats = Vec::from([false, true].map(|present| Seat {
            address: "carol@c.example".parse().unwrap(),
            dialog: Dialog {
                call_id: present.to_string().parse().unwrap(),
                ..dialog.clone()
            },
            version: 1,
            present,
            announcement: None,
            signature: None,
        }));
        let info = conference::Info {
            entity: "sip:alice@a.example".to_owned(),
            version: 1,
            full: true,
            seats: seats.clone(),
        };
        for phone in [BOB, ALICE] {
            assert!(
                world
                    .domains
                    .iter()
                    .all(|it| it.set_ups(usize::MAX).all(|it| it.seats.is_empty()))
            );
            let notify = world.phones[phone]
                .in_dialog(0, Method::Notify)
                .header("Event", "conference");
            let notify = notify.body(conference::CONTENT_TYPE, info.to_string().as_bytes());
            world.domains.iter_mut().for_each(|it| it.sent.clear());
            assert_eq!(world.request(phone, "NOTIFY", |it| it.send(notify)), 200);
        }
        // The host's domain has no use for a seat that is taken.
        let expected = [(None, &seats[..1]), (Some(200), &seats[..])];
        for (domain, (status, seats)) in world.domains.iter().zip(expected) {
            let passed = domain.passed(&dialog, "NOTIFY", status).pop().unwrap();
            assert_eq!(
                domain
                    .set_ups(passed.events)
                    .filter(|it| it.seats == seats)
                    .count(),
                1
            );
        }
        assert_eq!(world.phones[BOB].requests("NOTIFY").len(), 0);
    });
}

#[test]
fn a_bye_waits_three_seconds_at_most_and_the_end_is_reported_later() {
    let mut world = World::perfect();
    let dialog = world.connect(ALICE, BOB);
    world.domains[A].outage = Some(Outage::Refuses);
    world.phones[ALICE].hang_up(0);
    let waited = world.run_until(|it| !it.phones[BOB].is_in_call());
    assert_eq!(waited.as_secs(), 3);
    world.domains[A].outage = None;
    assert!(world.run_until(|it| it.gives(&dialog) == NEITHER) < Duration::from_secs(3));
}

#[test]
fn nobody_but_the_phone_that_was_rung_can_answer_for_a_local_callee() {
    let mut world = World::perfect();
    let stranger = world.add_visitor("eve@c.example", B);
    world.phones[BOB].answers = false;
    let invite = world.phones[stranger].invite("bob@b.example");
    world.phones[stranger].send(invite.clone());
    world.run(1);
    let rung = world.phones[BOB].requests("INVITE")[0].clone();
    let branch = rung.via().unwrap().branch().unwrap();
    let guessed = rung
        .edit()
        .replace(&branch[15..31], "0000000000000000")
        .finish();
    for request in [invite, guessed] {
        let forged = Builder::response(&Message::parse(request).unwrap(), 200, Some("forged"));
        world.inject(world.phones[stranger].socket, B, forged.finish());
    }
    world.run(5);
    assert_eq!(world.domains[B].events, []);
    assert_eq!(world.phones[stranger].outcome("INVITE"), None);
}

#[test]
fn a_callee_is_the_user_whose_phone_was_rung_whoever_to_names() {
    let mut world = World::perfect();
    world.add_phone("mallory@b.example");
    let invite =
        text(&world.phones[ALICE].invite("bob@b.example")).replacen("sip:bob", "sip:mallory", 1);
    assert_eq!(world.request(ALICE, "INVITE", |it| it.send(invite)), 200);
    let callee = &world.domains[B].answers()[0].callee;
    assert_eq!(callee.user().unwrap().as_str(), "mallory@b.example");
}
