//! The page that a browser is shown in place of what it asked for: what has happened, in plain
//! words, and what its reader can do next.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header::WWW_AUTHENTICATE};
use maud::{Markup, html};

use super::{
    page::{self, HOME, JOIN, notice},
    refusal::{Refusal, referenced},
};
use crate::api::{decision::Cause, portal::Refused, reference::Reference};

const FAILED: &str = "That did not work";
const NOT_NOW: &str = "This cannot be opened right now";
const TRY_AGAIN: &str = "Wait a moment and reload this page. If it keeps happening, tell the person you are talking to.";
const GO_BACK: &str = "Go back to what is shared with you, and try again from there.";
const ASK_HOST: &str = "If you are on a call, ask the person you are talking to for it.";
const NEW_LINK: &str = "Ask whoever sent it for a new one, or get a code and read it out to them.";

/// A refusal as a browser is shown it.
pub(super) struct Trouble {
    status: StatusCode,
    title: &'static str,
    text: String,
    next: &'static str,
    reference: Option<Reference>,
    sign_in: Option<Markup>,
}

impl Trouble {
    /// Adds the company's own sign-in, which is shown if the browser is not signed in.
    pub fn offering(mut self, sign_in: Markup) -> Self {
        self.sign_in = Some(sign_in).filter(|it| !it.0.is_empty());
        self
    }

    pub fn with_reference(mut self, reference: Option<Reference>) -> Self {
        self.reference = reference;
        self
    }

    fn new(status: StatusCode, (title, text, next): (&'static str, &str, &'static str)) -> Self {
        Self {
            text: text.to_owned(),
            reference: None,
            sign_in: None,
            status,
            title,
            next,
        }
    }
}

impl From<Refusal> for Trouble {
    fn from(refusal: Refusal) -> Self {
        let limit;
        let words = match &refusal {
            Refusal::Denied => (
                "This is not shared with you",
                "Either it is not open to you now, or there is nothing at this address.",
                ASK_HOST,
            ),
            Refusal::Ended(cause) => of_cut(*cause),
            Refusal::SignedOut | Refusal::Signature(_) | Refusal::Replayed => (
                "You are not signed in",
                "This browser is not known here.",
                "If you are a visitor, get a code and read it out to the person you are talking to.",
            ),
            Refusal::NotFound => (
                "Nothing is here",
                "There is no such file. It may have been moved or renamed.",
                "Check the address, or look for it in its folder.",
            ),
            Refusal::Path(_) => (
                "This address is not valid",
                "Part of it may have been lost or changed when it was copied.",
                GO_BACK,
            ),
            Refusal::OtherSite | Refusal::Forged => (
                FAILED,
                "The request came from another site or from an outdated page, so nothing was done.",
                GO_BACK,
            ),
            Refusal::Tunnel(..) | Refusal::SshKey => (
                "This does not open in a browser",
                "It is a connection for another program, such as a terminal or a database tool.",
                "The list of what is shared with you shows how to connect.",
            ),
            Refusal::Method | Refusal::NoUpgrade => (
                FAILED,
                "This kind of request is not possible here.",
                GO_BACK,
            ),
            Refusal::ReadOnly | Refusal::OnlyPut => (
                FAILED,
                "This folder cannot be changed in that way.",
                GO_BACK,
            ),
            Refusal::BrokenBody => (
                FAILED,
                "What you sent did not arrive whole.",
                "Check your connection, and send it again.",
            ),
            Refusal::Upload(..) => (
                "The file was not saved",
                "The folder could not take it.",
                "Try another name, or ask the person who shared the folder.",
            ),
            Refusal::OtherVersion => (
                FAILED,
                "The file is not as it was when you last saw it.",
                "Open it again, and then repeat what you did.",
            ),
            Refusal::TooLong(most) => {
                limit = format!("The most that can be sent here is {}.", page::bytes(*most));
                ("That is too large", &*limit, "Send something smaller.")
            }
            Refusal::TooMany(_) => (
                NOT_NOW,
                "You have too many things open here at once.",
                "Close some tabs or programs, and reload this page.",
            ),
            Refusal::Upstream(_) | Refusal::HostKey(_) => (
                NOT_NOW,
                "It is shared with you, but it could not be reached.",
                TRY_AGAIN,
            ),
            Refusal::Unavailable => (
                NOT_NOW,
                "Your access cannot be checked at the moment.",
                TRY_AGAIN,
            ),
            Refusal::Fault | Refusal::Forwarded(_) => {
                (NOT_NOW, "Something went wrong on this side.", TRY_AGAIN)
            }
        };
        Self::new(refusal.status(), words)
    }
}

