//! Web applications, TCP services, SSH and a user's own files, shared on real calls and cut at their end.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;
#[path = "../policy/xml.rs"]
#[allow(dead_code)]
mod xml;

mod applications;
mod by_hand;
mod connect;
mod folders;
mod front_ends;
mod listen;
mod origins;
mod ports;
mod programs;
mod resources;
mod share;
mod ssh;
mod visitor;
mod webdav;

#[test]
#[ignore = "needs curl, python3, and OpenSSH's client and server"]
fn the_demo_runs() {
    support::lab::run_demo("tools.sh");
}
