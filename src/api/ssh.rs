//! How a requester gets a certificate for an SSH server behind a gateway. docs/tunnels.md describes it.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};

use crate::model::{Error, serde_as_text};

/// The body of a signed `POST` to the resource's URL.
#[derive(Debug, Serialize, Deserialize)]
pub struct Application {
    /// An Ed25519 key, as a line of `authorized_keys`.
    pub public_key: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Certified {
    /// As in OpenSSH's `-cert.pub` files.
    pub certificate: String,
    pub login: Login,
    pub host_key: HostKey,
}

/// An account's name, which is one plain word to a shell and to OpenSSH.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Login(String);

/// A server's public key: its type and its base 64, with no comment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostKey(String);

serde_as_text!(Login, HostKey);

impl FromStr for Login {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"._-@".contains(&b);
        if !(1..=64).contains(&text.len()) || text.starts_with('-') || !text.bytes().all(is_plain) {
            let mend = "write up to 64 letters, digits and ._-@, with no - at the start";
            return Err(Error::invalid("a login", text, mend));
        }
        Ok(Self(text.to_owned()))
    }
}

impl HostKey {
    const MAX_BYTES: usize = 4096;
    const TYPES: [&str; 5] = [
        "ssh-ed25519",
        "ecdsa-sha2-nistp256",
        "ecdsa-sha2-nistp384",
        "ecdsa-sha2-nistp521",
        "ssh-rsa",
    ];

    /// From the form in which SSH sends it (RFC 4253 section 6.6).
    pub fn from_blob(blob: &[u8]) -> Option<Self> {
        let (length, rest) = blob.split_first_chunk()?;
        let (name, key) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        let name = Self::TYPES.into_iter().find(|it| it.as_bytes() == name)?;
        let fits = (32..=Self::MAX_BYTES).contains(&key.len());
        fits.then(|| Self(format!("{name} {}", STANDARD.encode(blob))))
    }

    /// Its type, such as `ssh-ed25519`.
    pub fn kind(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

impl FromStr for HostKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut words = text.split_whitespace();
        let (kind, blob) = (
            words.next(),
            words.next().and_then(|it| STANDARD.decode(it).ok()),
        );
        let key = blob.and_then(|it| Self::from_blob(&it));
        key.filter(|it| Some(it.kind()) == kind).ok_or_else(|| {
            let mend = "copy the line in the server's /etc/ssh/ssh_host_ed25519_key.pub";
            Error::invalid("a host key", text, mend)
        })
    }
}

impl fmt::Display for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for HostKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
