//! Access follows the call, judged by real decisions.

use std::time::Duration;

use scaca::{
    api::sessions::Action,
    model::{Announcement, Binding, Dialog, Revocation, Side, Target},
    sip::Method,
    wallet::Added,
};

use crate::{
    company::key,
    sim::{A, ALICE, B, BOB},
    stage::Stage,
};

fn on_any_network(scenario: impl Fn(&mut Stage)) {
    let mut stage = Stage::new();
    for seed in 0..8 {
        println!("seed {seed}");
        stage.reset(seed);
        scenario(&mut stage);
    }
}

impl Stage {
    fn both(&self) -> [bool; 2] {
        [self.permits(ALICE), self.permits(BOB)]
    }

    fn hang_up(&mut self, phone: usize, leg: usize) {
        assert_eq!(self.world.request(phone, "BYE", |it| it.hang_up(leg)), 200);
    }

    /// `phone` takes the place of Alice's in her call with Bob.
    fn replace(&mut self, old: &Dialog, phone: usize) {
        let named = format!(
            "{};to-tag={};from-tag={}",
            old.call_id, old.to_tag, old.from_tag
        );
        self.world.phones[phone].headers.push(("Replaces", named));
        self.world.connect(phone, BOB);
    }
}

#[test]
fn a_call_that_rings_and_is_cancelled_gives_nothing() {
    on_any_network(|stage| {
        stage.world.phones[BOB].answers = false;
        stage.world.phones[ALICE].call("bob@b.example");
        stage.world.run(20);
        assert_eq!(stage.both(), [false; 2]);
        stage.world.phones[ALICE].cancel();
        stage.world.run(20);
        assert_eq!(stage.both(), [false; 2]);
    });
}

#[test]
fn an_early_or_late_offer_gives_access_through_hold_until_the_bye() {
    for late_offer in [false, true] {
        on_any_network(|stage| {
            stage.world.phones[ALICE].late_offer = late_offer;
            stage.world.connect(ALICE, BOB);
            assert_eq!(stage.both(), [true; 2]);
            stage.world.phones[BOB].media.1 += "a=sendonly\r\n";
            assert_eq!(
                stage
                    .world
                    .request(BOB, "INVITE", |it| it.offer(0, Method::Invite)),
                200
            );
            stage.world.run(40);
            assert_eq!(stage.both(), [true; 2]);
            stage.hang_up(BOB, 0);
            assert_eq!(stage.both(), [false; 2]);
        });
    }
}

#[test]
fn a_key_that_changes_in_mid_call_inherits_nothing() {
    on_any_network(|stage| {
        let dialog = stage.world.connect(ALICE, BOB);
        let other = key("carol", "b.example");
        let [alice, bob] = [ALICE, BOB].map(|it| stage.world.phones[it].address.clone());
        let binding = Binding::new(&dialog, &alice, &bob, Side::Callee);
        let now = stage.company(A, |it| it.now);
        let changed = Announcement::new("127.0.0.1:8900".parse().unwrap()).sign(
            &binding,
            other.id(),
            &other,
            now,
        );
        let media = &mut stage.world.phones[BOB].media.1;
        *media = media.replacen("m=", &format!("a=drbac:{changed}\r\nm="), 1);
        assert_eq!(
            stage
                .world
                .request(BOB, "INVITE", |it| it.offer(0, Method::Invite)),
            200
        );
        assert!(!stage.permits(BOB) && !stage.company(A, |it| it.permits(&other)));
    });
}

#[test]
fn of_two_forks_the_one_that_stays_keeps_the_access() {
    on_any_network(|stage| {
        let second = stage.world.add_phone("bob@b.example");
        stage.world.lose = Box::new(|_, it| it.method() == Some(Method::Cancel));
        stage.world.phones[ALICE].call("bob@b.example");
        stage
            .world
            .run_until(|it| it.phones[BOB].is_in_call() && it.phones[second].is_in_call());
        stage.hang_up(ALICE, 0);
        stage.world.run(60);
        assert_eq!(stage.both(), [true; 2]);
        stage.hang_up(ALICE, 1);
        assert_eq!(stage.both(), [false; 2]);
    });
}

