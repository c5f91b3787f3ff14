//! Homes that the released version made open whole.

use serde_json::Value;

use crate::{
    archive::{self, assert_decides_the_same, assert_includes, assert_lists_the_same, said},
    firm::Firm,
    postgres::Postgres,
};

fn opens_whole(mut firm: Firm) {
    assert_lists_the_same(&firm);
    firm.serve();
    assert_decides_the_same(&firm);

    let services = said(&firm, "directory-list.json").replace("127.0.0.1:8901", &firm.gateway);
    let services: Value = serde_json::from_str(&services).unwrap();
    assert_includes(&firm.json("a", &["directory", "list"]), &services, "list");
    firm.run("a", &["prove", "bob", "CompanyA.printer"]);

    // The old passwords, agent keys, share rule and `createRole` policy make a new call share.
    let call = firm.call("alice", "bob");
    assert!(firm.can_read("bob"));
    let open_to_bob = firm.run("bob", &["request", "--list"]);
    assert!(open_to_bob.contains("printer") && open_to_bob.contains("wiki"));
    call.hang_up();
    assert_decides_the_same(&firm);

    let head = said(&firm, "head");
    let verified = firm.json("a", &["audit", "verify", "--head", &head]);
    assert_eq!(verified["whole"], true);
    assert_ne!(verified["head"], head);
}

#[test]
fn a_released_home_on_sqlite_opens_whole() {
    opens_whole(archive::on_sqlite());
}

#[test]
#[ignore = "needs postgresql"]
fn a_released_home_on_postgresql_opens_whole() {
    let database = Postgres::start();
    opens_whole(archive::on_postgres(&database));
}

#[test]
fn the_released_homes_of_the_domain_and_of_a_user_still_sign() {
    let mut firm = archive::on_sqlite();
    firm.restart("manager");
    firm.add("grace", &["--role", "member"]);
    assert!(firm.can_read("grace") && firm.can_read("carol"));
    firm.revoke("a-domain", "[carol -> CompanyA.member] CompanyA");
    assert!(!firm.can_read("carol"));

    let shares = || firm.json("a", &["user", "list"])[0]["shares"].clone();
    assert_eq!(shares()[0]["standing"], true);
    let standing = firm.run("alice", &["wallet", "list"]);
    let standing = standing.lines().find(|it| it.contains("member'] ("));
    firm.revoke("alice", &standing.unwrap()[..64]);
    assert_eq!(shares()[0]["standing"], false);
}
