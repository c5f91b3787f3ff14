//! sofia-sip, in the small program `sofia.c`.

use std::{path::PathBuf, process::Command};

use super::{Account, Console, Phone};
use crate::support::project;

/// The library as it comes.
pub type Sofia = SofiaPhone<false>;
/// The application answers INFO itself, as FreeSWITCH does.
pub type SofiaTakingInfo = SofiaPhone<true>;

pub struct SofiaPhone<const TAKES_INFO: bool> {
    /// It prints "ended" when a call ends.
    pub console: Console,
}

impl<const TAKES_INFO: bool> Phone for SofiaPhone<TAKES_INFO> {
    fn register(account: &Account) -> Self {
        let mut command = Command::new(program(account));
        command.arg(account.listen.to_string()).arg(&account.proxy);
        command.args([&account.user, &account.domain, &account.password]);
        command.args(TAKES_INFO.then_some("info"));
        let mut console = Console::start(command);
        console.expect("registered");
        Self { console }
    }

    fn dial(&mut self, uri: &str) {
        self.console.order(&format!("dial {uri}"));
    }

    fn await_call(&mut self) {
        self.console.expect("connected");
    }

    fn hold(&mut self) {
        self.console.order("hold");
        self.console.expect("held");
    }

    fn resume(&mut self) {
        self.console.order("resume");
        self.console.expect("resumed");
    }

    fn hang_up(&mut self) {
        self.console.order("hangup");
    }
}

/// Compiles it once for each user, so that a restart is quick.
fn program(account: &Account) -> PathBuf {
    let program = account.home.join("sofia");
    if !program.exists() {
        let compile = r#"cc -Wall -Werror -o "$0" "$1" $(pkg-config --cflags --libs sofia-sip-ua)"#;
        let mut shell = assert_cmd::Command::new("sh");
        shell.args(["-c", compile]).arg(&program);
        shell.arg(project("tests/support/phones/sofia.c"));
        shell.assert().success();
    }
    program
}
