//! Cuts a stream into messages, in bounded memory and however the bytes arrive.

use super::message::Message;

/// The rest of a longer line is dropped.
pub const MAX_LINE_BYTES: usize = 4096;
/// A message with more is dropped, and the next channel list makes up for it.
pub const MAX_FIELDS: usize = 256;

#[derive(Debug, Default)]
pub struct Reader {
    greeting: Option<String>,
    line: Vec<u8>,
    /// A CR has been read and not yet stored.
    after_return: bool,
    message: Message,
    is_too_long: bool,
}

impl Reader {
    /// The first line, such as `Asterisk Call Manager/11.0.0`.
    pub fn greeting(&self) -> Option<&str> {
        self.greeting.as_deref()
    }

    /// The messages that these bytes complete. Only CRLF ends a line: a lone CR or LF is text.
    pub fn read(&mut self, bytes: &[u8]) -> Vec<Message> {
        let mut messages = Vec::new();
        for &byte in bytes {
            let after_return = std::mem::replace(&mut self.after_return, byte == b'\r');
            if after_return && byte == b'\n' {
                messages.extend(self.end_line());
                continue;
            }
            let text = [
                after_return.then_some(b'\r'),
                (byte != b'\r').then_some(byte),
            ];
            let room = MAX_LINE_BYTES - self.line.len();
            self.line.extend(text.into_iter().flatten().take(room));
        }
        messages
    }

    fn end_line(&mut self) -> Option<Message> {
        let line = String::from_utf8_lossy(&self.line);
        let mut complete = None;
        if self.greeting.is_none() {
            self.greeting = Some(line.into_owned());
        } else if line.is_empty() {
            let message = std::mem::take(&mut self.message);
            let is_too_long = std::mem::take(&mut self.is_too_long);
            complete = Some(message).filter(|it| it.len() > 0 && !is_too_long);
        } else if self.message.len() < MAX_FIELDS {
            self.message.push(&line);
        } else {
            self.is_too_long = true;
        }
        self.line.clear();
        complete
    }
}
