//! What the administrator's page needs of the manager.

pub trait Oversight: Send + Sync {}
