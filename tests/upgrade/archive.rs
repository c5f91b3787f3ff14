//! CompanyA as the released version left it, and what that version said of it. See data/README.md.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use crate::{firm::Firm, postgres::Postgres, support::project};

const LISTINGS: [&str; 11] = [
    "wallet names",
    "wallet list --all",
    "wallet export",
    "policy list",
    "policy show suspended",
    "peer list",
    "context list",
    "team list",
    "user list",
    "audit",
    "audit verify",
];

pub fn on_sqlite() -> Firm {
    unpack("sqlite")
}

pub fn on_postgres(database: &Postgres) -> Firm {
    let firm = unpack("postgres");
    let mut psql = assert_cmd::Command::new("psql");
    psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-d", &database.url(), "-f"]);
    psql.arg(firm.home("a").join("wallet.sql"));
    psql.assert().success();
    firm.edit("postgres://scaca@127.0.0.1:5432/postgres", &database.url());
    firm
}

/// What the released version printed, or kept in a file.
pub fn said(firm: &Firm, name: &str) -> String {
    let text = fs::read_to_string(firm.dir().join("said").join(name)).unwrap();
    text.trim().to_owned()
}

/// Every listing says what the released version's did. It may say more in new fields.
pub fn assert_lists_the_same(firm: &Firm) {
    for listing in LISTINGS {
        let then = said(firm, &format!("{}.json", listing.replace(' ', "-")));
        let then = lasting(serde_json::from_str(&then).unwrap());
        let now = lasting(firm.json("a", &Vec::from_iter(listing.split(' '))));
        assert_includes(&now, &then, listing);
    }
}

pub fn assert_includes(now: &Value, then: &Value, at: &str) {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            for (name, then) in then {
                let now = now.get(name).unwrap_or_else(|| panic!("{at} lacks {name}"));
                assert_includes(now, then, &format!("{at}.{name}"));
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            for (index, (now, then)) in now.iter().zip(then).enumerate() {
                assert_includes(now, then, &format!("{at}[{index}]"));
            }
        }
        _ => assert_eq!(now, then, "{at}"),
    }
}

/// Carol is a member. Bob's membership has expired and his call is over, Erin's key and Frank's
/// membership are revoked, and Mallory is a member whom a policy denies.
pub fn assert_decides_the_same(firm: &Firm) {
    let users = ["carol", "bob", "erin", "frank", "mallory"];
    let permitted = users.into_iter().filter(|it| firm.can_read(it));
    assert_eq!(Vec::from_iter(permitted), ["carol"]);
}

/// Leaves out what depends on the date: the facts of the calls that were up, and the state of
/// their delegations.
fn lasting(mut listing: Value) -> Value {
    if let Some(facts) = listing.get_mut("facts").and_then(Value::as_array_mut) {
        facts.retain(|it| it["source"] != "call");
    }
    for entry in listing.as_array_mut().into_iter().flatten() {
        if entry["state"] != "revoked" && entry["notation"].to_string().contains(".session:") {
            entry["state"].take();
        }
    }
    listing
}

fn unpack(database: &str) -> Firm {
    let firm = Firm::planned("a");
    let archive = project(&format!("tests/upgrade/data/{database}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xf"]).arg(archive);
    assert!(tar.current_dir(firm.dir()).status().unwrap().success());
    let users = fs::read_dir(firm.dir().join("a-users")).unwrap();
    for home in users.map(|it| it.unwrap().path()).chain([firm.home("a")]) {
        move_to_free_ports(&firm, &home.join("scaca.toml"));
    }
    firm
}

fn move_to_free_ports(firm: &Firm, settings: &Path) {
    let text = fs::read_to_string(settings).unwrap();
    let text = text
        .replace("127.0.0.1:8900", &firm.manager)
        .replace("127.0.0.1:8901", &firm.gateway)
        .replace("127.0.0.1:5060", &firm.proxy);
    fs::write(settings, text).unwrap();
}
