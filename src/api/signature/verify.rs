//! Checks a signed request: what it covers, when it was made, for which server, and by whom.

use http::request::Parts;
use jiff::Timestamp;
use sfv::{BareItem, Dictionary, InnerList, ListEntry, ListSerializer};
use url::{Host, Position, Url};

use super::{BodyCheck, CONTENT_DIGEST, Error, LIFE, Message, SIGNATURE, SIGNATURE_INPUT, SKEW};
use crate::{
    api::decision::Nonce,
    model::{EntityId, Signature},
};

const MAX_COMPONENTS: usize = 32;
const MAX_NONCE_LENGTH: usize = 128;

/// Who signed a request. Until the nonce is spent, the request may be a replay.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signer {
    pub key: EntityId,
    pub nonce: Nonce,
}

/// Verifies requests to one server. It knows that server's addresses, since `Host` is the sender's
/// word: another server could otherwise pass on what was signed for it.
#[derive(Debug, Clone)]
pub struct Verifier {
    own: Vec<Url>,
}

impl Verifier {
    /// Takes the server's base URLs. One with a loopback address also stands for `localhost`.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let mut own = Vec::new();
        for text in urls {
            let text = text.as_ref();
            let url = Url::parse(text).ok().filter(is_base);
            let url = url.ok_or_else(|| Error::BaseUrl(text.to_owned()))?;
            let loopback = match url.host() {
                Some(Host::Ipv4(v4)) => v4.is_loopback(),
                Some(Host::Ipv6(v6)) => v6.is_loopback(),
                _ => false,
            };
            let mut by_name = url.clone();
            own.push(url);
            if loopback && by_name.set_host(Some("localhost")).is_ok() {
                own.push(by_name);
            }
        }
        own.dedup();
        Ok(Self { own })
    }

    /// Verifies a whole request. `parts` must hold the whole path, which `Router::nest` shortens.
    pub fn verify(&self, parts: &Parts, body: &[u8], now: Timestamp) -> Result<Signer, Error> {
        let (signer, mut check) = self.verify_head(parts.into(), now)?;
        check.update(body)?;
        check.finish().map(|()| signer)
    }

    /// Verifies all but the body, for a request that streams.
    pub fn verify_head(
        &self,
        message: Message<'_>,
        now: Timestamp,
    ) -> Result<(Signer, BodyCheck), Error> {
        let inputs = message.dictionary(&SIGNATURE_INPUT)?;
        let (label, input, key) = choose(&inputs)?;
        let covered = covered(input)?;
        let has_digest = message.headers.contains_key(CONTENT_DIGEST);
        if has_digest && !covered.contains(&CONTENT_DIGEST.as_str()) {
            return Err(Error::Uncovered("content-digest"));
        }
        let nonce = fresh_nonce(input, now)?;
        let signature = byte_sequence(&message.dictionary(&SIGNATURE)?, label)
            .and_then(|bytes| bytes.try_into().ok())
            .map(Signature::from_bytes)
            .ok_or_else(|| malformed("Signature lacks 64 bytes under Signature-Input's label"))?;
        let parameters = serialize(input);
        let mut refusal = None;
        for scheme in self.schemes(message) {
            if key.signed(&message.base(scheme, &covered, &parameters)?, &signature) {
                let body = if has_digest {
                    BodyCheck::against(&message.dictionary(&CONTENT_DIGEST)?)?
                } else {
                    BodyCheck::no_body()
                };
                return Ok((Signer { key, nonce }, body));
            }
            refusal = Some(Error::Mismatch);
        }
        let elsewhere = || Error::OtherServer(message.authority.chars().take(80).collect());
        Err(refusal.unwrap_or_else(elsewhere))
    }

    /// The schemes under which the request's authority is this server.
    pub(crate) fn schemes(&self, message: Message<'_>) -> impl Iterator<Item = &str> {
        let is_meant = move |url: &&Url| {
            let own = &url[Position::BeforeHost..Position::AfterPort];
            own.eq_ignore_ascii_case(message.short_authority(url.scheme()))
        };
        self.own.iter().filter(is_meant).map(Url::scheme)
    }
}

