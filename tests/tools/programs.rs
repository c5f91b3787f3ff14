//! Unmodified programs through `scaca connect --listen`. Each works in the call, dies at the hang-up,
//! and is refused after it.

use std::{env, fs, io::Write, net::TcpStream, process::Command};

use assert_cmd::assert::Assert;
use predicates::str::contains;
use tempfile::TempDir;

use crate::{
    connect::{HUNG_UP, offer},
    listen::{application, listen},
    postgres::Postgres,
    support::{PATIENCE, Process, eventually, free_address, lab::Lab},
};

/// By its whole path, which sshd insists on.
pub fn program(name: &str) -> Command {
    let path = env::var_os("PATH").unwrap();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = folders.map(|it| it.join(name)).find(|it| it.is_file());
    let mut command = Command::new(found.unwrap_or_else(|| panic!("{name} is not installed")));
    command.env("no_proxy", "127.0.0.1,localhost");
    command
}

/// The output of a command that must succeed.
pub fn run(command: &mut Command) -> String {
    let run = command.output().unwrap();
    assert!(run.status.success(), "{command:?}: {run:?}");
    String::from_utf8(run.stdout).unwrap()
}

fn with(name: &str, args: &[&str]) -> Command {
    let mut command = program(name);
    command.args(args);
    command
}

