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
mod flows;
mod forwarding;
mod liveness;
mod messages;
mod nat;
mod outside;
mod probes;
mod processes;
mod recovery;
mod registrar;
mod relay;
mod restarts;
mod roster;
mod transactions;
mod transports;
mod websocket;