fn of_cut(cause: Cause) -> (&'static str, &'static str, &'static str) {
    let gone = |text| ("This is no longer shared with you", text, ASK_HOST);
    match cause {
        // A session can be ended while its call goes on.
        Cause::HangUp => gone("It was shared for one call, and that sharing is over."),
        Cause::Unshared => gone("It has been taken back."),
        Cause::Removed => gone("It has been removed or changed."),
        Cause::Expired => gone("The time for which it was shared has run out."),
        Cause::Revoked | Cause::Context | Cause::Policy | Cause::Ended => {
            gone("Your access to it has ended.")
        }
        Cause::Suspended => (
            NOT_NOW,
            "Sharing is paused until the phone system confirms that the call is still on.",
            TRY_AGAIN,
        ),
        Cause::SignedOut => (
            "You have been signed out",
            "This browser was signed out while it was waiting.",
            "Reload this page to sign in again.",
        ),
        Cause::Administrator => (
            "This was interrupted",
            "An administrator has cut the connection.",
            "Reload this page to try again, or ask the person you are talking to.",
        ),
        Cause::Undecided => (
            NOT_NOW,
            "Your access cannot be checked at the moment.",
            TRY_AGAIN,
        ),
        Cause::Idle | Cause::Stopping | Cause::Dropped => {
            (NOT_NOW, "The connection was closed.", TRY_AGAIN)
        }
    }
}

impl From<Refused> for Trouble {
    fn from(refused: Refused) -> Self {
        let text = text_of(&refused);
        let status = refused.status;
        let (title, next) = match status {
            StatusCode::UNAUTHORIZED => return Refusal::SignedOut.into(),
            StatusCode::GONE => ("This link no longer works", NEW_LINK),
            StatusCode::TOO_MANY_REQUESTS => (FAILED, TRY_AGAIN),
            _ if status.is_server_error() => (FAILED, TRY_AGAIN),
            _ => (FAILED, GO_BACK),
        };
        Self::new(status, (title, &text, next))
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let is_signed_out = self.status == StatusCode::UNAUTHORIZED;
        let sign_in = self.sign_in.filter(|_| is_signed_out);
        let content = html! {
            p { (self.text) }
            p { (self.next) @if sign_in.is_some() { " If you work here, sign in." } }
            @if let Some(reference) = self.reference {
                p.quiet { "With this reference, they or their administrator can look up why:" }
                (page::copyable(&reference.to_string(), "the reference"))
            }
            div.more {
                @if is_signed_out || self.status == StatusCode::GONE { a.button href=(JOIN) { "Get a code" } }
                @else { a.button href=(HOME) { "See what is shared" } }
                @if let Some(sign_in) = sign_in { (sign_in) }
            }
        };
        let mut response = (self.status, notice(self.title, content)).into_response();
        if is_signed_out {
            let challenge = HeaderValue::from_static("Signature");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        referenced(response, self.reference)
    }
}

/// A refusal of the manager's, in words for a page.
pub(super) fn text_of(refused: &Refused) -> String {
    let otherwise = match refused.status.is_server_error() {
        true => "Something went wrong on this side.",
        false => "The request could not be carried out.",
    };
    page::plainly(&refused.message).unwrap_or_else(|| otherwise.to_owned())
}
