//! Seven real SIP stacks with their default settings, each as caller and as callee: register, call,
//! hold, a long call, hang-up and crash. docs/phones.md has the results.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod scenario;

use std::time::Duration;

use scenario::{Answers, Crash, Role, Trials};
use support::phones::{
    Asterisk, Baresip, JsSip, Linphone, ScacaCall, SipJs, Sipp, Sofia, SofiaTakingInfo,
    lab_with_secure_websockets,
};

#[test]
#[ignore = "needs baresip and root, and takes a minute"]
fn baresip() {
    Trials::default().run::<Baresip, ScacaCall>();
}

#[test]
#[ignore = "needs linphone-cli and root, and takes a minute"]
fn linphone() {
    Trials::default().run::<Linphone, ScacaCall>();
}

#[test]
#[ignore = "needs libsofia-sip-ua-dev, pkg-config and root, and takes a minute"]
fn sofia_sip() {
    Trials::default().run::<Sofia, ScacaCall>();
}

#[test]
#[ignore = "needs libsofia-sip-ua-dev, pkg-config and root, and takes a minute"]
fn sofia_sip_that_takes_info() {
    Trials::default().run::<SofiaTakingInfo, ScacaCall>();
}

#[test]
#[ignore = "needs Asterisk and root, and takes a minute"]
fn asterisk() {
    Trials::default().run::<Asterisk, ScacaCall>();
}

/// With `-aa` it answers 200 to any probe, so only its silence can end a session.
#[test]
#[ignore = "needs sip-tester and root, and takes a minute"]
fn sipp() {
    let trials = Trials {
        answers: Answers::Inconclusive,
        crashes: &[
            (Role::Caller, Crash::StaysDown),
            (Role::Callee, Crash::StaysDown),
        ],
        ..Trials::default()
    };
    trials.run::<Sipp, ScacaCall>();
}

/// When JsSIP answers an INVITE it starts a session timer of 90 s. SIP.js refuses the UPDATE that
/// should refresh it, and both go on with the call.
#[test]
#[ignore = "needs Chromium, openssl, npm's jssip, sip.js and esbuild, and root, and takes two minutes"]
fn jssip_with_sip_js() {
    let trials = Trials {
        quiet: Duration::from_secs(95),
        ..in_browsers()
    };
    trials.run::<JsSip, SipJs>();
}

#[test]
#[ignore = "needs Chromium, openssl, npm's jssip, sip.js and esbuild, and root, and takes a minute"]
fn sip_js_with_jssip() {
    in_browsers().run::<SipJs, JsSip>();
}

/// `scaca call` has no WebRTC, so each browser phone is the other's far end. One browser is killed,
/// and one page is reloaded.
fn in_browsers() -> Trials {
    Trials {
        lab: lab_with_secure_websockets,
        crashes: &[
            (Role::Caller, Crash::StaysDown),
            (Role::Callee, Crash::RestartsAfterAProbe),
        ],
        ..Trials::default()
    }
}
