//! `scaca resource`, and edits of `[[resource]]` by hand, at a running manager.

use std::{
    fs,
    io::{Read, Write},
    net::TcpListener,
    thread,
};

use assert_cmd::assert::Assert;
use predicates::{prelude::*, str::contains};
use scaca::api::tunnel::PROTOCOL;
use serde_json::{Value, json};

use crate::{
    by_hand::{self, gateway},
    support::{eventually, lab::Lab},
};

/// `scaca resource` at CompanyA, from the lab's folder.
fn resource(lab: &Lab, words: &str) -> Assert {
    let mut command = lab.scaca("a", &["resource"]);
    command
        .args(words.split(' '))
        .current_dir(lab.dir())
        .assert()
}

fn as_json(lab: &Lab, words: &str) -> Value {
    let run = resource(lab, &format!("{words} --json")).success();
    serde_json::from_slice(&run.get_output().stdout).unwrap()
}

fn settings(lab: &Lab) -> String {
    fs::read_to_string(lab.home("a").join("scaca.toml")).unwrap()
}

/// The line on which the last resource of this name starts.
fn line_of(lab: &Lab, name: &str) -> String {
    let text = settings(lab);
    let before = &text[..text.rfind(&format!("name = '{name}'")).unwrap()];
    format!("line {}: ", before.lines().count())
}

#[test]
fn each_kind_is_added_listed_and_removed_and_the_file_keeps_its_form() {
    let lab = Lab::up();
    lab.configure("a", "[gateway]", "# Ours.\n\n[gateway]   # on loopback");
    let (before, _call) = (settings(&lab), lab.call("alice", "bob"));
    let host = |name| gateway(&lab).replace("127.0.0.1", name);
    fs::create_dir(lab.dir().join("box")).unwrap();

    let added = as_json(&lab, "add In_Box --role access --folder box --upload");
    let both = json!({ "read": "CompanyA.access", "write": "CompanyA.access" });
    let url = host("in-box.localhost") + "/";
    let target = lab.dir().join("box");
    assert_eq!(
        added,
        json!({ "name": "In_Box", "kind": "folder", "target": target, "url": url, "roles": both })
    );
    lab.output(
        "bob",
        &[
            "request",
            "-X",
            "PUT",
            "-d",
            "hello",
            &format!("{url}a.txt"),
        ],
    );
    assert_eq!(lab.output("bob", &["request", "In_Box/a.txt"]), "hello");

    let application = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = application.local_addr().unwrap();
    let words = format!("add wiki --role CompanyA.access --upstream http://u:secret@{address}");
    resource(&lab, &words)
        .success()
        .stdout(contains(host("wiki.localhost")));
    thread::spawn(move || {
        let mut stream = application.accept().unwrap().0;
        assert!(by_hand::head(&mut stream).starts_with("DELETE / "));
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\ndone")
    });
    assert_eq!(
        lab.output("bob", &["request", "-X", "DELETE", "wiki"]),
        "done"
    );

    resource(
        &lab,
        "add plain --role acces --folder a/documents --path /p",
    )
    .success()
    .stderr(contains("CompanyA.acces is a new role"));
    assert!(settings(&lab).contains("folder = \"documents\"\npath = \"/p\""));
    resource(&lab, &format!("add db --role admin --tcp {address}")).success();
    let listed = as_json(&lab, "list");
    assert_eq!(listed[2], added);
    assert_eq!(listed[3]["target"], format!("http://{address}/"));
    assert_eq!(listed[4]["url"], format!("{}/p/", gateway(&lab)));
    assert_eq!(listed[5]["roles"], json!({ "write": "CompanyA.admin" }));
    resource(&lab, "list")
        .success()
        .stdout(contains("db  ").and(contains("secret").not()));

    assert_eq!(as_json(&lab, "remove wiki"), json!({ "removed": ["wiki"] }));
    resource(&lab, "remove In_Box plain db").success();
    lab.scaca("bob", &["request", &url]).assert().code(1);
    assert_eq!(settings(&lab), before);
}

