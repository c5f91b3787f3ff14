//! What the visitor's page says.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::Command,
};

use crate::{
    host::{home, plain},
    rig::{Browser, gateway, meet, run},
    support::{Process, SCACA, eventually, lab::Lab},
};

#[test]
fn a_visitor_outside_the_rule_is_told_the_truth_through_an_unshare_and_a_restart() {
    let mut lab = Lab::up();
    lab.configure("a", r#"with = ["*"]"#, r#"with = ["*@c.example"]"#);
    let call = lab.call("bob", "alice");
    run(&lab, "alice", "session accept").success();
    run(&lab, "alice", "session share member --with bob").success();
    let (mut bob, home) = (Browser::default(), home(&lab));
    let link = lab.output("bob", &["request", "--browser", &gateway(&lab, "a")]);
    plain(bob.send(http::Method::POST, link.trim(), &[])).says("Open to you documents");
    run(&lab, "alice", "session unshare").success();
    bob.get(&home)
        .says("Live since")
        .says("Nothing just now")
        .lacks("ended");

    let proxy = lab.get("A_PROXY_PID").parse().unwrap();
    crate::support::signal(proxy, rustix::process::Signal::STOP);
    lab.restart("a", "manager");
    let paused = bob.get(&home);
    crate::support::signal(proxy, rustix::process::Signal::CONT);
    plain(paused)
        .says("Paused")
        .says("You are on a call")
        .lacks("Live")
        .lacks("ended");
    eventually("the call to be confirmed", || {
        bob.get(&home).words().contains("Live since").then_some(())
    });
    call.hang_up();
    plain(bob.get(&home))
        .says("The call has ended")
        .lacks("Live");
}

#[test]
fn the_command_on_a_guests_page_works_as_it_is_copied() {
    let (lab, service) = (Lab::up(), TcpListener::bind("127.0.0.1:0").unwrap());
    let db = format!(
        "[[resource]]\nname = \"it's db\"\ntcp = '{}'\nroles = {{ write = 'CompanyA.access' }}\n[[resource]]",
        service.local_addr().unwrap()
    );
    lab.configure("a", "[[resource]]", &db);
    let (site, _meeting) = (gateway(&lab, "a"), meet(&lab, "alice"));
    let (mut dave, mut erin) = <(Browser, Browser)>::default();
    run(
        &lab,
        "alice",
        &format!("session admit {}", dave.code(&site)),
    )
    .success();
    let link = lab.output("alice", &["session", "invite"]);
    erin.send(http::Method::POST, link.trim(), &[]);
    for mut guest in [dave, erin] {
        let page = guest.get(&site).says("It acts as you for this call");
        let words = page.words();
        let copied = words[words.find("SCACA_PASS=").unwrap()..]
            .split(" Copy")
            .next()
            .unwrap();
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("exec env {copied}")])
            .env("SCACA_HOME", lab.dir().join("empty"));
        shell.env(
            "PATH",
            format!(
                "{}:/usr/bin:/bin",
                Path::new(SCACA).parent().unwrap().display()
            ),
        );
        let mut port = Process::start(shell);
        let line = port.wait_for("127.0.0.1:");
        let address = line
            .split_whitespace()
            .find(|it| it.starts_with("127.0.0.1:"))
            .unwrap();
        let (mut client, mut heard) = (TcpStream::connect(address).unwrap(), [0; 2]);
        let mut server = service.accept().unwrap().0;
        server.write_all(b"hi").unwrap();
        client.read_exact(&mut heard).unwrap();
        assert_eq!(&heard, b"hi");
        guest.press(&page, "Sign out");
        assert!(!matches!(client.read(&mut heard), Ok(1..)));
    }
    let mut cut = lab.scaca("bob", &["connect", &format!("{site}/db")]);
    let refused = cut.env("SCACA_PASS", "12ab").assert().code(2);
    refused.stderr(predicates::str::contains(
        "copy the command from your page again",
    ));
}
