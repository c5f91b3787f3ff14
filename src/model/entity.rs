//! An entity is an Ed25519 key. Its name is only a label.

use std::{cell::Cell, cmp::Ordering, fmt, hash, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    Address, Error, serde_as_text,
    text_type::{ignoring_case, text_type},
};

/// A key with the name that a document or a wallet gave it. Only the key is compared.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entity {
    #[serde(rename = "key")]
    pub id: EntityId,
    pub name: Name,
}

impl Entity {
    /// Takes `other`'s copy of the name, if it is spelt the same.
    pub(super) fn share_name(&mut self, other: &Self) {
        if self.name.0 == other.name.0 {
            self.name = other.name.clone();
        }
    }
}

impl PartialEq for Entity {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Entity {}

impl hash::Hash for Entity {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl PartialOrd for Entity {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Entity {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

/// `name#fingerprint`: the form that is right whatever a wallet has pinned.
impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.name, self.id.fingerprint())
    }
}

text_type!(
    /// A local label for a key.
    Name, "an entity's name", 255
);
ignoring_case!(Name);

impl Address {
    /// The address as the name of its user's key. Both have the same limits.
    pub fn name(&self) -> Name {
        Name(self.as_str().into())
    }

    /// `agent:ADDRESS`: the key by which a manager shares in this user's name.
    pub fn agent_name(&self) -> Result<Name, Error> {
        format!("agent:{self}").parse()
    }
}

/// An Ed25519 public key, written as unpadded base64url.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntityId([u8; 32]);

impl EntityId {
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first 8 bytes of the key's SHA-256, in hexadecimal.
    pub fn fingerprint(&self) -> String {
        hex::encode(&Sha256::digest(self.0)[..8])
    }

    /// Strict verification: weak keys and malleable signatures fail.
    #[must_use]
    pub fn signed(&self, bytes: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        self.point()
            .is_some_and(|key| key.verify_strict(bytes, &signature).is_ok())
    }

    /// Unpacking a key costs a tenth of a verification, and a file often has one issuer throughout.
    fn point(&self) -> Option<VerifyingKey> {
        thread_local!(static LAST: Cell<Option<VerifyingKey>> = const { Cell::new(None) });
        let known = LAST.get().filter(|it| *it.as_bytes() == self.0);
        let point = known.or_else(|| VerifyingKey::from_bytes(&self.0).ok());
        LAST.set(point);
        point
    }
}

/// An Ed25519 signature, written as unpadded base64url.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Signature([u8; 64]);

impl Signature {
    pub fn from_bytes(bytes: [u8; 64]) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8; 64] {
        &self.0
    }
}

macro_rules! base64_text {
    ($name:ident, $what:literal, $why:literal) => {
        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let bytes = URL_SAFE_NO_PAD.decode(text).ok();
                let array = bytes.and_then(|bytes| bytes.try_into().ok());
                array
                    .map(Self)
                    .ok_or_else(|| Error::invalid($what, text, $why))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut text = [0; 2 * size_of::<Self>()];
                let length = URL_SAFE_NO_PAD.encode_slice(self.0, &mut text);
                let text = &text[..length.map_err(|_| fmt::Error)?];
                f.write_str(str::from_utf8(text).map_err(|_| fmt::Error)?)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        serde_as_text!($name);
    };
}

base64_text!(
    EntityId,
    "an Ed25519 public key",
    "expected 43 base64url characters"
);
base64_text!(
    Signature,
    "an Ed25519 signature",
    "expected 86 base64url characters"
);

/// A named private key. It is wiped when dropped, and `Debug` shows only its public half.
#[derive(Clone)]
pub struct PrivateKey {
    entity: Entity,
    secret: SigningKey,
}

impl PrivateKey {
    pub fn generate(name: Name) -> Self {
        Self::from_seed(name, &zeroize::Zeroizing::new(rand::random()))
    }

    /// The key with this 32-byte seed (RFC 8032 section 5.1.5).
    pub fn from_seed(name: Name, seed: &[u8; 32]) -> Self {
        let secret = SigningKey::from_bytes(seed);
        let id = EntityId(secret.verifying_key().to_bytes());
        Self {
            entity: Entity { id, name },
            secret,
        }
    }

    pub fn entity(&self) -> &Entity {
        &self.entity
    }

    pub fn id(&self) -> EntityId {
        self.entity.id
    }

    pub(crate) fn sign(&self, bytes: &[u8]) -> Signature {
        Signature(self.secret.sign(bytes).to_bytes())
    }

    pub(crate) fn secret(&self) -> &SigningKey {
        &self.secret
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey({})", self.entity)
    }
}
