//! A host enters a code, for `scaca session admit` and `scaca meet`.

use std::io::{self, BufRead, Read, Write};

use scaca::{
    api::{
        admission::{ADMISSIONS, Admission, Admit},
        own::OwnManager,
    },
    session::Code,
};
use tokio::sync::mpsc;

use crate::{
    outcome::{Exit, Result},
    own_manager::plainly,
    shell::{Shell, note},
};

const MAX_LINE_BYTES: u64 = 4096;

/// What the host types, a line at a time.
pub struct Terminal(mpsc::Receiver<String>);

impl Terminal {
    pub fn new() -> Self {
        let (send, lines) = mpsc::channel(1);
        std::thread::spawn(move || {
            loop {
                scaca::phone::await_foreground();
                let (mut line, mut input) = (Vec::new(), io::stdin().lock().take(MAX_LINE_BYTES));
                let has_line = input.read_until(b'\n', &mut line).is_ok_and(|it| it > 0);
                if !has_line
                    || send
                        .blocking_send(String::from_utf8_lossy(&line).into())
                        .is_err()
                {
                    return;
                }
            }
        });
        Self(lines)
    }

    pub async fn line(&mut self) -> Option<String> {
        self.0.recv().await
    }
}

/// A code that was typed with spaces is several words.
pub fn code_and_roles(mut words: Vec<String>) -> Result<(Code, Vec<String>)> {
    let rest = words.iter().skip(1);
    let digits = 1 + rest
        .take_while(|it| !it.contains(char::is_alphabetic))
        .count();
    let roles = words.split_off(digits.min(words.len()));
    Ok((words.join(" ").parse()?, roles))
}

/// With a terminal, it first shows who has the code, and asks.
pub async fn carry_out(
    manager: &OwnManager,
    mut admit: Admit,
    terminal: Option<&mut Terminal>,
    shell: &Shell,
) -> Result {
    let has_asked = terminal.is_some();
    if let Some(terminal) = terminal {
        let (preview, asked) = (true, admit.clone());
        let shown: Admission = manager
            .post(ADMISSIONS, &Admit { preview, ..asked })
            .await
            .map_err(plainly)?;
        shown.describe().iter().for_each(note);
        write!(io::stderr(), "Admit? [y/N] ")?;
        let answer = terminal.line().await.unwrap_or_default();
        if !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
            note("not admitted");
            return Ok(Exit::No);
        }
        // The yes is for what she was shown, whatever has changed while she thought.
        admit.call = Some(shown.session.to_string());
        admit.with = shown.member.map(|it| it.to_string());
    }
    let admission: Admission = manager.post(ADMISSIONS, &admit).await.map_err(plainly)?;
    let mut lines = admission.describe();
    if admission.admitted {
        lines.retain(|_| !has_asked);
        lines.push(format!("admitted {}", admission.visitor.address));
    }
    shell.print(&admission, lines)?;
    Ok(Exit::Yes)
}
