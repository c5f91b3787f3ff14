//! What a party says in its SDP: where its manager is, and under a seal, which key is its own.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::{
    Address, CallId, ConferenceId, Dialog, Endpoint, EntityId, Error, PrivateKey, Side, Signature,
    Tag, Writer, serde_as_text,
};

/// Its text form is the value of `a=drbac:`: the version, then `name=value` fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announcement {
    pub manager: Endpoint,
    pub directory: Option<Endpoint>,
    /// Where the party's credential is. Without it, the manager's usual path is meant.
    pub credential: Option<String>,
    /// Set by the host of a conference, on each of its legs.
    pub conference: Option<ConferenceId>,
    /// Who speaks, where her From or To names an alias or someone who forwarded the call.
    pub user: Option<Address>,
    pub seal: Option<Seal>,
}

/// The signature that ties an announcement to one call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seal {
    /// The party's key: the one that receives what is shared.
    pub key: EntityId,
    /// The key itself, or for a stock phone the party's manager.
    pub signer: EntityId,
    pub at: Timestamp,
    pub signature: Signature,
}

/// The call, and the place in it, that a seal is good for.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Binding {
    pub call_id: CallId,
    /// The first INVITE's From.
    pub caller: Address,
    /// The first INVITE's To.
    pub callee: Address,
    pub from_tag: Tag,
    /// Present when the callee speaks. A caller speaks before there is one.
    #[serde(default)]
    pub to_tag: Option<Tag>,
}

impl Binding {
    pub fn new(dialog: &Dialog, caller: &Address, callee: &Address, speaker: Side) -> Self {
        Self {
            call_id: dialog.call_id.clone(),
            caller: caller.clone(),
            callee: callee.clone(),
            from_tag: dialog.from_tag.clone(),
            to_tag: (speaker == Side::Callee).then(|| dialog.to_tag.clone()),
        }
    }

    /// The From or To of the side that speaks. [`Announcement::speaker`] says who that is.
    pub fn speaker(&self) -> &Address {
        match self.to_tag {
            Some(_) => &self.callee,
            None => &self.caller,
        }
    }
}

impl Announcement {
    const MAX_LENGTH: usize = 4096;

    pub fn new(manager: Endpoint) -> Self {
        Self {
            manager,
            directory: None,
            credential: None,
            conference: None,
            user: None,
            seal: None,
        }
    }

    /// The address that it claims in this call.
    pub fn speaker<'a>(&'a self, binding: &'a Binding) -> &'a Address {
        self.user.as_ref().unwrap_or(binding.speaker())
    }

    /// Seals it, to say that `key` is the speaker's in this call.
    pub fn sign(
        mut self,
        binding: &Binding,
        key: EntityId,
        signer: &PrivateKey,
        now: Timestamp,
    ) -> Self {
        // Peers that do not know the field can still verify an ordinary call.
        self.user.take_if(|it| it == binding.speaker());
        let at = Timestamp::from_second(now.as_second()).unwrap_or(now);
        self.seal = Some(Seal {
            key,
            signer: signer.id(),
            at,
            signature: signer.sign(&self.signed_bytes(binding, key, signer.id(), at)),
        });
        self
    }

    /// The seal, if it was made for this call. Whose key it names is for the credential to say.
    pub fn verify(&self, binding: &Binding) -> Option<&Seal> {
        // A call can be forwarded anywhere, but a caller has aliases only in her own domain.
        if binding.to_tag.is_none() && self.speaker(binding).domain() != binding.caller.domain() {
            return None;
        }
        self.seal.as_ref().filter(|seal| {
            let bytes = self.signed_bytes(binding, seal.key, seal.signer, seal.at);
            seal.signer.signed(&bytes, &seal.signature)
        })
    }

