//! Where a visitor gets a code and waits to be admitted: a page for a browser, and JSON for `scaca join`.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Query, State},
    response::{AppendHeaders, IntoResponse, Response},
    routing::{get, post},
};
use http::{header::SET_COOKIE, request::Parts};
use maud::html;
use serde::Deserialize;

use super::{pages::Pages, sso, state};
use crate::{
    api::{
        admission::{self, Follow, Issued, Knock, Progress, Stage, Visitor},
        directory::{Question, SignedList},
        portal::{Presented, Refused, Secret, json, signer},
    },
    gateway::{
        page::{self, HOME, JOIN, Live},
        trouble::Trouble,
    },
    session::Code,
    transport::socket::Peer,
};

/// A card's credential of some fifty delegations fits. Each costs a signature's check.
const MAX_KNOCK_BYTES: usize = 64 << 10;

type Shared = State<Arc<Pages>>;
type Answer<T> = Result<Json<T>, Refused>;

pub(super) fn routes() -> Router<Arc<Pages>> {
    let knock = post(knock).layer(DefaultBodyLimit::max(MAX_KNOCK_BYTES));
    Router::new()
        .route(JOIN, get(wait))
        .route(admission::CODES, knock)
        .route(admission::VISITS, post(follow))
        .route(admission::DEPARTURES, post(leave))
        .route(admission::LISTS, post(list))
}

async fn knock(site: Shared, peer: Extension<Peer>, parts: Parts, body: Bytes) -> Answer<Issued> {
    let (key, Knock { card }) = (
        signer(&site.guard.origin().verifier, &parts, &body)?.key,
        json(&body)?,
    );
    let issued = site
        .portal
        .knock(Visitor::Key(key, card), peer.address.ip());
    issued.await.map(Json)
}

async fn follow(site: Shared, body: Bytes) -> Answer<Progress> {
    site.portal.follow(json(&body)?).await.map(Json)
}

async fn leave(site: Shared, body: Bytes) -> Answer<()> {
    site.portal.leave(json(&body)?).await.map(Json)
}

async fn list(site: Shared, parts: Parts, body: Bytes) -> Answer<SignedList> {
    let (signer, question): (_, Question) = (
        signer(&site.guard.origin().verifier, &parts, &body)?,
        json(&body)?,
    );
    site.portal
        .registry()
        .list(signer, question)
        .await
        .map(Json)
}

#[derive(Deserialize)]
struct Asked {
    /// The code that the page shows. The answer then waits for what becomes of it.
    seen: Option<Code>,
    /// One of the domain's users wants a code, and not her own page.
    visit: Option<String>,
}

/// Opening it again shows the same code, for as long as that is good.
async fn wait(
    site: Shared,
    peer: Extension<Peer>,
    Query(asked): Query<Asked>,
    parts: Parts,
) -> Result<Response, Trouble> {
    site.check_reader(&parts)?;
    let (cookie, signed_in) = (site.guard.origin().cookie.join(), site.any_cookie(&parts));
    if let Some(ticket) = cookie.read(&parts.headers) {
        let (seen, held) = (
            asked.seen.map(|code| Stage::Waiting { code }),
            ticket.clone(),
        );
        let Progress { stage, domain, .. } = site.portal.follow(Follow { ticket, seen }).await?;
        match stage {
            Stage::Waiting { code } if asked.seen.is_none_or(|it| it == code) => {
                return Ok(showing(&site, code, &domain));
            }
            Stage::Admitted { .. } => return enter(&site, held, signed_in).await,
            _ => {}
        }
    }
    let overview = match &signed_in {
        Some(cookie) => site.portal.overview(cookie, &|_| true).await?,
        None => None,
    };
    let who = match overview {
        // Another tab has let her in, or she has only come back to the gateway's address.
        Some(it) if !it.visits.is_empty() || it.host.is_some() && asked.visit.is_none() => {
            return Ok(page::go_to(HOME));
        }
        _ if asked.seen.is_some() => return Ok(run_out()),
        Some(it) if it.host.is_some() => Visitor::Key(it.key, None),
        _ => Visitor::Browser,
    };
    let issued = site.portal.knock(who, peer.address.ip()).await?;
    let set = [(SET_COOKIE, cookie.set(Some(&issued.ticket)))];
    Ok((set, showing(&site, issued.code, &issued.domain)).into_response())
}

/// A guest's ticket becomes her cookie. A user keeps the one that she has.
async fn enter(site: &Pages, ticket: Secret, old: Option<Secret>) -> Result<Response, Trouble> {
    let cookie = &site.guard.origin().cookie;
    let mut set = vec![(SET_COOKIE, cookie.join().set(None))];
    let (secret, host) = (ticket.clone(), None);
    if site.portal.browser(&Presented { secret, host })?.is_some() {
        // The cookies of other hosts hang on the old one, and would still stand for its key.
        if let Some(old) = old.filter(|it| it.to_string() != ticket.to_string()) {
            site.portal.sign_out(old).await?;
        }
        set.push((SET_COOKIE, cookie.set(Some(&ticket))));
    }
    Ok((AppendHeaders(set), page::go_to(HOME)).into_response())
}

fn showing(site: &Pages, code: Code, domain: &str) -> Response {
    let sign_in = sso::offer(&*site.portal, None);
    let content = html! {
        section {
            (state::line("", html! { "Waiting for your host at " (domain) }))
            h1 { "Read this code to your host" }
            p.code { (code) }
            p { "Your host types it in, and this page then shows what is shared with you. Keep it open." }
            p.quiet { "The code is good for ten minutes, and gives nothing to anyone who overhears it." }
        }
        @if !sign_in.0.is_empty() { section { h2 { "Do you work at " (domain) "?" } (sign_in) } }
    };
    let page = Live {
        title: format!("Join a call · {domain}"),
        path: JOIN,
        version: code.to_string(),
        class: "notice",
        reloads: true,
        answer: None,
        content,
    };
    page.into_response()
}

fn run_out() -> Response {
    let content = html! {
        p { "No one entered it in time, or this browser does not keep cookies." }
        a.button href=(JOIN) { "Get a new code" }
    };
    page::notice("This code no longer works", content)
}
