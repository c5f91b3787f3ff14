//! The gateway's own pages, under `/.scaca/`: signing in, codes, the page of the call, and a host's buttons.

mod admin;
mod call;
mod enter;
mod files;
mod forms;
mod handover;
mod host;
mod hosting;
mod join;
mod pages;
mod person;
mod sso;
mod state;
mod summary;
mod visiting;
mod words;

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Query, Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use http::{Method, StatusCode, header::LOCATION, request::Parts};
use serde::Deserialize;

use self::{
    call::CHANGE,
    pages::{Pages, on_this_gateway},
};
pub(super) use self::{handover::sign_in_for, sso::offer as sign_in_offer};
use super::{
    guard::Guard,
    origin::serialize,
    page::{self, HOME},
    refusal::Refusal,
    trouble::Trouble,
};
use crate::api::{
    overview::Overview,
    portal::{self, Destination, Portal, Refused},
    signature::Message,
};

const MAX_BODY_BYTES: usize = 16 << 10;

type Shared = State<Arc<Pages>>;
type Page = Result<Response, Trouble>;

pub(super) fn router(guard: Arc<Guard>, portal: Arc<dyn Portal>) -> Router {
    let pages = Arc::new(Pages { guard, portal });
    Router::new()
        .route("/.scaca", get(async || Redirect::to(HOME)))
        .route(HOME, get(home))
        .route(CHANGE, post(host::press))
        .route(page::PULSE, get(pulse))
        .merge(admin::routes())
        .merge(enter::routes())
        .merge(files::routes())
        .merge(sso::routes())
        .merge(join::routes())
        .merge(handover::on_gateway())
        .route_layer(from_fn_with_state(pages.clone(), only_at_the_gateway))
        .route(portal::LINKS, post(link))
        .merge(handover::on_hosts())
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(pages)
}

/// A resource's scripts can read whatever is served on its host.
async fn only_at_the_gateway(site: Shared, request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    let message = Message::from(&parts);
    match (
        &site.guard.site(message.authority).origin.host,
        &parts.method,
    ) {
        (None, _) => next.run(Request::from_parts(parts, body)).await,
        (Some(_), &Method::GET) => {
            page::go_to(&format!("{}{}", site.guard.origin().url, message.target))
        }
        (Some(_), _) => Refusal::OtherSite.into_response(),
    }
}

/// The link is always to the gateway's own origin, and `Location` has the whole of it.
async fn link(site: Shared, parts: Parts, body: Bytes) -> Result<Response, Refused> {
    let origin = site.guard.site(Message::from(&parts).authority).origin;
    let signer = portal::signer(&origin.verifier, &parts, &body)?;
    let mut to: Destination = portal::json(&body)?;
    to.origin = to
        .origin
        .or_else(|| origin.host.as_ref().map(|_| origin.url.clone()));
    let to = checked(&site.guard, to).map_err(|it| Refused::new(StatusCode::BAD_REQUEST, it))?;
    let at = match to.origin {
        Some(_) => site.guard.origin().url.clone(),
        None => origin.as_asked(Message::from(&parts)),
    };
    let secret = site.portal.link(signer, to).await?;
    Ok((
        [(LOCATION, format!("{at}{}{secret}", portal::ENTER))],
        Json(secret),
    )
        .into_response())
}

/// A destination at the gateway, at a front end of its settings, or on a resource's own host.
fn checked(
    guard: &Guard,
    Destination { path, origin }: Destination,
) -> Result<Destination, Refusal> {
    let mut path = path.as_deref().map(on_this_gateway).transpose()?;
    let origin = origin
        .as_deref()
        .map(serialize)
        .filter(|it| *it != guard.origin().url);
    if let Some(origin) = &origin {
        let own = guard
            .site(origin.split_once("://").map_or("", |it| it.1))
            .origin;
        let target = path.unwrap_or_else(|| "/".to_owned());
        path = Some(match own.url == *origin {
            true => handover::path_to(&target),
            false if guard.doors.surroundings.addresses.aliases.contains(origin) => target,
            false => return Err(Refusal::Path("its origin is none of this gateway's")),
        });
    }
    Ok(Destination { path, origin })
}

async fn pulse(site: Shared) -> Result<StatusCode, Refused> {
    site.portal.check()?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Shown {
    /// The version of the page that the browser has. The answer then waits for another.
    seen: Option<String>,
}

async fn home(site: Shared, Query(shown): Query<Shown>, parts: Parts) -> Page {
    let offering = |refusal| sso::offering(&site, None, refusal);
    let cookie = site.cookie(&parts).map_err(offering)?;
    let is_news = |now: &Overview| {
        (shown.seen.as_ref()).is_none_or(|it| *it != call::page(&site, now, &cookie, None).version)
    };
    let overview = site.portal.overview(&cookie, &is_news).await?;
    let overview = overview.ok_or_else(|| offering(Refusal::SignedOut))?;
    Ok(call::page(&site, &overview, &cookie, None).into_response())
}
