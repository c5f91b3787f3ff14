//! What these tests add to the lab: more settings, a phone without a key, and a plain browser.

use std::fs;

use http::Method;

use crate::support::{
    Process, command,
    lab::{Call, Lab},
    page::{Page, client, exchange},
};

/// The lab, with more of CompanyA's `scaca.toml`.
pub fn lab_with(settings: &str) -> Lab {
    let mut lab = Lab::up();
    lab.configure("a", "[[share]]", &format!("{settings}\n\n[[share]]"));
    lab.restart("a", "manager");
    lab
}

pub fn gateway(lab: &Lab, company: &str) -> String {
    let document = lab.get(&format!("{company}_DOC"));
    document.replace("/documents/salary.txt", "")
}

/// `scaca` with arguments that hold no space.
pub fn run(lab: &Lab, whose: &str, line: &str) -> assert_cmd::assert::Assert {
    lab.scaca(whose, &Vec::from_iter(line.split(' '))).assert()
}

/// The phone of Dave, who is at CompanyB and has no key.
pub fn dave_answering(lab: &Lab) -> Process {
    let mut set = lab.scaca("b", &["proxy", "--set-password", "dave"]);
    set.write_stdin("a-long-password\n").assert().success();
    let (home, proxy) = (lab.dir().join("dave"), lab.get("B_PROXY"));
    fs::create_dir_all(&home).unwrap();
    let settings = format!(
        "[user]\nname = 'dave'\naddress = 'dave@b.example'\npassword = 'a-long-password'\nproxy = '{proxy}'"
    );
    fs::write(home.join("scaca.toml"), settings).unwrap();
    let mut callee = Process::start(command(&home, &["call", "--answer"]));
    callee.wait_for("registered");
    callee
}

pub fn call_dave(lab: &Lab) -> Call {
    let mut callee = dave_answering(lab);
    let mut caller = lab.start("alice", &["call", "sip:dave@b.example"]);
    caller.wait_for("connected");
    callee.wait_for("connected");
    Call { caller, callee }
}

/// Keeps the last cookie that it was given, and follows no redirect.
#[derive(Default, Clone)]
pub struct Browser {
    pub cookie: String,
}

impl Browser {
    pub fn signed_in(link: &str) -> Self {
        let mut browser = Self::default();
        browser.post(link.trim(), &[], "").is(303, "");
        browser
    }

    pub fn get(&mut self, url: &str) -> Page {
        self.send(Method::GET, url, &[], "")
    }

    pub fn post(&mut self, url: &str, headers: &[(&str, &str)], form: &str) -> Page {
        self.send(Method::POST, url, headers, form)
    }

    pub fn send(
        &mut self,
        method: Method,
        url: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Page {
        let mut request = client()
            .request(method, url)
            .header("accept", "text/html")
            .header("cookie", &self.cookie)
            .header("content-type", "application/x-www-form-urlencoded");
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let page = exchange(request.body(body.to_owned()));
        if let Some(set) = page.headers.get("set-cookie") {
            self.cookie = set.to_str().unwrap().split(';').next().unwrap().into();
        }
        page
    }
}
