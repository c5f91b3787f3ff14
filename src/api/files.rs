//! What the pages need of the manager for files that a host drops in.

pub trait Files: Send + Sync {}
