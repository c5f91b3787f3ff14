//! Against outside material: the corpus, the thesis's messages, and SIPp.

use std::{fs, process::Command};

use scaca::sip::{Frame, Framer, Message};
use tempfile::TempDir;

use crate::{
    messages::{assert_lossless, names},
    rig::{OPEN, Proxy},
    support::{Process, free_port, shared, unpack},
};

#[test]
#[ignore = "needs ../shared"]
fn the_corpus_is_read_and_kept_whole() {
    let corpus = unpack("corpus/sip.tar.gz");
    let folders = fs::read_dir(corpus.path().join("sip")).unwrap();
    let files = folders
        .flat_map(|it| fs::read_dir(it.unwrap().path()).unwrap())
        .map(|it| it.unwrap().path());
    let messages: Vec<_> = files
        .filter(|it| it.extension().is_some_and(|it| it == "sip"))
        .collect();
    assert!(messages.len() > 300);
    for path in messages {
        println!("{}", path.display());
        let message = Message::parse(fs::read(&path).unwrap()).unwrap();
        assert_eq!(
            names(&message),
            fs::read_to_string(path.with_extension("want"))
                .unwrap()
                .trim()
        );
        assert_lossless(&message);
        let (mut framer, framed) = (Framer::default(), message.edit().framed(None).finish());
        framer.push(&framed);
        assert_eq!(framer.pop(), Some(Frame::Message(framed)));
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_messages_of_appendix_a_are_read_and_kept_whole() {
    for name in ["invite", "invite-ok", "bye", "bye-ok"] {
        let message =
            Message::parse(fs::read(shared(&format!("thesis/appendix-a-{name}.sip"))).unwrap())
                .unwrap();
        assert!(names(&message).starts_with("911071378@137.122.88.36|lcwlvkr|zqkvqtw|"));
        assert_lossless(&message);
    }
}

#[test]
#[ignore = "needs sipp and ../shared"]
fn sipp_registers_and_calls_through_an_open_proxy() {
    let proxy = Proxy::start_in(TempDir::new().unwrap(), &OPEN);
    let (dir, target) = (TempDir::new().unwrap(), proxy.address("udp").to_string());
    let [registering, answering, calling] = [(); 3].map(|()| free_port().to_string());
    let sipp = |scenario: &str, args: &[&str]| {
        let text = fs::read_to_string(shared("peers").join(scenario)).unwrap();
        fs::write(dir.path().join(scenario), text.replace("5070", &answering)).unwrap();
        let mut command = Command::new("sipp");
        command.args(
            "-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -bind_local -nostdin -s bob -timeout 80s -sf"
                .split(' '),
        );
        command.arg(scenario).args(args).current_dir(dir.path());
        Process::start(command)
    };
    let finish = |mut process: Process| assert!(process.wait().success(), "{}", process.log());
    let callee = sipp("uas.xml", &["-m", "100", "-p", &answering]);
    finish(sipp(
        "register.xml",
        &["-m", "1", "-p", &registering, &target],
    ));
    finish(sipp(
        "uac.xml",
        &["-m", "100", "-r", "50", "-p", &calling, &target],
    ));
    finish(callee);
}
