//! From call to rights, with real processes: the demo, and each rule of docs/security.md.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;
#[path = "../phone/wire.rs"]
mod wire;

mod aliases;
mod bad_input;
mod desk;
mod dialling;
mod identity;
mod leases;
mod operations;
mod peer_addresses;
mod session_roles;
mod sharing;
mod timing;

#[test]
fn the_two_company_demo_runs() {
    support::lab::run_demo("two-company.sh");
}
