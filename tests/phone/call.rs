//! `scaca call` between two parties, with real processes.

use std::{fs, io::Write, net::UdpSocket};

use predicates::str::contains;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    support::{Process, SCACA, command, eventually, lab::Lab, scaca},
    tones,
};

const BOB: &str = "sip:bob@b.example";

pub fn order(phone: &mut Process, line: &str) {
    writeln!(phone.child.stdin.as_mut().unwrap(), "{line}").unwrap();
}

pub fn answering(lab: &Lab, user: &str, more: &[&str]) -> Process {
    let mut phone = lab.start(user, &[&["call", "--answer"], more].concat());
    phone.wait_for("registered");
    phone
}

#[test]
fn the_command_runs_with_the_rights_and_gives_its_status() {
    let lab = Lab::up();
    let script =
        r#""$0" request "$1"; read -r line; echo "$line $SCACA_PEER ${#SCACA_CALL_ID}"; exit 7"#;
    for more in [
        "--style=attribute",
        "--style=media",
        "--no-announce",
        "--transport=tcp",
    ] {
        let mut bob = answering(&lab, "bob", &[more]);
        let home = lab.home("alice");
        let args = [
            "call",
            BOB,
            more,
            "--home",
            home.to_str().unwrap(),
            "--",
            "sh",
            "-c",
            script,
            SCACA,
        ];
        let mut alice = lab.scaca("a", &args);
        let run = alice
            .arg(lab.get("B_DOC"))
            .write_stdin("typed\n")
            .assert()
            .code(7);
        let document = fs::read_to_string(lab.home("b").join("documents/salary.txt")).unwrap();
        run.stdout(document + "typed bob@b.example 32\n")
            .stderr(contains("ended bob@b.example"));
        assert!(
            !lab.can_read("alice", "b") && !lab.can_read("bob", "a"),
            "{more}"
        );
        assert!(bob.wait().success());
    }
}

#[test]
fn a_callees_command_outlives_the_call() {
    let lab = Lab::up();
    let script = r#""$0" request "$1"; read -r _; "$0" request "$1"; exit $((40 + $?))"#;
    let mut bob = answering(
        &lab,
        "bob",
        &["--", "sh", "-c", script, SCACA, lab.get("A_DOC")],
    );
    let mut alice = lab.start("alice", &["call", BOB]);
    bob.wait_for("CompanyA salaries");
    alice.signal(Signal::TERM);
    assert!(alice.wait().success());
    bob.wait_for("ended");
    order(&mut bob, "");
    assert_eq!(bob.wait().code(), Some(41));
}

#[test]
fn a_signal_ends_the_call_and_the_command() {
    let lab = Lab::up();
    let mut bob = lab.answering("bob");
    let mut alice = lab.start(
        "alice",
        &["call", BOB, "--", "sh", "-c", "echo started; exec sleep 80"],
    );
    alice.wait_for("started");
    alice.signal(Signal::TERM);
    assert_eq!(alice.wait().code(), Some(143));
    assert!(!lab.can_read("bob", "a") && bob.wait().success());
}

#[test]
fn no_is_status_1_and_a_fault_is_status_2() {
    let lab = Lab::up();
    let call = |args: &[&str]| lab.scaca("alice", &["call"]).args(args).assert().stdout("");
    call(&[BOB, "--", "echo", "ran"])
        .code(1)
        .stderr(contains("refused bob@b.example: 4"));
    call(&["--answer", "--timeout", "10ms"])
        .code(1)
        .stderr(contains("no one called"));

    let mut bob = answering(&lab, "bob", &["--answer-after", "1h"]);
    call(&[BOB, "--timeout", "1s"])
        .code(1)
        .stderr(contains("unanswered"));
    bob.signal(Signal::INT);
    assert_eq!(bob.wait().code(), Some(1));

    let mut bob = lab.answering("bob");
    call(&[BOB, "--", "/no/such"])
        .code(2)
        .stderr(contains("cannot run \"/no/such\""));
    assert!(!lab.can_read("bob", "a"));
    bob.wait_for("ended");

    call(&["bob"])
        .code(2)
        .stderr(contains("write it as in sip:bob@b.example"));
    call(&[BOB, "--play", SCACA])
        .code(2)
        .stderr(contains("give a WAV file"));
    call(&[BOB, "--record", "/no/such/a.wav"])
        .code(2)
        .stderr(contains("/no/such/a.wav: cannot record"));
    lab.configure("alice", lab.get("ALICE_PASSWORD"), "wrong");
    call(&[BOB]).code(2).stderr(contains("password"));
    call(&[BOB, "--no-register"])
        .code(2)
        .stderr(contains("password"));
}