#[test]
fn a_part_that_another_resource_opens_is_warned_of_and_the_mend_closes_it() {
    let (lab, silent) = (Lab::up(), || contains("warning").not());
    let _call = lab.call("alice", "bob");
    fs::create_dir_all(lab.dir().join("files/board")).unwrap();
    fs::create_dir_all(lab.dir().join("files2")).unwrap();
    fs::write(lab.dir().join("files/board/minutes.txt"), "secret").unwrap();
    let add = |words: &str| resource(&lab, &format!("add {words}")).success();
    let through_files = || lab.scaca("bob", &["request", "files/board/minutes.txt"]);
    let board = "board --role admin --folder files/board";
    let inside = || contains("\"board\" lies inside \"files\"");

    add(board).stderr(silent());
    add("files --role access --folder files").stderr(inside());
    through_files().assert().success();
    resource(&lab, "remove board").success();
    add(board).stderr(inside().and(contains("--host files.localhost --path \"/board\"")));
    resource(&lab, "remove board").success();
    add(&format!("{board} --host files.localhost --path /board")).stderr(silent());
    through_files().assert().code(1);

    add("beside --role admin --folder files2").stderr(silent());
    add("alike --role admin --folder files2").stderr(silent());
    add("again --role access --folder files2").stderr(contains("serves the same as \"beside\""));

    add("near-by --role admin --folder admin --host Beside.localhost --path /x")
        .stderr(contains("\"beside\" is on Beside.localhost too"));

    let [one, other] = [(); 2].map(|()| crate::support::free_address());
    add(&format!(
        "app --role access --upstream http://{one}/a --path /app"
    ))
    .stderr(silent());
    add(&format!("far --role admin --upstream http://{other}/a/b")).stderr(silent());
    add(&format!("near --role admin --upstream http://{one}/a/b/"))
        .stderr(contains("add it with --path \"/app/b\""));
}

#[test]
fn an_ssh_resource_gives_the_line_for_sshd() {
    let lab = Lab::up();
    let key = ssh_key::PublicKey::from(ssh_key::public::Ed25519PublicKey([7; 32])).to_string();
    fs::write(lab.dir().join("host.pub"), format!("{key} root@box\r\n")).unwrap();
    let server = crate::support::free_address();
    let add = |name: &str, key: &str| {
        let ssh = format!("guest@{server}");
        resource(
            &lab,
            &format!("add {name} --role access --ssh {ssh} --host-key {key}"),
        )
    };
    add("shell", "a/keys/CompanyA.pem")
        .code(2)
        .stderr(contains("no SSH public key"));
    let file = lab
        .home("a")
        .join(format!("ssh-ca/{}.pub", server.replace(':', "_")));
    let line = format!("\nTrustedUserCAKeys {}\n", file.display());
    add("shell", "host.pub").success().stdout(contains(line));
    assert!(settings(&lab).contains(&format!("host_key = \"{}\"", key.trim())));
    (resource(&lab, "ssh-ca shell").success()).stdout(fs::read_to_string(file).unwrap());
    (resource(&lab, "ssh-ca documents").code(2)).stderr(contains("no ssh resource"));
}

#[test]
fn what_a_manager_could_not_use_is_not_saved() {
    let lab = Lab::up();
    resource(&lab, "add a-b --role access --folder admin").success();
    let before = settings(&lab);
    for (words, why) in [
        (
            "add Admin --role access --folder admin",
            "already a resource \"admin\"",
        ),
        (
            "add a.b --role access --folder admin",
            "has the host a-b.localhost",
        ),
        (
            "add a/b --role access --folder admin",
            "cannot name a resource",
        ),
        (
            "add x --role access --folder none",
            "cannot open the folder",
        ),
        (
            "add x --role access --folder a/keys",
            "holds the home's secrets",
        ),
        ("add x --role access --folder a", "holds the home's secrets"),
        ("add x --role Nobody.access --folder admin", "Nobody"),
        (
            "add x --role access --folder admin --path /admin",
            "has the same path",
        ),
        (
            "add x --role access --folder admin --path /.scaca",
            "the gateway's own",
        ),
        (
            "add x --role access --folder admin --overwrite",
            "with a write role",
        ),
        (
            "add x --role access --upstream localhost:3000",
            "not a base URL",
        ),
        ("add x --role access --tcp localhost", "HOST:PORT"),
        (
            "add x --role access --tcp localhost:1 --upload",
            "cannot be used with",
        ),
        ("add x --role access --ssh localhost:1", "LOGIN@HOST:PORT"),
        ("add x --role access", "--folder"),
        (
            "add roleDatabase --role access --folder admin",
            "the policies' own",
        ),
        ("remove admin documnets", "did you mean documents?"),
    ] {
        resource(&lab, words).code(2).stderr(contains(why));
        assert_eq!(settings(&lab), before, "{words}");
    }
    let mut at_a_user = lab.scaca("bob", &["resource", "list"]);
    at_a_user
        .assert()
        .code(2)
        .stderr(contains("not a server's home"));
}

