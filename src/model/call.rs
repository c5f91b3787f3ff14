//! The names that SIP gives to a call and its parties.

use std::{fmt, str::FromStr, sync::Arc};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::{
    Error, serde_as_text,
    text_type::{self, text_type},
};

/// One leg of a call (RFC 3261 section 12). The tags are those of the first INVITE and its 200,
/// whichever side sends later requests.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: CallId,
    /// The caller's tag.
    pub from_tag: Tag,
    /// The callee's tag.
    pub to_tag: Tag,
}

impl Dialog {
    /// The same dialog as the callee's own requests name it.
    pub fn reversed(&self) -> Self {
        Self {
            call_id: self.call_id.clone(),
            from_tag: self.to_tag.clone(),
            to_tag: self.from_tag.clone(),
        }
    }
}

text_type!(
    /// A SIP Call-ID. The caller picks it, so it is never an identity.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    CallId, "a Call-ID", 1024
);

text_type!(
    /// A From or To tag.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    Tag, "a tag", 512
);

text_type!(
    /// The host's name for a conference. It means something only together with the host's key.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    ConferenceId, "a conference id", 64
);

/// Who sent the first INVITE, or who answered it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Caller,
    Callee,
}

impl Side {
    pub fn other(self) -> Self {
        match self {
            Self::Caller => Self::Callee,
            Self::Callee => Self::Caller,
        }
    }
}

/// An address of record, `alice@a.example`, from that form or from a URI.
///
/// The scheme, port and parameters of a SIP URI are dropped, its host is put in lower case, and
/// needless escapes are undone (RFC 3261 section 19.1.4). A `tel:` URI has no domain.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(Arc<str>);

impl Address {
    const UNKNOWN: &str = "unknown.invalid";

    /// `NAME@unknown.invalid`, for someone whose address no one knows. `name` is a plain word.
    #[doc(hidden)]
    pub fn unknown(name: &str) -> Self {
        Self(format!("{}@{}", canonical_user(name), Self::UNKNOWN).into())
    }

    #[doc(hidden)]
    pub fn is_unknown(&self) -> bool {
        self.domain() == Some(Self::UNKNOWN)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn user(&self) -> Option<&str> {
        self.0.split_once('@').map(|(user, _)| user)
    }

    pub fn domain(&self) -> Option<&str> {
        self.0.split_once('@').map(|(_, domain)| domain)
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        const WHAT: &str = "a SIP address";
        let refuse = || Error::invalid(WHAT, text, "write it as in alice@a.example");
        let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
        let rest = match scheme.to_ascii_lowercase().as_str() {
            "sip" | "sips" => rest,
            "tel" => {
                let number = rest.split(';').next().unwrap_or(rest);
                if number.is_empty() || number.contains('@') {
                    return Err(refuse());
                }
                text_type::check(WHAT, number, 250)?;
                return Ok(Self(format!("tel:{number}").into()));
            }
            _ => text,
        };
        let (user, host) = rest.split_once('@').ok_or_else(refuse)?;
        let user = canonical_user(user.split(':').next().unwrap_or(user));
        let end = match host.strip_prefix('[') {
            Some(_) => host.find(']').ok_or_else(refuse)? + 1,
            None => host.find([':', ';', '?']).unwrap_or(host.len()),
        };
        let host = host[..end].trim_end_matches('.').to_ascii_lowercase();
        let plain = |b: u8| b.is_ascii_alphanumeric() || b".-_:[]".contains(&b);
        if user.is_empty() || host.is_empty() || !host.bytes().all(plain) {
            return Err(refuse());
        }
        let address = [&user, "@", &host].concat();
        text_type::check(WHAT, &address, 255)?;
        Ok(Self(address.into()))
    }
}

/// One spelling for each user: escaped exactly where RFC 3261's `user` rule needs it.
fn canonical_user(user: &str) -> String {
    let mut out = String::with_capacity(user.len());
    for byte in percent_decode_str(user) {
        if byte.is_ascii_alphanumeric() || b"-_.!~*'()&=+$,;?/".contains(&byte) {
            out.push(byte.into());
        } else {
            out.push_str(percent_encoding::percent_encode_byte(byte));
        }
    }
    out
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(Address);
