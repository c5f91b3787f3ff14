//! What the released version made or runs, with this one; and moving a wallet between databases.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "../deploy/firm.rs"]
mod firm;
#[path = "../support/postgres.rs"]
mod postgres;
#[allow(dead_code)]
#[path = "../kamailio/server.rs"]
mod server;
#[path = "../support/mod.rs"]
mod support;

mod archive;
mod copy;
mod homes;
mod managers;
mod peers;
mod released;
