//! Real proxies, managers and wallets on a made-up network, with a made-up clock.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "../proxy/phone/mod.rs"]
mod phone;
#[allow(dead_code, unused_imports)]
#[path = "../proxy/sim/mod.rs"]
mod sim;

mod company;
mod conference;
mod invariants;
mod meetings;
mod oracle;
mod sabotage;
mod scenarios;
mod schedules;
mod stage;
mod troubles;
