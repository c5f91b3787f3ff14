//! The pinned keys of foreign domains.
//!
//! They are kept apart from the wallet's names: a caller picks her domain's name, and must not be
//! able to take one that an administrator will type in a delegation.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    model::Entity,
    session::{Doubt, Identity, Participant},
    wallet::{self, Record, Snapshot, Transaction, audit::Event},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// The SIP domain, in lower case.
    pub domain: String,
    #[serde(flatten)]
    pub entity: Entity,
    pub since: Timestamp,
}

impl Record for Peer {
    const KIND: &'static str = "peer";
}

impl Peer {
    pub fn all(wallet: &Snapshot) -> Result<Vec<Self>, wallet::Error> {
        Ok(wallet
            .list::<Self>("")?
            .into_iter()
            .map(|it| it.value)
            .collect())
    }

    pub fn get(wallet: &Snapshot, domain: &str) -> Result<Option<Self>, wallet::Error> {
        Ok(wallet.get::<Self>(domain)?.map(|it| it.value))
    }

    /// Holds the key of a foreign participant's domain against its pin. With no pin, she stays a
    /// first contact.
    pub(in crate::manager) fn judge(
        wallet: &Snapshot,
        who: &mut Participant,
    ) -> Result<(), wallet::Error> {
        let (Identity::FirstContact(vouched), Some(domain)) = (&who.identity, who.address.domain())
        else {
            return Ok(());
        };
        who.identity = match Self::get(wallet, domain)? {
            Some(peer) if peer.entity == vouched.domain => Identity::Verified(vouched.clone()),
            Some(peer) => {
                let doubt = Doubt::DomainKeyChanged {
                    domain: domain.to_owned(),
                    pinned: peer.entity.to_string(),
                    seen: vouched.domain.to_string(),
                };
                tracing::warn!(party = %who.address, "nothing is shared: {doubt}");
                Identity::Doubted(doubt.to_string())
            }
            None => return Ok(()),
        };
        Ok(())
    }

    /// Pins a domain's key, in place of any other.
    pub fn pin(
        wallet: &mut Transaction,
        domain: &str,
        entity: Entity,
        by: &str,
        now: Timestamp,
    ) -> Result<Self, wallet::Error> {
        wallet.audit(&Event::new(now, "pin", by, format!("{domain} is {entity}")))?;
        let peer = Self {
            domain: domain.to_owned(),
            entity,
            since: now,
        };
        wallet.put(domain, &peer, None)?;
        Ok(peer)
    }

    /// Makes the domain's next call a first contact. False if it was not pinned.
    pub fn forget(
        wallet: &mut Transaction,
        domain: &str,
        by: &str,
        now: Timestamp,
    ) -> Result<bool, wallet::Error> {
        let known = wallet.delete::<Self>(domain)?;
        if known {
            wallet.audit(&Event::new(now, "unpin", by, domain))?;
        }
        Ok(known)
    }
}
