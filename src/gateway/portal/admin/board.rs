//! What the administrator's page shows.

use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use url::form_urlencoded::Serializer;

use super::look_up;
use crate::{
    api::{
        directory::digest,
        oversight::{Call, Carries, Connection, Listed, MAX_SEARCH, Survey},
        sessions::{ParticipantView, Standing},
    },
    gateway::{
        page::{self, HOME, Live},
        portal::{
            forms::{Forms, spoken},
            words,
        },
    },
    model::Address,
};

pub const PATH: &str = "/.scaca/admin";
/// Of those with whom one thing is shared.
const MAX_NAMED: usize = 3;

pub struct Board {
    pub search: String,
    /// With the search.
    pub path: String,
    forms: Forms,
}

impl Board {
    pub fn new(typed: &str, forms: Forms) -> Self {
        // A browser would change a line end in a form's field.
        let search = typed.trim().chars().filter(|it| !it.is_control());
        let search = String::from_iter(search.take(MAX_SEARCH)).trim().to_owned();
        let query = Serializer::new(String::new())
            .append_pair("search", &search)
            .finish();
        Self {
            path: match search.is_empty() {
                true => PATH.to_owned(),
                false => format!("{PATH}?{query}"),
            },
            forms: forms.with("search", &search),
            search,
        }
    }

    pub fn version(&self, survey: &Survey) -> String {
        page::version(&self.content(survey))
    }

    pub fn page(&self, survey: &Survey, answer: Option<Markup>) -> Response {
        let content = self.content(survey);
        let page = Live {
            title: format!("Administration of {}", survey.domain),
            path: &self.path,
            version: page::version(&content),
            class: "wide",
            reloads: false,
            content,
            answer,
        };
        page.into_response()
    }

    /// Nothing if the session is over.
    pub fn ask_end(&self, survey: &Survey, id: &str) -> Option<Markup> {
        let call = survey.sessions.shown.iter().find(|it| it.id == id)?;
        Some(html! {
            h2 #answer { "End this session for good?" }
            p { b { (names(call)) } ", since " (page::time(call.started)) }
            p { "All that is shared in it stops at once, and nothing can be shared in it again."
                @if !call.meeting { " The phone call itself goes on." } }
            (self.choice("end", id, "End it for good"))
        })
    }

    /// Nothing if the connection has closed.
    pub fn ask_cut(&self, survey: &Survey, id: &str) -> Option<Markup> {
        let it = survey.connections.shown.iter().find(|it| it.id == id)?;
        Some(html! {
            h2 #answer { "Cut this connection?" }
            p { (kind(it.kind)) ": " b { (words::reader(&it.who)) } ", " b { (words::resource(&it.resource)) } ", since " (page::time(it.since)) }
            p {
                @if it.kind == Carries::SharersLink { "What is shared through it closes for everyone. " }
                "It can be opened again for as long as the right to it lasts. If a call gives that right, end its session to prevent this."
            }
            (self.choice("cut", id, "Cut it"))
        })
    }

    /// The way out comes first, so that it has the focus.
    fn choice(&self, action: &str, id: &str, label: &str) -> Markup {
        html! {
            div.more {
                a.button href=(self.path) data-close { "Cancel" }
                (self.forms.with("which", id).button(action, "danger", html! { (label) }))
            }
        }
    }