#[test]
fn after_a_transfer_the_new_party_is_judged_by_the_rule_alone() {
    for (user, admitted) in [("carol@a.example", true), ("mallory@a.example", false)] {
        on_any_network(|stage| {
            let next = stage.world.add_phone(user);
            let old = stage.world.connect(ALICE, BOB);
            stage.replace(&old, next);
            stage.hang_up(BOB, 0);
            assert_eq!(
                (stage.permits(ALICE), stage.permits(next)),
                (false, admitted)
            );
        });
    }
}

#[test]
fn a_user_who_moves_to_another_device_keeps_her_access_and_gains_none() {
    for taken_back in [false, true] {
        on_any_network(|stage| {
            let old = stage.world.connect(ALICE, BOB);
            assert!(!taken_back || stage.change(BOB, Action::Unshare));
            let mobile = stage.world.add_phone("alice@a.example");
            stage.replace(&old, mobile);
            assert_eq!(stage.both(), [!taken_back, true]);
            stage.hang_up(BOB, 0);
            assert_eq!(stage.both(), [!taken_back, true]);
        });
    }
}

#[test]
fn a_dead_phone_loses_access_within_60_seconds_and_a_dead_proxy_s_calls_within_20() {
    on_any_network(|stage| {
        stage.world.connect(ALICE, BOB);
        stage.world.run(17);
        stage.world.kill(BOB);
        stage.world.run(60);
        assert_eq!(stage.both(), [false; 2]);
    });
    on_any_network(|stage| {
        stage.world.connect(ALICE, BOB);
        stage.world.run(17);
        stage.world.kill_proxy(B);
        stage.world.run(20);
        assert!(!stage.permits(ALICE));
    });
}

#[test]
fn a_healthy_call_of_an_hour_never_loses_its_access() {
    let mut stage = Stage::new();
    stage.reset(1);
    stage.world.connect(ALICE, BOB);
    let end = stage.world.now + Duration::from_hours(1);
    while stage.world.now < end {
        stage.world.run(3);
        assert_eq!(stage.both(), [true; 2]);
    }
}

#[test]
fn a_key_that_the_domain_has_revoked_gets_nothing_through_the_manager_s_session_role() {
    let mut stage = Stage::new();
    stage.reset(0);
    stage.world.connect(ALICE, BOB);
    let bob = Target::Key(key("bob", "b.example").entity().clone());
    stage.company(A, |it| {
        let revocation = Revocation::sign(bob, &key("Company", "a.example"), it.now);
        it.wallet.write(|wallet| wallet.add(revocation)).unwrap()
    });
    assert_eq!(stage.both(), [true, false]);
    stage.hang_up(BOB, 0);
    stage.world.connect(ALICE, BOB);
    assert_eq!(stage.both(), [true, false]);
    assert!(stage.company(A, |it| it.manager.sessions().unwrap()[0].shares.is_empty()));
}

#[test]
fn a_delegation_that_outlasts_its_session_role_stays_revoked_after_pruning() {
    let mut stage = Stage::new();
    stage.reset(0);
    stage.world.connect(ALICE, BOB);
    let by_hand = stage.company(A, |it| {
        let role = it.manager.sessions().unwrap().remove(0).role;
        it.delegate(&format!("[{role} -> Company.admin] Company"))
    });
    stage.hang_up(BOB, 0);
    stage.reset(0);
    let again = stage.company(A, |it| it.wallet.write(|wallet| wallet.add(by_hand)));
    assert_eq!(again.unwrap(), Added::Revoked);
}

#[test]
fn a_report_that_waited_at_a_frozen_manager_does_not_hide_a_restore() {
    let mut stage = Stage::new();
    stage.reset(0);
    stage.world.connect(ALICE, BOB);
    stage.world.freeze(A, 0);
    stage.world.run(10);
    let backup = stage.company(A, |it| it.back_up());
    assert!(stage.permits(BOB) && stage.change(ALICE, Action::Unshare));
    stage.world.run(4);
    stage.restore(A, backup);
    stage.world.thaw(A, 0);
    for _ in 0..20 {
        stage.world.run(1);
        assert!(!stage.permits(BOB));
    }
}