#[test]
fn a_change_that_only_the_running_manager_refuses_is_taken_back() {
    let mut lab = Lab::up();
    let url = |name| format!("[gateway]\nurl = 'http://{name}.localhost:1'");
    lab.configure("a", "[gateway]", &url("old"));
    lab.restart("a", "manager");
    lab.configure("a", &url("old"), &url("new"));
    let before = settings(&lab);
    resource(&lab, "add old --role access --folder admin")
        .code(2)
        .stderr(contains("the running manager refuses").and(contains("the gateway's own")));
    assert_eq!(settings(&lab), before);
    lab.kill("a", "manager");
    resource(&lab, "add old --role access --folder admin")
        .success()
        .stderr(contains("no running manager has confirmed it"));
}

#[test]
fn an_edit_by_hand_holds_and_a_bad_one_leaves_the_old_set() {
    let lab = Lab::up();
    let _call = lab.call("alice", "bob");
    let read = |name| {
        let url = format!("{}/{name}/salary.txt", gateway(&lab));
        lab.scaca("bob", &["request", &url]).assert()
    };
    let add = |name: &str, folder: &str| {
        let rest = format!("folder = '{folder}'\nroles = {{ read = 'CompanyA.access' }}");
        by_hand::append(&lab, &format!("\n[[resource]]\nname = '{name}'\n{rest}\n"));
    };
    read("one").code(1);
    add("one", "documents");
    read("one").success();

    add("bad", "missing");
    add("two", "documents");
    read("two").code(1);
    read("one").success();
    let fault = line_of(&lab, "bad") + "resource \"bad\": cannot open the folder";
    eventually(&fault, || {
        lab.log("a", "manager").contains(&fault).then_some(())
    });
    for words in ["list", "remove one", "add x --role access --folder admin"] {
        resource(&lab, words).code(2).stderr(contains(&fault));
    }
    resource(&lab, "remove bad").success();
    read("two").success();
}

#[test]
fn a_slip_in_a_resource_is_explained_and_keeps_no_one_from_ending_an_access() {
    let lab = Lab::up();
    let (good, _call) = (settings(&lab), lab.call("alice", "bob"));
    let edit = |more: &str| {
        let start = "[[resource]]\nname = 'x'\nfolder = 'admin'";
        fs::write(
            lab.home("a").join("scaca.toml"),
            format!("{good}\n{start}\n{more}\n"),
        )
        .unwrap();
        resource(&lab, "list")
    };
    edit("roles = { raed = 'CompanyA.acess' }")
        .success()
        .stderr(contains("meant to be read?").and(contains("no one here holds it")));
    for (slip, mend) in [
        ("roles = { read = 'access' }", "as in CompanyA.access"),
        ("roles = 'CompanyA.access'", "expected a table"),
        ("roles = {}\nmax_upload = '50MB'", "a whole number"),
        ("name = 'y'", "[[resource]] is missing"),
        ("[[resources]]", "did you mean resource?"),
        ("oops", "expected `=`"),
    ] {
        edit(slip)
            .code(2)
            .stderr(contains(mend).and(contains("serves the resources that it had")));
        assert!(
            lab.output("a", &["session", "list"])
                .contains("shares CompanyA")
        );
        lab.output("a", &["audit", "--kind", "share"]);
    }
    let read = || lab.scaca("bob", &["request", lab.get("A_DOC")]).assert();
    read().success();
    lab.output("a", &["session", "unshare"]);
    read().code(1);

    // Without that table the commands would go to another wallet, or send the token to another port.
    lab.configure("a", "[manager]", "[manger]");
    lab.scaca("a", &["session", "list"])
        .assert()
        .code(2)
        .stderr(contains("line "));
}

