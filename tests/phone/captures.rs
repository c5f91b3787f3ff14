//! What real phones send, as `fixtures/sip/phones/` has it.

use std::{collections::BTreeSet, fs};

use scaca::sip::{Message, NameAddr};
use serde_json::{Value, json};

use crate::support::project;

fn fixture(name: &str) -> Vec<u8> {
    fs::read(project("fixtures/sip/phones").join(name)).unwrap()
}

fn entries() -> Vec<Value> {
    let manifest: Value = serde_json::from_slice(&fixture("manifest.json")).unwrap();
    manifest["messages"].as_array().unwrap().clone()
}

fn reading(message: &Message) -> Value {
    let (via, cseq) = (message.via().unwrap(), message.cseq().unwrap());
    let path = message.values("Path").next().and_then(NameAddr::parse);
    let mut reading = json!({
        "uri": message.uri(),
        "status": message.status(),
        "cseq": format!("{} {}", cseq.number, cseq.method),
        "call_id": message.call_id(),
        "from_tag": message.from_tag(),
        "to_tag": message.to_tag(),
        "transport": via.transport,
        "sent_by": via.host,
        "branch": via.branch(),
        "contact": message.contact().map(|it| it.uri.without_headers()),
        "path": path.map(|it| it.uri.without_headers()),
        "body_bytes": message.body().len(),
    });
    reading
        .as_object_mut()
        .unwrap()
        .retain(|_, it| !it.is_null());
    reading
}

#[test]
fn each_message_reads_as_the_manifest_says() {
    for entry in entries() {
        let name = entry["file"].as_str().unwrap();
        let message = Message::parse(fixture(name)).unwrap();
        assert!(message.essentials().is_ok(), "{name}");
        assert_eq!(reading(&message), entry["reads"], "{name}");
    }
}

#[test]
fn the_manifest_lists_every_message() {
    let entries = entries();
    let listed = entries
        .iter()
        .map(|it| it["file"].as_str().unwrap().to_owned());
    let files = fs::read_dir(project("fixtures/sip/phones")).unwrap();
    let names = files.map(|it| it.unwrap().file_name().into_string().unwrap());
    let present: BTreeSet<_> = names.filter(|it| it.ends_with(".sip")).collect();
    assert_eq!(listed.collect::<BTreeSet<_>>(), present);
}
