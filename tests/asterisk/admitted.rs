//! An outside caller who has been admitted by a spoken code, on a real Asterisk.

use crate::{
    office::{Office, in_office},
    phone::Phone,
    support::{Process, eventually, lab::run_demo},
};

/// The vendor reads out a new code, and `host` enters it. He is in for as long as the result lives.
fn admit(office: &Office, host: &str) -> Process {
    office.await_stranger(host);
    let mut visit = Process::start(crate::support::command(
        &home(office),
        &["join", &office.gateway],
    ));
    let code = eventually("a code", || {
        let is_code = |it: &&str| it.len() == 11 && it.chars().all(|it| "-0123456789".contains(it));
        visit.log().lines().find(is_code).map(str::to_owned)
    });
    assert!(!vendor_reads(office, host));
    office.lab.output(host, &["session", "admit", &code]);
    visit.wait_for("admitted by");
    assert!(vendor_reads(office, host));
    visit
}

fn home(office: &Office) -> std::path::PathBuf {
    office.lab.dir().join("vendor")
}

fn vendor_reads(office: &Office, owner: &str) -> bool {
    let url = format!("{}/{owner}/notes", office.gateway);
    let run = crate::support::scaca(&home(office), &["request", &url])
        .output()
        .unwrap();
    let has_read = run.stdout == owner.as_bytes();
    assert_eq!(run.status.code(), Some(i32::from(!has_read)), "{run:?}");
    has_read
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn he_outlasts_a_restart_of_the_listener_and_loses_all_when_his_line_drops_from_a_conference() {
    in_office(|office| {
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        let mut vendor = Phone::outside("Vendor");
        for phone in [&mut alice, &mut dave, &mut vendor] {
            phone.dial("600");
        }
        let mut visit = admit(office, "alice");
        office.listener().signal(rustix::process::Signal::TERM);
        office.listener().wait();
        assert!(!vendor_reads(office, "alice"));
        visit.wait_for("your access is suspended");
        office.listen();
        assert!(vendor_reads(office, "alice"));
        visit.wait_for("your access is back");

        vendor.hang_up();
        visit.wait_for("ended");
        assert!(!vendor_reads(office, "alice"));
        office.await_together(&["alice", "dave"]);
        vendor.dial("600");
        let again = office.await_stranger("alice");
        assert_eq!(again["address"], "caller-2@unknown.invalid");
        assert!(!vendor_reads(office, "alice"));
    });
}

#[test]
#[ignore = "needs Asterisk, baresip and root"]
fn he_loses_all_when_he_is_transferred_and_needs_a_new_code() {
    in_office(|office| {
        let [mut alice, mut dave] = ["1001", "1002"].map(Phone::registered);
        let mut vendor = Phone::outside("Vendor");
        vendor.dial("1001");
        alice.answer();
        let mut visit = admit(office, "alice");
        alice.transfer("1002");
        dave.answer();
        visit.wait_for("ended");
        visit.wait();
        let _visit = admit(office, "dave");
        assert!(!vendor_reads(office, "alice"));
    });
}

#[test]
#[ignore = "needs Asterisk, baresip, OpenSSH and root"]
fn the_demo_runs() {
    run_demo("pbx.sh");
}