pub(super) fn byte_sequence<'a>(dictionary: &'a Dictionary, name: &str) -> Option<&'a [u8]> {
    match dictionary.get(name)? {
        ListEntry::Item(item) => item.bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}

fn is_base(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && url[Position::BeforeUsername..Position::BeforeHost].is_empty()
        && &url[Position::BeforePath..] == "/"
}

/// The first signature whose `keyid` is a key. Others may be an intermediary's.
fn choose(inputs: &Dictionary) -> Result<(&str, &InnerList, EntityId), Error> {
    if inputs.is_empty() {
        return Err(Error::Missing);
    }
    let chosen = inputs.iter().find_map(|(label, entry)| match entry {
        ListEntry::InnerList(input) => {
            Some((label.as_str(), input, text(input, "keyid")?.parse().ok()?))
        }
        ListEntry::Item(_) => None,
    });
    match chosen {
        None => Err(malformed(
            "keyid must be the public key, as 43 base64url characters",
        )),
        Some((_, input, _))
            if input.params.contains_key("alg") && text(input, "alg") != Some("ed25519") =>
        {
            Err(malformed("alg must be \"ed25519\""))
        }
        Some(chosen) => Ok(chosen),
    }
}

fn covered(input: &InnerList) -> Result<Vec<&str>, Error> {
    if input.items.len() > MAX_COMPONENTS {
        return Err(malformed(&format!(
            "it covers more than {MAX_COMPONENTS} components"
        )));
    }
    let mut names = Vec::new();
    for item in &input.items {
        let name = item.bare_item.as_string().map(|it| it.as_str());
        let plain = |name: &&str| item.params.is_empty() && !name.contains(char::is_uppercase);
        match name.filter(plain) {
            Some(name) if !names.contains(&name) => names.push(name),
            _ => {
                return Err(malformed(
                    "each component must be a lower-case string, given once, without parameters",
                ));
            }
        }
    }
    let has = |name| names.contains(&name);
    if !has("@method") {
        return Err(Error::Uncovered("@method"));
    }
    if !(has("@target-uri") || ["@authority", "@path", "@query"].into_iter().all(has)) {
        return Err(Error::Uncovered(
            "@target-uri, or @authority, @path and @query",
        ));
    }
    Ok(names)
}

fn fresh_nonce(input: &InnerList, now: Timestamp) -> Result<Nonce, Error> {
    let seconds = |name: &str| {
        let number = input.params.get(name).and_then(BareItem::as_integer);
        number
            .map(i64::from)
            .ok_or_else(|| malformed(&format!("{name} must be a Unix time")))
    };
    let created = seconds("created")?;
    let mut end = created + LIFE;
    if input.params.contains_key("expires") {
        end = end.min(seconds("expires")?);
    }
    let value = text(input, "nonce").filter(|it| (1..=MAX_NONCE_LENGTH).contains(&it.len()));
    let value = value.ok_or_else(|| {
        malformed(&format!(
            "it needs a nonce of 1 to {MAX_NONCE_LENGTH} characters"
        ))
    })?;
    if created > now.as_second() + SKEW {
        return Err(Error::Early);
    }
    let expires = Timestamp::from_second(end).ok().filter(|end| now < *end);
    Ok(Nonce {
        value: value.to_owned(),
        expires: expires.ok_or(Error::Expired)?,
    })
}

fn serialize(input: &InnerList) -> String {
    let mut list = ListSerializer::new();
    let mut inner = list.inner_list();
    inner.items(&input.items);
    inner.finish().parameters(&input.params);
    list.finish().unwrap_or_default()
}

fn text<'a>(input: &'a InnerList, parameter: &str) -> Option<&'a str> {
    Some(input.params.get(parameter)?.as_string()?.as_str())
}

fn malformed(why: &str) -> Error {
    Error::Malformed(why.to_owned())
}
