//! A user who has no key of her own.

use std::{fs, path::Path};

use serde_json::json;

use super::{browser::Browser, firm::Firm, provider::Provider};
use crate::{
    rig::{self, Pbx, Visitor},
    support::{
        Process, command, free_address,
        lab::{Call, Lab},
        scaca,
    },
};

fn keys_in(home: &Path) -> Vec<String> {
    let files = fs::read_dir(home.join("keys")).unwrap();
    let mut names = Vec::from_iter(files.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn her_key_is_kept_with_the_domain_s_and_she_can_be_given_her_own() {
    let firm = Firm::planned();
    let [domain, kept, homes] =
        ["a-domain", "a-domain/keyless", "a-users"].map(|it| firm.dir.path().join(it));
    assert_eq!(
        keys_in(&firm.home()),
        ["agent:dana@a.example.pem", "manager.pem"]
    );
    assert_eq!(
        [keys_in(&domain), keys_in(&kept)],
        [["CompanyA.pem"], ["dana.pem"]]
    );
    assert!(!homes.exists());
    assert!(
        firm.run("user list")
            .contains("  no key of her own  no password\n")
    );

    // She is given more without the flag, and stays as she is.
    let key = firm.json("user list")[0]["keys"][0].clone();
    let added = &firm.json("user add dana --share lab --with * --email D@mail.example")[0];
    assert_eq!(
        json!([
            added["key"],
            added["keyless"],
            added["home"],
            added["invitation"]
        ]),
        json!([key, true, null, null])
    );
    firm.run("user password dana --generate");
    let dana = &firm.json("user list")[0];
    assert_eq!(
        json!([
            dana["email"],
            dana["has_password"],
            dana["shares"][1]["standing"]
        ]),
        json!(["d@mail.example", true, true])
    );

    firm.says(
        "user add lee --email d@MAIL.example",
        2,
        "the e-mail address of dana@a.example",
    );
    firm.says(
        "user add lee max --email x@mail.example",
        2,
        "give one name",
    );
    firm.says("user add lee --email lee", 2, "write it as in");
    firm.says("user add manager --no-key", 2, "is taken");
    firm.run("user add lee --email max@a.example");
    firm.says("user add max", 0, "the e-mail address of lee@a.example");
    firm.run("user add lee --email lee@a.example");
    firm.says(
        "user add dana --email Lee@a.example",
        2,
        "the e-mail address of lee@a.example",
    );
    firm.says("user add lee --no-key", 2, "replace-key --no-key");
    let lee = firm.json("user list")[1].clone();
    assert!(
        ["keyless", "email", "binding"]
            .iter()
            .all(|it| lee.get(it).is_none())
    );

    firm.run("user replace-key lee --no-key");
    firm.run("user replace-key dana");
    assert_eq!(
        [keys_in(&kept), keys_in(&homes.join("dana"))],
        [["lee.pem"], ["dana.pem"]]
    );
    let dana = &firm.json("user list")[0];
    assert_eq!(
        json!([dana["email"], dana["keyless"]]),
        json!(["d@mail.example", null])
    );
    fs::remove_file(kept.join("keys/lee.pem")).unwrap();
    firm.says("user add lee --role lab", 2, "replace-key --no-key");
    firm.run("user replace-key lee --no-key");
    firm.run("user remove lee");
    assert!(keys_in(&kept).is_empty());
}

#[test]
fn her_key_has_the_passphrase_of_the_domain_s() {
    let dir = tempfile::TempDir::new().unwrap();
    for line in [
        "init a.example --passphrase",
        "user add dana --no-key",
        "user add dana --share member --with *",
    ] {
        let mut run = scaca(&dir.path().join("a"), &Vec::from_iter(line.split(' ')));
        run.env("SCACA_PASSPHRASE", "correct horse")
            .assert()
            .success();
    }
    let file = fs::read_to_string(dir.path().join("a-domain/keyless/keys/dana.pem"));
    assert!(file.unwrap().contains("ENCRYPTED PRIVATE KEY"));
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn she_holds_a_meeting_from_her_page_with_the_domain_s_home_away() {
    let (firm, _provider) = Firm::running();
    fs::remove_dir_all(firm.dir.path().join("a-domain")).unwrap();
    let (mut dana, file) = (firm.admits("dana", "dana"), firm.url("/shared/welcome.txt"));
    let guest = Visitor::guest(&firm.gateway);
    dana.press(&firm.gateway, &[("action", "meet")]);
    assert!(!guest.can_read(&file));
    dana.press(&firm.gateway, &[("action", "admit"), ("code", &guest.code)]);
    assert!(guest.can_read(&file));
    dana.press(&firm.gateway, &[("action", "sign_out")]);
    assert!(!guest.can_read(&file));
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn she_hosts_calls_by_proxy_and_pbx_where_the_server_has_the_domain_s_key() {
    let (mut lab, issuer) = (Lab::up(), format!("http://{}", free_address()));
    let gateway = rig::gateway(&lab, "a");
    let _provider = Provider::start(&issuer, &gateway, &[]);
    let section = format!("[sso]\nissuer = '{issuer}'\nclient_id = 'public'\n[manager]");
    lab.configure("a", "[manager]", &section);
    rig::run(
        &lab,
        "a",
        "user add dana --no-key --role member --share member --with *",
    )
    .success();
    let mut pbx = Pbx::of(&mut lab, "a");
    let mut dana = Browser::default();
    dana.sign_in(&gateway, "dana").is(200, "dana");

    pbx.connect(&["dana@a.example", "caller-1"]);
    let guest = Visitor::guest(&gateway);
    dana.press(&gateway, &[("action", "admit"), ("code", &guest.code)]);
    assert!(guest.can_read(lab.get("A_DOC")));
    pbx.connect(&[]);
    assert!(!guest.can_read(lab.get("A_DOC")));

    // Her phone has a password and nothing else.
    let (phone, password) = (lab.dir().join("phone"), lab.dir().join("phone.password"));
    let secret = lab.output("a", &["user", "password", "dana", "--generate"]);
    scaca::home::write_private(&password, secret.as_bytes()).unwrap();
    let mut dial = command(&phone, &["call", lab.get("BOB_URI"), "--no-announce"]);
    dial.args([
        "--address",
        "sip:dana@a.example",
        "--proxy",
        lab.get("A_PROXY"),
    ]);
    dial.arg("--password-file").arg(password);
    let (callee, mut caller) = (lab.answering("bob"), Process::start(dial));
    caller.wait_for("connected");
    assert!(lab.can_read("bob", "a"));
    dana.open(&gateway).is(200, "bob@b.example");
    for (action, is_shared) in [("unshare", false), ("share", true)] {
        let whom = [("role", "CompanyA.member"), ("with", "bob@b.example")];
        dana.press(&gateway, &[&[("action", action)], &whom[..]].concat());
        assert_eq!(lab.can_read("bob", "a"), is_shared);
    }
    Call { caller, callee }.hang_up();
    assert!(!lab.can_read("bob", "a"));
}
