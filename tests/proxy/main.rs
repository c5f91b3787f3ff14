//! SIP messages, transactions, the proxy and its security agent.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod phone;
mod rig;
mod sim;

mod access;
mod aliases;
mod announcements;
mod dns;
mod forwarding;
mod liveness;
mod messages;
mod outside;
mod processes;
mod recovery;
mod registrar;
mod relay;
mod restarts;
mod roster;
mod transactions;
mod transports;
