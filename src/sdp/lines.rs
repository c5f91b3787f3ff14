//! A session description as lines that keep their own ends, and the sections that they form.

use std::{borrow::Cow, ops::Range};

use memchr::{memchr, memchr2};

#[derive(Debug, Clone, Copy)]
pub(super) struct Line<'a> {
    pub text: &'a [u8],
    /// One of [`Ends`], or nothing on a last line.
    pub end: &'a [u8],
}

/// What ends a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ends {
    /// CRLF or LF, as RFC 8866 section 5 has it.
    Standard,
    /// A bare CR too, as many phones have it, and the CR CR LF of a file that was converted twice.
    Any,
}

/// Where a media section's `c=` line stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// After its `m=` (RFC 8866 section 5).
    Standard,
    /// Before its `m=`, as the thesis has it.
    Thesis,
}

pub(super) struct Section {
    /// The index of its `m=` line.
    pub media: usize,
    pub lines: Range<usize>,
}

impl Ends {
    pub fn split(self, mut rest: &[u8]) -> impl Iterator<Item = Line<'_>> {
        std::iter::from_fn(move || {
            let (at, length) = self.find(rest).unwrap_or((rest.len(), 0));
            let (text, end) = rest[..at + length].split_at(at);
            rest = &rest[at + length..];
            (at + length > 0).then_some(Line { text, end })
        })
    }

    /// Where the first line end is, and its length.
    fn find(self, bytes: &[u8]) -> Option<(usize, usize)> {
        if self == Self::Standard {
            let feed = memchr(b'\n', bytes)?;
            let before = usize::from(bytes[..feed].ends_with(b"\r"));
            return Some((feed - before, 1 + before));
        }
        let at = memchr2(b'\r', b'\n', bytes)?;
        Some(match bytes[at..] {
            [b'\r', b'\r', b'\n', ..] => (at, 3),
            [b'\r', b'\n', ..] => (at, 2),
            _ => (at, 1),
        })
    }
}

/// A description's lines: all that any reader could take for one.
pub(super) fn split(bytes: &[u8]) -> impl Iterator<Item = Line<'_>> {
    Ends::Any.split(bytes)
}

/// The lines before the first `m=`.
pub(super) fn session<'a, 'b>(lines: &'b [Line<'a>]) -> &'b [Line<'a>] {
    let end = lines.iter().position(|line| line.is("m="));
    &lines[..end.unwrap_or(lines.len())]
}

pub(super) fn layout(lines: &[Line<'_>]) -> Layout {
    let mut after_time = session(lines).iter().skip_while(|line| !line.is("t="));
    if after_time.any(|line| line.is("c=")) {
        Layout::Thesis
    } else {
        Layout::Standard
    }
}

pub(super) fn sections(lines: &[Line<'_>], layout: Layout) -> Vec<Section> {
    let mut sections: Vec<Section> = Vec::new();
    for media in (0..lines.len()).filter(|at| lines[*at].is("m=")) {
        let led = layout == Layout::Thesis && media > 0 && lines[media - 1].is("c=");
        let start = media - usize::from(led);
        if let Some(previous) = sections.last_mut() {
            previous.lines.end = start;
        }
        let lines = start..lines.len();
        sections.push(Section { media, lines });
    }
    sections
}

/// The value of the first line with this prefix.
pub(super) fn value<'a>(lines: &[Line<'a>], prefix: &str) -> Option<Cow<'a, str>> {
    lines.iter().find_map(|line| line.value(prefix))
}

impl<'a> Line<'a> {
    pub fn is(&self, prefix: &str) -> bool {
        let head = self.unindented().get(..prefix.len());
        head.is_some_and(|head| head.eq_ignore_ascii_case(prefix.as_bytes()))
    }

    pub fn value(&self, prefix: &str) -> Option<Cow<'a, str>> {
        let rest = || String::from_utf8_lossy(self.unindented()[prefix.len()..].trim_ascii());
        self.is(prefix).then(rest)
    }

    pub fn is_blank(&self) -> bool {
        let blank = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0;
        self.text.iter().all(blank)
    }

    pub fn length(&self) -> usize {
        self.text.len() + self.end.len()
    }

    /// SDP that was copied from a log or an RFC is indented.
    fn unindented(&self) -> &'a [u8] {
        self.text.trim_ascii_start()
    }
}
