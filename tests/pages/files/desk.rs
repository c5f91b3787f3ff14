//! Alice in a meeting with only her browser, her guests, and what her company's wallet holds.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use http::Method;
use reqwest::RequestBuilder;
use scaca::{
    api::share::Offer,
    home::Home,
    wallet::{Record, Wallet},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::{
    rig::{Visitor, gateway, meet, own_link, run},
    support::{
        PATIENCE, Process, eventually,
        lab::Lab,
        page::{Page, client, exchange},
        scaca,
    },
};

pub const END: &[u8] = b"--edge--\r\n";

pub struct Desk {
    pub lab: Lab,
    pub site: String,
    pub meeting: Process,
    pub call: String,
    pub cookie: String,
    pub token: String,
}

#[derive(Serialize, Deserialize)]
struct Dropped(Offer);

impl Record for Dropped {
    const KIND: &'static str = "file";
}

/// Bytes that differ from place to place, so that a piece out of its place shows.
pub fn noise(length: usize) -> Vec<u8> {
    let block = Vec::from_iter((0..length.min(65_521)).map(|it| (it * it / 7 + it) as u8));
    let mut all = block.repeat(length.div_ceil(block.len().max(1)));
    all.truncate(length);
    all
}

/// Spends a link, and gives the cookie.
pub fn cookie_of(link: &str) -> String {
    let page = exchange(client().post(link.trim()));
    let cookie = page.header("set-cookie").split(';').next();
    cookie.unwrap().to_owned()
}

pub fn part(disposition: &str, content: &[u8]) -> Vec<u8> {
    let head = format!("--edge\r\nContent-Disposition: form-data; {disposition}\r\n\r\n");
    [head.as_bytes(), content, b"\r\n"].concat()
}

impl Desk {
    pub fn at(lab: Lab) -> Self {
        let (site, meeting) = (gateway(&lab, "a"), meet(&lab, "alice"));
        let mut desk = Self {
            cookie: cookie_of(&own_link(&lab, "alice")),
            token: String::new(),
            call: String::new(),
            lab,
            site,
            meeting,
        };
        desk.token = desk.open(&format!("{}/.scaca/", desk.site)).token().into();
        desk.call = desk.session()["id"].as_str().unwrap().into();
        desk
    }

    /// A request of her browser's.
    pub fn ask(&self, method: Method, url: &str) -> RequestBuilder {
        let request = client().request(method, url).header("accept", "text/html");
        request.header("cookie", &self.cookie)
    }

    pub fn open(&self, url: &str) -> Page {
        exchange(self.ask(Method::GET, url))
    }

    pub fn admit(&self) -> Visitor {
        let guest = Visitor::guest(&self.site);
        run(&self.lab, "alice", &format!("session admit {}", guest.code)).success();
        guest
    }

    /// As a browser sends it.
    pub fn form(&self, files: &[(&str, &[u8])]) -> Vec<u8> {
        let mut form = part("name=\"token\"", self.token.as_bytes());
        form.extend(part("name=\"call\"", self.call.as_bytes()));
        for (name, content) in files {
            let name = name.replace('"', "%22");
            form.extend(part(
                &format!("name=\"file\"; filename=\"{name}\""),
                content,
            ));
        }
        [&form, END].concat()
    }

    pub fn post(&self, site: &str, form: Vec<u8>) -> Page {
        let request = self.ask(Method::POST, &format!("{site}/.scaca/files"));
        let kind = "multipart/form-data; boundary=edge";
        exchange(request.header("content-type", kind).body(form))
    }

    pub fn send(&self, name: &str, content: &[u8]) -> Page {
        self.post(&self.site, self.form(&[(name, content)]))
    }

    /// Gives its offer's id.
    #[track_caller]
    pub fn drop_in(&self, name: &str, content: &[u8]) -> String {
        let page = self.send(name, content).is(303, "");
        assert_eq!(page.header("location"), "/.scaca/");
        self.offers().last().unwrap()["id"].as_str().unwrap().into()
    }

    /// Sends the head of a request with this form, and so many of its bytes.
    pub fn begin(&self, form: &[u8], count: usize) -> TcpStream {
        let (host, length) = (self.site.trim_start_matches("http://"), form.len());
        let head = format!(
            "POST /.scaca/files HTTP/1.1\r\nhost: {host}\r\ncookie: {}\r\nconnection: close\r\n\
             content-type: multipart/form-data; boundary=edge\r\ncontent-length: {length}\r\n\r\n",
            self.cookie
        );
        let mut stream = TcpStream::connect(host).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(head.as_bytes()).unwrap();
        stream.write_all(&form[..count]).unwrap();
        stream
    }

    pub fn press(&self, action: &str, more: &[(&str, &str)]) -> Page {
        let own = [
            ("token", &*self.token),
            ("call", &self.call),
            ("action", action),
        ];
        let request = self.ask(Method::POST, &format!("{}/.scaca/change", self.site));
        exchange(request.form(&[&own, more].concat()))
    }

    /// `guest` counts from 1.
    pub fn switch(&self, offer: &str, guest: u8, action: &str) -> Page {
        let with = format!("guest-{guest}@unknown.invalid");
        self.press(action, &[("offer", offer), ("with", &with)])
    }

    pub fn session(&self) -> Value {
        let all = self.lab.output("alice", &["--json", "session", "list"]);
        serde_json::from_str::<Value>(&all).unwrap()[0].take()
    }

    pub fn offers(&self) -> Vec<Value> {
        self.session()["offers"].as_array().unwrap().clone()
    }

    pub fn names(&self) -> Vec<String> {
        let name = |it: &Value| it["name"].as_str().unwrap().to_owned();
        self.offers().iter().map(name).collect()
    }

    /// The URL of a file, from the wallet, since no one may have it in a list.
    pub fn url(&self, id: &str) -> String {
        let all = self.wallet().read(|it| it.list::<Dropped>("")).unwrap();
        let mut drafts = all.into_iter().map(|it| it.value.0.draft);
        let draft = drafts.find(|it| it.id == id).unwrap();
        let mut url = Url::parse(&self.site).unwrap();
        url.set_host(draft.host.as_deref().or(Some("127.0.0.1")))
            .unwrap();
        url.set_path(&draft.prefix());
        (url.path_segments_mut().unwrap().pop_if_empty()).push(&draft.proposal.file.unwrap());
        url.into()
    }

    pub fn wallet(&self) -> Wallet {
        Wallet::of(&Home::open(self.lab.home("a")).unwrap()).unwrap()
    }

    /// How many records of this kind the wallet has.
    pub fn count(&self, kind: &str) -> u64 {
        let holdings = self.wallet().read(|it| it.holdings()).unwrap();
        holdings.records.get(kind).copied().unwrap_or(0)
    }

    pub fn comes_to_hold_nothing(&self) {
        eventually("the files to be deleted", || {
            let kinds = ["file", "file-space", "file-piece"];
            kinds.iter().all(|it| self.count(it) == 0).then_some(())
        });
    }

    pub fn records(&self, kind: &str) -> Vec<Value> {
        let all = self.lab.output("a", &["--json", "audit", "--kind", kind]);
        let mut all: Vec<Value> = serde_json::from_str(&all).unwrap();
        all.retain(|it| it["what"].as_str().unwrap().contains("share:"));
        all
    }
}

pub fn fetch(guest: &Visitor, url: &str) -> Vec<u8> {
    let run = scaca(&guest.home, &["request", url]).assert().success();
    run.get_output().stdout.clone()
}

/// All that a server says until it closes the connection.
pub fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

/// The same URL at another gateway of this machine.
pub fn at_port_of(url: &str, site: &str) -> String {
    let mut url = Url::parse(url).unwrap();
    url.set_port(Url::parse(site).unwrap().port()).unwrap();
    url.into()
}