    fn signed_bytes(
        &self,
        binding: &Binding,
        key: EntityId,
        signer: EntityId,
        at: Timestamp,
    ) -> Vec<u8> {
        // Under another label, so that a peer which ignores `user` finds the seal broken.
        let mut out = Writer::new(match self.user {
            None => "scaca announcement v1",
            Some(_) => "scaca user announcement v1",
        });
        if let Some(user) = &self.user {
            out.text(user.as_str());
        }
        out.text(binding.call_id.as_str())
            .text(binding.caller.as_str())
            .text(binding.callee.as_str())
            .text(binding.from_tag.as_str())
            .optional(binding.to_tag.as_ref().map(Tag::as_str), Writer::text)
            .text(&self.manager.to_string())
            .optional(self.directory.as_ref(), |out, it| out.text(&it.to_string()))
            .optional(self.credential.as_deref(), Writer::text)
            .optional(self.conference.as_ref(), |out, it| out.text(it.as_str()))
            .raw(key.as_bytes())
            .raw(signer.as_bytes())
            .time(at)
            .finish()
    }
}

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'"').add(b'\\');

impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1 manager={}", self.manager)?;
        if let Some(directory) = &self.directory {
            write!(f, " directory={directory}")?;
        }
        if let Some(credential) = &self.credential {
            write!(
                f,
                " credential={}",
                utf8_percent_encode(credential, ESCAPED)
            )?;
        }
        if let Some(id) = &self.conference {
            write!(
                f,
                " conference={}",
                utf8_percent_encode(id.as_str(), ESCAPED)
            )?;
        }
        if let Some(user) = &self.user {
            write!(f, " user={user}")?;
        }
        if let Some(seal) = &self.seal {
            write!(f, " key={}", seal.key)?;
            if seal.signer != seal.key {
                write!(f, " by={}", seal.signer)?;
            }
            write!(f, " at={} sig={}", seal.at.as_second(), seal.signature)?;
        }
        Ok(())
    }
}

impl FromStr for Announcement {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let refuse = |why: &str| Error::invalid("an announcement", text, why);
        if text.len() > Self::MAX_LENGTH {
            return Err(refuse("it is longer than 4,096 bytes"));
        }
        let mut words = text.split_ascii_whitespace();
        if words.next() != Some("1") {
            return Err(refuse("it does not begin with version 1"));
        }
        let mut fields: Vec<(&str, &str)> = Vec::new();
        for word in words {
            let field = word.split_once('=');
            let field = field.ok_or_else(|| refuse("a field is not name=value"))?;
            if fields.iter().any(|(name, _)| *name == field.0) {
                return Err(refuse("a field is given twice"));
            }
            fields.push(field);
        }
        let get = |name: &str| fields.iter().find(|it| it.0 == name).map(|it| it.1);
        let need = |name: &str| get(name).ok_or_else(|| refuse(&format!("it lacks {name}=")));
        let unescape = |value: &str| percent_decode_str(value).decode_utf8_lossy().into_owned();
        let seal = |signature: &str| {
            let seconds = need("at")?.parse().ok();
            Ok::<_, Error>(Seal {
                key: need("key")?.parse()?,
                signer: need("by").or_else(|_| need("key"))?.parse()?,
                at: seconds
                    .and_then(|seconds| Timestamp::from_second(seconds).ok())
                    .ok_or_else(|| refuse("at= is not a Unix time"))?,
                signature: signature.parse()?,
            })
        };
        let user = |text: &str| {
            let user = text.parse::<Address>().ok();
            let user = user.filter(|it| it.domain().is_some());
            user.ok_or_else(|| refuse("user= is not an address such as bob@b.example"))
        };
        Ok(Self {
            manager: need("manager")?.parse()?,
            directory: get("directory").map(str::parse).transpose()?,
            credential: get("credential").map(unescape),
            conference: get("conference")
                .map(|id| unescape(id).parse())
                .transpose()?,
            user: get("user").map(user).transpose()?,
            seal: get("sig").map(seal).transpose()?,
        })
    }
}

serde_as_text!(Announcement);
