//! Carries a browser's sign-in at the gateway over to a resource's own host, in three redirects.
//!
//! The host sets a state cookie and sends the browser to the gateway. That sees its sign-in, and
//! sends it back with a one-time link, which works only beside that state cookie. So no one can be
//! signed in by another's link.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{Method, StatusCode, header::SET_COOKIE, request::Parts};
use serde::Deserialize;
use url::form_urlencoded::Serializer;

use super::{
    pages::{Pages, on_this_gateway},
    sso::offering,
};
use crate::{
    api::{
        portal::{Handover, Refused, Secret},
        signature::Message,
    },
    gateway::{
        cookie::Initiator,
        origin::Origin,
        page::{go_to, is_wanted},
        refusal::Refusal,
        trouble::Trouble,
    },
};

/// On a resource's host.
const START: &str = "/.scaca/start";
const ARRIVE: &str = "/.scaca/arrive/";
/// On the gateway's.
const CARRY: &str = "/.scaca/carry";

type Page = Result<Response, Trouble>;

#[derive(Deserialize)]
struct Start {
    to: Option<String>,
}

pub(super) fn on_hosts() -> Router<Arc<Pages>> {
    Router::new()
        .route(START, get(start))
        .route(&format!("{ARRIVE}{{link}}"), get(arrive))
}

pub(super) fn on_gateway() -> Router<Arc<Pages>> {
    Router::new().route(CARRY, get(carry))
}

/// The path on a resource's host that signs a browser in, and then leads to `target`.
pub(super) fn path_to(target: &str) -> String {
    let query = Serializer::new(String::new())
        .append_pair("to", target)
        .finish();
    format!("{START}?{query}")
}

/// Where a browser that visits a resource's own host fetches its sign-in from the gateway.
pub(in crate::gateway) fn sign_in_for(origin: &Origin, message: Message<'_>) -> Option<String> {
    let is_visit = message.method == Method::GET
        && is_wanted(message.headers)
        && Initiator::of(message, &origin.verifier).may_use_cookie(message);
    (is_visit && origin.host.is_some()).then(|| path_to(message.target))
}

async fn start(State(pages): State<Arc<Pages>>, Query(start): Query<Start>, parts: Parts) -> Page {
    let (origin, host) = own_host(&pages, Message::from(&parts).authority)?;
    let cookie = origin.cookie.state();
    // Several tabs may be on their way at once.
    let state = cookie
        .read(&parts.headers)
        .unwrap_or_else(|| Secret::new(b""));
    let query = Serializer::new(String::new())
        .append_pair("host", &host)
        .append_pair("state", &state.hash("state"))
        .append_pair(
            "path",
            &on_this_gateway(start.to.as_deref().unwrap_or("/"))?,
        )
        .finish();
    let next = go_to(&format!("{}{CARRY}?{query}", pages.guard.origin().url));
    Ok(([(SET_COOKIE, cookie.set(Some(&state)))], next).into_response())
}

async fn carry(State(pages): State<Arc<Pages>>, Query(to): Query<Handover>, parts: Parts) -> Page {
    let back = Some(Message::from(&parts).target);
    let cookie = pages
        .cookie(&parts)
        .map_err(|it| offering(&pages, back, it))?;
    let (origin, host) = own_host(&pages, &to.host)?;
    let to = Handover {
        host,
        path: on_this_gateway(&to.path)?,
        state: to.state.chars().take(64).collect(),
    };
    let link = pages.portal.carry(cookie, to).await;
    let link = link.map_err(|it| offering(&pages, back, it))?;
    Ok(go_to(&format!("{}{ARRIVE}{link}", origin.url)))
}

async fn arrive(State(pages): State<Arc<Pages>>, Path(link): Path<String>, parts: Parts) -> Page {
    let (origin, host) = own_host(&pages, Message::from(&parts).authority)?;
    let (Ok(link), Some(state)) = (link.parse(), origin.cookie.state().read(&parts.headers)) else {
        let why = format!(
            "this browser did not keep the cookie of {host}; allow its cookies, and open it again"
        );
        return Err(Refused::new(StatusCode::GONE, why).into());
    };
    let (cookie, path) = pages.portal.arrive(link, host, state.hash("state")).await?;
    let set = [(SET_COOKIE, origin.cookie.set(Some(&cookie)))];
    Ok((set, go_to(&path)).into_response())
}

fn own_host(pages: &Pages, authority: &str) -> Result<(Arc<Origin>, String), Refusal> {
    let origin = pages.guard.site(authority).origin;
    let host = origin.host.clone().ok_or(Refusal::Denied)?;
    Ok((origin, host))
}
