//! What a visitor is shown: his call, and what is open to him.

use maud::{Markup, html};

use super::{state, words};
use crate::{
    api::{
        directory::{Entry, digest},
        overview::Overview,
        portal::{Pass, Secret},
    },
    gateway::page::{JOIN, copyable},
    slp::Value,
};

pub(super) fn visits(overview: &Overview) -> Markup {
    html! {
        @for visit in &overview.visits {
            section {
                (state::of_call(visit.started, visit.suspended))
                h1 { "You are on a call" }
                @if !visit.others.is_empty() { p { "With " b { (words::listed(visit.others.iter().map(words::name))) } "." } }
                @if visit.suspended { p.warn { "Nothing is open just now. It opens again by itself, once the phone system confirms the call." } }
                @else { p.quiet { "What is shared with you closes when the call ends." } }
            }
        }
        @if overview.visits.is_empty() && overview.host.is_none() {
            section #over {
                (state::line("", html! { "No call" }))
                @if overview.was_removed {
                    h1 { "You are no longer on this call" }
                    p.quiet { "What it shared with you is closed again. To come back, ask your host for a new link, or read out a new code." }
                } @else {
                    h1 { "No call is sharing anything with you" }
                    p.quiet { "The call has ended, or sharing on it was ended. What it shared is closed again." }
                }
                a.button href=(JOIN) { "Get a new code" }
            }
        }
    }
}

pub(super) fn services(overview: &Overview, cookie: &Secret) -> Markup {
    let pass = Some(cookie.pass()).filter(|it| it.key().is_ok_and(|it| it.id() == overview.key));
    let target = aside(overview);
    let list = html! {
        ul { @for entry in &overview.services { (service(entry, pass.as_ref(), target)) } }
        @if overview.services.iter().any(|it| it.url.command().is_some()) {
            p.quiet {
                "A command needs the scaca program, which your host's company can give you"
                @if pass.is_some() { ". It acts as you for this call, so keep it to yourself." }
                @else { ", set up with your own key." }
            }
        }
    };
    html! {
        @if overview.visits.is_empty() && overview.host.is_some() {
            @if !overview.services.is_empty() { section #own { details { summary { "Open to you" } (list) } } }
        } @else if !overview.services.is_empty() {
            section #open { h2 { "Open to you" } (list) }
        } @else if overview.visits.iter().any(|it| !it.suspended) {
            section #open {
                h2 { "Open to you" }
                p.quiet { "Nothing just now. Whatever your host switches on will appear here." }
            }
        }
    }
}

/// A link's target. Another page in its place would end the meeting that this one holds.
pub(super) fn aside(overview: &Overview) -> Option<&'static str> {
    let mut calls = overview.host.iter().flat_map(|it| &it.calls);
    calls.any(|it| it.is_held_by_page).then_some("_blank")
}

fn service(entry: &Entry, pass: Option<&Pass>, target: Option<&str>) -> Markup {
    let name = entry.name.plain();
    html! {
        li id={ "s" (digest(&entry.name)) } {
            div {
                @match (entry.url.command(), entry.url.web()) {
                    (Some("ssh"), _) => { b { (name) } small { "A shell. Run this in a terminal." } },
                    (Some(_), _) => { b { (name) } small { "A database or other service. Run this in a terminal, and connect your program to the address that it prints." } },
                    (None, Some(url)) => { a href=(url) target=[target] { (name) } },
                    (None, None) => { b { (name) } small { (entry.url) } },
                }
            }
            @for (tag, values) in entry.attributes.iter() {
                span.tag {
                    (tag)
                    @for (index, value) in values.iter().enumerate() {
                        (if index == 0 { ": " } else { ", " })
                        @match value { Value::Text(text) => (text), other => (other) }
                    }
                }
            }
            @if let Some(command) = command(entry, pass) { (copyable(&command, &format!("the command for {name}"))) }
        }
    }
}

/// It names the URL, so that it needs no directory and no other setting.
fn command(entry: &Entry, pass: Option<&Pass>) -> Option<String> {
    let (verb, url) = (entry.url.command()?, entry.url.web()?);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ":/.-_%".contains(c);
    let url = match url.chars().all(is_plain) {
        true => url.to_owned(),
        false => format!("'{}'", url.replace('\'', "%27")),
    };
    let pass = pass.map(|it| format!("{}={it} ", Pass::VARIABLE));
    let port = if verb == "ssh" { "" } else { " --listen 0" };
    Some(format!(
        "{}scaca {verb} {url}{port}",
        pass.unwrap_or_default()
    ))
}
