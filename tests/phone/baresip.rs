//! Checks of a call between stock phones in the lab, with scaca's proxy or with Kamailio.

use std::process::Command;

use rustix::process::Signal;

use crate::support::{Process, lab::Lab, project};
pub use crate::support::{
    access::{access, assert_access_ends_within},
    isolated,
    phones::{
        Baresip,
        tones::{ALICE_PITCH, BOB_PITCH},
    },
};

/// SIPp calls as Alice with no SDP in its INVITE, and stays on until Bob's baresip hangs up.
pub fn late_offer_to_baresip(lab: &Lab) {
    let mut bob = Baresip::start(lab, "bob", None);
    let mut sipp = Command::new("sipp");
    sipp.args(
        "-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -p 5070 -bind_local -nostdin -m 1 -aa".split(' '),
    );
    sipp.args(["-au", "alice", "-ap", lab.get("ALICE_PASSWORD")]);
    sipp.args(["-auth_uri", "bob@b.example", "-sf"]);
    sipp.arg(project("tests/phone/late-offer.xml"));
    sipp.arg(lab.get("A_PROXY")).current_dir(lab.dir());
    let mut alice = Process::start(sipp);
    bob.process.wait_for("Call established");
    assert_eq!(access(lab), (true, true));
    bob.process.signal(Signal::INT);
    assert!(alice.wait().success(), "{}", alice.log());
    assert_eq!(access(lab), (false, false));
}