fn outcome(command: Command) -> Assert {
    assert_cmd::Command::from_std(command)
        .timeout(PATIENCE)
        .assert()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn psql_holds_a_transaction_open_and_the_hang_up_rolls_it_back() {
    let (lab, database) = (Lab::up(), Postgres::start());
    database.sql("CREATE TABLE notes (note text)");
    let there = url::Url::parse(&database.url()).unwrap();
    offer(
        &lab,
        "db",
        &format!("tcp = '127.0.0.1:{}'", there.port().unwrap()),
    );
    let call = lab.call("bob", "alice");
    let script = "exec psql -XAt -h $SCACA_HOST -p $SCACA_PORT -U scaca postgres";
    let connect = ["connect", "db", "--listen", "0", "--", "sh", "-c", script];
    let mut psql = lab.start("bob", &connect);
    let mut input = psql.child.stdin.take().unwrap();
    let statements = "INSERT INTO notes VALUES ('kept'); BEGIN; INSERT INTO notes VALUES ('lost');";
    writeln!(
        input,
        "{statements} SELECT count(*) || ' notes' FROM notes;"
    )
    .unwrap();
    psql.wait_for("2 notes");
    let open = || {
        database.sql("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'")
    };
    eventually("the transaction", || (open() == "1").then_some(()));

    call.hang_up();
    psql.wait_for(HUNG_UP);
    eventually("the rollback", || (open() == "0").then_some(()));
    writeln!(input, "COMMIT;").unwrap();
    drop(input);
    assert_eq!(psql.wait().code(), Some(2), "{}", psql.log());
    assert_eq!(database.sql("SELECT note FROM notes"), "kept");
    lab.scaca("bob", &connect)
        .assert()
        .code(1)
        .stderr(contains("denied"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_running_statement_is_stopped_too_with_the_recipes_setting() {
    let (lab, database) = (Lab::up(), Postgres::start());
    database.sql("ALTER ROLE scaca SET client_connection_check_interval = '100ms'");
    let port = url::Url::parse(&database.url()).unwrap().port().unwrap();
    offer(&lab, "db", &format!("tcp = '127.0.0.1:{port}'"));
    let call = lab.call("bob", "alice");
    let script =
        "psql -X -h $SCACA_HOST -p $SCACA_PORT -U scaca postgres -c 'SELECT pg_sleep(3600)'";
    let _psql = lab.start(
        "bob",
        &["connect", "db", "--listen", "0", "--", "sh", "-c", script],
    );
    let asleep =
        || database.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    eventually("the statement", || (asleep() == "1").then_some(()));
    call.hang_up();
    eventually("its end", || (asleep() == "0").then_some(()));
}

const PRINT_JOB: &str = "{
    OPERATION Print-Job
    GROUP operation-attributes-tag
    ATTR charset attributes-charset utf-8
    ATTR language attributes-natural-language en
    ATTR uri printer-uri $uri
    ATTR mimeMediaType document-format text/plain
    FILE $filename
    STATUS successful-ok
}";

/// What a printer's spool holds.
fn jobs(spool: &str) -> Vec<String> {
    let files = fs::read_dir(spool).unwrap().flatten();
    files
        .filter_map(|it| fs::read_to_string(it.path()).ok())
        .collect()
}

#[test]
#[ignore = "needs ipptool, ippeveprinter and dbus-daemon"]
fn ipptool_prints_until_the_hang_up() {
    let (lab, dir, address) = (Lab::up(), TempDir::new().unwrap(), free_address());
    let path = |name: &str| dir.path().join(name).display().to_string();
    let (spool, test) = (path("spool"), path("print.test"));
    fs::create_dir(&spool)
        .and(fs::write(&test, PRINT_JOB))
        .unwrap();
    // The printer does not start without a bus, though it announces nothing.
    let bus = format!("unix:path={}", path("bus"));
    let args = [
        "--session",
        "--nofork",
        "--print-address",
        "--address",
        &bus,
    ];
    let mut daemon = Process::start(with("dbus-daemon", &args));
    daemon.wait_for("guid=");
    let mut printer = with(
        "ippeveprinter",
        &["-vk", "-r", "off", "-n", "localhost", "-f", "text/plain"],
    );
    printer.args([
        "-p",
        address.rsplit(':').next().unwrap(),
        "-d",
        &spool,
        "-c",
        "/bin/true",
        "lobby",
    ]);
    printer.env("DBUS_SYSTEM_BUS_ADDRESS", bus);
    let mut printer = Process::start(printer);
    eventually("the printer", || TcpStream::connect(&address).ok());
    offer(&lab, "printer", &format!("tcp = '{address}'"));

    let call = lab.call("bob", "alice");
    let (mut port, local) = listen(&lab, "printer");
    let uri = format!("ipp://{local}/ipp/print");
    let print = |text: &str| {
        let mut ipptool = Process::start(with(
            "ipptool",
            &["-t", "-T", "5", "-f", "/dev/stdin", &uri, &test],
        ));
        let mut input = ipptool.child.stdin.take().unwrap();
        input.write_all(text.as_bytes()).unwrap();
        (ipptool, input)
    };
    let (mut whole, _) = print("the minutes");
    assert!(whole.wait().success(), "{}", whole.log());
    printer.wait_for("[Job 1] Processing time");
    assert!(jobs(&spool).contains(&"the minutes".to_owned()));

    // ipptool sends nothing until it has read a megabyte.
    let (mut cut, mut input) = print(&"half a report ".repeat(200_000));
    eventually("the job to begin", || {
        jobs(&spool).into_iter().find(|it| it.starts_with("half"))
    });
    call.hang_up();
    port.wait_for(HUNG_UP);
    let _ = input.write_all(b"the rest");
    drop(input);
    assert!(!cut.wait().success(), "{}", cut.log());
    let (mut late, _) = print("too late");
    assert!(!late.wait().success(), "{}", late.log());
    port.wait_for("denied");
    let is_late = |it: &String| it.contains("the rest") || it.contains("too late");
    assert!(!jobs(&spool).iter().any(is_late));
}

#[test]
#[ignore = "needs curl"]
fn curl_sends_any_kind_of_body_and_is_cut_off() {
    let (lab, (base, _), dir) = (Lab::up(), application(), TempDir::new().unwrap());
    offer(&lab, "app", &format!("upstream = '{base}'"));
    let call = lab.call("bob", "alice");
    let (mut port, address) = listen(&lab, "app");
    let curl = |path: &str, args: &[&str]| {
        with(
            "curl",
            &[&["-qfsS", &format!("http://{address}{path}")], args].concat(),
        )
    };
    let (body, file) = ("0123456789".repeat(300_000), dir.path().join("body"));
    fs::write(&file, &body).unwrap();
    let data = format!("@{}", file.display());
    for (header, shown) in [
        (
            "Transfer-Encoding: chunked",
            "\"content-length\": \"3000000\"",
        ),
        ("Content-Encoding: gzip", "\"content-encoding\": \"gzip\""),
        ("Expect: 100-continue", "HTTP/1.1 100 Continue"),
        (
            "Authorization: Basic YTpi",
            "\"authorization\": \"Basic YTpi\"",
        ),
    ] {
        let args = [
            "-i",
            "--expect100-timeout",
            "80",
            "--data-binary",
            &data,
            "-H",
            header,
        ];
        let answer = run(&mut curl("/in", &args));
        assert!(
            answer.contains(shown) && answer.ends_with(&body),
            "{header}"
        );
    }
    assert!(run(&mut curl("/go?to=/there", &["-L"])).starts_with("GET /there\n"));

    let mut streams =
        ["--http1.1", "--http1.0"].map(|it| Process::start(curl("/events", &["-N", it])));
    streams
        .iter_mut()
        .for_each(|it| drop(it.wait_for("first event")));
    call.hang_up();
    assert!(streams.iter_mut().all(|it| !it.wait().success()));
    port.wait_for(HUNG_UP);
    outcome(curl("/in", &[])).code(22).stderr(contains("403"));
    port.wait_for("denied");
}

#[test]
#[ignore = "needs wget"]
fn wget_copies_a_whole_folder_and_is_cut_off() {
    let (lab, (base, _), dir) = (Lab::up(), application(), TempDir::new().unwrap());
    offer(&lab, "app", &format!("upstream = '{base}'"));
    let folder = lab.home("a").join("documents/plans/next year");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("a:b.txt"), "grow").unwrap();
    let call = lab.call("bob", "alice");
    let ((_files, files), (mut port, app)) = (listen(&lab, "documents"), listen(&lab, "app"));
    let copy = || {
        with(
            "wget",
            &[
                "-nv",
                "-r",
                "-nH",
                "-P",
                dir.path().to_str().unwrap(),
                &files,
            ],
        )
    };
    outcome(copy()).success();
    let read = |path| fs::read_to_string(dir.path().join(path)).unwrap();
    assert!(read("salary.txt").contains("salaries"));
    assert_eq!(read("plans/next year/a:b.txt"), "grow");

    let mut stream = Process::start(with("wget", &["-nv", "-O-", &format!("{app}/events")]));
    stream.wait_for("first event");
    call.hang_up();
    assert!(!stream.wait().success());
    port.wait_for(HUNG_UP);
    outcome(copy()).code(8).stderr(contains("403"));
}
