//! The frame of every page, and the pages that say one thing.

use std::sync::LazyLock;

use axum::response::{Html, IntoResponse, Redirect, Response};
use base64::{Engine, engine::general_purpose::STANDARD};
use http::{
    HeaderMap, HeaderValue, StatusCode,
    header::{ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY},
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

use super::refusal::Refusal;
use crate::api::portal::{Refused, Welcome};

/// The page of the call. On a resource's own host, it leads to the gateway's.
pub(super) const HOME: &str = "/.scaca/";
/// Where a visitor gets a code. The gateway's bare address leads here.
pub(super) const JOIN: &str = "/.scaca/join";
const OWN_FORMS: &str = "form-action 'self'; ";
const STYLE: &str = include_str!("page.css");
pub(super) const SCRIPT: &str = include_str!("page.js");
const UPLOAD: &str = include_str!("folder/upload.js");

/// By their hashes, since `'self'` would also allow a script from a shared folder.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script, upload] =
        [STYLE, SCRIPT, UPLOAD].map(|it| STANDARD.encode(Sha256::digest(it)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}' 'sha256-{upload}'; \
         connect-src 'self'; {OWN_FORMS}base-uri 'none'; frame-ancestors 'none'"
    )
});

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
            body { (content) }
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

pub(super) fn go_to(path: &str) -> Response {
    ([(CACHE_CONTROL, "no-store")], Redirect::to(path)).into_response()
}

pub(super) fn notice(title: &str, content: Markup) -> Response {
    frame(
        title,
        html! { main.notice { section { h1 { (title) } (content) } } },
    )
}

pub(super) fn welcome(welcome: &Welcome) -> Response {
    let Welcome { domain, who, .. } = welcome;
    let (title, button) = match welcome.invited_by {
        Some(_) => ("You are invited", "Join as a guest"),
        None => ("Sign in", "Sign in"),
    };
    let content = html! {
        @if let Some(host) = &welcome.invited_by {
            p { b { (host) } " has something to share with " b { (who) } ", for as long as your call lasts." }
        } @else {
            p { "This browser will act as " b { (who) } " at " b { (domain) } "." }
        }
        p.quiet { "The link works once. If it was not meant for you, close this page." }
        form method="post" { button.primary { (button) } }
    };
    // Its button may lead on to a resource's host, and `form-action` holds for redirects too.
    let policy = [(CONTENT_SECURITY_POLICY, POLICY.replace(OWN_FORMS, ""))];
    (policy, notice(title, content)).into_response()
}

/// A folder, from each name and its link. `uploads` is its own link, if files can be sent there.
pub(super) fn listing<'a>(
    path: &str,
    names: impl Iterator<Item = (&'a String, String)>,
    uploads: Option<&str>,
) -> Response {
    let content = html! {
        main {
            header { a href=(HOME) { "Back to the call" } }
            section {
                h1 { (path) }
                ul { @for (name, link) in names { li { a href=(link) { (name) } } } }
                @if let Some(folder) = uploads {
                    label.more { b { "Upload files" } input type="file" multiple data-folder=(folder); }
                    output {}
                    script { (PreEscaped(UPLOAD)) }
                }
            }
        }
    };
    frame(path, content)
}

/// A refusal as a browser is shown it.
pub(super) struct Trouble {
    status: StatusCode,
    title: &'static str,
    text: String,
}

impl From<Refusal> for Trouble {
    fn from(refusal: Refusal) -> Self {
        let (title, text) = match refusal {
            Refusal::Denied => (
                "This is not shared with you",
                "Access is denied. The call may have ended, or your host may have taken this back. If you are still talking, ask your host to share it.".into(),
            ),
            Refusal::Ended(cause) => ("This is no longer shared with you", sentence(&cause)),
            _ if refusal.is_signed_out() => (
                "You are not signed in",
                "Ask your host for a link, or get a code to read out. If you use scaca yourself, “scaca request --browser” prints one.".into(),
            ),
            Refusal::NotFound => ("Nothing is here", sentence(&refusal)),
            _ => ("That did not work", sentence(&refusal)),
        };
        Self {
            status: refusal.status(),
            title,
            text,
        }
    }
}

impl From<Refused> for Trouble {
    fn from(refused: Refused) -> Self {
        let (title, text) = match refused.status {
            StatusCode::GONE => ("This link no longer works", sentence(&refused)),
            StatusCode::UNAUTHORIZED => return Refusal::SignedOut.into(),
            // It may begin with a name, whose case matters.
            _ => ("That did not work", refused.to_string()),
        };
        Self {
            status: refused.status,
            title,
            text,
        }
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let is_signed_out = self.status == StatusCode::UNAUTHORIZED;
        let content = html! {
            p { (self.text) }
            @if is_signed_out { a.button href=(JOIN) { "Get a code" } }
            @else { a.button href=(HOME) { "See what is shared" } }
        };
        let mut response = (self.status, notice(self.title, content)).into_response();
        if is_signed_out {
            let challenge = HeaderValue::from_static("Signature");
            (response.headers_mut()).insert(http::header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

fn sentence(why: &impl ToString) -> String {
    let mut text = why.to_string() + ".";
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    text
}
