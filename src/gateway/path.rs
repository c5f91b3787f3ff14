//! A request's path, normalised once. What is matched, decided on and served is this one value.

use std::fmt;

use hex::FromHex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::refusal::Refusal;

const MAX_LENGTH: usize = 8192;

/// All but RFC 3986's `pchar`.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b';')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');

/// Decoded segments, none of them empty, `.` or `..`, and none with a backslash or a control in it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct NormalPath {
    segments: Vec<String>,
    /// Each as it goes in a URL. `%3B` and `;` are one to us, and may be two to an application.
    spelt: Vec<String>,
    closing_slash: bool,
}

impl NormalPath {
    /// Decodes `raw`, drops empty segments and resolves dots (RFC 3986 section 5.2.4).
    pub fn resolve(raw: &str) -> Result<Self, Refusal> {
        if raw.len() > MAX_LENGTH {
            return Err(Refusal::Path("it is longer than 8,192 bytes"));
        }
        let raw = (raw.strip_prefix('/')).ok_or(Refusal::Path("it does not begin with /"))?;
        let (mut segments, mut spelt, mut closing_slash) = (Vec::new(), Vec::new(), false);
        for written in raw.split('/') {
            let segment = decode(written)?;
            closing_slash = matches!(&*segment, "" | "." | "..");
            if segment == ".." {
                (segments.pop().zip(spelt.pop()))
                    .ok_or(Refusal::Path("it climbs above the root"))?;
            } else if !closing_slash {
                segments.push(segment);
                spelt.push(spell(written));
            }
        }
        Ok(Self {
            segments,
            spelt,
            closing_slash,
        })
    }

    /// For a path whose segments must be names of files.
    pub fn without_encoded_slash(self) -> Result<Self, Refusal> {
        match self.segments.iter().all(|it| is_nameable(it)) {
            true => Ok(self),
            false => Err(Refusal::Path("it holds an encoded slash")),
        }
    }

    /// For a path that another server will read for itself: it must need no resolving, since that
    /// server may resolve it otherwise.
    pub fn exact(raw: &str) -> Result<Self, Refusal> {
        let path = Self::resolve(raw)?;
        if raw.contains('#') || percent_decode_str(raw).decode_utf8_lossy() != path.to_string() {
            return Err(Refusal::Path("it holds //, a dot segment or #"));
        }
        Ok(path)
    }

    pub fn segments(&self) -> &[String] {
        &self.segments
    }

    pub fn has_closing_slash(&self) -> bool {
        self.closing_slash
    }

    /// The segments as the most lenient server would read them: decoded twice, in any case, and
    /// without `;parameters` or the closing dots and spaces that Windows ignores.
    pub fn lenient(&self) -> Vec<String> {
        let read = |segment: &str| {
            let name = segment
                .split(';')
                .next()
                .unwrap_or(segment)
                .trim_end_matches(' ');
            let name = if name == ".." {
                name
            } else {
                name.trim_end_matches(['.', ' '])
            };
            (!name.is_empty()).then(|| name.to_uppercase().to_lowercase())
        };
        let mut segments = Vec::new();
        for segment in &self.segments {
            let twice = percent_decode_str(segment).decode_utf8_lossy();
            segments.extend(twice.split(['/', '\\']).filter_map(read));
        }
        segments
    }

    /// What follows `prefix`, which this path begins with.
    pub fn after(&self, prefix: &Self) -> Self {
        let rest = |all: &[String]| all.iter().skip(prefix.segments.len()).cloned().collect();
        Self {
            segments: rest(&self.segments),
            spelt: rest(&self.spelt),
            closing_slash: self.closing_slash,
        }
    }

    /// As it goes in a URL, without a closing slash. The root is empty.
    pub fn encoded(&self) -> String {
        let mut text = String::with_capacity(self.spelt.iter().map(|it| it.len() + 1).sum());
        text.extend(self.spelt.iter().flat_map(|it| ["/", it]));
        text
    }

    /// As it goes in a URL.
    pub fn target(&self) -> String {
        self.encoded() + if self.closing_slash { "/" } else { "" }
    }
}

/// As the policies see it. An encoded slash is a slash here, as it may be to the application.
impl fmt::Display for NormalPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments.iter().flat_map(|it| it.split('/'));
        for segment in segments.filter(|it| !it.is_empty()) {
            write!(f, "/{segment}")?;
        }
        f.write_str(if self.closing_slash { "/" } else { "" })
    }
}

pub(super) fn encode(segment: &str) -> percent_encoding::PercentEncode<'_> {
    utf8_percent_encode(segment, ESCAPED)
}

/// Whether a path can hold this name.
pub(super) fn is_nameable(name: &str) -> bool {
    !name.contains(|c: char| c == '/' || c == '\\' || c.is_control())
}

fn decode(segment: &str) -> Result<String, Refusal> {
    let name = percent_decode_str(segment).decode_utf8();
    let name = name.map_err(|_| Refusal::Path("it is not UTF-8"))?;
    if !name.split('/').all(is_nameable) {
        return Err(Refusal::Path("it holds a backslash or a control character"));
    }
    if name.contains('/') && name.split('/').any(|it| it == "." || it == "..") {
        return Err(Refusal::Path(
            "it holds a dot segment beside an encoded slash",
        ));
    }
    Ok(name.into_owned())
}

/// Escapes stay as they were sent, but for those of unreserved characters (RFC 3986 section 6.2.2.2).
fn spell(segment: &str) -> String {
    let mut pieces = segment.split('%');
    let mut spelt = String::from_iter(encode(pieces.next().unwrap_or_default()));
    for piece in pieces {
        let escape = piece.split_at_checked(2);
        match escape.and_then(|it| Some((<[u8; 1]>::from_hex(it.0).ok()?, it))) {
            Some(([byte], (_, rest)))
                if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) =>
            {
                spelt.push(byte.into());
                spelt.extend(encode(rest));
            }
            Some((_, (digits, rest))) => {
                spelt.extend(["%", digits].into_iter().chain(encode(rest)))
            }
            None => spelt.extend(["%25"].into_iter().chain(encode(piece))),
        }
    }
    spelt
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn dots_and_escapes_are_resolved_once() {
        for (raw, normal) in [
            ("/", "/"),
            ("/a/..", "/"),
            ("//a/./b//", "/a/b/"),
            ("/a/%2e%2E/%62", "/b"),
            ("/a/%252e%252e/b", "/a/%2e%2e/b"),
            ("/a%2F%2fb", "/a/b"),
            ("/caf%C3%A9 100%", "/café 100%"),
        ] {
            assert_eq!(NormalPath::resolve(raw).unwrap().to_string(), normal);
        }
        for raw in [
            "*",
            "/..",
            "/a/../../b",
            "/a%2f..",
            "/a%2f.%2fb",
            "/a%5Cb",
            "/a\\b",
            "/a%00",
            "/%c0%ae",
        ] {
            assert!(NormalPath::resolve(raw).is_err(), "{raw}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn what_is_sent_on_reads_back_as_what_was_matched(
            raw in "(/(a|\\.|%2e|%25|2e|%3f|%23|%3B|%|;| |é){0,3}){1,5}"
        ) {
            if let Ok(path) = NormalPath::resolve(&raw) {
                let url = url::Url::parse(&format!("http://a.example{}", path.encoded())).unwrap();
                prop_assert_eq!(NormalPath::exact(url.path()).unwrap().segments, path.segments);
            }
        }
    }
}
