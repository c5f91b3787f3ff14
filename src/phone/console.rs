//! What reaches the phone from its user while it runs: typed lines and signals.

use std::{
    fs,
    io::{self, BufRead, IsTerminal, Read},
    thread,
    time::Duration,
};

use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use super::Error;
use crate::text;

const MAX_LINE: u64 = 8192;
const FOREGROUND_POLL: Duration = Duration::from_millis(500);

pub enum Input {
    Line(String),
    Unreadable(String),
    /// Ctrl-C, SIGTERM or SIGHUP.
    Signal,
}

/// The end of standard input ends nothing: a phone in the background has none.
pub fn listen(read_lines: bool) -> Result<mpsc::Receiver<Input>, Error> {
    let (sender, inputs) = mpsc::channel(16);
    for kind in [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::hangup(),
    ] {
        let (mut signals, sender) = (signal(kind).map_err(Error::Signals)?, sender.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() && sender.send(Input::Signal).await.is_ok() {}
        });
    }
    if read_lines {
        thread::spawn(move || read(&sender));
    }
    Ok(inputs)
}

/// A job in the background that reads its terminal is stopped.
pub fn await_foreground() {
    while io::stdin().is_terminal() && is_in_background() == Some(true) {
        thread::sleep(FOREGROUND_POLL);
    }
}

fn read(sender: &mpsc::Sender<Input>) -> Option<()> {
    await_foreground();
    loop {
        let mut bytes = Vec::new();
        let mut limited = io::stdin().lock().take(MAX_LINE);
        let length = limited
            .read_until(b'\n', &mut bytes)
            .ok()
            .filter(|it| *it > 0)?;
        let input = if length as u64 == MAX_LINE && !bytes.ends_with(b"\n") {
            limited.into_inner().skip_until(b'\n').ok()?;
            Input::Unreadable(format!("a line is longer than {MAX_LINE} bytes"))
        } else {
            match text::decode(&bytes) {
                Ok(line) if line.trim().is_empty() => continue,
                Ok(line) => Input::Line(line),
                Err(error) => Input::Unreadable(error.message),
            }
        };
        sender.blocking_send(input).ok()?;
    }
}

/// After the program's name, proc(5) gives its process group third and its terminal's sixth.
fn is_in_background() -> Option<bool> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some(fields.nth(2)? != fields.nth(2)?)
}
