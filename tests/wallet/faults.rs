//! Crowds, crashes, full disks and lost databases.

use std::{fs, process::Command, thread, time::Instant};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use scaca::wallet::{Error, Import, Mirror, Wallet};

use crate::{
    site::*,
    support::{self, Process, SCACA},
};

on_both!(
    twenty_processes_make_and_fill_one_wallet,
    writes_never_interleave,
    a_killed_import_is_whole_or_absent,
    a_newer_schema_is_refused_untouched,
);

fn twenty_processes_make_and_fill_one_wallet(site: &Site) {
    let files: Vec<_> = (0..20)
        .map(|n| site.file(&format!("{n}.xml"), many(2)))
        .collect();
    let start =
        |file: &String| Process::start(support::command(site.dir(), &["wallet", "add", file]));
    for mut writer in files.iter().map(start).collect::<Vec<_>>() {
        assert!(writer.wait().success(), "{}", writer.log());
    }
    assert_eq!(site.run(&["list"]).lines().count(), 40);
    assert_eq!(
        site.wallet()
            .read(|it| it.verify_audit(None))
            .unwrap()
            .unwrap()
            .number,
        40
    );
}

fn writes_never_interleave(site: &Site) {
    let count = |it: &scaca::wallet::Snapshot| {
        Ok::<_, Error>(it.get::<Lease>("count")?.map_or(0, |it| it.value.0))
    };
    thread::scope(|scope| {
        for _ in 0..20 {
            scope.spawn(|| {
                let wallet = site.wallet();
                for _ in 0..5 {
                    wallet
                        .write(|it| it.put("count", &Lease(count(it)? + 1), None))
                        .unwrap();
                }
            });
        }
    });
    assert_eq!(site.wallet().read(count).unwrap(), 100);
}

fn a_killed_import_is_whole_or_absent(site: &Site) {
    const SIZE: usize = 110;
    let start = || {
        let file = site.file("many.xml", many(SIZE));
        Process::start(support::command(site.dir(), &["wallet", "add", &file]))
    };
    let (mut first, began) = (start(), Instant::now());
    assert!(first.wait().success());
    let (whole_run, mut rng) = (began.elapsed(), StdRng::seed_from_u64(9));
    let mut held = SIZE as i64;
    for _ in 0..8 {
        let mut import = start();
        thread::sleep(whole_run.mul_f64(rng.random_range(0.3..1.0)));
        import.signal(Signal::KILL);
        let acknowledged = import.wait().success() || !import.log().is_empty();
        // A commit that the server has been sent ends before the next write begins.
        site.wallet().write(|it| it.count::<Lease>()).unwrap();
        let grown = site.rows("delegations") - held;
        assert!(
            grown == SIZE as i64 || (grown == 0 && !acknowledged),
            "{grown}: {}",
            import.log()
        );
        held += grown;
    }
    let head = site
        .wallet()
        .read(|it| it.verify_audit(None))
        .unwrap()
        .unwrap();
    assert_eq!(head.number as i64, held / SIZE as i64);
}

fn a_newer_schema_is_refused_untouched(site: &Site) {
    let file = site.file("one.xml", many(1));
    site.run(&["list"]);
    site.sql(match site.server {
        Some(_) => "UPDATE scaca_schema SET version = 3",
        None => "PRAGMA user_version = 3",
    });
    let bytes = || fs::read(site.dir().join("wallet.db")).ok();
    let before = bytes();
    assert!(site.refused(&["add", &file]).contains("has version 3"));
    assert_eq!((bytes(), site.rows("delegations")), (before, 0));
}

#[test]
fn a_full_disk_loses_nothing() {
    let site = Site::sqlite();
    site.run(&["add", &site.file("one.xml", many(1))]);
    let (before, file) = (site.run(&["export"]), site.file("many.xml", many(250)));
    let mut limited = Command::new("bash");
    limited.args([
        "-c",
        "trap '' XFSZ; ulimit -f 64; exec \"$@\"",
        "-",
        SCACA,
        "wallet",
        "add",
        &file,
    ]);
    let output = limited.env("SCACA_HOME", site.dir()).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(2), &[][..])
    );
    assert!(
        error.contains("wallet.db") && error.contains("room"),
        "{error}"
    );
    assert_eq!(site.run(&["export"]), before);
    assert_eq!(site.run(&["add", &file]).lines().count(), 250);
}

