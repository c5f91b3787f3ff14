//! The line that says whether a call is on.

use jiff::Timestamp;
use maud::{Markup, html};

use crate::gateway::page::time;

pub(super) fn of_call(started: Timestamp, is_suspended: bool) -> Markup {
    match is_suspended {
        true => line("warn", html! { "Paused" }),
        false => line("live", html! { "Live since " (time(started)) }),
    }
}

/// A page that has lost the gateway says so in its place.
pub(super) fn line(look: &str, words: Markup) -> Markup {
    html! { p class={ "state " (look) } { span.unless-lost { (words) } span.if-lost { "Not connected" } } }
}
