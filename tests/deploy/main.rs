//! Setting up, running and auditing a domain whose keys are off its server.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;

mod aliases;
mod audit;
mod faults;
mod firm;
mod guide;
mod keys;
mod managers;
mod manual;
mod setup;
mod stalls;
mod terminal;
