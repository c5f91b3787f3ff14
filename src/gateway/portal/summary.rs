//! What has been opened through a call, and the summary of one that is over.

use maud::{Markup, html};

use super::{admin::LOOK_UP, words};
use crate::{
    api::overview::{Host, Opened},
    gateway::page::{length, time},
    session::{Attendee, PastCall},
};

pub(super) fn opened(uses: &[Opened]) -> Markup {
    html! {
        ul {
            @for it in uses {
                li {
                    div {
                        (words::reader(&it.who)) " opened " b { (it.what) }
                        @if !it.files.is_empty() {
                            small {
                                @for (index, file) in it.files.iter().enumerate() {
                                    @if index > 0 { ", " }
                                    bdi { (file.path) }
                                    @if file.is_upload { " (uploaded)" }
                                }
                                @if it.has_more_files { ", and more" }
                            }
                        }
                    }
                    small {
                        (time(it.first))
                        @if it.first.as_second() / 60 != it.last.as_second() / 60 { " to " (time(it.last)) }
                    }
                }
            }
        }
    }
}

pub(super) fn past_calls(past: &[(PastCall, Vec<Opened>)]) -> Markup {
    html! {
        @for (index, (call, uses)) in past.iter().enumerate() {
            @let kind = if call.meeting { "meeting" } else { "call" };
            section {
                h2 { (if index == 0 { "Your last " } else { "An earlier " }) (kind) }
                dl {
                    dt { "With" }
                    dd {
                        @for it in &call.with { div { (attendee(it)) } }
                        @if call.with_more { "and more" } @else if call.with.is_empty() { "No one" }
                    }
                    dt { "When" }
                    dd { (time(call.started)) " to " (time(call.ended)) ", " (length(call.ended.duration_since(call.started))) }
                }
                @if !uses.is_empty() { (opened(uses)) }
                p.quiet {
                    @if uses.is_empty() { "No one opened anything. " }
                    @if call.cut_short && call.meeting { "An administrator or the time limit ended it. " }
                    @else if call.cut_short { "Sharing was ended before the call was. " }
                    "All that you shared is closed again."
                }
            }
        }
    }
}

fn attendee(who: &Attendee) -> Markup {
    html! {
        b { (words::name(&who.address)) }
        @if !who.verified { span.quiet { " (not verified)" } }
        (words::caller_id(who.caller_id.as_ref()))
    }
}

pub(super) fn look_up(host: &Host) -> Markup {
    html! {
        @if !host.calls.is_empty() || !host.past.is_empty() {
            section #refused {
                details {
                    summary { "Was someone refused?" }
                    form.more method="get" action=(LOOK_UP) target="_blank" {
                        label for="reference" { "The reference on their page" }
                        input #reference name="reference" required autocomplete="off" maxlength="64";
                        button { "Look it up" }
                    }
                }
            }
        }
    }
}
