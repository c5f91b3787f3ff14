//! Finds and replaces the session descriptions in a body, through MIME parts (RFC 2046, RFC 5621).

use std::{borrow::Cow, ops::Range};

use super::{CONTENT_TYPE, is_description, lines::Ends};

/// Parts that are nested deeper than this are not looked into.
const MAX_DEPTH: usize = 8;

type Edit<'a, 'e> = &'e mut dyn FnMut(&'a [u8]) -> Cow<'a, [u8]>;

pub(super) fn descriptions<'a>(content_type: &str, body: &'a [u8], ends: Ends) -> Vec<&'a [u8]> {
    let mut found = Vec::new();
    rewrite(content_type, body, ends, &mut |sdp| {
        found.push(sdp);
        sdp.into()
    });
    found
}

/// Passes each description through `edit`, which gives back a borrowed one to leave it alone.
/// `ends` are those of the delimiters and of the parts' headers.
pub(super) fn rewrite<'a>(
    content_type: &str,
    body: &'a [u8],
    ends: Ends,
    edit: Edit<'a, '_>,
) -> Cow<'a, [u8]> {
    if content_type.trim().is_empty() && is_description(body) {
        return edit(body);
    }
    descend(content_type, body, ends, edit, 0)
}

fn descend<'a>(
    content_type: &str,
    body: &'a [u8],
    ends: Ends,
    edit: Edit<'a, '_>,
    depth: usize,
) -> Cow<'a, [u8]> {
    let (kind, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
    // RFC 3261's SLASH allows space on both sides, and RFC 2045 a comment after the type.
    let kind = kind.split('(').next().unwrap_or(kind);
    let kind = kind.replace(char::is_whitespace, "").to_ascii_lowercase();
    if kind == CONTENT_TYPE {
        return edit(body);
    }
    let is_multipart = kind.starts_with("multipart/") && depth < MAX_DEPTH;
    let Some(boundary) = boundary(parameters).filter(|_| is_multipart) else {
        return body.into();
    };
    let (mut out, mut copied) = (Vec::new(), 0);
    for range in parts(body, &boundary, ends) {
        let part = Part::read(&body[range.clone()], ends);
        if let Cow::Owned(content) =
            descend(&part.content_type, part.content, ends, edit, depth + 1)
        {
            out.extend_from_slice(&body[copied..range.start]);
            part.write(&content, &mut out);
            copied = range.end;
        }
    }
    if copied == 0 {
        return body.into();
    }
    out.extend_from_slice(&body[copied..]);
    out.into()
}

fn boundary(parameters: &str) -> Option<String> {
    let (mut read, mut quoted) = (vec![String::new()], false);
    let mut chars = parameters.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => quoted = !quoted,
            ';' if !quoted => read.push(String::new()),
            '\\' if quoted => read.last_mut()?.extend(chars.next()),
            _ => read.last_mut()?.push(c),
        }
    }
    read.iter().find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        let wanted = name.trim().eq_ignore_ascii_case("boundary") && !value.trim().is_empty();
        wanted.then(|| value.trim().to_owned())
    })
}

/// The line end before a delimiter belongs to the delimiter.
fn parts(body: &[u8], boundary: &str, ends: Ends) -> Vec<Range<usize>> {
    let mut parts = Vec::new();
    let (mut at, mut text_end, mut start) = (0, 0, None);
    for line in ends.split(body) {
        let rest = line.text.strip_prefix(b"--");
        let rest = rest.and_then(|rest| rest.strip_prefix(boundary.as_bytes()));
        if let Some(rest @ (b"" | b"--")) = rest.map(<[u8]>::trim_ascii_end) {
            parts.extend(start.map(|start: usize| start..start.max(text_end)));
            if !rest.is_empty() {
                return parts;
            }
            start = Some(at + line.length());
        }
        at += line.length();
        // Of CR CR LF, the first CR may end the last line of a part.
        text_end = at - line.end.len().min(2);
    }
    parts.extend(start.map(|start| start..body.len()));
    parts
}

struct Part<'a> {
    head: &'a [u8],
    content: &'a [u8],
    content_type: String,
    /// Where the digits of the part's own Content-Length are in `head`.
    length: Option<Range<usize>>,
}

impl<'a> Part<'a> {
    fn read(bytes: &'a [u8], ends: Ends) -> Self {
        let (mut at, mut content_type, mut length) = (0, String::new(), None);
        let mut name = &b""[..];
        for line in ends.split(bytes) {
            let mut value = line.text;
            if !matches!(value.first(), Some(b' ' | b'\t')) {
                let colon = value.iter().position(|byte| *byte == b':');
                name = value[..colon.unwrap_or(0)].trim_ascii_end();
                value = &value[colon.map_or(0, |colon| colon + 1)..];
            }
            if name.eq_ignore_ascii_case(b"content-type") || name.eq_ignore_ascii_case(b"c") {
                content_type.push_str(&String::from_utf8_lossy(value));
            } else if name.eq_ignore_ascii_case(b"content-length") {
                let start = at + line.text.len() - value.trim_ascii_start().len();
                length = Some(start..start + value.trim_ascii().len());
            }
            at += line.length();
            if line.text.is_empty() {
                break;
            }
        }
        let (head, content) = bytes.split_at(at);
        Self {
            head,
            content,
            content_type,
            length,
        }
    }

    /// The length moves by as much as the content did: senders differ on the last line end.
    fn write(&self, content: &[u8], out: &mut Vec<u8>) {
        let mended = self.length.clone().and_then(|digits| {
            let old: usize = str::from_utf8(&self.head[digits.clone()])
                .ok()?
                .parse()
                .ok()?;
            let new = old
                .checked_add(content.len())?
                .checked_sub(self.content.len())?;
            let (before, after) = (&self.head[..digits.start], &self.head[digits.end..]);
            Some([before, new.to_string().as_bytes(), after].concat())
        });
        out.extend_from_slice(mended.as_deref().unwrap_or(self.head));
        out.extend_from_slice(content);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn escapes_in_parameters_and_a_comment_after_the_type_hide_no_description() {
        let body = b"--a:b\r\nContent-Type: application/sdp (offer)\r\n\r\nv=0\r\n--a:b--\r\n";
        for parameters in [r#"x="a\";b";boundary="a:b""#, r#"boundary = "a\:b""#] {
            let found = super::descriptions(
                &format!("multipart/mixed;{parameters}"),
                body,
                super::Ends::Any,
            );
            assert_eq!(found, [b"v=0"], "{parameters}");
        }
    }
}
