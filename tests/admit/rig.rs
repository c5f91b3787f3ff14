//! What these tests add to the lab: a phone system that reports lines, visitors and a browser.

use std::{collections::BTreeMap, fs, path::PathBuf};

use http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{
    Process, command, eventually,
    lab::Lab,
    page::{Page, client, exchange},
    scaca,
};

pub fn gateway(lab: &Lab, company: &str) -> String {
    let document = lab.get(&format!("{company}_DOC"));
    document.replace("/documents/salary.txt", "")
}

/// A user's link to her page at her own gateway.
pub fn own_link(lab: &Lab, user: &str) -> String {
    let links = lab.output(user, &["request", "--browser"]);
    links.lines().last().unwrap().to_owned()
}

/// `scaca` with arguments that hold no space.
pub fn run(lab: &Lab, whose: &str, line: &str) -> assert_cmd::assert::Assert {
    lab.scaca(whose, &Vec::from_iter(line.split(' '))).assert()
}

/// Restarts a company's manager with one more line under `[manager]`.
pub fn set(lab: &mut Lab, company: &str, setting: &str) {
    lab.configure(company, "[manager]", &format!("[manager]\n{setting}"));
    lab.restart(company, "manager");
}

pub fn meet(lab: &Lab, host: &str) -> Process {
    let mut meeting = lab.start(host, &["meet"]);
    meeting.wait_for("the meeting is open");
    meeting
}

/// A source whose lease lasts an hour, so that it need not renew it.
pub struct Pbx {
    url: String,
    token: String,
    receipt: Value,
}

impl Pbx {
    pub fn of(lab: &mut Lab, company: &str) -> Self {
        let source =
            format!("[[source]]\nname = 'pbx'\nusers = ['*@{company}.example']\n[[share]]");
        lab.configure(company, "[[share]]", &source);
        set(lab, company, "lease = '1h'");
        let token = fs::read_to_string(lab.home(company).join("tokens/source-pbx"));
        Self {
            url: format!("{}/v1/roster", lab.get(&format!("{company}_MANAGER"))),
            token: token.unwrap().trim().to_owned(),
            receipt: Value::Null,
        }
    }

    /// Its one room. A member with `@` is a user, and any other is `LINE` or `LINE CALLER-ID`.
    pub fn connect(&mut self, members: &[&str]) {
        self.report(members, &[]);
    }

    pub fn report(&mut self, members: &[&str], unsure: &[&str]) {
        let member = |it: &&str| {
            let (id, caller_id) = it.split_once(' ').unwrap_or((it, ""));
            match id.contains('@') {
                true => json!({ "id": id, "address": id, "local": true }),
                false => {
                    json!({ "id": id, "address": format!("{id}@unknown.invalid"), "caller_id": caller_id })
                }
            }
        };
        let room = json!({ "id": "r", "members": Vec::from_iter(members.iter().map(member)) });
        let rooms = Vec::from_iter((!members.is_empty()).then_some(room));
        eventually("the manager to take the roster", || {
            let report =
                json!({ "receipt": self.receipt, "whole": true, "rooms": rooms, "unsure": unsure });
            let request = client().post(&self.url).bearer_auth(&self.token);
            let answer = exchange(request.json(&report)).is(200, "");
            let answer: Value = serde_json::from_str(&answer.text).unwrap();
            self.receipt = answer["receipt"].clone();
            (answer["renewed"] == true && answer["missing"] == json!([])).then_some(())
        });
    }
}

/// `scaca join`, which has printed its code.
pub struct Visitor {
    pub process: Process,
    pub code: String,
    pub home: PathBuf,
    _dir: Option<TempDir>,
}

impl Visitor {
    /// With an empty home.
    pub fn guest(gateway: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let visitor = Self::at(dir.path().join("home"), &[gateway]);
        Self {
            _dir: Some(dir),
            ..visitor
        }
    }

    pub fn user(lab: &Lab, name: &str, company: &str) -> Self {
        Self::at(lab.home(name), &[&gateway(lab, company)])
    }

    pub fn at(home: PathBuf, args: &[&str]) -> Self {
        let mut process = Process::start(command(&home, &[&["join"], args].concat()));
        process.wait_for("read this code");
        Self {
            code: process.log().lines().next().unwrap().to_owned(),
            process,
            home,
            _dir: None,
        }
    }

    pub fn can_read(&self, url: &str) -> bool {
        let run = scaca(&self.home, &["request", url]).output().unwrap();
        assert!([Some(0), Some(1)].contains(&run.status.code()), "{run:?}");
        run.status.success()
    }
}

/// Keeps its cookies, and follows redirects.
#[derive(Default, Clone)]
pub struct Browser(BTreeMap<String, String>);

impl Browser {
    /// Opens a gateway's address, and gives the code that it is shown.
    pub fn code(&mut self, gateway: &str) -> String {
        let page = self.get(gateway).is(200, "Read this code");
        page.value("<main class=\"notice\" data-version=\"")
            .to_owned()
    }

    /// Signs a user in at her own gateway, and gives her page too.
    pub fn of(lab: &Lab, user: &str) -> (Self, Page) {
        let mut browser = Self::default();
        let page = browser.send(Method::POST, &own_link(lab, user), &[]);
        (browser, page.is(200, ""))
    }

    #[track_caller]
    pub fn press(&mut self, page: &Page, label: &str) -> Page {
        self.fill(page, label, &[])
    }

    /// Presses a button, with these fields typed in.
    #[track_caller]
    pub fn fill(&mut self, page: &Page, label: &str, typed: &[(&str, &str)]) -> Page {
        let (url, fields) = page.form(label);
        let fields = fields.iter().map(|(name, it)| (name.as_str(), it.as_str()));
        self.send(
            Method::POST,
            &url,
            &Vec::from_iter(fields.chain(typed.iter().copied())),
        )
    }

    pub fn get(&mut self, url: &str) -> Page {
        self.send(Method::GET, url, &[])
    }

    pub fn send(&mut self, method: Method, url: &str, form: &[(&str, &str)]) -> Page {
        let cookies = Vec::from_iter(self.0.iter().map(|(name, it)| format!("{name}={it}")));
        let request = client().request(method, url).header("accept", "text/html");
        let page = exchange(request.header("cookie", cookies.join("; ")).form(form));
        for set in page.headers.get_all("set-cookie") {
            let pair = set.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            self.0.insert(name.to_owned(), value.to_owned());
        }
        self.0.retain(|_, value| !value.is_empty());
        page.next().map_or(page, |next| self.get(&next))
    }
}
