//! What a source's author is given: `examples/roster.sh` and `fixtures/roster/`.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "deploy/firm.rs"]
mod firm;
mod support;

use std::{collections::BTreeSet, fs, process::Command};

use rustix::process::Signal;
use scaca::api::roster::{Call, Ends, Renewal, Report, Taken};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    firm::{Firm, block_on, http},
    support::{Process, eventually, project},
};

fn fixture(name: &str) -> Value {
    let path = project("fixtures/roster").join(name).with_extension("json");
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn with_a_source(lease: &str) -> Firm {
    let mut firm = Firm::with_users();
    let source = "\n[[source]]\nname = \"meetings\"\nusers = [\"*@a.example\"]\n";
    fs::write(firm.home("a").join("scaca.toml"), firm.settings() + source).unwrap();
    firm.set("manager", &format!("lease = \"{lease}\""));
    firm.restart("manager");
    firm
}

#[test]
fn every_fixture_is_read_and_written_back_the_same() {
    fn again<T: DeserializeOwned + Serialize>(value: &Value) -> Value {
        serde_json::to_value(T::deserialize(value).unwrap()).unwrap()
    }
    let mut kinds = BTreeSet::new();
    for entry in fs::read_dir(project("fixtures/roster")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let (value, kind) = (fixture(&name), name.split_once('-').unwrap().0);
        let written = match kind {
            "report" => again::<Report>(&value),
            "renewal" => again::<Renewal>(&value),
            "ends" => again::<Ends>(&value),
            "call" => again::<Call>(&value),
            "outcome" => again::<Taken>(&value),
            _ => panic!("{name} is of no known kind"),
        };
        assert_eq!(written, value, "{name}");
        kinds.insert(kind.to_owned());
    }
    assert_eq!(kinds.len(), 5);
}

#[test]
fn a_manager_answers_the_fixtures_as_they_show() {
    let firm = with_a_source("15s");
    let token = fs::read_to_string(firm.home("a").join("tokens/source-meetings")).unwrap();
    let post = |path: &str, body: &Value| -> Value {
        let request = http().post(format!("http://{}{path}", firm.manager));
        let request = request.bearer_auth(token.trim()).json(body);
        block_on(async { request.send().await?.error_for_status()?.json().await }).unwrap()
    };
    let mut receipt = Value::Null;
    let mut report = |name: &str| {
        let mut report = fixture(name);
        report["receipt"] = receipt.take();
        let mut answer = post("/v1/roster", &report);
        receipt = answer["receipt"].take();
        answer["receipt"] = fixture("renewal-renewed")["receipt"].take();
        answer
    };
    assert_eq!(report("report-first"), fixture("renewal-refused"));
    let mut renewed = fixture("renewal-renewed");
    renewed["missing"] = fixture("renewal-with-news")["missing"].take();
    assert_eq!(report("report-whole"), renewed);
    assert_eq!(post("/v1/roster/ends", &fixture("ends-two")), json!({}));
    let mut call = fixture("call-answered");
    call["receipt"] = "2001-01-01T00:00:00Z".into();
    assert_eq!(post("/v1/roster/calls", &call)["outcome"], "stale");
}

#[test]
#[ignore = "needs curl and jq"]
fn the_example_gives_rights_for_as_long_as_a_file_lists_the_room() {
    let mut firm = with_a_source("4s");
    let dir = firm.dir().to_owned();
    let write = |text: &str| {
        fs::write(dir.join("rooms.new"), text).unwrap();
        fs::rename(dir.join("rooms.new"), dir.join("rooms.json")).unwrap();
    };
    let room = |id: &str, users: &[&str]| {
        let member = |it| json!({ "id": it, "address": format!("{it}@a.example"), "local": true });
        json!([{ "id": id, "members": Vec::from_iter(users.iter().map(member)) }]).to_string()
    };
    let bob_comes_to = |firm: &Firm, read: bool, why: &str| {
        eventually(why, || (firm.can_read("bob") == read).then_some(()));
    };
    write("[]");
    let mut script = Command::new(project("examples/roster.sh"));
    script.arg(format!("http://{}", firm.manager));
    script.args(["a/tokens/source-meetings", "receipt", "cat", "rooms.json"]);
    script.current_dir(&dir);
    let mut script = Process::start(script);
    assert!(!firm.can_read("bob"));

    let both = room("standup", &["alice", "bob"]);
    write(&both);
    bob_comes_to(&firm, true, "the room to be reported");
    firm.restart("manager");
    bob_comes_to(&firm, true, "the rights to outlive the manager");
    write("");
    script.wait_for("expected one list of rooms");
    bob_comes_to(&firm, false, "the lease to run out");
    write(&both);
    bob_comes_to(&firm, true, "the room to be live again");
    write(&room("standup", &["alice"]));
    bob_comes_to(&firm, false, "Bob to leave");
    write("[]");
    eventually("the room to end", || {
        (firm.json("a", &["session", "list"]) == json!([])).then_some(())
    });

    write(&room("review", &["alice", "bob"]));
    bob_comes_to(&firm, true, "the next room to be reported");
    script.signal(Signal::TERM);
    script.wait();
    assert!(!firm.can_read("bob"), "{}", script.log());
}
