//! Announcements, `scaca sdp-inject` and `scaca call`.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use support::phones::tones;

mod aliases;
mod announcement;
mod baresip;
mod call;
mod captures;
mod conference;
mod inject;
mod play;
mod softphones;
mod sound;
mod transfer;
mod wire;
