//! URIs in SIP messages (RFC 3261 section 19.1).

use std::{collections::BTreeSet, fmt, net::IpAddr};

use percent_encoding::percent_decode_str;

use super::{
    Params,
    header::{name_and_value, number},
};
use crate::model::Address;

/// A URI of any scheme. Only `sip:` and `sips:` are taken apart: the others have an empty host.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Uri<'a> {
    pub text: &'a str,
    pub scheme: &'a str,
    /// As written, with its escapes and without a password.
    pub user: Option<&'a str>,
    /// An IPv6 address keeps its brackets.
    pub host: &'a str,
    pub port: Option<u16>,
    pub params: Params<'a>,
    /// What follows the `?`.
    pub headers: Option<&'a str>,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let in_scheme = |b: u8| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'-' | b'.');
        let in_uri = |b: u8| b > b' ' && !matches!(b, b'<' | b'>' | b'"' | 0x7f);
        if !scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            || !scheme.bytes().all(in_scheme)
            || rest.is_empty()
            || !rest.bytes().all(in_uri)
        {
            return None;
        }
        let mut uri = Self {
            text,
            scheme,
            user: None,
            host: "",
            port: None,
            params: Params::default(),
            headers: None,
        };
        if !uri.is_sip() {
            return Some(uri);
        }
        // A user may hold `;` and `?`, so the `@` is found first.
        let rest = match rest.split_once('@') {
            Some((user, rest)) => {
                uri.user = Some(user.split(':').next().filter(|it| !it.is_empty())?);
                rest
            }
            None => rest,
        };
        let (rest, headers) = rest
            .split_once('?')
            .map_or((rest, None), |it| (it.0, Some(it.1)));
        let (place, params) = Params::after_word(rest);
        (uri.host, uri.port) = host_port(place)?;
        Some(Self {
            params,
            headers,
            ..uri
        })
    }

    /// Whether the scheme is `sip` or `sips`.
    pub fn is_sip(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("sip") || self.is_secure()
    }

    pub fn is_secure(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("sips")
    }

    /// The host, if it is an address and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        host_ip(self.host)
    }

    /// The address of record, if there is a user or a telephone number.
    pub fn address(&self) -> Option<Address> {
        let known = self.user.is_some() || self.scheme.eq_ignore_ascii_case("tel");
        known.then(|| self.text.parse().ok())?
    }

    /// Whether two SIP URIs are equal by RFC 3261 section 19.1.4.
    pub fn is_same(&self, other: &Self) -> bool {
        let user = |it: &Self| it.user.map(|it| percent_decode_str(it).collect::<Vec<_>>());
        let headers = |it: &Self| {
            let all = it.headers.into_iter().flat_map(|it| it.split('&'));
            all.map(unescaped_lower_case).collect::<BTreeSet<_>>()
        };
        self.scheme.eq_ignore_ascii_case(other.scheme)
            && user(self) == user(other)
            && (self.host.eq_ignore_ascii_case(other.host)
                || self.ip().is_some_and(|it| Some(it) == other.ip()))
            && self.port == other.port
            && self.params_agree_with(other)
            && other.params_agree_with(self)
            && headers(self) == headers(other)
    }

    /// The form that may stand in a request line.
    pub fn without_headers(&self) -> &'a str {
        &self.text[..self.text.len() - self.headers.map_or(0, |it| it.len() + 1)]
    }

    /// A parameter that only one URI has makes no difference, unless it bears on routing.
    fn params_agree_with(&self, other: &Self) -> bool {
        const ROUTING: [&str; 5] = ["transport", "user", "ttl", "method", "maddr"];
        self.params.iter().all(|(name, written)| {
            let ours = || unescaped_lower_case(name_and_value(written).1);
            match other.params.get(name) {
                Some(theirs) => unescaped_lower_case(theirs) == ours(),
                None => !ROUTING.iter().any(|it| it.eq_ignore_ascii_case(name)),
            }
        })
    }
}

impl fmt::Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

fn unescaped_lower_case(text: &str) -> Vec<u8> {
    let bytes = percent_decode_str(text);
    bytes.map(|it| it.to_ascii_lowercase()).collect()
}

pub(super) fn host_ip(host: &str) -> Option<IpAddr> {
    match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse().ok().map(IpAddr::V6),
        None => host.parse().ok().map(IpAddr::V4),
    }
}

/// Reads `host` or `host:port`. A Via may have spaces around the colon.
pub(super) fn host_port(text: &str) -> Option<(&str, Option<u16>)> {
    let bracketed = text.starts_with('[');
    let end = if bracketed {
        text.find(']')? + 1
    } else {
        text.find(':').unwrap_or(text.len())
    };
    let (host, rest) = (text[..end].trim_ascii(), text[end..].trim_ascii());
    let in_name = |b: u8| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_');
    let sound = if bracketed {
        host_ip(host).is_some()
    } else {
        (1..=255).contains(&host.len()) && host.bytes().all(in_name)
    };
    let port = match rest {
        "" => None,
        _ => Some(number(rest.strip_prefix(':')?.trim_ascii())?),
    };
    sound.then_some((host, port))
}
