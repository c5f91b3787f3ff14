//! What the phone says as a call goes on, a line at a time.

use std::fmt;

use serde::Serialize;

/// Its `Display` is the line: `connected bob@b.example: Call-ID 7f3a`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    pub event: Kind,
    /// Whom it is about.
    pub address: String,
    pub detail: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    Registered,
    Calling,
    Ringing,
    Redirected,
    Cancelled,
    Refused,
    Unanswered,
    Connected,
    Held,
    Resumed,
    Transferring,
    Message,
    Joined,
    Left,
    Ended,
    Warning,
    /// There is no sound, one way or both. The detail gives the cause and the mend.
    Mute,
    /// What `Mute` told of is over.
    Audible,
}

impl Status {
    pub(super) fn new(event: Kind, address: impl fmt::Display, detail: impl fmt::Display) -> Self {
        Self {
            event,
            address: address.to_string(),
            detail: Some(detail.to_string()).filter(|detail| !detail.is_empty()),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", format!("{:?}", self.event).to_lowercase())?;
        write_plain(f, &self.address)?;
        self.detail.iter().try_for_each(|detail| {
            f.write_str(": ")?;
            write_plain(f, detail)
        })
    }
}

/// A peer's text can neither start a line of its own nor steer the terminal.
fn write_plain(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    text.chars().try_for_each(|c| {
        if c.is_control() {
            write!(f, "{}", c.escape_debug())
        } else {
            write!(f, "{c}")
        }
    })
}
