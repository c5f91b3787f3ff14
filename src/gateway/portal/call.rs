//! The page of the call: a visitor's, or for one of the domain's users a host's.

use maud::{Markup, html};

use super::{admin::ADMIN, forms::Forms, hosting, pages::Pages, summary, visiting, words};
use crate::{
    api::{overview::Overview, portal::Secret},
    gateway::page::{self, HOME, Live},
};

/// Where its buttons are sent.
pub(super) const CHANGE: &str = "/.scaca/change";

/// `answer` is what a button has led to.
pub(super) fn page(
    site: &Pages,
    overview: &Overview,
    cookie: &Secret,
    answer: Option<Markup>,
) -> Live<'static> {
    let (forms, Overview { domain, host, .. }) = (Forms::new(CHANGE, cookie), overview);
    let content = html! {
        header {
            div { b { (domain) } small { (words::reader(&overview.who)) } }
            @if host.as_ref().is_some_and(|it| it.is_administrator) { a.button href=(ADMIN) target=[visiting::aside(overview)] { "Administration" } }
            (forms.button("sign_out", "", html! { "Sign out" }))
        }
        @if let Some(host) = host { (hosting::calls(overview, host, &forms, site.largest_file())) }
        (visiting::visits(overview))
        @if let Some(host) = host.as_ref().filter(|it| it.calls.is_empty()) { (summary::past_calls(&host.past)) }
        (visiting::services(overview, cookie))
        @if let Some(host) = host { (summary::look_up(host)) }
    };
    Live {
        title: format!("Your call · {domain}"),
        path: HOME,
        version: page::version(&content),
        class: "",
        reloads: host.is_none(),
        content,
        answer,
    }
}
