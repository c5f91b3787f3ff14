//! `scaca asterisk`: its logic on recorded and made-up streams, and the whole with a real Asterisk.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;

use support::pbx;

mod office;
mod phone;
mod stage;

mod admitted;
mod calls;
mod faults;
mod identity;
mod reader;
mod recorded;
mod rooms;
mod start;
