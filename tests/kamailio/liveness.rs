//! Kamailio tells a live call from a dead one by what each phone answers.

use std::{
    collections::BTreeSet,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{scope, sleep},
    time::Duration,
};

use serde_json::Value;

use crate::{
    server::Kamailio,
    stock::{Answers, Habits, Stock},
    support::{
        Process,
        access::{access, assert_access_ends_within},
        eventually, isolated,
        lab::Lab,
        phones::{Account, Phone, ScacaCall, Sofia, SofiaTakingInfo},
        project,
    },
    wire::Heard,
};

const ALICE: &str = "alice@a.example";
/// Either kind of proxy has then had the answers to its first probes.
const FIRST_ROUND: Duration = Duration::from_secs(18);

/// The Call-IDs of a company's live sessions, each with `?` if one of its phones is inconclusive.
fn calls(lab: &Lab, company: &str) -> BTreeSet<String> {
    let listed = lab.output(company, &["session", "list", "--json"]);
    let listed: Vec<Value> = serde_json::from_str(&listed).unwrap();
    let live = listed.iter().filter(|it| it["suspended"].is_null());
    live.map(|it| {
        let doubt = it.to_string().contains("inconclusive").then_some("?");
        it["call_ids"][0].as_str().unwrap().to_owned() + doubt.unwrap_or_default()
    })
    .collect()
}

/// Alice's phone is behind Kamailio. Bob's is behind the servers of `replaced`, or else scaca's proxy.
fn restart_ends_access<P: Phone>(replaced: &[&str], she_dials: bool) {
    let mut lab = Lab::up();
    let _kamailios = Vec::from_iter(replaced.iter().map(|it| Kamailio::replacing(&mut lab, it)));
    let [hers, his] = ["alice", "bob"].map(|it| Account::of(&lab, it));
    let (mut alice, mut bob) = (P::register(&hers), ScacaCall::register(&his));
    if she_dials {
        bob.expect_call();
        alice.dial(&his.uri());
    } else {
        bob.dial(&hers.uri());
    }
    alice.await_call();
    bob.await_call();
    sleep(FIRST_ROUND);
    assert_eq!(access(&lab), (true, true));
    for company in ["a", "b"] {
        let listed = lab.output(company, &["session", "list", "--json"]);
        assert!(!listed.contains("inconclusive"), "{listed}");
    }
    let _alice = alice.restart(&hers);
    // Silence would take longer, so it is her answers that end it.
    assert_access_ends_within(&lab, 32);
}

#[test]
#[ignore = "needs kamailio, sofia-sip and root"]
fn a_restarted_sofia_phone_loses_access_in_both_domains() {
    isolated(|| {
        scope(|scope| {
            scope.spawn(|| restart_ends_access::<Sofia>(&["a"], false));
            scope.spawn(|| restart_ends_access::<Sofia>(&["a", "b"], true));
            scope.spawn(|| restart_ends_access::<SofiaTakingInfo>(&["a", "b"], false));
            scope.spawn(|| restart_ends_access::<SofiaTakingInfo>(&["a"], true));
        });
    });
}

/// Bob's phones are next to one Kamailio, and behind it for the other.
#[test]
#[ignore = "needs kamailio, and takes a minute"]
fn each_habit_of_answering_is_judged_by_its_controls_and_no_healthy_call_is_cut() {
    let mut lab = Lab::up();
    let kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
    let _alice = Stock::registered(&lab, "alice", Habits::default());
    let call = |name: &str, answers: Answers| {
        let habits = Habits {
            answers,
            ..Habits::default()
        };
        let mut phone = Stock::new(&lab, "bob", habits);
        let leg = phone.call(ALICE, name);
        (phone, leg)
    };
    let says_480 = |method: &str, is_known| match (method, is_known) {
        (_, false) => Some(481),
        ("INFO", true) => Some(480),
        _ => Some(501),
    };
    let (busy, _) = call("says-480", Arc::new(says_480));
    let ignores_info = |method: &str, is_known| match method {
        "INFO" => None,
        _ => Some(if is_known { 200 } else { 481 }),
    };
    let _picky = call("ignores-info", Arc::new(ignores_info));
    let _agreeable = call("says-200", Arc::new(|_, _| Some(200)));
    let (mut deaf, mut deaf_leg) = call("ignores-all", Arc::new(|_, _| None));
    let has_restarted = Arc::new(AtomicBool::new(false));
    let restarted = has_restarted.clone();
    let never_481 = move |_: &str, is_known| {
        Some(if is_known && !restarted.load(Relaxed) {
            200
        } else {
            405
        })
    };
    let (mut forgetful, forgetful_leg) = call("forgets", Arc::new(never_481));

    sleep(Duration::from_secs(4));
    let is_probe = |it: &Heard| it.header("CSeq").starts_with("0 ");
    assert!(!busy.take_heard().iter().any(is_probe));
    sleep(Duration::from_secs(14));
    for company in ["a", "b"] {
        assert!(calls(&lab, company).contains("forgets"), "{company}");
    }
    has_restarted.store(true, Relaxed);
    // Past the silence after which a phone is given up.
    sleep(Duration::from_secs(33));
    for company in ["a", "b"] {
        let expected = ["ignores-info", "says-200?", "says-480"];
        assert_eq!(Vec::from_iter(calls(&lab, company)), expected, "{company}");
    }
    assert_eq!(access(&lab), (true, true));

    // These two have lost their sessions, but may be healthy, so their requests still pass.
    assert_eq!(forgetful.request("BYE", &forgetful_leg, "").status(), 200);
    assert_eq!(deaf.request("UPDATE", &deaf_leg, "").status(), 200);
    deaf_leg.to += "x";
    let refusal = deaf.request("UPDATE", &deaf_leg, "");
    assert!(refusal.status() == 481 && refusal.header("Warning").starts_with("399 scaca "));
    for log in kamailios.iter().map(|it| it.process.log()) {
        assert!(!log.contains("jsdt"), "{log}");
    }
}

#[test]
#[ignore = "needs kamailio, sip-tester and root"]
fn sipp_is_listed_as_inconclusive_in_both_domains() {
    isolated(|| {
        let mut lab = Lab::up();
        let _kamailios = ["a", "b"].map(|it| Kamailio::replacing(&mut lab, it));
        let _bob = Stock::registered(&lab, "bob", Habits::default());
        let mut sipp = Command::new("sipp");
        let flags = "-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -p 5070 -bind_local -nostdin -m 1 -aa \
                     -auth_uri bob@b.example -au alice -ap";
        sipp.args(flags.split(' ')).arg(lab.get("ALICE_PASSWORD"));
        sipp.arg("-sf").arg(project("tests/phone/late-offer.xml"));
        sipp.arg(lab.get("A_PROXY")).current_dir(lab.dir());
        let _alice = Process::start(sipp);
        for company in ["a", "b"] {
            let listed = eventually("the remark", || {
                sleep(Duration::from_secs(1));
                let listed = lab.output(company, &["session", "list"]);
                listed.contains("do not show").then_some(listed)
            });
            assert!(listed.contains("alice@a.example's phone"), "{listed}");
            assert!(!listed.contains("bob@b.example's phone"), "{listed}");
        }
        assert_eq!(access(&lab), (true, true));
    });
}
