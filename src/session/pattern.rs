//! The address patterns of a share rule.

use std::{fmt, str::FromStr};

use crate::model::{self, Address, serde_as_text};

/// `*`, `bob@b.example`, `*@b.example` or `*@*.b.example`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern {
    /// `None` is any user.
    user: Option<String>,
    domain: Domain,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Domain {
    Any,
    Exactly(String),
    /// Holds the leading dot, so that `*.b.example` never matches `notb.example`.
    Under(String),
}

impl Pattern {
    pub const ANYONE: Self = Self {
        user: None,
        domain: Domain::Any,
    };

    /// Someone whose address is unknown matches `*` alone.
    pub fn matches(&self, address: &Address) -> bool {
        if address.is_unknown() {
            return *self == Self::ANYONE;
        }
        (self.user.is_none() || self.user.as_deref() == address.user())
            && self.reaches(address.domain().unwrap_or_default())
    }

    /// Whether it matches anyone in this domain.
    pub fn reaches(&self, domain: &str) -> bool {
        match &self.domain {
            Domain::Any => true,
            Domain::Exactly(name) => domain == name,
            Domain::Under(suffix) => domain.ends_with(suffix),
        }
    }
}

impl FromStr for Pattern {
    type Err = model::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let refuse = || {
            let mend = "write *, bob@b.example, *@b.example or *@*.b.example";
            model::Error::invalid("an address pattern", text, mend)
        };
        let bare = text
            .trim()
            .trim_start_matches("sips:")
            .trim_start_matches("sip:");
        let (user, domain) = match bare {
            "*" => ("*", "*"),
            _ => bare.split_once('@').ok_or_else(refuse)?,
        };
        if user != "*" && user.contains('*') {
            return Err(refuse());
        }
        let host = match domain {
            "*" => "any",
            _ => domain.strip_prefix("*.").unwrap_or(domain),
        };
        // Read as an address, so that both are spelt the same way.
        let sample: Address = format!("{user}@{host}").parse().map_err(|_| refuse())?;
        let name = sample.domain().unwrap_or_default();
        Ok(Self {
            user: sample.user().filter(|_| user != "*").map(str::to_owned),
            domain: match domain {
                "*" => Domain::Any,
                _ if host != domain => Domain::Under(format!(".{name}")),
                _ => Domain::Exactly(name.to_owned()),
            },
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A user who is named `*` must not read back as any user.
        let user = self.user.as_ref().map(|it| it.replace('*', "%2A"));
        let user = user.as_deref().unwrap_or("*");
        match &self.domain {
            Domain::Any => write!(f, "{user}@*"),
            Domain::Exactly(name) => write!(f, "{user}@{name}"),
            Domain::Under(suffix) => write!(f, "{user}@*{suffix}"),
        }
    }
}

serde_as_text!(Pattern);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_whole_users_and_whole_labels() {
        for (pattern, yes, no) in [
            ("*", "bob@b.example tel:+15550100 bob@unknown.invalid", ""),
            ("*@*.invalid", "bob@b.invalid", "bob@unknown.invalid"),
            (
                "sip:*@B.example",
                "bob@b.example",
                "bob@notb.example bob@b.example.e bob@x.b.example",
            ),
            (
                "*@*.b.example",
                "bob@x.b.example",
                "bob@b.example bob@notb.example",
            ),
            (
                "bob@b.example",
                "sip:%62ob@B.example:5060",
                "Bob@b.example bobby@b.example",
            ),
            (
                "bob@*",
                "bob@c.example",
                "carol@c.example bob@unknown.invalid",
            ),
            ("%2A@b.example", "*@b.example", "bob@b.example"),
        ] {
            let read: Pattern = pattern.parse().unwrap();
            assert_eq!(read.to_string().parse(), Ok(read.clone()));
            for (addresses, expected) in [(yes, true), (no, false)] {
                for address in addresses.split_whitespace() {
                    let matched = read.matches(&address.parse().unwrap());
                    assert_eq!(matched, expected, "{pattern} on {address}");
                }
            }
        }
    }

    #[test]
    fn a_star_inside_a_word_is_refused() {
        for pattern in [
            "",
            "b.example",
            "b*@b.example",
            "*@*b.example",
            "*@b.*",
            "@b.example",
        ] {
            assert!(pattern.parse::<Pattern>().is_err(), "{pattern}");
        }
    }
}
