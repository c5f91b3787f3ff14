//! What a host or an administrator is told of a refusal.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use maud::{Markup, html};

use crate::{
    api::{
        decision::Cause,
        oversight::{Explained, Inquiry, Reason},
        reference::{KEPT, Presence, Reference},
    },
    gateway::{
        page::{self, HOME},
        portal::words,
    },
};

pub const PATH: &str = "/.scaca/refusal";
/// In characters.
const MAX_TYPED: usize = 40;

pub fn form(typed: &str) -> Markup {
    html! {
        form #look-up .more method="get" action=(PATH) {
            label for="reference" { "Look up a refusal by its reference" }
            input #reference name="reference" value=(String::from_iter(typed.chars().take(MAX_TYPED))) maxlength=(MAX_TYPED)
                placeholder="XXXX-XXXX-XXXX" autocomplete="off" autocapitalize="characters" spellcheck="false" required;
            button { "Look up" }
        }
    }
}

/// `board` is the path of the administrator's page.
pub fn page(typed: &str, inquiry: &Inquiry, board: &str) -> Response {
    let (status, title, answer) = match (typed.parse::<Reference>(), &inquiry.found) {
        (Ok(reference), Some(it)) => (
            StatusCode::OK,
            "Why this was refused",
            found(reference, it, inquiry.is_administrator),
        ),
        (Ok(reference), None) => (
            StatusCode::NOT_FOUND,
            "No refusal was found",
            missing(reference, inquiry),
        ),
        _ if typed.trim().is_empty() => (
            StatusCode::OK,
            "Look up a refusal",
            html! {
                p { "Whoever is refused is shown a reference. Ask them to read it out." }
            },
        ),
        _ => (
            StatusCode::BAD_REQUEST,
            "That is not a reference",
            html! {
                p { "A reference has twelve letters and digits. One may have been left out, misheard or mistyped, so ask for it again." }
            },
        ),
    };
    let content = html! {
        (answer)
        (form(if status == StatusCode::BAD_REQUEST { typed } else { "" }))
        div.more {
            a.button href=(HOME) { "Back to your calls" }
            @if inquiry.is_administrator { a.button href=(board) { "Administration" } }
        }
    };
    (status, page::notice(title, content)).into_response()
}

fn found(reference: Reference, it: &Explained, is_administrator: bool) -> Markup {
    html! {
        p { b { (why(it.reason, is_administrator)) } }
        dl {
            dt { "Who" } dd { (words::reader(&it.who)) }
            dt { "When" } dd { (page::date(it.time)) }
            @if let Some(resource) = &it.resource { dt { "What" } dd { (words::resource(resource)) } }
            @if let Some(path) = it.path.as_ref().filter(|it| *it != "/") { dt { "Address" } dd { (path) } }
            @for (label, text) in &it.particulars { dt { (label) } dd { (text) } }
            dt { "Reference" } dd { (reference) }
        }
    }
}

/// A host is told the same whether there is no record, or one that is not hers to see.
fn missing(reference: Reference, inquiry: &Inquiry) -> Markup {
    html! {
        p {
            @if inquiry.is_administrator { "No record has the reference " }
            @else { "No one who was on a call of yours at about that time has a recorded refusal with the reference " }
            b { (reference) } ", which dates from " (page::date(reference.time())) "."
        }
        @if inquiry.over_budget {
            p.warn { "There were so many refusals in that hour that some were only counted, and not recorded. This may be one of them." }
        }
        p.quiet {
            "A reference can be looked up here for " (KEPT.as_secs() / 86_400) " days."
            @if !inquiry.is_administrator { " Your administrator can look up anyone's." }
        }
    }
}

fn why(reason: Reason, is_administrator: bool) -> &'static str {
    let either = |host, administrator| {
        if is_administrator {
            administrator
        } else {
            host
        }
    };
    match reason {
        Reason::NotShared(Some(Presence::Present)) => either(
            "Nothing that you had switched on for them opens this.",
            "They were on a call, but nothing that was shared with them opens this.",
        ),
        Reason::NotShared(Some(Presence::Waiting)) => either(
            "This was their company's first contact, and you had not accepted it yet.",
            "This was their company's first contact, and the host had not accepted it yet.",
        ),
        Reason::NotShared(Some(Presence::Suspended)) | Reason::Cut(Cause::Suspended) => {
            "Sharing was paused, because the phone system had not confirmed that the call was still on."
        }
        Reason::NotShared(Some(Presence::Gone)) | Reason::Cut(Cause::HangUp) => {
            "The call had ended for them, or its sharing had been stopped."
        }
        Reason::NotShared(None) => either(
            "They were not on your call yet.",
            "They were on no call, and had no right of their own to this.",
        ),
        Reason::Policy | Reason::Cut(Cause::Policy) => "A company rule forbids it.",
        Reason::NothingThere => "Nothing is at that address.",
        Reason::NoOneMay => "No one is allowed to do that there. It may be open only for reading.",
        Reason::KeyRevoked => "Their identity has been blocked.",
        Reason::Cut(Cause::Unshared) => "It was taken back while they were waiting for it.",
        Reason::Cut(Cause::Removed) => "It was removed or changed while they were waiting for it.",
        Reason::Cut(Cause::SignedOut) => {
            "Their browser was signed out while they were waiting for it."
        }
        Reason::Cut(Cause::Administrator) => "An administrator cut the connection.",
        Reason::Cut(Cause::Revoked | Cause::Expired | Cause::Context | Cause::Ended) => {
            "The right to it ended while they were waiting for it."
        }
        Reason::Cut(Cause::Undecided | Cause::Idle | Cause::Stopping | Cause::Dropped) => {
            "The server could not go on with it. They can try again."
        }
        Reason::Other => either(
            "It could not be opened in that way. Your administrator can see more.",
            "It could not be opened in that way.",
        ),
    }
}
