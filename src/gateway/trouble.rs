//! The page that a browser is shown in place of what it asked for.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode};
use maud::html;

use super::{
    page::{HOME, JOIN, notice},
    refusal::Refusal,
};
use crate::api::portal::Refused;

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
