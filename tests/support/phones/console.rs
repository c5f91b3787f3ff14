//! A program that takes orders on its standard input, and whose output is read in order.

use std::{io::Write, process::Command};

use crate::support::{Process, poll};

pub struct Console {
    pub process: Process,
    /// How much of the output has been waited for.
    seen: usize,
}

impl Console {
    pub fn start(command: Command) -> Self {
        Self {
            process: Process::start(command),
            seen: 0,
        }
    }

    /// In one write, since a reader that does not block would take half a line for a whole one.
    pub fn order(&mut self, line: &str) {
        let input = self.process.child.stdin.as_mut().unwrap();
        input.write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Waits for `text` to follow whatever was last waited for.
    pub fn expect(&mut self, text: &str) {
        let found = poll(|| {
            let has_ended = self.process.child.try_wait().unwrap().is_some();
            let at = self.process.log()[self.seen..].find(text);
            (at.is_some() || has_ended).then_some(at)
        });
        let at = found.flatten().unwrap_or_else(|| panic!("no {text:?}"));
        self.seen += at + text.len();
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- a phone\n{}", self.process.log());
        }
    }
}
