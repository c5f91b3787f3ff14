//! From version 1 of the schema to the present one.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use rustix::process::Signal;
use scaca::wallet::{Error, Mirror, Wallet, audit::Head};
use tokio::runtime::Runtime;

use crate::{
    site::*,
    support::{self, Process, eventually},
};

on_both!(
    all_is_kept_and_an_old_head_still_verifies,
    many_processes_upgrade_one_wallet_at_once,
    a_killed_migration_is_whole_or_absent,
    a_migration_that_fails_at_its_end_changes_nothing,
    a_connected_older_process_is_fenced,
    a_running_older_manager_is_named,
    a_killed_older_manager_is_waited_out,
    a_wallet_that_goes_back_a_version_permits_nothing,
);

/// Undoes version 2.
const BACK: &str = "
    DROP VIEW held_mentions; DROP VIEW held_delegations; DROP VIEW held_revocations;
    DROP TABLE staging;
    DROP INDEX mentions_by_batch; ALTER TABLE mentions DROP COLUMN batch;
    DROP INDEX delegations_by_batch; ALTER TABLE delegations DROP COLUMN batch;
    DROP INDEX revocations_by_batch; ALTER TABLE revocations DROP COLUMN batch;
    ALTER TABLE changes RENAME COLUMN tag TO mark;
    ALTER TABLE nonces RENAME COLUMN digest TO mark;
    ALTER TABLE audit_head RENAME COLUMN last_hash TO hash;";

fn go_back(site: &Site) {
    let version = match site.server {
        Some(_) => "UPDATE scaca_schema SET version = 1",
        None => "PRAGMA user_version = 1",
    };
    site.sql(&format!("BEGIN; {BACK} {version}; COMMIT"));
}

fn version(site: &Site) -> i64 {
    site.number(match site.server {
        Some(_) => "SELECT version FROM scaca_schema",
        None => "PRAGMA user_version",
    })
}

/// Makes a wallet of version 1 with something of each kind, and gives its export and its head.
fn old_wallet(site: &Site) -> (String, Head) {
    site.run(&["add", &site.file("some.xml", many(3))]);
    let (wallet, given) = (site.wallet(), grant("bob", "A.member", "A"));
    let filled = wallet.write(|it| {
        it.pin(key("bob").entity())?;
        it.add(given.clone())?;
        it.add(revoke(&given, "A"))?;
        it.set_fact(&fact("bob", "Location", "Office", None))?;
        it.put("a", &Lease(7), None)?;
        it.spend(key("bob").id(), "once", at(9), at(0))
    });
    assert!(filled.unwrap());
    let head = wallet.read(|it| it.audit_head()).unwrap();
    let export = site.run(&["export"]);
    go_back(site);
    (export, head)
}

fn assert_whole(site: &Site, (export, head): &(String, Head)) {
    assert_eq!(&site.run(&["export"]), export);
    let verified = site.wallet().read(|it| it.verify_audit(Some(*head)));
    assert_eq!((verified.unwrap(), version(site)), (Ok(*head), 2));
}

/// Writes the record of a manager of version 1.
fn beat(site: &Site, life: SignedDuration) {
    let until = (Timestamp::now() + life).as_microsecond();
    site.sql(&format!(
        "INSERT INTO records (kind, name, version, fleeting, expires, value)
         VALUES ('manager', 'old-host 127.0.0.1:8900', 1, 1, {until}, 'null')
         ON CONFLICT (kind, name) DO UPDATE SET expires = {until}"
    ));
}

fn all_is_kept_and_an_old_head_still_verifies(site: &Site) {
    let before = old_wallet(site);
    assert_whole(site, &before);
    let wallet = site.wallet();
    let kept = wallet.write(|it| {
        assert_eq!(it.pins()?, [key("bob").entity().clone()]);
        assert_eq!(it.facts()?, [fact("bob", "Location", "Office", None)]);
        assert_eq!(it.get::<Lease>("a")?.unwrap().value, Lease(7));
        it.spend(key("bob").id(), "once", at(9), at(0))
    });
    assert!(!kept.unwrap());
    site.run(&["add", &site.file("more.xml", many(1))]);
    let grown = wallet.read(|it| it.verify_audit(Some(before.1)));
    assert_eq!(grown.unwrap().unwrap().number, before.1.number + 1);
}

fn many_processes_upgrade_one_wallet_at_once(site: &Site) {
    let before = old_wallet(site);
    let start = |_| Process::start(support::command(site.dir(), &["wallet", "export"]));
    for mut opener in (0..8).map(start).collect::<Vec<_>>() {
        assert!(opener.wait().success(), "{}", opener.log());
        // A warning of what an export leaves behind follows it.
        assert!(opener.log().starts_with(&before.0), "{}", opener.log());
    }
    assert_whole(site, &before);
}

fn a_killed_migration_is_whole_or_absent(site: &Site) {
    const KILLS: u32 = 16;
    let before = old_wallet(site);
    let start = || Process::start(support::command(site.dir(), &["wallet", "names"]));
    let (mut first, began) = (start(), Instant::now());
    assert!(first.child.wait().unwrap().success());
    let whole_run = began.elapsed();
    for kill in 0..KILLS {
        go_back(site);
        let mut opener = start();
        thread::sleep(whole_run * kill / KILLS);
        opener.signal(Signal::KILL);
        opener.wait();
        // A step that was half done could be neither done again nor undone.
        assert_whole(site, &before);
    }
}

