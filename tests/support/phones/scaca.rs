//! `scaca call`, as the far end of a call.

use std::path::PathBuf;

use super::{Account, Console, FarEnd, Phone};
use crate::support::command;

/// It runs for one call, and registers when that call is dialled or expected.
pub struct ScacaCall {
    home: PathBuf,
    console: Option<Console>,
}

impl ScacaCall {
    fn start(&mut self, argument: &str) {
        self.console = Some(Console::start(command(&self.home, &["call", argument])));
    }

    fn console(&mut self) -> &mut Console {
        self.console.as_mut().expect("there is no call")
    }
}

impl Phone for ScacaCall {
    fn register(account: &Account) -> Self {
        Self {
            home: account.home.clone(),
            console: None,
        }
    }

    fn expect_call(&mut self) {
        self.start("--answer");
        self.console().expect("registered");
    }

    fn dial(&mut self, uri: &str) {
        self.start(uri);
    }

    fn await_call(&mut self) {
        self.console().expect("connected");
    }

    fn hold(&mut self) {
        self.console().order("hold");
        self.console().expect("held");
    }

    fn resume(&mut self) {
        self.console().order("resume");
        self.console().expect("resumed");
    }

    fn hang_up(&mut self) {
        self.console().order("hangup");
    }
}

impl FarEnd for ScacaCall {
    fn await_held(&mut self) {
        self.console().expect("held");
    }

    fn await_resumed(&mut self) {
        self.console().expect("resumed");
    }

    fn await_hang_up(&mut self) {
        self.console().expect("the far side hung up");
    }

    fn is_in_call(&mut self) -> bool {
        self.console().process.child.try_wait().unwrap().is_none()
    }
}
