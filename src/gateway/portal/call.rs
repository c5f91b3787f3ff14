//! The page of the call: who is on it, what is open to the reader, and for a host what she shares.

use axum::response::Response;
use jiff::Timestamp;
use maud::{Markup, html};

use crate::{
    api::{
        directory::{Entry, ServiceUrl, digest},
        portal::Overview,
        sessions::{ParticipantView, SessionView, Standing},
    },
    gateway::page::{HOME, JOIN, frame},
    slp::Value,
};

/// Where its buttons are sent.
pub(super) const CHANGE: &str = "/.scaca/change";

/// Differs whenever the page does.
pub(super) fn version(overview: &Overview) -> String {
    digest(&content(overview, "").into_string())
}

/// `token` goes in each form. The `answer` to a button stands above the rest.
pub(super) fn page(overview: &Overview, token: &str, answer: Option<Markup>) -> Response {
    // Without its script the page reloads itself, and a link or a question would be lost.
    let reloads = answer.is_none();
    let page = html! {
        @if let Some(answer) = answer { aside { section { (answer) } } }
        main data-version=(version(overview)) data-page=(HOME) aria-live="polite" { (content(overview, token)) }
        @if reloads { noscript { meta http-equiv="refresh" content="15"; } }
    };
    frame(&format!("Your call · {}", overview.domain), page)
}

fn content(overview: &Overview, token: &str) -> Markup {
    let hosted = overview.hosted.as_deref().unwrap_or_default();
    let forms = |call| Forms { token, call };
    html! {
        header {
            div { b { (overview.domain) } small { (overview.who) } }
            (forms(None).button("sign_out", &[], "Sign out"))
        }
        @for visit in &overview.visits {
            section {
                (heading(visit.started, visit.suspended, "You are on a call"))
                ul { @for other in &visit.others { li { div { "with " b { (other) } } } } }
            }
        }
        @for session in hosted { (hosting(session, &overview.gateway, &forms(Some(&session.id)))) }
        @if hosted.is_empty() && overview.visits.is_empty() {
            section {
                p.state { "No call" }
                @if overview.hosted.is_some() {
                    h1 { "You are not on a call" }
                    p.quiet { "When one starts, this page shows who is on it and what you share." }
                    div.more {
                        (forms(None).button("meet", &[], "Start a meeting"))
                        a.button href={ (JOIN) "?visit" } { "Join someone else's" }
                    }
                } @else {
                    h1 { "The call has ended" }
                    p.quiet { "Or you are no longer on it. What it shared is closed again." }
                    a.button href=(JOIN) { "Get a code for another call" }
                }
            }
        }
        @if !overview.services.is_empty() {
            section {
                h2 { @if overview.hosted.is_some() { "Open to you" } @else { "Shared with you" } }
                ul { @for entry in &overview.services { (service(entry, hosted.iter().any(|it| it.meeting))) } }
            }
        } @else if !overview.visits.is_empty() {
            section {
                h2 { "Shared with you" }
                p.quiet { "Nothing just now. Whatever your host shares will appear here." }
            }
        }
    }
}

fn heading(started: Timestamp, is_suspended: bool, title: &str) -> Markup {
    html! {
        @if is_suspended { p.state { "Suspended" } }
        @else { p.state.live { "Live since " (started.strftime("%H:%M UTC")) } }
        h1 { (title) }
        @if is_suspended {
            p.quiet { "Nothing is open just now. It opens again once the phone system confirms the call." }
        }
    }
}

