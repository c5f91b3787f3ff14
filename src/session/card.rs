//! What stands for an announcement where none can travel: an address and its key, with the
//! credential itself, so that nothing is fetched.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Claim, Doubt, Vouched,
    credential::{read_credential, vouching_domain},
};
use crate::model::{Address, Endpoint, Entity, EntityId, PrivateKey, Signature, Writer};

/// docs/admitting.md has its signed bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    #[serde(flatten)]
    pub of: Holder,
    /// The one key whose signed requests may show it.
    pub bearer: EntityId,
    /// The holder's key, or her manager's.
    signer: EntityId,
    at: Timestamp,
    signature: Signature,
    /// A document, as her manager serves it.
    pub credential: String,
}

/// Whom a card names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub address: Address,
    pub key: EntityId,
    pub manager: Endpoint,
}

impl Card {
    pub fn sign(
        of: Holder,
        credential: String,
        bearer: EntityId,
        signer: &PrivateKey,
        now: Timestamp,
    ) -> Self {
        let at = Timestamp::from_second(now.as_second()).unwrap_or(now);
        Self {
            signature: signer.sign(&signed_bytes(&of, bearer, signer.id(), at)),
            signer: signer.id(),
            of,
            bearer,
            at,
            credential,
        }
    }

    /// The domain that vouches for the holder. `may_bear` says whether the request is the bearer's,
    /// and `revoked` whether we know that a domain has revoked a key.
    pub fn verify(
        &self,
        may_bear: impl Fn(EntityId) -> bool,
        revoked: impl Fn(EntityId, &Entity) -> bool,
        now: Timestamp,
    ) -> Result<Vouched, Doubt> {
        let (of, signer) = (&self.of, self.signer);
        let bytes = signed_bytes(of, self.bearer, signer, self.at);
        if !may_bear(self.bearer) || !signer.signed(&bytes, &self.signature) {
            return Err(Doubt::OtherBearer);
        }
        if now.duration_since(self.at).abs() > Claim::MAX_AGE {
            return Err(Doubt::Stale(self.at));
        }
        let credential = read_credential(self.credential.as_bytes()).map_err(Doubt::Unreadable)?;
        let domain = vouching_domain(&credential, &of.address, (of.key, signer), revoked, now)?;
        Ok(Vouched {
            key: Entity {
                id: of.key,
                name: of.address.name(),
            },
            domain: domain.clone(),
            manager: of.manager.clone(),
            directory: None,
        })
    }
}

fn signed_bytes(of: &Holder, bearer: EntityId, signer: EntityId, at: Timestamp) -> Vec<u8> {
    Writer::new("scaca card v1")
        .text(of.address.as_str())
        .raw(of.key.as_bytes())
        .text(&of.manager.to_string())
        .raw(bearer.as_bytes())
        .raw(signer.as_bytes())
        .time(at)
        .finish()
}
