//! The frame of every page. One style sheet and one script serve them all.

mod plain;
mod show;

use std::sync::LazyLock;

use axum::response::{Html, IntoResponse, Redirect, Response};
use base64::{Engine, engine::general_purpose::STANDARD};
use http::{
    HeaderMap,
    header::{ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY},
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

pub(super) use self::{
    plain::{capital, plainly},
    show::{bytes, copyable, count, date, length, qr_code, time},
};
use crate::api::directory::digest;

/// The page of the call. On a resource's own host, it leads to the gateway's.
pub(super) const HOME: &str = "/.scaca/";
/// Where a visitor gets a code. The gateway's bare address leads here.
pub(super) const JOIN: &str = "/.scaca/join";
/// Answers at once while the gateway and its wallet do. A live page asks every few seconds.
pub(super) const PULSE: &str = "/.scaca/pulse";
const OWN_FORMS: &str = "form-action 'self'; ";
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
pub(super) const UPLOAD: &str = include_str!("../folder/upload.js");

/// By their hashes, since `'self'` would also allow a script from a shared folder.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script, upload] =
        [STYLE, SCRIPT, UPLOAD].map(|it| STANDARD.encode(Sha256::digest(it)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}' 'sha256-{upload}'; \
         connect-src 'self'; {OWN_FORMS}base-uri 'none'; frame-ancestors 'none'"
    )
});

/// A page that follows the server. The script asks for `path` with `?seen=VERSION`, which is to be
/// answered once the version differs, and changes in place what is new. It keeps each element that
/// has the same `id`, and sends the page's forms without leaving it.
pub(super) struct Live<'a> {
    pub title: String,
    pub path: &'a str,
    pub version: String,
    /// The class of `main`, which sets its width.
    pub class: &'a str,
    /// Without the script it reloads itself. That would lose what a reader types.
    pub reloads: bool,
    pub content: Markup,
    /// What a button has led to: a question, or why it did not work. It stands over the page.
    pub answer: Option<Markup>,
}

impl IntoResponse for Live<'_> {
    fn into_response(self) -> Response {
        let page = html! {
            @if let Some(answer) = &self.answer { dialog open aria-labelledby="answer" { (answer) } }
            p #lost role="alert" {}
            @if self.reloads { noscript { meta http-equiv="refresh" content="10"; } }
            @else { noscript { p.banner { "Without JavaScript this page does not keep up by itself. " a href=(self.path) { "Reload it" } } } }
            main class=(self.class) data-version=(self.version) data-page=(self.path) data-pulse=(PULSE) aria-live="polite" {
                (self.content)
            }
        };
        frame(&self.title, page)
    }
}

/// Differs whenever the content does.
pub(super) fn version(content: &Markup) -> String {
    digest(&content.0)
}

/// Whether the sender is a browser that will show the answer.
pub(super) fn is_wanted(headers: &HeaderMap) -> bool {
    let accepted = headers.get(ACCEPT).and_then(|it| it.to_str().ok());
    accepted.is_some_and(|it| it.contains("text/html"))
}

pub(super) fn frame(title: &str, content: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { (content) script type="module" { (PreEscaped(SCRIPT)) } }
        }
    };
    let headers = [
        (CONTENT_SECURITY_POLICY.as_str(), POLICY.as_str()),
        (CACHE_CONTROL.as_str(), "no-store"),
        // A link's secret goes to no other site. `no-referrer` would also hide a form's `Origin`.
        (REFERRER_POLICY.as_str(), "same-origin"),
        ("x-content-type-options", "nosniff"),
    ];
    (headers, Html(page.into_string())).into_response()
}

/// For a page whose form leads on to another origin: `form-action` holds for redirects too.
pub(super) fn leading_away(page: Response) -> Response {
    (
        [(CONTENT_SECURITY_POLICY, POLICY.replace(OWN_FORMS, ""))],
        page,
    )
        .into_response()
}

pub(super) fn go_to(path: &str) -> Response {
    ([(CACHE_CONTROL, "no-store")], Redirect::to(path)).into_response()
}

/// A page that says one thing.
pub(super) fn notice(title: &str, content: Markup) -> Response {
    frame(
        title,
        html! { main.notice { section { h1 { (title) } (content) } } },
    )
}