#[test]
fn removal_cuts_what_is_open() {
    let lab = Lab::up();
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = service.local_addr().unwrap();
    resource(&lab, &format!("add db --role access --tcp {address}")).success();
    let film = fs::File::create(lab.home("a").join("documents/film")).unwrap();
    film.set_len(1 << 30).unwrap();
    let _call = lab.call("alice", "bob");
    let open = |path: &str, lines: &[&str], status| {
        let url = gateway(&lab).to_owned() + path;
        let mut stream = by_hand::open(&lab, "GET", &url, lines, b"");
        assert_eq!(by_hand::status(&mut stream), status);
        stream
    };
    let upgrade = ["connection: upgrade", &format!("upgrade: {PROTOCOL}")];
    let (mut tunnel, mut far) = (open("/db", &upgrade, 101), service.accept().unwrap().0);
    let download = open("/documents/film", &[], 200);

    resource(&lab, "remove db documents").success();
    let mut last = Vec::new();
    let _ = tunnel.read_to_end(&mut last);
    assert!(
        String::from_utf8_lossy(&last).contains("removed"),
        "{last:?}"
    );
    assert_eq!(far.read(&mut [0]).unwrap_or(0), 0);
    let whole = std::io::copy(&mut download.take(1 << 29), &mut std::io::sink());
    assert!(!whole.is_ok_and(|it| it == 1 << 29));
    open("/db", &upgrade, 403);
}

#[test]
fn commands_at_the_same_time_all_count_and_a_windows_file_stays_one() {
    let lab = Lab::up();
    let windows = format!("\u{feff}{}", settings(&lab).replace('\n', "\r\n"));
    fs::write(lab.home("a").join("scaca.toml"), windows).unwrap();
    thread::scope(|scope| {
        for number in 0..6 {
            let (lab, words) = (&lab, format!("add r{number} --role access --folder admin"));
            scope.spawn(move || resource(lab, &words).success());
        }
    });
    assert_eq!(as_json(&lab, "list").as_array().unwrap().len(), 8);
    assert!(!settings(&lab).replace("\r\n", "").contains('\n'));
}

#[test]
fn a_file_in_utf_16_is_edited_and_pasted_quotes_are_named() {
    let lab = Lab::up();
    let text = format!("# Café\n{}", settings(&lab));
    let wide = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    fs::write(
        lab.home("a").join("scaca.toml"),
        [&[0xff, 0xfe], &wide[..]].concat(),
    )
    .unwrap();
    resource(&lab, "add x --role access --folder admin").success();
    assert!(settings(&lab).starts_with(&text));
    let line = format!("line {}: ", settings(&lab).lines().count() + 2);
    by_hand::append(&lab, "[[resource]]\nname = “y”\n");
    resource(&lab, "add z --role access --folder admin")
        .code(2)
        .stderr(contains(line).and(contains("straight quotes")));
}

#[test]
fn a_name_and_a_path_lead_inside_a_resource() {
    let lab = Lab::up();
    fs::create_dir(lab.home("a").join("inbox")).unwrap();
    resource(&lab, "add inbox --role access --folder inbox --upload").success();
    resource(&lab, "add tray --role access --folder inbox --path /tray").success();
    let request = |line: &str| {
        let mut command = lab.scaca("bob", &["request"]);
        command.args(line.split(' ')).assert()
    };
    request("inbox/a.log")
        .code(1)
        .stderr(contains("on no call"));
    let _call = lab.call("alice", "bob");
    request("-X PUT -d crash inbox/a%20b.log").success();
    request("tray/a%20b.log@a.example")
        .success()
        .stdout("crash");
    request("inbox/none.log")
        .code(2)
        .stderr(contains("no such file"));
    request("admin/notes.txt").code(1);

    resource(&lab, "remove inbox tray").success();
    let add = [
        "resource",
        "add",
        "Crash logs",
        "--role",
        "access",
        "--folder",
        "inbox",
        "--upload",
    ];
    lab.output("a", &add);
    for name in [
        "crash (1) é.log",
        "bob's, 03:45.txt",
        "bug #12",
        "100%",
        "me@b.example",
        "a\u{301} ",
    ] {
        let path = format!("Crash logs/{name}");
        lab.output("bob", &["request", "-X", "PUT", "-d", name, &path]);
        let saved = fs::read_to_string(lab.home("a").join("inbox").join(name));
        assert_eq!(saved.unwrap(), name);
        assert_eq!(lab.output("bob", &["request", &path]), name);
    }
    request("Crash%20logs/100%25?version=2")
        .success()
        .stdout("100%");
}
