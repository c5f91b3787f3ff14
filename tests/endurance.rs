//! After many calls a manager's memory is flat, and only its audit log has grown.
//! It is a binary of its own so that no other test adds to the process's memory.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "simulation/company.rs"]
mod company;

use std::time::Duration;

use company::{Company, Published, key};
use futures_util::future::try_join_all;
use scaca::{
    api::events::{Event, Party},
    model::Dialog,
};

const AT_ONCE: usize = 100;
const TABLES: [&str; 6] = [
    "delegations",
    "revocations",
    "facts",
    "records",
    "mentions",
    "pins",
];

#[test]
fn ended_calls_leave_only_audit_records() {
    let mut company = Company::new("a.example", &Published::default());
    a_day_later(&mut company);
    let before = rows(&company, &TABLES);
    calls(&mut company, 0..200);
    assert_ne!(rows(&company, &TABLES), before);
    a_day_later(&mut company);
    assert_eq!(rows(&company, &TABLES), before);
}

#[test]
#[ignore = "takes minutes"]
fn memory_is_flat_over_100_000_calls() {
    let mut company = Company::new("a.example", &Published::default());
    a_day_later(&mut company);
    let before = rows(&company, &TABLES);
    calls(&mut company, 0..20_000);
    let warm = resident_kib();
    calls(&mut company, 20_000..100_000);
    let last = resident_kib();
    println!("resident: {warm} KiB after 20,000 calls, {last} KiB after 100,000");
    assert!(last < warm + 4096, "that is more than 50 bytes a call");
    a_day_later(&mut company);
    assert_eq!(rows(&company, &TABLES), before);
    let [changes, audit] = rows(&company, &["changes", "audit"]);
    assert!(
        changes < 1000 && audit >= 200_000,
        "{changes} changes, {audit} audit records"
    );
}

/// A hundred calls every five minutes, each of which gives access and ends.
fn calls(company: &mut Company, numbers: std::ops::Range<usize>) {
    let party = |address: &str| Party::new(address.parse().unwrap(), address.parse().ok());
    let bob = key("bob", "a.example");
    for first in numbers.step_by(AT_ONCE) {
        let dialogs = (first..first + AT_ONCE).map(|number| Dialog {
            call_id: format!("call-{number}").parse().unwrap(),
            from_tag: "f".parse().unwrap(),
            to_tag: "t".parse().unwrap(),
        });
        let answered = dialogs.clone().map(|dialog| Event::Answered {
            dialog,
            caller: party("alice@a.example"),
            callee: party("bob@a.example"),
            replaces: None,
        });
        company
            .block_on(try_join_all(answered.map(|it| company.manager.take(it))))
            .unwrap();
        assert!(company.permits(&bob));
        let ended = dialogs.map(|dialog| company.manager.take(Event::Ended { dialog }));
        company.block_on(try_join_all(ended)).unwrap();
        assert!(!company.permits(&bob));
        pass(company, Duration::from_mins(5));
    }
}

fn a_day_later(company: &mut Company) {
    pass(company, Duration::from_hours(24));
}

fn pass(company: &mut Company, time: Duration) {
    company.set_time(company.now + time);
    company.block_on(company.manager.tidy()).unwrap();
}

fn rows<const N: usize>(company: &Company, tables: &[&str; N]) -> [i64; N] {
    let wallet = rusqlite::Connection::open(company.home.dir().join("wallet.db")).unwrap();
    tables.map(|table| {
        wallet
            .query_row(&format!("SELECT COUNT(*) FROM {table}"), [], |row| {
                row.get(0)
            })
            .unwrap()
    })
}

fn resident_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find(|it| it.starts_with("RssAnon:"))
        .unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}
