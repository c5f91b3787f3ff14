//! The domain's users: the keys to which it has given a `user:ADDRESS` role.

use jiff::Timestamp;

use crate::{
    model::{Address, Delegation, Entity, EntityId, Role, RoleName, Subject},
    prove::{Lookup, Source},
    wallet::View,
};

/// The most keys that one user, or the managers of one domain, may have at once.
const MAX_KEYS: usize = 64;

pub struct Users<'a> {
    pub view: &'a View,
    pub domain: &'a Entity,
    pub now: Timestamp,
}

impl Users<'_> {
    /// A user's keys, the newest first.
    pub fn keys(&self, user: &Address) -> Vec<Entity> {
        let given = self.given(RoleName::user(user));
        given.iter().map(|it| it.subject.entity().clone()).collect()
    }

    /// What a peer needs in order to believe a user's announcement. Empty for an unknown user.
    pub fn credential(&self, user: &Address) -> Vec<Delegation> {
        let mut credential = self.given(RoleName::user(user));
        if !credential.is_empty() {
            credential.extend(self.managers());
        }
        credential
    }

    /// The delegations by which keys speak for the domain.
    pub fn managers(&self) -> Vec<Delegation> {
        self.given(RoleName::manager())
    }

    /// The user whose key this is.
    pub fn address_of(&self, key: EntityId) -> Option<Address> {
        // The name plays no part in a lookup.
        let name = self.domain.name.clone();
        let held = self.outright(
            Lookup::RolesOf(&Entity { id: key, name }.into()),
            usize::MAX,
        );
        held.iter().find_map(|it| it.object.role.name.address())
    }

    fn given(&self, name: RoleName) -> Vec<Delegation> {
        let object = Role::new(self.domain.clone(), name).into();
        self.outright(Lookup::HoldersOf(&object), MAX_KEYS)
    }

    fn outright(&self, lookup: Lookup<'_>, limit: usize) -> Vec<Delegation> {
        // A view holds nothing that is revoked, and cannot fail.
        let mut found = self
            .view
            .graph()
            .delegations(lookup, limit)
            .unwrap_or_default();
        found.retain(|it| {
            it.issuer == *self.domain
                && matches!(it.subject, Subject::Entity(_))
                && it.is_outright(self.now)
        });
        found
    }
}
