//! What the manager is to others: a home wallet, a keeper of teams, and a context agent.

pub mod context;
pub mod home_wallet;
pub mod teams;