#[test]
fn a_proxy_that_is_down_is_an_error() {
    let home = TempDir::new().unwrap();
    scaca(home.path(), &["call", BOB])
        .assert()
        .code(2)
        .stderr(contains("no SIP address"));
    // A socket that is connected elsewhere keeps its port, and refuses all others.
    let port = UdpSocket::bind("127.0.0.1:0").unwrap();
    port.connect(port.local_addr().unwrap()).unwrap();
    let proxy = port.local_addr().unwrap().to_string();
    let args = [
        "call",
        BOB,
        "--address",
        "alice@a.example",
        "--proxy",
        &proxy,
    ];
    scaca(home.path(), &args)
        .assert()
        .code(2)
        .stderr(contains(format!("{proxy} does not answer")));
}

#[test]
fn leaving_keeps_the_binding_of_the_users_other_phone() {
    let lab = Lab::up();
    let mut bob = lab.answering("bob");
    lab.scaca("bob", &["call", "--answer", "--timeout", "10ms"])
        .assert()
        .code(1);
    lab.scaca("alice", &["call", BOB, "--duration", "300ms"])
        .assert()
        .success();
    assert!(bob.wait().success());
}

#[test]
fn sound_goes_both_ways_and_hold_keeps_the_rights() {
    let lab = Lab::up();
    let (low, high) = (
        tones::write(lab.dir(), 400, 8000),
        tones::write(lab.dir(), 1000, 11_025),
    );
    let heard = ["alice", "bob"].map(|name| format!("{}/{name}.wav", lab.dir().display()));
    let mut bob = answering(&lab, "bob", &["--play", &high, "--record", &heard[1]]);
    let mut alice = lab.start(
        "alice",
        &["call", BOB, "--play", &low, "--record", &heard[0]],
    );
    eventually("sound", || {
        (tones::holds(&heard[0], 1000) && tones::holds(&heard[1], 400)).then_some(())
    });
    for (typed, shown) in [
        ("hold", "held alice"),
        ("say één", "message alice@a.example: één"),
        ("resume", "resumed"),
    ] {
        order(&mut alice, typed);
        bob.wait_for(shown);
        assert!(lab.can_read("bob", "a"));
    }
    order(&mut alice, "sing");
    alice.wait_for("is not an order");
    order(&mut bob, "hangup");
    assert!(alice.wait().success() && bob.wait().success());
    assert!(!(alice.log() + &bob.log()).contains("no sound"));
    assert!(!tones::holds(&heard[0], 400) && !tones::holds(&heard[1], 1000));
    assert!(hound::WavReader::open(&heard[0]).unwrap().duration() >= 1600);
    let same = ["call", BOB, "--play", &low, "--record", &low];
    lab.scaca("alice", &same)
        .assert()
        .code(2)
        .stderr(contains("it is the file to play"));
    assert!(tones::holds(&low, 400));
}

