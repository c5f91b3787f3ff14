//! The private keys in the manager's home.

use std::{collections::HashMap, sync::Arc};

use crate::{
    home::{self, Home},
    model::{Address, Entity, EntityId, Name, PrivateKey},
    session::Keys,
};

#[derive(Default)]
pub struct Keyring {
    by_id: HashMap<EntityId, Arc<PrivateKey>>,
    by_name: HashMap<Name, Arc<PrivateKey>>,
}

impl Keyring {
    /// A key that cannot be used is left out, and its error is given with the rest.
    pub fn load(home: &Home) -> (Self, Vec<home::Error>) {
        let (identities, mut errors) = match home.identities() {
            Ok(identities) => (identities, Vec::new()),
            Err(error) => (Vec::new(), vec![error]),
        };
        let keys = identities.iter().map(|it| home.key(&it.name));
        let keyring = keys
            .filter_map(|key| key.map_err(|it| errors.push(it)).ok())
            .collect();
        (keyring, errors)
    }

    pub fn named(&self, name: &Name) -> Option<Arc<PrivateKey>> {
        self.by_name.get(name).cloned()
    }

    /// Who signs a user's shares: she herself if her key is here, and otherwise her agent.
    pub fn signer_for(&self, user: &Address, her_keys: &[Entity]) -> Result<Entity, String> {
        let agent = || self.named(&user.agent_name().ok()?);
        match her_keys {
            [] => None,
            keys => keys
                .iter()
                .find_map(|it| self.private_key(it.id))
                .or_else(agent),
        }
        .map(|key| key.entity().clone())
        .ok_or_else(|| {
            format!("the manager has no key to share in the name of {user}; run `scaca user add`")
        })
    }
}

impl FromIterator<PrivateKey> for Keyring {
    fn from_iter<I: IntoIterator<Item = PrivateKey>>(keys: I) -> Self {
        let mut keyring = Self::default();
        for key in keys.into_iter().map(Arc::new) {
            keyring
                .by_name
                .insert(key.entity().name.clone(), key.clone());
            keyring.by_id.insert(key.id(), key);
        }
        keyring
    }
}

impl Keys for Keyring {
    fn private_key(&self, id: EntityId) -> Option<Arc<PrivateKey>> {
        self.by_id.get(&id).cloned()
    }
}
