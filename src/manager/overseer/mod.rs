//! What an administrator sees and ends.

mod office;

use std::sync::Arc;

use self::office::Office;
use super::{
    domain::Basis,
    error::{Error, Refusal},
    grants::Grants,
    sharing::Sharing,
};
use crate::model::EntityId;

pub struct Overseer {
    office: Office,
}

impl Overseer {
    pub fn new(sharing: &Arc<Sharing>, _: &Arc<Grants>) -> Result<Self, Error> {
        let office = Office::new(&sharing.domain, &sharing.authorizer)?;
        Ok(Self { office })
    }

    pub async fn is_administrator(&self, key: EntityId, basis: &Basis) -> Result<bool, Refusal> {
        self.office.is_held_by(key, basis).await
    }
}