#[test]
fn after_a_transfer_the_new_party_is_judged_afresh() {
    let lab = Lab::with_companies(3);
    lab.configure("a", r#"with = ["*"]"#, r#"with = ["bob@b.example"]"#);
    let mut carol = lab.answering("carol");
    let mut call = lab.call("alice", "bob");
    assert!(lab.can_read("bob", "a") && lab.can_read("alice", "b"));
    order(&mut call.callee, "transfer sip:carol@c.example");
    assert!(call.callee.wait().success());
    carol.wait_for("connected alice@a.example");
    call.caller.wait_for("left bob@b.example");
    assert!(!lab.can_read("bob", "a") && !lab.can_read("alice", "b"));
    assert!(lab.can_read("alice", "c") && !lab.can_read("carol", "a"));
    call.callee = carol;
    call.hang_up();
    assert!(!lab.can_read("alice", "c"));
}

#[test]
fn a_plain_proxy_needs_no_set_up_and_status_lines_can_be_json() {
    let home = TempDir::new().unwrap();
    let start =
        |args: &str| Process::start(command(home.path(), &args.split(' ').collect::<Vec<_>>()));
    let mut proxy = start("proxy --listen 127.0.0.1:0 --open --no-access-control");
    let address = proxy
        .wait_for("listening: udp")
        .replace("listening: udp ", "");
    let mut bob = start(&format!(
        "call --answer --json --proxy {address} --address bob@x.example"
    ));
    bob.wait_for("registered");
    let mut alice = start(&format!(
        "call bob@x.example --proxy {address} --address alice@x.example"
    ));
    order(&mut alice, "\u{feff}say hello\r\n\nHANGUP");
    assert!(alice.wait().success() && bob.wait().success());
    let line: serde_json::Value = serde_json::from_str(&bob.wait_for("ended")).unwrap();
    assert_eq!(line["event"], "ended");
    assert_eq!(line["address"], "alice@x.example");
}

#[test]
#[ignore = "needs openssl"]
fn a_call_goes_over_tls_to_a_proxy_that_proves_itself() {
    let mut lab = Lab::up();
    let make = "req -x509 -newkey ed25519 -nodes -days 2 -subj /CN=proxy -keyout tls.key -out tls.pem \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    let mut openssl = assert_cmd::Command::new("openssl");
    openssl
        .current_dir(lab.home("a"))
        .args(make.split_whitespace())
        .assert()
        .success();
    let tls = "[proxy]\ntls = { listen = '127.0.0.1:0', certificate = 'tls.pem', key = 'tls.key' }";
    lab.configure("a", "[proxy]", tls);
    lab.restart("a", "proxy");
    let log = lab.log("a", "proxy");
    let address = log
        .lines()
        .find_map(|it| it.strip_prefix("listening: tls "))
        .unwrap();
    lab.configure(
        "alice",
        lab.get("A_PROXY"),
        &format!("{address};transport=tls"),
    );
    lab.scaca("alice", &["call", BOB])
        .assert()
        .code(2)
        .stderr(contains("certificate"));

    lab.configure("alice", "[user]", "[user]\nca_file = '../a/tls.pem'");
    for (caller, callee) in [("alice", "bob"), ("bob", "alice")] {
        let call = lab.call(caller, callee);
        assert!(lab.can_read("alice", "b") && lab.can_read("bob", "a"));
        call.hang_up();
        assert!(!lab.can_read("alice", "b") && !lab.can_read("bob", "a"));
    }
}

#[test]
#[ignore = "needs IPv6 on loopback"]
fn a_call_over_ipv6_carries_rights_and_sound() {
    let mut lab = Lab::up();
    for (whose, server) in [
        ("a", "A"),
        ("a", "B"),
        ("b", "A"),
        ("b", "B"),
        ("alice", "A"),
        ("bob", "B"),
    ] {
        let address = lab.get(&format!("{server}_PROXY"));
        lab.configure(whose, address, &address.replace("127.0.0.1", "[::1]"));
    }
    lab.restart("a", "proxy");
    lab.restart("b", "proxy");
    let tone = tones::write(lab.dir(), 400, 8000);
    for transport in ["--transport=udp", "--transport=tcp"] {
        let heard = format!("{}/{transport}.wav", lab.dir().display());
        let mut bob = answering(&lab, "bob", &[transport, "--record", &heard]);
        assert!(bob.log().contains("[::1]"), "{}", bob.log());
        let mut alice = lab.start("alice", &["call", BOB, transport, "--play", &tone]);
        alice.wait_for("connected");
        assert!(lab.can_read("alice", "b") && lab.can_read("bob", "a"));
        eventually("sound", || tones::holds(&heard, 400).then_some(()));
        order(&mut bob, "hangup");
        assert!(bob.wait().success() && alice.wait().success());
        assert!(!lab.can_read("alice", "b") && !lab.can_read("bob", "a"));
    }
}
