//! Two managers on one PostgreSQL database, behind one address.

use http::header::HOST;
use jiff::Timestamp;
use scaca::{api::signature::sign_request, home::Home};
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};

use crate::{
    firm::{Firm, SHARE, block_on, file_at, free_address, http},
    postgres::Postgres,
    support::{eventually, lab::Call},
};

/// CompanyA has the two managers, and CompanyB one.
struct Pair {
    a: Firm,
    b: Firm,
    gateways: [String; 2],
    _balancer: Runtime,
    database: Postgres,
}

impl Pair {
    fn start(lease: &str) -> Self {
        let (database, mut a, mut b) = (Postgres::start(), Firm::new(), Firm::planned("b"));
        b.init(&[]);
        a.run("a", &["wallet", "copy", "--to", &database.url()]);
        a.set("wallet", &format!("url = \"{}\"", database.url()));

        let managers = [a.manager.clone(), free_address()];
        let (front, gateways) = (free_address(), [a.gateway.clone(), free_address()]);
        a.set(
            "manager",
            &format!("advertise = \"{front}\"\nlease = \"{lease}\""),
        );
        a.set(
            "gateway",
            &format!("aliases = [\"http://{}\"]", gateways[0]),
        );
        a.set("proxy", &format!("managers = {managers:?}"));
        a.meet(&b);
        b.meet(&a);
        for (firm, user) in [(&mut a, "alice"), (&mut b, "bob")] {
            firm.add(user, &[&SHARE[..], &["--trust-first-contact"]].concat());
            firm.serve();
        }
        let second = [
            "manager",
            "--listen",
            &managers[1],
            "--gateway",
            &gateways[1],
        ];
        a.launch("second", a.command("a", &second));
        wait_until_ready(&managers[1]);
        Self {
            _balancer: balance(&front, managers),
            a,
            b,
            gateways,
            database,
        }
    }

    fn call(&self) -> Call {
        self.a.call_to("alice", &self.b, "bob")
    }

    fn bob_reads_at(&self, manager: usize) -> Option<bool> {
        self.b.fetch("bob", &file_at(&self.gateways[manager]))
    }

    fn bob_reads(&self) -> [Option<bool>; 2] {
        [0, 1].map(|it| self.bob_reads_at(it))
    }

    fn lease(&self) -> Timestamp {
        let sessions = self.a.json("alice", &["session", "list"]);
        sessions[0]["lease"].as_str().unwrap().parse().unwrap()
    }
}

/// As a balancer would. From then on the manager denies no call that is up.
fn wait_until_ready(manager: &str) {
    let url = format!("http://{manager}/readyz");
    eventually("the manager to be ready", || {
        block_on(async { http().get(&url).send().await?.error_for_status() }).ok()
    });
}

/// Passes each connection to the first server that takes it, until the result is dropped.
fn balance(front: &str, servers: [String; 2]) -> Runtime {
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind(front)).unwrap();
    runtime.spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            for server in &servers {
                if let Ok(mut server) = TcpStream::connect(server).await {
                    tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
                    break;
                }
            }
        }
    });
    runtime
}

#[test]
#[ignore = "needs postgresql"]
fn a_call_keeps_its_rights_when_one_manager_is_killed_and_loses_them_at_the_bye() {
    let mut pair = Pair::start("9s");
    let call = pair.call();
    assert_eq!(pair.bob_reads(), [Some(true); 2]);
    pair.a.servers.remove("manager");
    let last = pair.lease();
    eventually("its last lease to run out", || {
        (Timestamp::now() > last).then_some(())
    });
    assert_eq!(pair.bob_reads_at(1), Some(true));
    call.hang_up();
    assert_eq!(pair.bob_reads_at(1), Some(false));

    let call = pair.call();
    assert_eq!(pair.a.fetch("alice", &pair.b.file()), Some(true));
    pair.a.restart("manager");
    wait_until_ready(&pair.a.manager);
    pair.a.stop("second");
    assert_eq!(pair.bob_reads_at(0), Some(true));
    call.hang_up();
    assert_eq!(pair.bob_reads_at(0), Some(false));
    pair.a.run("a", &["audit", "verify"]);
    assert_eq!(
        pair.a
            .records(&["--who", "bob@b.example", "--kind", "permit"])
            .len(),
        4
    );
}

#[test]
#[ignore = "needs postgresql"]
fn what_one_manager_has_acknowledged_or_spent_holds_at_the_other() {
    let pair = Pair::start("1h");
    let _call = pair.call();
    let key = Home::open(pair.b.home("bob")).unwrap().user_key().unwrap();
    let (client, [first, second]) = (http(), &pair.gateways);
    let signed = sign_request(client.get(file_at(first)), &key, Timestamp::now());
    let signed = signed.unwrap().header(HOST, first).build().unwrap();
    let statuses = [second, first].map(|gateway| {
        let mut request = signed.try_clone().unwrap();
        *request.url_mut() = file_at(gateway).parse().unwrap();
        block_on(async { http().execute(request).await.unwrap().status() })
    });
    assert_eq!(statuses, [200, 401]);

    // The balancer sends these to the first.
    for _ in 0..3 {
        pair.a.run("alice", &["session", "unshare"]);
        assert_eq!(pair.bob_reads_at(1), Some(false));
        pair.a.run("alice", &["session", "share"]);
        assert_eq!(pair.bob_reads_at(1), Some(true));
    }
    pair.a
        .revoke("a-domain", "[alice -> CompanyA.member'] CompanyA");
    assert_eq!(pair.bob_reads(), [Some(false); 2]);
}

#[test]
#[ignore = "needs postgresql"]
fn without_its_database_a_manager_permits_nothing_and_then_recovers() {
    let pair = Pair::start("1h");
    let call = pair.call();
    assert_eq!(pair.bob_reads(), [Some(true); 2]);
    pair.database.stop();
    assert_eq!(pair.bob_reads(), [None; 2]);
    pair.database.resume();
    eventually("the rights to be back", || {
        (pair.bob_reads() == [Some(true); 2]).then_some(())
    });

    pair.database.stop();
    call.hang_up();
    pair.database.resume();
    assert_eq!(pair.bob_reads(), [Some(false); 2]);
    eventually("the end to be written", || {
        (!pair.a.shares_in_force()).then_some(())
    });
    pair.a.run("a", &["audit", "verify"]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_dump_restores_the_wallet_and_its_log_and_no_call() {
    let mut pair = Pair::start("1h");
    let call = pair.call();
    let head = pair.a.run("a", &["audit", "verify"]);
    let (old, new) = (pair.database.url(), pair.database.database("restored"));
    let dump = assert_cmd::Command::new("pg_dump")
        .arg(&old)
        .unwrap()
        .stdout;
    call.hang_up();
    pair.a.servers.clear();
    assert_cmd::Command::new("psql")
        .arg(&new)
        .write_stdin(dump)
        .assert()
        .success()
        .stderr("");
    pair.a.edit(&old, &new);
    pair.a.run("a", &["audit", "verify", "--head", head.trim()]);
    assert!(pair.a.shares_in_force());
    pair.a.serve();
    assert_eq!(pair.bob_reads_at(0), Some(false));
    eventually("the old session to end", || {
        (!pair.a.shares_in_force()).then_some(())
    });
    let _call = pair.call();
    assert_eq!(pair.bob_reads_at(0), Some(true));
}
