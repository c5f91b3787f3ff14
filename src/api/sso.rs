//! What the pages need of the manager for single sign-on.

pub trait SingleSignOn: Send + Sync {}
