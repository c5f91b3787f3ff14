//! How a command ends: an answer, or an error with its mend.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use anstyle::AnsiColor;

pub type Result<T = Exit> = std::result::Result<T, Error>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Yes, or done.
    Yes,
    /// Not proven, denied or refused: an answer, not an error.
    No,
    /// The status of a command that scaca ran.
    Status(u8),
}

impl From<bool> for Exit {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}

/// Any library error converts with `?`. Its message must be whole: sources are not printed.
#[derive(Debug)]
pub struct Error {
    message: String,
    hints: Vec<String>,
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            hints: Vec::new(),
        }
    }

    /// Adds what to type next.
    pub fn hint(mut self, hint: impl Display) -> Self {
        self.hints.push(hint.to_string());
        self
    }

    /// Names the file or argument that was being read.
    pub fn at(mut self, place: impl Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

pub fn report(result: Result) -> ExitCode {
    match result {
        Ok(Exit::Yes) => ExitCode::SUCCESS,
        Ok(Exit::No) => ExitCode::from(1),
        Ok(Exit::Status(status)) => ExitCode::from(status),
        Err(error) => {
            // With standard error closed, the exit status is all that is left to say it with.
            let _ = print(&error);
            ExitCode::from(2)
        }
    }
}

fn print(error: &Error) -> io::Result<()> {
    let red = AnsiColor::Red.on_default().bold();
    let cyan = AnsiColor::Cyan.on_default().bold();
    let mut stderr = anstream::stderr().lock();
    writeln!(stderr, "{red}error:{red:#} {}", error.message)?;
    for hint in &error.hints {
        writeln!(stderr, "{cyan}hint:{cyan:#} {hint}")?;
    }
    Ok(())
}
