//! One event or response.
//!
//! Asterisk writes a caller's number as it came, line ends and all. So a caller can add fields to a
//! message about his channel, cut it short, and begin another within the 80 bytes of a number.

/// What stands before the caller ID in every event about a channel. It does not fit in a number.
const CHANNEL_HEAD: [&str; 4] = ["Privilege", "Channel", "ChannelState", "ChannelStateDesc"];
/// In the name of the field after each that a caller chooses, so that he cannot join two of them.
const TAIL: [&str; 3] = ["CallerID", "ConnectedLine", "Priority"];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    fields: Vec<(String, String)>,
}

impl Message {
    pub fn event(&self) -> Option<&str> {
        let first = self.fields.first().filter(|it| it.0 == "Event");
        first.map(|it| it.1.as_str())
    }

    /// A field from before the first that a caller chooses.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.head().find(|it| it.0 == name).map(|it| it.1.as_str())
    }

    /// A field from anywhere, unless there are two of its name.
    pub fn only(&self, name: &str) -> Option<&str> {
        let mut all = self.fields.iter().filter(|it| it.0 == name);
        let first = all.next().filter(|_| all.next().is_none());
        first.map(|it| it.1.as_str())
    }

    pub(super) fn has_all(&self, names: &[&str]) -> bool {
        names.iter().all(|it| self.get(it).is_some())
    }

    /// The channel that an event is about, if Asterisk and no caller wrote the event.
    pub(super) fn channel(&self) -> Option<&str> {
        // A dial plan may name a conference by what was dialled, and that name comes first.
        let mut named = self.head().filter(|it| it.0 == "Channel");
        let channel = named.next().filter(|_| named.next().is_none())?;
        self.has_all(&CHANNEL_HEAD).then_some(&channel.1)
    }

    /// As in `Vendor Ltd <+15550100>`.
    pub(super) fn caller_id(&self) -> Option<String> {
        let part = |name| (self.only(name)).filter(|it| !["", "<unknown>"].contains(it));
        // Asterisk escapes a name as C does.
        let name = part("CallerIDName").map(|it| {
            let pieces = it.split("\\\\").map(|it| {
                let unescaped = it.replace("\\'", "'").replace("\\\"", "\"");
                unescaped.replace("\\?", "?")
            });
            Vec::from_iter(pieces).join("\\")
        });
        let text = match (name, part("CallerIDNum")) {
            (Some(name), Some(number)) if name != number => format!("{name} <{number}>"),
            (name, number) => name.or(number.map(str::to_owned))?,
        };
        let cleaned = text
            .chars()
            .map(|it| if it.is_control() { ' ' } else { it });
        Some(cleaned.take(200).collect())
    }

    pub(super) fn len(&self) -> usize {
        self.fields.len()
    }

    pub(super) fn push(&mut self, line: &str) {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        self.fields.push((name.to_owned(), value.to_owned()));
    }

    /// Drops all other fields but the caller ID, so that a long list stays small.
    pub(super) fn keep(&mut self, names: &[&str]) {
        (self.fields).retain(|it| names.contains(&it.0.as_str()) || it.0.contains("CallerID"));
        self.fields.shrink_to_fit();
    }

    fn head(&self) -> impl Iterator<Item = &(String, String)> {
        let is_tail = |name: &str| TAIL.iter().any(|it| name.contains(it));
        self.fields.iter().take_while(move |it| !is_tail(&it.0))
    }
}