fn a_migration_that_fails_at_its_end_changes_nothing(site: &Site) {
    let before = old_wallet(site);
    site.sql("CREATE TABLE held_revocations (mine BIGINT)");
    assert!(site.refused(&["list"]).contains("held_revocations"));
    assert_eq!(version(site), 1);
    assert_eq!(site.number("SELECT COUNT(mark) FROM nonces"), 1);
    site.sql("DROP TABLE held_revocations");
    assert_whole(site, &before);
}

#[test]
#[ignore = "needs Debian's postgresql"]
fn a_migration_killed_just_before_its_commit_changes_nothing() {
    let site = Site::postgres();
    let before = old_wallet(&site);
    let (runtime, client) = connect(&site);
    let run = |sql| runtime.block_on(client.batch_execute(sql)).unwrap();
    run("BEGIN; SELECT * FROM scaca_schema FOR UPDATE");
    let opener = Process::start(support::command(site.dir(), &["wallet", "list"]));
    let waiting = "pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'UPDATE scaca%'";
    eventually("its last statement", || {
        (site.rows(waiting) == 1).then_some(())
    });
    drop(opener);
    run("ROLLBACK");
    assert_eq!(site.number("SELECT COUNT(mark) FROM nonces"), 1);
    assert_eq!(version(&site), 1);
    assert_whole(&site, &before);
}

fn connect(site: &Site) -> (Runtime, tokio_postgres::Client) {
    let (runtime, url) = (Runtime::new().unwrap(), site.server.as_ref().unwrap().url());
    let connecting = tokio_postgres::connect(&url, tokio_postgres::NoTls);
    let (client, socket) = runtime.block_on(connecting).unwrap();
    runtime.spawn(socket);
    (runtime, client)
}

fn a_connected_older_process_is_fenced(site: &Site) {
    // Before each decision; with each change; with each audit record; with each nonce.
    const OF_VERSION_1: [&str; 4] = [
        "SELECT seq, mark FROM changes ORDER BY seq DESC LIMIT 1",
        "INSERT INTO changes (mark, time, body) VALUES (1, 1, '[]')",
        "UPDATE audit_head SET seq = seq, hash = hash",
        "INSERT INTO nonces (mark, expires) VALUES ('0123456789abcdef', 1)",
    ];
    old_wallet(site);
    let check = |works: &dyn Fn(usize) -> bool| {
        assert_eq!([0, 1, 2, 3].map(works), [true; 4]);
        site.wallet();
        assert_eq!([0, 1, 2, 3].map(works), [false; 4]);
    };
    if site.server.is_some() {
        let (runtime, client) = connect(site);
        let prepared = OF_VERSION_1.map(|it| runtime.block_on(client.prepare(it)).unwrap());
        check(&|at| runtime.block_on(client.execute(&prepared[at], &[])).is_ok());
    } else {
        let db = site.sqlite_file();
        let run = |at| {
            db.prepare_cached(OF_VERSION_1[at])?
                .query([])?
                .next()
                .map(drop)
        };
        check(&|at| run(at).is_ok());
    }
}

fn a_running_older_manager_is_named(site: &Site) {
    let (before, stopped) = (old_wallet(site), AtomicBool::new(false));
    beat(site, SignedDuration::from_secs(10));
    let refusal = thread::scope(|scope| {
        scope.spawn(|| {
            while !stopped.load(Relaxed) {
                thread::sleep(Duration::from_millis(300));
                beat(site, SignedDuration::from_secs(10));
            }
        });
        let opened = Wallet::of(&site.home());
        stopped.store(true, Relaxed);
        opened.unwrap_err().to_string()
    });
    for words in ["old-host 127.0.0.1:8900", "stop every older manager"] {
        assert!(refusal.contains(words), "{refusal}");
    }
    assert_eq!(version(site), 1);
    // A manager deletes its record as it stops.
    site.sql("DELETE FROM records WHERE kind = 'manager'");
    let began = Instant::now();
    site.wallet();
    assert!(began.elapsed() < Duration::from_secs(5));
    assert_whole(site, &before);
}

fn a_killed_older_manager_is_waited_out(site: &Site) {
    let before = old_wallet(site);
    // The second was on a host whose clock is a day ahead.
    for (life, waits) in [(2, 2..9), (86_400, 10..30)] {
        let began = Instant::now();
        beat(site, SignedDuration::from_secs(life));
        site.wallet();
        assert!(waits.contains(&began.elapsed().as_secs()), "{life}");
        assert_whole(site, &before);
        go_back(site);
    }
}

fn a_wallet_that_goes_back_a_version_permits_nothing(site: &Site) {
    let mirror = Mirror::new(&site.wallet()).unwrap();
    go_back(site);
    let error = mirror.read(|_| ()).unwrap_err();
    assert!(matches!(error, Error::Database { .. }));
    assert!(error.to_string().contains("back to version 1"), "{error}");
    assert_eq!(version(site), 1);
}
