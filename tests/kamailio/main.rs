//! `deploy/kamailio.cfg` in place of `scaca proxy`, and a plain Kamailio between two of them.
#![allow(clippy::unwrap_used)]

#[path = "../phone/baresip.rs"]
mod baresip;
#[path = "../support/mod.rs"]
mod support;
#[path = "../phone/wire.rs"]
mod wire;

mod aliases;
mod calls;
mod faults;
mod guards;
mod liveness;
mod phones;
mod relay;
mod server;
mod stock;
