//! What each kind of call on a real Asterisk gives at the gateway.

use crate::{office::in_office, phone::Phone, support::eventually};

fn phones() -> [Phone; 3] {
    ["1001", "1002", "erin-desk"].map(Phone::registered)
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_call_shares_from_the_answer_to_the_hang_up_however_it_is_dialled_and_through_hold() {
    in_office(|office| {
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        // Plain, a Local channel that goes and one that stays, and by the contact's URI.
        for (number, channels) in [("1002", 2), ("2002", 2), ("3002", 4), ("4002", 2)] {
            alice.dial(number);
            dave.await_ring();
            assert_eq!(office.access(), [""; 0], "while {number} rings");
            dave.order("accept", "");
            office.await_together(&["alice", "dave"]);
            office.pbx.await_channels(channels, channels);
            if number == "1002" {
                dave.order("hold", "");
                office.stays(&["alice<dave", "dave<alice"]);
                dave.order("resume", "");
            }
            alice.hang_up();
            office.await_quiet();
        }
        let log = office.listener().log();
        assert!(!log.contains("WARN"), "{log}");
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn of_a_queue_a_ring_group_or_a_pickup_only_the_one_who_answered_shares() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        for number in ["500", "510"] {
            alice.dial(number);
            dave.await_ring();
            erin.answer();
            office.await_together(&["alice", "erin"]);
            alice.hang_up();
            office.await_quiet();
        }
        alice.dial("1002");
        dave.await_ring();
        erin.dial("520");
        office.await_together(&["alice", "erin"]);
        erin.hang_up();
        office.await_quiet();
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_transferor_loses_all_and_the_new_party_is_judged_afresh() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        for is_attended in [false, true] {
            alice.dial("1002");
            dave.answer();
            office.await_together(&["alice", "dave"]);
            let before = office.session("alice");
            office.lab.output("alice", &["session", "unshare"]);
            if is_attended {
                dave.order("hold", "");
                dave.dial("1003");
                erin.answer();
                office.await_access(&["alice<dave", "dave<erin", "erin<dave"]);
                dave.transfer(&format!(
                    "<sip:1003@127.0.0.1?{}>",
                    office.pbx.replaces("1002")
                ));
            } else {
                dave.transfer("1003");
                erin.await_ring();
                office.await_together(&[]);
                erin.order("accept", "");
            }
            office.await_together(&["alice", "erin"]);
            assert_ne!(office.session("alice"), before);
            alice.hang_up();
            office.await_quiet();
        }
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_conference_keeps_its_session_while_people_come_go_and_are_transferred_into_it() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        erin.dial("600");
        alice.dial("600");
        office.await_together(&["alice", "erin"]);
        let session = office.session("erin");
        dave.dial("600");
        office.await_together(&["alice", "dave", "erin"]);
        alice.hang_up();
        office.await_together(&["dave", "erin"]);
        dave.hang_up();
        office.await_together(&[]);

        office.pbx.await_channels(1, 1);
        alice.dial("1002");
        dave.answer();
        office.await_together(&["alice", "dave"]);
        dave.order("hold", "");
        dave.dial("600");
        office.await_access(&["alice<dave", "dave<alice", "dave<erin", "erin<dave"]);
        dave.transfer(&format!(
            "<sip:600@127.0.0.1?{}>",
            office.pbx.replaces("1002")
        ));
        office.await_together(&["alice", "erin"]);
        assert_eq!(office.session("erin"), session);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn what_a_user_takes_back_in_a_conference_holds_after_she_has_been_alone_or_away() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        alice.dial("600");
        dave.dial("600");
        office.await_together(&["alice", "dave"]);
        office.lab.output("alice", &["session", "unshare"]);
        dave.hang_up();
        office.await_together(&[]);
        office.pbx.await_channels(1, 1);
        dave.dial("600");
        office.await_access(&["alice<dave"]);
        alice.hang_up();
        office.await_together(&[]);
        office.pbx.await_channels(1, 1);
        alice.dial("600");
        erin.dial("600");
        let all_but_hers = ["alice<dave", "alice<erin", "dave<erin", "erin<dave"];
        office.await_access(&all_but_hers);
        office.stays(&all_but_hers);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn those_who_wait_for_a_leader_share_nothing_before_he_comes_or_after_he_goes() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        alice.dial("610");
        dave.dial("610");
        office.pbx.await_channels(2, 2);
        office.stays(&[]);
        for _ in 0..2 {
            // A new connection has only the lists to go by.
            office.listen();
            office.stays(&[]);
            erin.dial("611");
            office.await_together(&["alice", "dave", "erin"]);
            erin.hang_up();
            office.await_together(&[]);
            office.pbx.await_channels(2, 2);
        }
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn voicemail_announcements_holding_parking_and_spying_share_nothing() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        for (number, bridged) in [("700", 0), ("710", 0), ("720", 2), ("730", 2)] {
            for phone in [&mut alice, &mut dave] {
                phone.reset();
                phone.dial(number);
                phone.await_event("CALL_ESTABLISHED");
            }
            office.pbx.await_channels(2, bridged);
            office.stays(&[]);
            assert_eq!(office.sessions("a").len(), 0, "at {number}");
            alice.hang_up();
            dave.hang_up();
            office.await_quiet();
        }
        alice.dial("1002");
        dave.answer();
        erin.dial("740");
        erin.await_event("CALL_ESTABLISHED");
        office.await_together(&["alice", "dave"]);
        office.stays(&["alice<dave", "dave<alice"]);
        dave.transfer("730");
        office.await_together(&[]);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn access_ends_at_each_of_three_hang_ups() {
    in_office(|office| {
        let [mut alice, mut dave, mut erin] = phones();
        for number in ["1002", "600"] {
            if number == "600" {
                dave.dial(number);
                erin.dial(number);
            }
            for _ in 0..3 {
                alice.reset();
                alice.dial(number);
                if number == "1002" {
                    dave.answer();
                }
                alice.await_event("CALL_ESTABLISHED");
                eventually("access", || office.reads("alice", "dave").then_some(()));
                alice.hang_up();
                eventually("a denial", || {
                    (!office.reads("alice", "dave")).then_some(())
                });
            }
        }
    });
}
