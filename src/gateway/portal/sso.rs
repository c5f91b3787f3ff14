//! Single sign-on: the way to the provider and back, and the page for each way it can fail.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Query, State, rejection::QueryRejection},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, header::SET_COOKIE, request::Parts};
use maud::{Markup, html};
use serde::Deserialize;

use super::pages::{Pages, on_this_gateway};
use crate::{
    api::{
        portal::{Portal, Secret},
        signature::Message,
        sso::{self, Answer, Arrival, Departure, Failure, Prompt, Reason},
    },
    gateway::{
        cookie::Initiator,
        page::{HOME, JOIN, go_to, notice},
        refusal::Refusal,
        trouble::Trouble,
    },
};

const START: &str = "/.scaca/sign-in";
/// Administrators register it with their providers, so it never changes.
const CALLBACK: &str = "/.scaca/callback";

#[derive(Deserialize)]
struct Start {
    to: Option<String>,
    #[serde(default)]
    prompt: Prompt,
    /// It has been sent on from another of the gateway's addresses, and is not sent on again.
    #[serde(default)]
    moved: bool,
}

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
        .route(START, get(start))
        .route(CALLBACK, get(callback))
}

/// The link that starts single sign-on and then leads to `to`, a path on the gateway. It is empty
/// where that is not set up.
pub(in crate::gateway) fn offer(portal: &dyn Portal, to: Option<&str>) -> Markup {
    html! { @if let Some(label) = portal.sign_in_label() { a.button href=(path_to(to, None)) { (label) } } }
}

/// Gives a "not signed in" page the link, which then leads back to what was asked for.
pub(super) fn offering(site: &Pages, to: Option<&str>, trouble: impl Into<Trouble>) -> Trouble {
    trouble.into().offering(offer(&*site.portal, to))
}

async fn start(
    site: State<Arc<Pages>>,
    query: Result<Query<Start>, QueryRejection>,
    parts: Parts,
) -> Result<Response, Trouble> {
    site.check_reader(&parts)?;
    let Query(start) = query.or(Err(Refusal::Path("its query cannot be read")))?;
    let to = start.to.as_deref().map(on_this_gateway).transpose()?;
    let (origin, message) = (site.guard.origin(), Message::from(&parts));
    if let Some(label) = site.portal.sign_in_label() {
        // The provider sends her back to one address, and the cookie must be that one's.
        if origin.as_asked(message) != origin.url && !start.moved {
            let path = path_to(to.as_deref(), Some(("moved", "true")));
            return Ok(go_to(&format!("{}{path}", origin.url)));
        }
        // A provider that remembers her asks nothing, so no other site and no prefetch may begin.
        let is_prefetch = parts.headers.contains_key("sec-purpose");
        if is_prefetch || Initiator::of(message, &origin.verifier) == Initiator::Other {
            let path = path_to(to.as_deref(), start.moved.then_some(("moved", "true")));
            let content = html! {
                p { "Sign in with your company's account to go on." }
                a.button.primary href=(path) { (label) }
            };
            return Ok(notice("Sign in", content));
        }
    }
    let browser = origin.cookie.any_sign_on(&parts.headers);
    let browser = browser.unwrap_or_else(|| Secret::new(&rand::random::<[u8; 8]>()));
    let set = origin.cookie.sign_on(&browser.owner()).set(Some(&browser));
    let departure = Departure {
        browser,
        callback: callback_url(&site),
        to: to.clone(),
        prompt: start.prompt,
    };
    Ok(match site.portal.begin_sign_in(departure).await {
        Ok(url) => ([(SET_COOKIE, set)], go_to(&url)).into_response(),
        Err(failure) => failed(&failure, to.as_deref()),
    })
}

