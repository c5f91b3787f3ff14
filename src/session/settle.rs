//! Signs and revokes until the wallet agrees with a session's plan.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Room, Session, plan::Grant};
use crate::model::{
    self, ContextKey, Delegation, DelegationId, Entity, EntityId, Fact, PrivateKey, Revocation,
    Target,
};

/// The private keys at hand.
pub trait Keys {
    fn private_key(&self, id: EntityId) -> Option<Arc<PrivateKey>>;
}

/// What to store, all in one transaction.
#[derive(Debug, Default)]
pub struct Settlement {
    pub delegations: Vec<Delegation>,
    pub revocations: Vec<Revocation>,
    /// The call as each local user's `Activity`. It counts only while the session is live.
    pub facts: Vec<Fact>,
    /// Those for whom that has ended.
    pub ended_facts: Vec<Fact>,
}

/// What stops counting when some of a session's rooms end, until that has been written.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Departure {
    pub delegations: Vec<DelegationId>,
    /// The keys whose `Activity` the call no longer is.
    pub keys: Vec<EntityId>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SettleError {
    #[error("the private key of {0} is not in the manager's home")]
    NoKey(Entity),
    #[error(transparent)]
    Model(#[from] model::Error),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Issued {
    grant: Grant,
    id: DelegationId,
}

impl Session {
    /// The delegations that the session has in force.
    pub fn delegations(&self) -> impl Iterator<Item = DelegationId> {
        self.issued.iter().map(|it| it.id)
    }

    /// What the rooms for which `ends` holds take with them. `None` if that is everything.
    pub fn departure(&self, ends: impl Fn(&Room) -> bool) -> Option<Departure> {
        if self.rooms.iter().all(&ends) {
            return None;
        }
        let mut rest = self.clone();
        rest.leave(ends);
        let (active, planned) = (rest.active_keys(), rest.plan());
        let members = BTreeSet::from_iter(planned.iter().filter_map(|it| match it {
            Grant::Member { member, .. } => Some(member),
            _ => None,
        }));
        // Where a share to each becomes one to all, those who stay must not be cut in between.
        let stays = |grant: &Grant| match grant {
            Grant::Share {
                role,
                to: Some(member),
                signer,
            } => {
                let for_all = Grant::Share {
                    role: role.clone(),
                    to: None,
                    signer: signer.clone(),
                };
                planned.contains(grant) || (planned.contains(&for_all) && members.contains(member))
            }
            _ => planned.contains(grant),
        };
        let gone = self.issued.iter().filter(|it| !stays(&it.grant));
        Some(Departure {
            delegations: gone.map(|it| it.id).collect(),
            keys: Vec::from_iter(
                self.active
                    .iter()
                    .copied()
                    .filter(|it| active.binary_search(it).is_err()),
            ),
        })
    }

    /// After an error the session is as it was, and should be closed.
    pub fn settle(&mut self, keys: &dyn Keys, now: Timestamp) -> Result<Settlement, SettleError> {
        let key = |it: &Entity| {
            keys.private_key(it.id)
                .ok_or_else(|| SettleError::NoKey(it.clone()))
        };
        let mut wanted = self.plan();
        let mut settlement = Settlement::default();
        let mut in_force = Vec::new();
        for issued in &self.issued {
            if wanted.remove(&issued.grant) {
                in_force.push(issued.clone());
            } else {
                let issuer = key(self.issuer(&issued.grant))?;
                let target = Target::Delegation(issued.id);
                settlement
                    .revocations
                    .push(Revocation::sign(target, &issuer, now));
            }
        }
        for grant in wanted {
            let delegation = self.terms(&grant).sign(&*key(self.issuer(&grant))?)?;
            in_force.push(Issued {
                grant,
                id: delegation.id(),
            });
            settlement.delegations.push(delegation);
        }
        self.issued = in_force;
        self.settle_facts(&mut settlement);
        Ok(settlement)
    }

    /// Ends everything. One revocation of the role covers every delegation that names it, whoever
    /// made it. It cannot fail: a share whose key is gone dies with the fact that it depends on.
    pub fn close(&mut self, keys: &dyn Keys, now: Timestamp) -> Settlement {
        let mut settlement = Settlement::default();
        let mut revoke = |target, by: &Entity| {
            let revocation = keys
                .private_key(by.id)
                .map(|key| Revocation::sign(target, &key, now));
            settlement.revocations.extend(revocation);
        };
        if self.role_made {
            revoke(Target::Role(self.id.role_name()), &self.owner);
        }
        for Issued { grant, id } in self.issued.drain(..) {
            if let Grant::Share {
                to: Some(_),
                signer,
                ..
            } = grant
            {
                revoke(Target::Delegation(id), &signer);
            }
        }
        self.rooms.clear();
        self.sharers.clear();
        self.settle_facts(&mut settlement);
        settlement
    }

    fn issuer<'a>(&'a self, grant: &'a Grant) -> &'a Entity {
        match grant {
            Grant::Assign { .. } => &self.owner,
            Grant::Share { signer, .. } | Grant::Member { signer, .. } => signer,
        }
    }

    /// In order.
    fn active_keys(&self) -> Vec<EntityId> {
        let mut active = Vec::new();
        for sharer in &self.sharers {
            active.extend(&sharer.keys);
            active.extend(sharer.signer.iter().map(|it| it.id));
        }
        active.sort();
        active.dedup();
        active
    }

    fn settle_facts(&mut self, settlement: &mut Settlement) {
        self.role_made |= !self.issued.is_empty();
        let active = self.active_keys();
        let expires = Some(self.deadline);
        let fact = |entity: &EntityId| Fact {
            entity: *entity,
            key: ContextKey::activity(),
            value: self.id.activity(),
            source: Fact::CALL.to_owned(),
            expires,
        };
        let before = BTreeSet::from_iter(&self.active);
        let begun = active.iter().filter(|it| !before.contains(it));
        settlement.facts = begun.map(fact).collect();
        let ended = self
            .active
            .iter()
            .filter(|it| active.binary_search(it).is_err());
        settlement.ended_facts = ended.map(fact).collect();
        self.active = active;
    }
}