    fn content(&self, survey: &Survey) -> Markup {
        let (sessions, connections) = (&survey.sessions, &survey.connections);
        html! {
            header {
                div { h1 { "Administration" } span.quiet { (survey.who) } " · " a href=(HOME) { "Your own calls" } }
            }
            section #find {
                form #search .more method="get" action=(PATH) role="search" {
                    label for="words" { "Find a person, a call, or what is shared or open" }
                    input #words type="search" name="search" value=(self.search) maxlength=(MAX_SEARCH);
                    button { "Search" }
                    @if !self.search.is_empty() { a.button href=(PATH) { "Show all" } }
                }
                (look_up::form(""))
            }
            section #sessions {
                h2 { "Sessions" }
                (self.tally(sessions, "session"))
                ul { @for it in &sessions.shown { (self.session(it)) } }
            }
            section #connections {
                h2 { "Connections" }
                (self.tally(connections, "open connection"))
                ul { @for it in &connections.shown { (self.connection(it)) } }
                p.note { "A connection is listed once it has been open for a second." }
            }
        }
    }

    fn tally<T>(&self, list: &Listed<T>, thing: &str) -> Markup {
        html! {
            p.quiet {
                span.if-lost { "When last heard: " }
                (page::count(list.total as u64, thing)) "."
                @if !self.search.is_empty() { " Matching the search: " (list.matching) "." }
                @if list.shown.len() < list.matching {
                    " The newest " (list.shown.len()) " are shown; search to find the others."
                }
            }
        }
    }

    fn session(&self, call: &Call) -> Markup {
        let label = html! { "End" (spoken(format!("the session of {}", names(call)))) };
        let (look, state) = match call.suspended {
            true => (
                "warn",
                "Suspended: it opens nothing until the call is confirmed",
            ),
            false => ("live", "Live"),
        };
        html! {
            li id=(row_id(&call.id)) {
                div {
                    div class={ "state " (look) } { span.unless-lost { (state) } span.if-lost { "Not known" } }
                    b { (addresses(&call.users.shown, call.users.total)) }
                    span.quiet { @if call.meeting { ", in a meeting" } @else { ", on a call" } " since " (page::time(call.started)) }
                    @for it in &call.others.shown {
                        div { "with " (words::name(&it.address)) " " span.quiet { "(" (standing(it)) ")" } }
                    }
                    (more(&call.others))
                    @for it in &call.shares.shown {
                        small {
                            (it.by) @if it.supported { " shares " } @else { " has chosen, but has no right, to share " }
                            b { (it.what) } " with " (addresses(&it.with, it.with.len()))
                        }
                    }
                    (more(&call.shares))
                    @if call.shares.total == 0 { small { "Nothing is shared" } }
                }
                (self.forms.with("which", &call.id).button("ask_end", "danger", label))
            }
        }
    }

    fn connection(&self, it: &Connection) -> Markup {
        let label =
            html! { "Cut" (spoken(format!("the connection of {} to {}", it.who, it.resource))) };
        html! {
            li id=(row_id(&it.id)) {
                div {
                    b { (words::reader(&it.who)) } " " span.tag { (kind(it.kind)) } " " b { (words::resource(&it.resource)) }
                    @if let Some(path) = &it.path { " " span.quiet { (path) } }
                    small { "Since " (page::time(it.since)) ", from " (it.source) ", at the server " (it.manager) }
                }
                @if it.is_being_cut { span.warn { "Cut requested, not confirmed yet" } }
                @else { (self.forms.with("which", &it.id).button("ask_cut", "danger", label)) }
            }
        }
    }
}

/// A caller chooses part of a session's id.
fn row_id(id: &str) -> String {
    format!("r{}", &digest(&id)[..16])
}

fn more<T>(list: &Listed<T>) -> Markup {
    html! { @if list.total > list.shown.len() { small { "and " (list.total - list.shown.len()) " more" } } }
}

fn names(call: &Call) -> String {
    let others = call.others.shown.iter().map(|it| &it.address);
    let all = Vec::from_iter(call.users.shown.iter().chain(others).cloned());
    addresses(&all, call.users.total + call.others.total)
}

fn addresses(some: &[Address], total: usize) -> String {
    let named = Vec::from_iter(some.iter().take(MAX_NAMED).map(words::name));
    match total.saturating_sub(named.len()) {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

fn standing(who: &ParticipantView) -> String {
    let mut said = match who.standing {
        Standing::Verified => "verified by their company",
        Standing::Guest => "a guest, not verified",
        Standing::FirstContact => "a first contact, not accepted yet",
        Standing::Doubted => "their proof of identity was refused",
        Standing::Unannounced => "not identified",
    }
    .to_owned();
    said.extend(who.admitted_by.iter().map(|it| format!("; let in by {it}")));
    said.extend(
        who.caller_id
            .iter()
            .map(|it| format!("; their phone says “{it}”")),
    );
    said
}

fn kind(of: Carries) -> &'static str {
    match of {
        Carries::Download => "Download",
        Carries::Upload => "Upload",
        Carries::WebSocket => "WebSocket",
        Carries::Tunnel => "Tunnel",
        Carries::SharersLink => "Sharing from own computer",
    }
}
