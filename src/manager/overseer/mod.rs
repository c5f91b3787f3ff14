//! What an administrator sees and ends.

use std::sync::Arc;

use super::{error::Error, grants::Grants, sharing::Sharing};

pub struct Overseer {}

impl Overseer {
    pub fn new(_: &Arc<Sharing>, _: &Arc<Grants>) -> Result<Self, Error> {
        Ok(Self {})
    }
}