#[test]
fn a_large_import_that_fails_part_way_stores_nothing() {
    let site = Site::sqlite();
    let mut import = Import::new(&site.wallet());
    site.sql(
        "CREATE TRIGGER refuse AFTER INSERT ON delegations WHEN new.seq = 3
         BEGIN SELECT RAISE(ABORT, 'no third row'); END",
    );
    for one in [(); 21].map(|()| grant("bob", "A.member", "A")) {
        (0..1_000).for_each(|_| import.push(one.clone()).unwrap());
    }
    let error = import.commit("test", at(0)).err().unwrap().to_string();
    assert!(error.contains("no third row"), "{error}");
    assert_eq!(site.rows("delegations"), 0);
}

#[test]
fn a_file_that_is_no_wallet_is_left_alone() {
    let site = Site::sqlite();
    let path = site.file("wallet.db", "not a database\n".repeat(50));
    assert!(site.refused(&["list"]).contains("restore it from a backup"));
    assert_eq!(
        fs::read_to_string(path).unwrap(),
        "not a database\n".repeat(50)
    );
}

#[test]
fn a_mirror_fails_once_its_file_has_gone() {
    let site = Site::sqlite();
    let mirror = Mirror::new(&site.wallet()).unwrap();
    mirror.read(|_| ()).unwrap();
    fs::remove_file(site.dir().join("wallet.db")).unwrap();
    assert!(matches!(mirror.read(|_| ()), Err(Error::Database { .. })));
}

#[test]
fn a_managers_mirror_fails_a_millisecond_after_its_file_has_gone() {
    let site = Site::sqlite();
    let mirror = Mirror::new(&site.wallet()).unwrap();
    mirror.read_quickly(|_| ()).unwrap();
    fs::remove_file(site.dir().join("wallet.db")).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(1));
    assert!(mirror.read_quickly(|_| ()).is_err());
}

#[test]
fn errors_in_the_settings_name_the_line_and_no_password() {
    let site = Site::sqlite();
    site.configure("uri = 'postgres://localhost/w'");
    assert!(site.refused(&["list"]).contains("line 3"));
    site.configure("url = 'postgres://u:hunter2@127.0.0.1/w?sslmode=maybe'");
    let error = site.refused(&["list"]);
    assert!(
        error.contains("sslmode") && !error.contains("hunter2"),
        "{error}"
    );
}

#[test]
#[ignore = "needs Debian's postgresql"]
fn a_mirror_fails_while_the_database_is_down_and_then_goes_on() {
    let site = Site::postgres();
    let (wallet, server) = (site.wallet(), site.server.as_ref().unwrap());
    let (mirror, given) = (
        Mirror::new(&site.wallet()).unwrap(),
        grant("bob", "A.member", "A"),
    );
    let held = || mirror.read(|view| view.graph().len());
    add(&wallet, given.clone()).unwrap();
    assert_eq!(held().unwrap(), 1);
    server.stop();
    assert!(matches!(held(), Err(Error::Database { .. })));
    assert!(add(&wallet, revoke(&given, "A")).is_err());
    server.resume();
    assert_eq!(held().unwrap(), 1);
    add(&wallet, revoke(&given, "A")).unwrap();
    server.restart();
    assert_eq!(held().unwrap(), 0);
    assert!(add(&wallet, grant("carol", "A.member", "A")).is_ok());
}

#[test]
#[ignore = "needs Debian's postgresql and openssl"]
fn tls_is_verified_and_never_given_up() {
    let site = Site::postgres();
    let server = site.server.as_ref().unwrap();
    let url = format!("url = '{}?sslmode=verify-full'", server.url());
    let error = || Wallet::of(&site.home()).unwrap_err().to_string();
    site.configure(&url);
    assert!(error().contains("does not support TLS"), "{}", error());
    let certificate = server.serve_tls();
    assert!(error().contains("certificate"), "{}", error());
    site.configure(&format!("{url}\nca_file = {certificate:?}"));
    let _connected = site.wallet();
    assert_eq!(
        site.rows("pg_stat_ssl WHERE ssl AND pid <> pg_backend_pid()"),
        1
    );
}
