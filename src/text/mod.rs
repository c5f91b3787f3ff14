//! Text as people save and type it: encodings, places in a file, near misses, times and XML.

mod decode;
mod suggest;
mod time;
pub mod xml;

use std::{fmt, io};

pub use decode::{Decoder, decode};
pub use suggest::{did_you_mean, nearest};
pub use time::{Duration, TimeError, parse_time};

/// A place in a text. Both count from 1, and the column counts characters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    /// The place of the byte at `offset`, or of the end if that is beyond it.
    pub fn of(text: &str, offset: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let start = before.rfind('\n').map_or(0, |end| end + 1);
        Self {
            line: count_lines(before.as_bytes()) + 1,
            column: before[start..].chars().count() + 1,
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

/// What is wrong on a line of a text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
#[non_exhaustive]
pub struct Error {
    pub line: usize,
    pub message: String,
}

impl Error {
    pub fn new(line: usize, message: impl fmt::Display) -> Self {
        Self {
            line,
            message: message.to_string(),
        }
    }

    /// An error in the TOML `text`. A misspelt setting gets the nearest one that exists.
    pub fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        let line = error
            .span()
            .map_or(1, |it| Position::of(text, it.start).line);
        let message = error.message().trim_end();
        let written = text.lines().nth(line - 1).unwrap_or_default();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let word = quoted.next().unwrap_or_default();
        let known: Vec<_> = quoted.collect();
        let mend = did_you_mean(word, &known);
        let message = if message.starts_with("unknown field") {
            let mend = match (mend.is_empty(), known.is_empty()) {
                (true, false) => format!("; the settings here are {}", known.join(", ")),
                _ => mend,
            };
            format!("there is no setting \"{}\"{mend}", excerpt(word))
        } else if message.starts_with("missing field") {
            format!("the setting \"{word}\" is missing")
        } else if written.contains(['“', '”', '‘', '’']) {
            format!("{message}; TOML takes only straight quotes (\")")
        } else if written.contains('\u{a0}') {
            format!("{message}; the line has a no-break space, so type its spaces again")
        } else if message == "duplicate key" {
            format!("{message}; it is set twice, or a line like [[resource]] is missing above it")
        } else {
            (message.replace(
                "expected a map",
                "expected a table, as in { key = \"value\" }",
            ))
            .replace(
                "expected u64",
                "expected a whole number, without quotes or a unit",
            )
        };
        Self::new(line, message)
    }

    /// Takes back the error that a [`Decoder`] sent through `io`.
    fn from_io(line: usize, error: &io::Error) -> Self {
        let own = error.get_ref().and_then(|it| it.downcast_ref::<Self>());
        own.cloned().unwrap_or_else(|| Self::new(line, error))
    }
}

/// The start of someone else's text, safe to put in a message.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 80;
    let mut out = String::new();
    for (index, c) in text.chars().enumerate() {
        match c {
            _ if index == LENGTH => return out + "...",
            '"' | '\'' | '\\' => out.push(c),
            _ => out.extend(c.escape_debug()),
        }
    }
    out
}

/// A telephone number or an extension without its separators (RFC 3966 section 5.1.1), if that is what it is.
pub(crate) fn phone_number(text: &str) -> Option<String> {
    let separates = |c: char| c.is_whitespace() || matches!(c, '-' | '.' | '(' | ')' | '‐'..='―');
    let joined = text.replace(separates, "");
    let digits = joined.strip_prefix('+').unwrap_or(&joined);
    let is_number = !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit());
    (is_number && !has_trunk_prefix(text)).then_some(joined)
}

/// As in `+44 (0)20`. To keep that 0 or to drop it would be a guess.
pub(crate) fn has_trunk_prefix(text: &str) -> bool {
    text.contains('+') && text.contains("(0)")
}

fn count_lines(bytes: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', bytes).count()
}

/// A word as it must be typed in a POSIX shell.
pub(crate) fn shell_word(word: &str) -> String {
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-@+:%".contains(c))
    {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
