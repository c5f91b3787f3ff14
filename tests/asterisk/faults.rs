//! What fails in mid-call, with a real Asterisk.

use std::time::Instant;

use rustix::process::Signal;

use crate::{
    office::{Office, append, in_office},
    pbx::Pbx,
    phone::Phone,
    postgres::Postgres,
    support::{eventually, free_address, isolated},
};

fn alice_calls_dave(office: &Office) -> [Phone; 2] {
    let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
    alice.dial("1002");
    dave.answer();
    office.await_together(&["alice", "dave"]);
    [alice, dave]
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_call_comes_back_as_it_was_after_a_restart_of_the_listener_or_the_manager() {
    in_office(|office| {
        let [mut alice, _dave] = alice_calls_dave(office);
        let session = office.session("alice");
        office.lab.output("alice", &["session", "unshare"]);
        for forgets in [false, true] {
            office.listener().signal(Signal::TERM);
            assert!(office.listener().wait().success());
            assert_eq!(office.access(), [""; 0]);
            if forgets {
                std::fs::remove_file(office.lab.home("a").join("asterisk.json")).unwrap();
            }
            office.listen();
            office.await_access(&["alice<dave"]);
        }
        office.lab.restart("a", "manager");
        office.await_access(&["alice<dave"]);
        assert_eq!(office.session("alice"), session);

        // A hang-up that nobody saw.
        office.listener = None;
        alice.hang_up();
        office.pbx.await_channels(0, 0);
        office.listen();
        assert_eq!(office.sessions("a").len(), 0);
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_silent_pbx_suspends_its_sessions_and_a_restarted_one_ends_them() {
    in_office(|office| {
        let _phones = alice_calls_dave(office);
        let session = office.session("alice");
        office.pbx.process().signal(Signal::STOP);
        office.await_together(&[]);
        office.pbx.process().signal(Signal::CONT);
        office.await_together(&["alice", "dave"]);
        assert_eq!(office.session("alice"), session);

        office.pbx.process().signal(Signal::KILL);
        office.await_together(&[]);
        office.listener().wait_for("share nothing until it is back");
        office.pbx.start();
        eventually("the end", || office.sessions("a").is_empty().then_some(()));
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn a_dead_phone_keeps_its_call_until_rtp_timeout() {
    isolated(|| {
        let mut office = Office::new(Pbx::new());
        let bound = "auth = erin-desk\nrtp_timeout = 3";
        office.pbx.edit("pjsip.conf", "auth = erin-desk", bound);
        office.open();
        let [mut alice, mut erin] = ["1001", "erin-desk"].map(Phone::registered);
        alice.dial("1003");
        erin.answer();
        office.await_together(&["alice", "erin"]);
        let began = Instant::now();
        drop(erin);
        office.await_together(&[]);
        println!("with rtp_timeout = 3: {:?}", began.elapsed());
        assert!(
            office
                .pbx
                .process()
                .log()
                .contains("lack of audio RTP activity")
        );
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn without_call_events_the_lists_stand_in_and_the_log_names_the_mend() {
    isolated(|| {
        let mut office = Office::new(Pbx::new());
        office.pbx.edit("manager.conf", "read = call,", "read = ");
        office.open();
        let [mut alice, _dave] = alice_calls_dave(&office);
        office
            .listener()
            .wait_for("read = call,system,security and no eventfilter");
        alice.hang_up();
        office.await_quiet();
    });
}

#[test]
#[ignore = "needs Asterisk, baresip, PostgreSQL and root"]
fn two_managers_on_postgresql_follow_a_pbx_from_a_home_of_its_own_and_one_may_stall() {
    isolated(|| {
        let (database, mut office) = (Postgres::start(), Office::new(Pbx::new()));
        let (home, beside) = (
            office.lab.home("a"),
            office.lab.dir().join("beside-the-pbx"),
        );
        office.lab.kill("a", "proxy");
        office.lab.kill("a", "manager");
        office
            .lab
            .output("a", &["wallet", "copy", "--to", &database.url()]);
        append(
            &home,
            &format!("\n[wallet]\nurl = \"{}\"\n", database.url()),
        );
        let (manager, gateway) = (free_address(), free_address());
        let mut first = office.lab.start("a", &["manager"]);
        let mut second = (office.lab).start(
            "a",
            &["manager", "--listen", &manager, "--gateway", &gateway],
        );
        for process in [&mut first, &mut second] {
            process.wait_for("listening: gateway");
        }

        std::fs::create_dir_all(beside.join("tokens")).unwrap();
        let managers = [office.lab.get("A_MANAGER"), &manager];
        append(
            &beside,
            &format!("{}managers = {managers:?}\n", crate::office::SETTINGS),
        );
        for file in ["ami.secret", "tokens/source-asterisk"] {
            std::fs::copy(home.join(file), beside.join(file)).unwrap();
        }
        office.pbx.start();
        let listener = crate::support::command(&beside, &["asterisk"]);
        office.listener = Some(crate::support::Process::start(listener));
        office.listener().wait_for("connected: ami");

        let mut phones = ["1001", "1002", "erin-desk"].map(Phone::registered);
        phones.iter_mut().for_each(|it| it.dial("600"));
        office.await_together(&["alice", "dave", "erin"]);
        office.gateway = format!("http://{gateway}");
        office.await_together(&["alice", "dave", "erin"]);
        first.signal(Signal::STOP);
        phones[1].hang_up();
        office.await_together(&["alice", "erin"]);
        phones[1].dial("600");
        office.await_together(&["alice", "dave", "erin"]);
    });
}
