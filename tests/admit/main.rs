//! Spoken codes and meetings, as docs/admitting.md has them.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;

mod cards;
mod codes;
mod companies;
mod managers;
mod meetings;
mod pages;
#[allow(dead_code, reason = "the tests of the pages use the rest")]
mod rig;
