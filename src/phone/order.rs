//! What a user tells the phone: whom to call, and the orders that she types during a call.

use std::str::FromStr;

use super::Error;
use crate::{
    model::Address,
    sip::NameAddr,
    text::{excerpt, phone_number},
};

/// Someone to call: `sip:bob@b.example`, `bob@b.example`, `Bob <sip:bob@b.example>` or `tel:+1555`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Callee {
    pub(super) uri: String,
    pub(super) address: Address,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Order {
    Add(Callee),
    Drop(Callee),
    Transfer(Callee),
    Say(String),
    Hold,
    Resume,
    HangUp,
}

impl Callee {
    /// A number alone is dialled in `domain`, as on a desk phone. A name alone is refused, since it
    /// may be meant for a namesake in another domain.
    pub fn typed(text: &str, domain: &str) -> Result<Self, Error> {
        match phone_number(text) {
            Some(number) => format!("{number}@{domain}").parse(),
            None => text.parse(),
        }
    }
}

impl FromStr for Callee {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let has_scheme = text.split('@').next().is_some_and(|it| it.contains(':'));
        let bracketed = match (text.contains('<'), has_scheme) {
            (true, _) => text.to_owned(),
            (false, true) => format!("<{text}>"),
            (false, false) => format!("<sip:{text}>"),
        };
        let callee = NameAddr::parse(&bracketed).and_then(|it| {
            Some(Self {
                uri: it.uri.without_headers().to_owned(),
                address: it.uri.address()?,
            })
        });
        callee.ok_or_else(|| Error::Callee(excerpt(text)))
    }
}

impl Order {
    pub fn typed(line: &str, domain: &str) -> Result<Self, Error> {
        let (line, callee) = (line.trim(), |text| Callee::typed(text, domain));
        let (word, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        Ok(match (word.to_lowercase().as_str(), rest.trim()) {
            ("add", uri) => Self::Add(callee(uri)?),
            ("drop", uri) => Self::Drop(callee(uri)?),
            ("transfer", uri) => Self::Transfer(callee(uri)?),
            ("say", text) if !text.is_empty() => Self::Say(text.to_owned()),
            ("hold", "") => Self::Hold,
            ("resume", "") => Self::Resume,
            ("hangup", "") => Self::HangUp,
            _ => return Err(Error::Order(excerpt(line))),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_alone_is_dialled_in_the_callers_domain() {
        for (typed, uri) in [
            ("1001", "sip:1001@a.example"),
            ("+1 (555)\u{a0}123‑0001", "sip:+15551230001@a.example"),
            ("1001@b.example", "sip:1001@b.example"),
            ("tel:+1555", "tel:+1555"),
        ] {
            assert_eq!(Callee::typed(typed, "a.example").unwrap().uri, uri);
        }
        for typed in ["", "bob", "sip:1001", "a>b", "+44 (0)20 7946 0000"] {
            let error = Callee::typed(typed, "a.example").unwrap_err();
            assert!(
                error.to_string().contains(&format!("\"{typed}\"")),
                "{error}"
            );
        }
    }
}
