//! `demo/lab.sh` for tests: real proxies, managers and gateways that stop with the value.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Process, SCACA, command, eventually, project, scaca, signal};

pub struct Lab {
    dir: TempDir,
    env: HashMap<String, String>,
    restarted: HashMap<String, Process>,
}

/// Both phones of a call that is up.
pub struct Call {
    pub caller: Process,
    pub callee: Process,
}

impl Call {
    /// The caller hangs up. When this returns the rights must be gone.
    pub fn hang_up(mut self) {
        self.caller.signal(Signal::INT);
        assert!(self.caller.wait().success(), "{}", self.caller.log());
        assert!(self.callee.wait().success(), "{}", self.callee.log());
    }
}

impl Lab {
    pub fn up() -> Self {
        Self::with_companies(2)
    }

    pub fn with_companies(count: usize) -> Self {
        let mut lab = Self {
            dir: TempDir::new().unwrap(),
            env: HashMap::new(),
            restarted: HashMap::new(),
        };
        lab.change(lab.script("up").env("LAB_COMPANIES", count.to_string()));
        lab
    }

    /// Adds a user to company `A`, `B` or `C`.
    pub fn add_user(&mut self, company: &str, name: &str) {
        self.change(self.script("user").args([company, name]));
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A value from the lab's `env` file.
    pub fn get(&self, name: &str) -> &str {
        self.env
            .get(&name.to_uppercase())
            .unwrap_or_else(|| panic!("the lab has no {name}"))
    }

    /// Changes what [`Lab::get`] gives, for a test that has moved a server.
    pub fn set(&mut self, name: &str, value: &str) {
        self.env.insert(name.to_uppercase(), value.to_owned());
    }

    /// The home of `a`, `alice` and so on.
    pub fn home(&self, whose: &str) -> PathBuf {
        self.get(&format!("{whose}_HOME")).into()
    }

    pub fn scaca(&self, whose: &str, args: &[&str]) -> assert_cmd::Command {
        scaca(&self.home(whose), args)
    }

    pub fn output(&self, whose: &str, args: &[&str]) -> String {
        super::output(&self.home(whose), args)
    }

    pub fn start(&self, whose: &str, args: &[&str]) -> Process {
        Process::start(command(&self.home(whose), args))
    }

    /// Whether `user` is given `company`'s salary document. Anything but a yes or a no fails.
    pub fn can_read(&self, user: &str, company: &str) -> bool {
        let url = self.get(&format!("{company}_DOC"));
        let run = self.scaca(user, &["request", url]).output().unwrap();
        let got_it = String::from_utf8_lossy(&run.stdout).contains("salaries");
        assert_eq!(run.status.code(), Some(i32::from(!got_it)), "{run:?}");
        got_it
    }

    /// A phone that is registered and will answer one call.
    pub fn answering(&self, user: &str) -> Process {
        let mut phone = self.start(user, &["call", "--answer"]);
        phone.wait_for("registered");
        phone
    }

    pub fn call(&self, caller: &str, callee: &str) -> Call {
        let mut answering = self.answering(callee);
        let mut dialling = self.start(caller, &["call", self.get(&format!("{callee}_URI"))]);
        dialling.wait_for("connected");
        answering.wait_for("connected");
        Call {
            caller: dialling,
            callee: answering,
        }
    }

    /// The delegations in force at `company` that name a session role.
    pub fn session_delegations(&self, company: &str) -> Vec<String> {
        let listed = self.output(company, &["wallet", "list"]);
        listed
            .lines()
            .filter(|it| it.contains("session:"))
            .map(str::to_owned)
            .collect()
    }

    /// Replaces text in a home's `scaca.toml`. A manager takes up resources and share rules at once; anything
    /// else needs [`Lab::restart`].
    pub fn configure(&self, whose: &str, from: &str, to: &str) {
        let path = self.home(whose).join("scaca.toml");
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.contains(from), "{from:?} is not in:\n{text}");
        fs::write(path, text.replacen(from, to, 1)).unwrap();
    }

    /// Moves a company's wallet to an empty database, and restarts its manager there.
    pub fn move_wallet(&mut self, company: &str, url: &str) {
        self.kill(company, "manager");
        self.output(company, &["wallet", "copy", "--to", url]);
        self.configure(
            company,
            "[manager]",
            &format!("[wallet]\nurl = '{url}'\n[manager]"),
        );
        self.restart(company, "manager");
    }

    /// `kill -9` of a company's `manager` or `proxy`.
    pub fn kill(&mut self, company: &str, server: &str) {
        self.end(company, server, Signal::KILL);
    }

    /// Ends a server with this signal. One that has been restarted is always killed.
    pub fn end(&mut self, company: &str, server: &str, how: Signal) {
        let name = format!("{company}_{server}").to_uppercase();
        if self.restarted.remove(&name).is_none()
            && let Some(pid) = self.env.remove(&format!("{name}_PID"))
        {
            signal(pid.parse().unwrap(), how);
            // The first thread to die says nothing of the sockets, which close with the last.
            eventually("the server to die", || {
                let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
                let open = fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count);
                (threads <= 1 && open == 0).then_some(())
            });
        }
    }

    pub fn restart(&mut self, company: &str, server: &str) {
        self.kill(company, server);
        let mut process = self.start(company, &[server]);
        process.wait_for("listening");
        eventually("the server to be ready", || {
            process.log().lines().any(|it| it == "ready").then_some(())
        });
        self.restarted
            .insert(format!("{company}_{server}").to_uppercase(), process);
    }

    pub fn log(&self, company: &str, server: &str) -> String {
        match self
            .restarted
            .get(&format!("{company}_{server}").to_uppercase())
        {
            Some(process) => process.log(),
            None => {
                let name = format!("{company}-{server}.log").to_lowercase();
                fs::read_to_string(self.dir().join(name)).unwrap_or_default()
            }
        }
    }

    fn script(&self, verb: &str) -> Command {
        let mut script = Command::new(project("demo/lab.sh"));
        script.env("SCACA", SCACA).arg(verb).arg(self.dir());
        script
    }

    fn change(&mut self, script: &mut Command) {
        let run = script.output().unwrap();
        assert!(
            run.status.success(),
            "{}",
            String::from_utf8_lossy(&run.stderr)
        );
        let known = !self.env.is_empty();
        for line in fs::read_to_string(self.dir().join("env")).unwrap().lines() {
            let (name, value) = line.split_once('=').unwrap();
            if !(known && name.ends_with("_PID")) {
                self.env.insert(name.to_owned(), value.to_owned());
            }
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for company in ["a", "b", "c"] {
                for server in ["manager", "proxy"] {
                    eprintln!("--- {company} {server}\n{}", self.log(company, server));
                }
            }
        }
        let _ = self.script("down").status();
    }
}

/// Runs a script in `demo/`, which checks its own steps.
pub fn run_demo(script: &str) {
    let mut demo = assert_cmd::Command::new(project("demo").join(script));
    demo.env("SCACA", SCACA).assert().success();
}
