//! The gateway's pages, as docs/browser.md has them.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[allow(dead_code, reason = "these tests use a part of it")]
#[path = "../admit/rig.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod admin;
mod browsers;
mod files;
mod folders;
mod host;
mod presses;
mod refusals;
mod sso;
mod visitor;
