//! A source of rooms, written from docs/roster.md with nothing but JSON.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::site::{Site, json};

#[derive(Clone)]
pub struct Source {
    pub token: String,
    pub instance: Option<&'static str>,
    pub receipt: Value,
    /// The local users in each room.
    pub rooms: BTreeMap<String, Vec<String>>,
    pub unsure: BTreeSet<String>,
}

impl Source {
    pub fn named(site: &Site, name: &str) -> Self {
        Self {
            token: site.token(&format!("source-{name}")),
            instance: None,
            receipt: Value::Null,
            rooms: BTreeMap::new(),
            unsure: BTreeSet::new(),
        }
    }

    /// The source `pbx`, with Alice and Bob in the room `r`.
    pub async fn with_a_call(site: &Site) -> Self {
        let mut source = Self::named(site, "pbx");
        source.put("r", &["alice", "bob"]).sync(site).await;
        assert!(site.can_read("bob").await);
        source
    }

    pub fn put(&mut self, room: &str, users: &[&str]) -> &mut Self {
        let users = users.iter().map(|it| it.to_string()).collect();
        self.rooms.insert(room.to_owned(), users);
        self
    }

    pub fn drop_room(&mut self, room: &str) -> &mut Self {
        self.rooms.remove(room);
        self
    }

    pub fn request(&self, site: &Site, path: &str, mut body: Value) -> RequestBuilder {
        if let Some(instance) = self.instance {
            body["instance"] = instance.into();
        }
        site.post(path, &body).bearer_auth(&self.token)
    }

    /// One report with the latest receipt.
    pub async fn report(&mut self, site: &Site, mut report: Value) -> Value {
        report["receipt"] = self.receipt.clone();
        let answer = json(self.request(site, "/v1/roster", report)).await;
        self.receipt = answer["receipt"].clone();
        answer
    }

    pub fn whole(&self) -> Value {
        let member = |it| json!({ "id": it, "address": format!("{it}@a.example"), "local": true });
        let rooms = self.rooms.iter().map(
            |(id, users)| json!({ "id": id, "members": Vec::from_iter(users.iter().map(member)) }),
        );
        json!({ "whole": true, "rooms": Vec::from_iter(rooms), "unsure": self.unsure })
    }

    /// Reports the whole roster until the manager has all of it, and gives the last answer.
    pub async fn sync(&mut self, site: &Site) -> Value {
        for _ in 0..500 {
            let answer = self.report(site, self.whole()).await;
            if answer["renewed"] == true && answer["missing"] == json!([]) {
                return answer;
            }
        }
        panic!("the manager never took the roster");
    }

    pub async fn end(&self, site: &Site, rooms: &[impl AsRef<str>]) {
        json(self.ending(site, rooms)).await;
    }

    pub fn ending(&self, site: &Site, rooms: &[impl AsRef<str>]) -> RequestBuilder {
        let ended = Vec::from_iter(rooms.iter().map(AsRef::as_ref));
        self.request(site, "/v1/roster/ends", json!({ "ended": ended }))
    }

    /// An answered SIP call from Alice, under the latest receipt.
    pub fn call(&self, site: &Site, room: &str, callee: Value) -> RequestBuilder {
        self.call_between(site, room, local("alice"), callee)
    }

    pub fn call_between(
        &self,
        site: &Site,
        room: &str,
        caller: Value,
        callee: Value,
    ) -> RequestBuilder {
        let call = json!({
            "receipt": self.receipt, "room": room,
            "dialog": { "call_id": room, "from_tag": "f", "to_tag": "t" },
            "caller": caller, "callee": callee,
        });
        self.request(site, "/v1/roster/calls", call)
    }
}

pub fn local(user: &str) -> Value {
    json!({ "address": format!("{user}@a.example"), "local": true })
}
