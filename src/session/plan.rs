//! The delegations that a session should have in force: Table 4, for any number of parties.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Session, hearing::Hearing};
use crate::model::{Comparison, Condition, ContextKey, Entity, Object, Relation, Role, Terms};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Grant {
    /// `[signer -> session'] owner`
    Assign { signer: Entity },
    /// `[session -> role] (Activity == PhoneSession.ID) signer`, or the same to one participant
    /// when the role is not for every member.
    Share {
        role: Role,
        to: Option<Entity>,
        signer: Entity,
    },
    /// `[member -> session] signer`
    Member { member: Entity, signer: Entity },
}

impl Session {
    pub(super) fn plan(&self) -> BTreeSet<Grant> {
        let (hearing, mut grants) = (Hearing::new(self), BTreeSet::new());
        let members = hearing.members();
        for &(member, signer) in members.values() {
            grants.insert(Grant::Assign {
                signer: signer.clone(),
            });
            grants.insert(Grant::Member {
                member: member.clone(),
                signer: signer.clone(),
            });
        }
        hearing.shares(&members, |signer, role, to| {
            grants.insert(Grant::Share {
                role: role.clone(),
                to: to.cloned(),
                signer: signer.clone(),
            });
        });
        grants
    }

    pub(super) fn terms(&self, grant: &Grant) -> Terms {
        let mut terms = match grant.clone() {
            Grant::Assign { signer } => Terms::new(
                signer,
                Object::right_to_assign(self.role()),
                self.owner.clone(),
            ),
            Grant::Member { member, signer } => Terms::new(member, self.role(), signer),
            Grant::Share { role, to, signer } => {
                let mut terms = match to {
                    Some(participant) => Terms::new(participant, role, signer),
                    None => Terms::new(self.role(), role, signer),
                };
                terms.condition = Some(Box::new(Condition::Compare(Comparison {
                    key: ContextKey::activity(),
                    relation: Relation::Equal,
                    value: self.id.activity(),
                })));
                terms
            }
        };
        terms.validity.invalid = Some(self.deadline);
        terms
    }
}
