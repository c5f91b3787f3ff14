//! A host's calls: how each stands, how to let someone in, and how to stop.

use maud::{Markup, html};

use super::{
    forms::{Forms, spoken},
    person, state, summary, words,
};
use crate::{
    api::{
        directory::digest,
        overview::{Call, Host, Overview, Person},
        sessions::SessionView,
    },
    gateway::page::{JOIN, bytes, time},
};

/// `POST` a multipart form: `token`, `call`, then one or more `file`.
pub(super) const FILES: &str = "/.scaca/files";

pub(super) fn calls(overview: &Overview, host: &Host, forms: &Forms, largest_file: u64) -> Markup {
    let title = match host.past.first().map(|it| &it.0).filter(|it| it.cut_short) {
        Some(last) if last.meeting => "Your meeting was ended for you",
        Some(_) => "Sharing on your call was ended",
        None => "You are not on a call",
    };
    html! {
        @for it in &host.calls { (call(overview, host, it, forms, largest_file)) }
        @if host.calls.is_empty() && overview.visits.is_empty() {
            section #idle {
                (state::line("", html! { "Nothing is shared" }))
                h1 { (title) }
                p.quiet { "When your next call starts, this page shows who is on it and what they can open." }
                div.more {
                    @if host.may_meet { (forms.button("meet", "primary", html! { "Start a meeting" })) }
                    a.button href={ (JOIN) "?visit" } { "Join a colleague's meeting" }
                }
                @if host.may_meet { p.note { "Start a meeting to share with people in a video call, or in the room." } }
            }
        }
    }
}

fn call(overview: &Overview, host: &Host, call: &Call, all: &Forms, largest_file: u64) -> Markup {
    let (view, forms) = (&call.view, all.with("call", &call.view.id));
    let title = match view {
        SessionView { meeting: true, .. } => "You are holding a meeting",
        SessionView {
            conference: true, ..
        } => "You are in a conference",
        _ => "You are on a call",
    };
    let stop = html! { "Stop sharing everything" @if host.calls.len() > 1 { " on all calls" } };
    html! {
        section id={ "c" (digest(&view.id)) } {
            div.top {
                div { (state::of_call(view.started, view.suspended.is_some())) h1 { (title) } }
                div.more {
                    (all.button("unshare", "danger", stop))
                    @if view.meeting { (forms.button("end", "", html! { "End the meeting" })) }
                }
            }
            p.note id=(forms.id("glance", &[])) { (glance(call)) }
            @if view.meeting { (door(overview, call, &forms)) }
            @for (index, it) in call.people.iter().enumerate() {
                @let earlier = call.people[..index].iter().filter(|other| other.seat == it.seat).count();
                div.person role="group" aria-label=(words::name(&it.view.address)) id=(card_id(call, it, earlier)) {
                    (person::card(overview, call, it, &forms))
                }
            }
            @if view.refused.is_none() { (files(view, host.may_drop_files.then_some(largest_file), &forms)) }
            (inconclusive_phones(view))
        }
        @if !call.opened.is_empty() {
            section id=(forms.id("opened", &[])) { h2 { "Opened so far" } (summary::opened(&call.opened)) }
        }
    }
}

/// `earlier` is how many before him the source has reported under the same address.
fn card_id(call: &Call, person: &Person, earlier: usize) -> String {
    format!("p{}", digest(&(&call.view.id, &person.seat, earlier)))
}

fn glance(call: &Call) -> Markup {
    let served = call
        .people
        .iter()
        .filter(|it| person::is_served(call, it))
        .count();
    html! {
        @if call.view.refused.is_some() { span.warn { "Your company does not let you share on this call. Your administrator can say why." } }
        @else if call.view.suspended.is_some() { span.warn { "Nothing is open just now. It opens again by itself, once the phone system confirms the call." } }
        @else if served == 0 { "You are sharing nothing." }
        @else if served == 1 { "You are sharing with one person." }
        @else { "You are sharing with " (served) " people." }
    }
}

/// The ways into a meeting.
fn door(overview: &Overview, call: &Call, forms: &Forms) -> Markup {
    html! {
        div id=(forms.id("door", &[])) {
            p.note {
                @if call.is_held_by_page { "Keep this page open: the meeting ends when you close it, and not with your video call." }
                @else { "It lasts while the program that started it runs, and does not end with your video call." }
            }
            @if call.is_held_by_page { noscript { p.warn { "A page needs JavaScript to hold a meeting open." } } }
            (person::code_form(overview, forms))
            div.more {
                (forms.form_as("invite", &[("action", "invite"), ("seats", &call.seats.to_string())], html! { button { "Invite by link or QR code" } }))
                // In a large meeting its card is out of sight.
                @if let Some(it) = call.people.iter().rfind(|it| it.link.is_some()) {
                    a href={ "#" (card_id(call, it, 0)) } { "See the link for " (words::name(&it.view.address)) }
                }
            }
        }
    }
}

/// `most` is the largest that she may drop in, if she may drop any.
fn files(view: &SessionView, most: Option<u64>, forms: &Forms) -> Markup {
    let chooser = |most| {
        html! {
            label.drop {
                span.ready { b { "Drop in a file" } " to share for this call, or choose one. Up to " (bytes(most)) "." }
                span.busy { "Sending…" }
                input type="file" name="file" multiple required data-most=(most) data-most-said=(bytes(most));
            }
            button.scriptless { "Share the file" }
        }
    };
    html! {
        @if let Some(most) = most { (forms.upload(FILES, chooser(most))) }
        @else { p.note { "To share a file of your own here, ask your administrator to allow it." } }
        @if !view.offers.is_empty() {
            ul.files id=(forms.id("files", &[])) aria-label="Your files" {
                @for offer in &view.offers {
                    li id={ "o" (offer.id) } {
                        div { b { (offer.name.plain()) } small { (person::origin(offer)) } }
                        (forms.with("offer", &offer.id).button("withdraw", "", html! { "Take away" (spoken(offer.name.plain())) }))
                    }
                }
            }
        }
    }
}

fn inconclusive_phones(view: &SessionView) -> Markup {
    let others = view.participants.iter().filter(|it| it.inconclusive);
    let others = others.map(|it| format!("{}'s phone", words::name(&it.address)));
    let own = view.inconclusive.then(|| "your phone".to_owned());
    html! {
        @for phone in own.into_iter().chain(others) {
            p.note {
                "The answers of " (phone) " do not show whether it is still on the call. "
                "If it restarts, access lasts until the other end hangs up"
                @if let Some(cap) = view.deadline { ", or until " (time(cap)) }
                "."
            }
        }
    }
}
