//! A company made by `scaca init`, whose server holds neither the domain's key nor a user's.

use std::{fs, io::Write, path::PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use super::{
    browser::Browser,
    provider::{Provider, SECRET},
};
use crate::{
    postgres::Postgres,
    support::{Process, command, eventually, free_address, output, page::Page, scaca},
};

pub struct Firm {
    pub gateway: String,
    pub issuer: String,
    pub managers: Vec<Process>,
    pub dir: TempDir,
}

impl Firm {
    /// Set up for a provider, with nothing running. Dana has no key, and shares `member`.
    pub fn planned() -> Self {
        let gateway = free_address();
        let firm = Self {
            gateway: format!("http://{gateway}"),
            issuer: format!("http://{}", free_address()),
            managers: Vec::new(),
            dir: TempDir::new().unwrap(),
        };
        let (manager, proxy) = (free_address(), free_address());
        firm.run(&format!(
            "init a.example --entity CompanyA --manager {manager} --gateway {gateway} --proxy {proxy}"
        ));
        firm.edit(
            "\n[gateway]\n",
            &format!("\n[gateway]\nurl = '{}'\n", firm.gateway),
        );
        firm.append(&format!(
            "[sso]\nissuer = '{}'\nclient_id = 'scaca'\nclient_secret_file = 'sso.secret'\n",
            firm.issuer
        ));
        // As Notepad saves it.
        let saved = format!("\u{feff}{SECRET} \r\n");
        firm.write_secret(&Vec::from_iter(
            saved.encode_utf16().flat_map(u16::to_le_bytes),
        ));
        firm.run("user add dana --no-key --role member --share member --with *");
        firm
    }

    pub fn running() -> (Self, Provider) {
        let mut firm = Self::planned();
        let provider = firm.provider();
        firm.restart();
        (firm, provider)
    }

    /// Two managers at one URL. The pair of ports makes a [`Browser`] reach the second.
    pub fn with_two_managers(database: Option<&Postgres>) -> (Self, Provider, (u16, u16)) {
        let mut firm = Self::planned();
        if let Some(url) = database.map(Postgres::url) {
            firm.run(&format!("wallet copy --to {url}"));
            firm.edit("\n[wallet]\n", &format!("\n[wallet]\nurl = '{url}'\n"));
        }
        let (provider, second) = (firm.provider(), free_address());
        firm.restart();
        firm.launch(&["manager", "--listen", &free_address(), "--gateway", &second]);
        let port = |it: &str| it.rsplit(':').next().unwrap().parse().unwrap();
        let ports = (port(&firm.gateway), port(&second));
        (firm, provider, ports)
    }

    pub fn provider(&self) -> Provider {
        Provider::start(&self.issuer, &self.gateway, &[])
    }

    pub fn restart(&mut self) {
        self.managers.clear();
        self.launch(&["manager"]);
    }

    pub fn home(&self) -> PathBuf {
        self.dir.path().join("a")
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.gateway)
    }

    /// `scaca` in the server's home, with arguments that hold no space.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        output(&self.home(), &Vec::from_iter(line.split(' ')))
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn says(&self, line: &str, status: i32, why: &str) {
        let run = scaca(&self.home(), &Vec::from_iter(line.split(' '))).assert();
        run.code(status).stderr(predicates::str::contains(why));
    }

    pub fn audited(&self, kind: &str) -> Vec<Value> {
        serde_json::from_value(self.json(&format!("audit --kind {kind}"))).unwrap()
    }

    pub fn edit(&self, from: &str, to: &str) {
        let path = self.home().join("scaca.toml");
        let text = fs::read_to_string(&path).unwrap();
        let (before, after) = text.rsplit_once(from).expect(from);
        fs::write(path, [before, to, after].concat()).unwrap();
    }

    pub fn append(&self, text: &str) {
        let file = fs::File::options()
            .append(true)
            .open(self.home().join("scaca.toml"));
        write!(file.unwrap(), "\n{text}").unwrap();
    }

    pub fn write_secret(&self, bytes: &[u8]) {
        scaca::home::write_private(&self.home().join("sso.secret"), bytes).unwrap();
    }

    /// Gives members a resource on a host of its own, and gives its origin.
    pub fn add_host(&self, name: &str, backend: &str) -> String {
        let roles = "roles = { read = 'CompanyA.member', write = 'CompanyA.member' }";
        self.append(&format!(
            "[[resource]]\nname = '{name}'\nhost = '{name}.localhost'\n{backend}\n{roles}\n"
        ));
        self.gateway
            .replace("127.0.0.1", &format!("{name}.localhost"))
    }

    /// A folder with `a b.txt` in it.
    pub fn add_wiki(&self) -> String {
        fs::create_dir(self.home().join("wiki")).unwrap();
        fs::write(self.home().join("wiki/a b.txt"), "the wiki's text").unwrap();
        self.add_host("wiki", "folder = 'wiki'")
    }

    /// A new browser in which `subject` has signed in as the user `name`.
    #[track_caller]
    pub fn admits(&self, subject: &str, name: &str) -> Browser {
        let mut browser = Browser::default();
        browser.sign_in(&self.gateway, subject).is(200, name);
        let last = self.audited("sign-in").pop().unwrap();
        assert_eq!(last["who"], format!("{name}@a.example"));
        browser
    }

    /// `subject` is shown a page with this status, is not signed in, and the log says `why`.
    #[track_caller]
    pub fn refuses(&self, subject: &str, status: u16, why: &str) -> Page {
        let mut browser = Browser::default();
        let page = browser.sign_in(&self.gateway, subject).is(status, "");
        assert!(!browser.is_signed_in(&self.gateway));
        self.explains(&page, why);
        page
    }

    /// The page's reference leads to a line of the log that says `why`.
    #[track_caller]
    pub fn explains(&self, page: &Page, why: &str) {
        let reference = &page.value("administrator: <code>")[..8];
        let line = eventually("the reference in the log", || {
            let logs = String::from_iter(self.managers.iter().map(Process::log));
            logs.lines()
                .find(|it| it.contains(reference))
                .map(str::to_owned)
        });
        assert!(line.contains(why), "{why:?} is not in {line}");
        assert!(!line.contains(SECRET));
    }

    fn launch(&mut self, args: &[&str]) {
        let mut manager = Process::start(command(&self.home(), args));
        manager.wait_for("listening");
        eventually("the manager to be ready", || {
            manager.log().lines().any(|it| it == "ready").then_some(())
        });
        self.managers.push(manager);
    }
}

impl Drop for Firm {
    fn drop(&mut self) {
        for manager in self.managers.iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- a manager\n{}", manager.log());
        }
    }
}