async fn callback(
    site: State<Arc<Pages>>,
    query: Result<Query<Answer>, QueryRejection>,
    parts: Parts,
) -> Result<Response, Trouble> {
    site.check_reader(&parts)?;
    let (cookie, answer) = (
        &site.guard.origin().cookie,
        query.map(|it| it.0).unwrap_or_default(),
    );
    let state: Option<sso::State> = answer.state.as_ref().and_then(|it| it.parse().ok());
    let to = (state.as_ref()).and_then(|it| on_this_gateway(it.to.as_ref()?).ok());
    let arrival = Arrival {
        browser: (state.as_ref()).and_then(|it| cookie.sign_on(&it.cookie).read(&parts.headers)),
        callback: callback_url(&site),
        old: site.any_cookie(&parts),
        state,
        answer,
    };
    Ok(match site.portal.finish_sign_in(arrival).await {
        Ok(secret) => {
            let set = [(SET_COOKIE, cookie.set(Some(&secret)))];
            (set, go_to(to.as_deref().unwrap_or(HOME))).into_response()
        }
        Err(failure) => failed(&failure, to.as_deref()),
    })
}

fn failed(Failure { reason, reference }: &Failure, to: Option<&str>) -> Response {
    let (status, title, text) = match reason {
        Reason::NotSetUp => (
            StatusCode::NOT_FOUND,
            "There is no company sign-in here",
            "Ask your host for a link, or get a code to read out.",
        ),
        Reason::NoCookie => (
            StatusCode::BAD_REQUEST,
            "This sign-in was not started here",
            "It began in another browser, or this one did not keep its cookie. Allow cookies for this site, and try again.",
        ),
        Reason::Stale => (
            StatusCode::GONE,
            "This sign-in no longer works",
            "It has been used already, or took too long. Try again.",
        ),
        Reason::Declined => (
            StatusCode::FORBIDDEN,
            "The sign-in was cancelled or refused",
            "If you did not cancel it yourself, ask your administrator whether your account may sign in here.",
        ),
        Reason::ProviderDown => (
            StatusCode::SERVICE_UNAVAILABLE,
            "The sign-in service is not answering",
            "Try again in a minute. If it goes on, tell your administrator.",
        ),
        Reason::Untrusted => (
            StatusCode::BAD_GATEWAY,
            "The sign-in could not be checked",
            "The answer of your company's sign-in service was not accepted. Try again, and if it goes on, tell your administrator.",
        ),
        Reason::Unknown(_) => (
            StatusCode::FORBIDDEN,
            "This account cannot sign in here",
            "Ask your administrator to let it in, or use another account. If you are a visitor, get a code to read out to your host.",
        ),
        Reason::Unavailable => (
            StatusCode::SERVICE_UNAVAILABLE,
            "No one can sign in just now",
            "Try again in a minute. If it goes on, tell your administrator.",
        ),
    };
    let code = html! { a.button href=(JOIN) { "Get a code" } };
    let content = html! {
        @if let Reason::Unknown(Some(email)) = reason { p { "You used the account " b { bdi { (email) } } "." } }
        p { (text) }
        @if *reason != Reason::NotSetUp { p.quiet { "Reference for your administrator: " code { (reference) } } }
        div.more {
            @match reason {
                Reason::NotSetUp => (code),
                Reason::Unknown(_) => {
                    a.button.primary href=(path_to(to, Some(("prompt", "login")))) { "Use another account" }
                    (code)
                }
                _ => a.button.primary href=(path_to(to, None)) { "Try again" },
            }
        }
    };
    (status, notice(title, content)).into_response()
}

fn callback_url(site: &Pages) -> String {
    format!("{}{CALLBACK}", site.guard.origin().url)
}

fn path_to(to: Option<&str>, more: Option<(&str, &str)>) -> String {
    let pairs = Vec::from_iter(to.map(|it| ("to", it)).into_iter().chain(more));
    match serde_urlencoded::to_string(pairs) {
        Ok(query) if !query.is_empty() => format!("{START}?{query}"),
        _ => START.to_owned(),
    }
}
