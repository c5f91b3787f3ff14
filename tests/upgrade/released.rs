//! Runs the released binary, which `$SCACA_RELEASED` names, in a company's homes.

use std::{env, process::Command};

use serde_json::Value;

use crate::{
    firm::{Firm, SHARE},
    support::{PATIENCE, Process, lab::Call},
};

/// A company whose commands, phones and servers are the released version's.
pub struct Old<'a>(pub &'a Firm);

/// A company that the released version has set up, with one user who shares `member` with anyone.
pub fn company(letter: &str, user: &str) -> Firm {
    let firm = Firm::planned(letter);
    let (old, entity) = (Old(&firm), format!("Company{}", letter.to_uppercase()));
    let names = ["init", &firm.domain, "--entity", &entity];
    let http = ["--manager", &firm.manager, "--gateway", &firm.gateway];
    old.run(
        "a",
        &[&names[..], &http, &["--proxy", &firm.proxy]].concat(),
    );
    let add = ["user", "add", user, "--trust-first-contact"];
    old.run("a", &[&add[..], &SHARE].concat());
    firm
}

/// Starts the released version of a server under this name, in place of any that has it.
pub fn serve(firm: &mut Firm, name: &str, args: &[&str]) {
    let command = Old(firm).command("a", args);
    firm.launch(name, command);
}

impl Old<'_> {
    pub fn command(&self, whose: &str, args: &[&str]) -> Command {
        let binary = env::var_os("SCACA_RELEASED").expect("SCACA_RELEASED, as in .ci/run");
        let mut command = Command::new(std::path::absolute(binary).unwrap());
        command.env("SCACA_HOME", self.0.home(whose)).args(args);
        command.env("NO_COLOR", "1").current_dir(self.0.dir());
        command
    }

    pub fn scaca(&self, whose: &str, args: &[&str]) -> assert_cmd::assert::Assert {
        let mut command = assert_cmd::Command::from_std(self.command(whose, args));
        command.timeout(PATIENCE).assert()
    }

    #[track_caller]
    pub fn run(&self, whose: &str, args: &[&str]) -> String {
        let run = self.scaca(whose, args).success();
        String::from_utf8(run.get_output().stdout.clone()).unwrap()
    }

    #[track_caller]
    pub fn json(&self, whose: &str, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(whose, &[args, &["--json"]].concat())).unwrap()
    }

    /// Whether `user` is given the file. Anything but a yes or a no fails.
    #[track_caller]
    pub fn fetches(&self, user: &str, url: &str) -> bool {
        let run = self.scaca(user, &["request", url]);
        let got_it = String::from_utf8_lossy(&run.get_output().stdout).contains("shared with you");
        run.code(i32::from(!got_it));
        got_it
    }

    pub fn phone(&self, user: &str, args: &[&str]) -> Process {
        Process::start(self.command(user, &[&["call"], args].concat()))
    }
}

/// Connects two phones of either version.
pub fn connect(mut callee: Process, dial: impl FnOnce() -> Process) -> Call {
    callee.wait_for("registered");
    let mut caller = dial();
    caller.wait_for("connected");
    callee.wait_for("connected");
    Call { caller, callee }
}