/// `aside` opens it in another tab, for a host whose page holds a meeting open.
fn service(entry: &Entry, aside: bool) -> Markup {
    let (name, target) = (entry.name.plain(), aside.then_some("_blank"));
    html! {
        li {
            div {
                @match (entry.url.command(), entry.url.web()) {
                    (Some(command), _) => { b { (name) } small { code { "scaca " (command) " " (entry.name) } } },
                    (None, Some(url)) => { a href=(url) target=[target] { (name) } small { (entry.url) } },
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
        }
    }
}

fn hosting(session: &SessionView, gateway: &ServiceUrl, forms: &Forms<'_>) -> Markup {
    let title = if session.meeting {
        "You are holding a meeting"
    } else if session.conference {
        "You are in a conference"
    } else {
        "You are on a call"
    };
    let recipients = session.participants.iter();
    let recipients = Vec::from_iter(
        recipients.filter(|it| matches!(it.standing, Standing::Verified | Standing::Guest)),
    );
    let given = session.shares.iter().map(|it| (it, true));
    let shares = given.chain(session.withheld.iter().map(|it| (it, false)));
    html! {
        section {
            (heading(session.started, session.suspended.is_some(), title))
            @if session.meeting {
                p.quiet {
                    "It follows your presence, and not the meeting service: it lasts while your page, or the terminal that started it, is open."
                    noscript { " A page needs JavaScript to hold it open." }
                }
            }
            @if session.meeting || session.participants.iter().any(|it| it.standing == Standing::Unannounced) {
                p.quiet { "A visitor opens " b { (gateway) } " and reads you a code." }
            }
            ul { @for it in &session.participants { (participant(it, session.meeting, forms)) } }
            (inconclusive_phones(session))
            @if session.meeting {
                (forms.code(None))
                div.more {
                    (forms.button("invite", &[], "Invite by link"))
                    (forms.button("end", &[], "End the meeting"))
                }
            }
            h2 { "What you share" }
            @if let Some(why) = &session.refused {
                p.quiet { "Nothing can be shared: " (why) }
            } @else {
                ul {
                    @for (share, is_given) in shares {
                        @for with in &share.with {
                            @let fields = [("role", share.role.as_str()), ("with", with.as_str())];
                            li {
                                div {
                                    b { (share.role) }
                                    small { (if is_given { "with " } else { "taken back from " }) (with) }
                                }
                                @if is_given { (forms.button("unshare", &fields, "Unshare")) }
                                @else { (forms.button("share", &fields, "Share")) }
                            }
                        }
                    }
                    @for offer in &session.offers {
                        @for with in &offer.with {
                            li {
                                div { b { (offer.name.plain()) } small { "from your machine, with " (with) } }
                                (forms.button("unshare", &[("with", with.as_str())], "Take back everything"))
                            }
                        }
                    }
                    @for share in &session.locked {
                        @for with in &share.with {
                            li { div { b { (share.role) } small { "taken back by the administrator from " (with) } } }
                        }
                    }
                }
                form.more method="post" action=(CHANGE) {
                    (forms.hidden("share", &[]))
                    input name="role" required placeholder="Another role, as Company.role" aria-label="Role";
                    @if recipients.len() > 1 {
                        select name="with" aria-label="With whom" {
                            option value="" { "With everyone" }
                            @for it in &recipients { option { (it.address) } }
                        }
                    }
                    button { "Share this role" }
                }
            }
        }
    }
}

fn inconclusive_phones(session: &SessionView) -> Markup {
    let others = session.participants.iter().filter(|it| it.inconclusive);
    let others = others.map(|it| format!("{}'s phone", it.address));
    let own = session.inconclusive.then(|| "your phone".to_owned());
    html! {
        @for phone in own.into_iter().chain(others) {
            p.quiet {
                "The answers of " (phone) " do not show whether it is still on the call. "
                "If it restarts, access lasts until the other end hangs up"
                @if let Some(cap) = session.deadline { ", or until " (cap.strftime("%H:%M UTC on %-d %B")) }
                "."
            }
        }
    }
}

fn participant(who: &ParticipantView, is_meeting: bool, forms: &Forms<'_>) -> Markup {
    let with = [("with", who.address.as_str())];
    let fingerprint = who.domain_key.map(|it| it.fingerprint());
    let (standing, button) = match who.standing {
        Standing::Verified => ("Verified by their domain".to_owned(), None),
        Standing::Guest => ("A guest".to_owned(), None),
        Standing::Unannounced if is_meeting => (
            "Has not used the link yet".to_owned(),
            Some(("invite", "Make a new link")),
        ),
        Standing::Unannounced => (
            "Has no key".to_owned(),
            Some(("invite", "Invite as a guest")),
        ),
        Standing::FirstContact => (
            format!(
                "First contact, with the domain key #{}",
                fingerprint.unwrap_or_default()
            ),
            Some(("accept", "Accept")),
        ),
        Standing::Doubted => (
            format!(
                "Given nothing: {}",
                who.reason.as_deref().unwrap_or_default()
            ),
            None,
        ),
    };
    html! {
        li {
            div {
                b { (who.address) }
                small { (standing) }
                @if let Some(claimed) = &who.caller_id { small { "Caller ID " q { bdi { (claimed) } } " (unverified)" } }
            }
            @if let Some((action, label)) = button { (forms.button(action, &with, label)) }
            @if is_meeting || who.admitted_by.is_some() { (forms.button("remove", &with, "Remove")) }
            @if !is_meeting && (who.standing == Standing::Unannounced || who.admitted_by.is_some()) {
                (forms.code(Some(who)))
            }
        }
    }
}

pub(super) struct Forms<'a> {
    pub token: &'a str,
    pub call: Option<&'a String>,
}

impl Forms<'_> {
    /// Takes the code of a visitor who is this member, or a new one.
    fn code(&self, member: Option<&ParticipantView>) -> Markup {
        let with = Vec::from_iter(member.map(|it| ("with", it.address.as_str())));
        let label = match member.is_some_and(|it| it.key.is_some()) {
            true => "A new code from this line",
            false => "The visitor's code",
        };
        html! {
            form.more method="post" action=(CHANGE) {
                (self.hidden("ask", &with))
                input id=(digest(&(self.call, &with))) name="code" required inputmode="numeric"
                    autocomplete="off" maxlength="32" placeholder=(label) aria-label=(label);
                button { "Check the code" }
            }
        }
    }

    pub fn button(&self, action: &str, fields: &[(&str, &str)], label: &str) -> Markup {
        let gives = ["share", "accept", "invite", "meet"].contains(&action);
        html! {
            form method="post" action=(CHANGE) {
                (self.hidden(action, fields))
                button.primary[gives] { (label) }
            }
        }
    }

    pub fn hidden(&self, action: &str, fields: &[(&str, &str)]) -> Markup {
        let call = self.call.map(|it| ("call", it.as_str()));
        let all = [("token", self.token), ("action", action)].into_iter();
        html! {
            @for (name, value) in all.chain(call).chain(fields.iter().copied()) {
                input type="hidden" name=(name) value=(value);
            }
        }
    }
}
