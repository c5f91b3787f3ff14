//! The procedure of docs/upgrading.md, for two managers on one PostgreSQL with a call that is up.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::{
    archive::{self, assert_decides_the_same, said},
    firm::{file_at, free_address},
    postgres::Postgres,
    released::{self, Old, connect},
    support::{eventually, manual},
};

#[test]
#[ignore = "needs postgresql, and the released binary in $SCACA_RELEASED"]
fn two_managers_upgrade_as_documented_and_a_call_keeps_its_rights_and_choices() {
    let database = Postgres::start();
    let mut firm = archive::on_postgres(&database);
    let managers = [firm.manager.clone(), free_address()];
    let gateways = [firm.gateway.clone(), free_address()];
    firm.set("proxy", &format!("managers = {managers:?}"));
    let names = ["first", "second"];
    let args = |at: usize| {
        [
            "manager",
            "--listen",
            &managers[at],
            "--gateway",
            &gateways[at],
        ]
    };
    for at in [0, 1] {
        released::serve(&mut firm, names[at], &args(at));
    }
    released::serve(&mut firm, "proxy", &["proxy"]);
    let old = Old(&firm);
    let call = connect(old.phone("bob", &["--answer"]), || {
        old.phone("alice", &["sip:bob@a.example"])
    });
    old.run("alice", &["session", "unshare", "CompanyA.lab"]);
    assert!(old.fetches("bob", &firm.file()));
    let before = old.json("a", &["session", "list"]);

    // Lengthen the lease, and restart the old managers one at a time.
    let setting = manual::block("docs/upgrading.md", "Keeping the calls that are up", "toml");
    firm.edit("[manager]\n", &setting);
    for at in [0, 1] {
        firm.stop(names[at]);
        released::serve(&mut firm, names[at], &args(at));
    }
    eventually("the longer lease", || {
        let sessions = Old(&firm).json("a", &["session", "list"]);
        let lease: Timestamp = sessions[0]["lease"].as_str().unwrap().parse().unwrap();
        (Timestamp::now() + SignedDuration::from_secs(35) < lease).then_some(())
    });

    // Stop all but one, beside which a new manager does not start. Kill the last, and start them anew.
    firm.stop(names[1]);
    firm.refused("a", &args(1), &managers[0]);
    assert!(Old(&firm).fetches("bob", &firm.file()));
    firm.servers.remove(names[0]);
    for at in [0, 1] {
        firm.launch(names[at], firm.command("a", &args(at)));
    }

    let bob_reads = || {
        gateways
            .each_ref()
            .map(|it| firm.fetch("bob", &file_at(it)))
    };
    eventually("the rights to be back", || {
        (bob_reads() == [Some(true); 2]).then_some(())
    });
    let after = firm.json("a", &["session", "list"]);
    for field in ["id", "started", "shares", "withheld"] {
        assert_eq!(after[0][field], before[0][field], "{field}");
    }
    assert_eq!(after[0]["withheld"][0]["role"], "CompanyA.lab");
    call.hang_up();
    assert_eq!(bob_reads(), [Some(false); 2]);
    assert_eq!(firm.json("a", &["session", "list"]), json!([]));
    let refused = Old(&firm).scaca("a", &["wallet", "list"]).code(2);
    refused.stderr(predicates::str::contains("use a newer scaca"));

    // The proxy comes last.
    firm.stop("proxy");
    firm.restart("proxy");
    let call = firm.call("alice", "bob");
    assert!(firm.can_read("bob"));
    call.hang_up();
    assert_decides_the_same(&firm);
    firm.run("a", &["audit", "verify", "--head", &said(&firm, "head")]);
}
