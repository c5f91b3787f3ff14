//! A real manager, with the test as its sources: the authorizer, rosters, leases and grants.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;
#[path = "../policy/xml.rs"]
#[allow(dead_code)]
mod xml;

mod cuts;
mod decisions;
mod far_side;
mod grants;
mod inconclusive;
mod load;
mod model;
mod property;
mod rosters;
mod sensor;
mod site;
mod source;
mod surfaces;
mod survival;
mod writers;
