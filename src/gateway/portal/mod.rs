//! The gateway's own pages, under `/.scaca/`: signing in, the page of the call, and a host's buttons.

mod call;
mod page;

use std::sync::Arc;

use axum::{
    Form, Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Path, Query, State, rejection::FormRejection},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use http::{StatusCode, header::SET_COOKIE, request::Parts};
use jiff::Timestamp;
use serde::Deserialize;
use subtle::ConstantTimeEq;

pub(super) use self::page::{Trouble, is_wanted, listing};
use super::{cookie::Initiator, guard::Guard, path::NormalPath, refusal::Refusal};
use crate::{
    api::{
        portal::{self, Destination, Overview, Portal, Refused, Secret},
        sessions::{Action, Change, Invite},
    },
    model::EntityId,
};

const HOME: &str = "/.scaca/";
const CHANGE: &str = "/.scaca/change";
const MAX_BODY_BYTES: usize = 16 << 10;

struct Site {
    guard: Arc<Guard>,
    portal: Arc<dyn Portal>,
}

type Shared = State<Arc<Site>>;
type Page = Result<Response, Trouble>;

pub(super) fn router(guard: Arc<Guard>, portal: Arc<dyn Portal>) -> Router {
    let enter = format!("{}{{link}}", portal::ENTER);
    Router::new()
        .route("/.scaca", get(async || Redirect::to(HOME)))
        .route(HOME, get(home))
        .route(portal::LINKS, post(link))
        .route(&enter, get(preview).post(confirm))
        .route(CHANGE, post(change))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(Arc::new(Site { guard, portal }))
}

async fn link(site: Shared, parts: Parts, body: Bytes) -> Result<Json<Secret>, Refused> {
    let signer = site.guard.verifier.verify(&parts, &body, Timestamp::now());
    let signer = signer.map_err(|why| Refused::new(StatusCode::UNAUTHORIZED, why))?;
    let bad = |why: String| Refused::new(StatusCode::BAD_REQUEST, why);
    let mut to: Destination = serde_json::from_slice(&body).map_err(|it| bad(it.to_string()))?;
    let path = to.path.as_deref().map(on_this_gateway).transpose();
    to.path = path.map_err(|it| bad(it.to_string()))?;
    site.portal.link(signer, to).await.map(Json)
}

/// A path that no browser can read as another host's.
fn on_this_gateway(target: &str) -> Result<String, Refusal> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let path = NormalPath::resolve(path)?;
    if !query.bytes().all(|it| it.is_ascii_graphic()) {
        return Err(Refusal::Path("its query is not percent-encoded"));
    }
    let slash = if path.has_closing_slash() { "/" } else { "" };
    Ok(format!("{}{slash}{query}", path.encoded()))
}

/// A GET spends nothing, since a chat program fetches a link to show it.
async fn preview(site: Shared, Path(link): Path<String>) -> Page {
    Ok(page::welcome(&site.portal.preview(&read_link(&link)?)?))
}

async fn confirm(site: Shared, Path(link): Path<String>, parts: Parts) -> Page {
    site.check_initiator(&parts)?;
    let (cookie, to) = site.portal.confirm(read_link(&link)?).await?;
    let set = [(SET_COOKIE, site.guard.cookie.set(Some(&cookie)))];
    Ok((set, page::go_to(to.path.as_deref().unwrap_or(HOME))).into_response())
}

fn read_link(text: &str) -> Result<Secret, Refused> {
    let why = "this link is not whole; copy all of it, or ask for a new one";
    text.parse()
        .map_err(|_| Refused::new(StatusCode::GONE, why))
}

#[derive(Deserialize)]
struct Shown {
    /// The version of the page that the browser has. The answer then waits for another.
    seen: Option<String>,
}

async fn home(site: Shared, Query(shown): Query<Shown>, parts: Parts) -> Page {
    let cookie = site.cookie(&parts)?;
    let is_news = |now: &Overview| Some(call::version(now)) != shown.seen;
    let overview = site.portal.overview(&cookie, &is_news).await?;
    let overview = overview.ok_or(Refusal::SignedOut)?;
    Ok(call::page(&overview, &form_token(&cookie)))
}

#[derive(Deserialize)]
struct Button {
    token: String,
    action: Order,
    call: Option<String>,
    role: Option<String>,
    with: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    Share,
    Unshare,
    Accept,
    Invite,
    SignOut,
}

async fn change(site: Shared, parts: Parts, form: Result<Form<Button>, FormRejection>) -> Page {
    site.check_initiator(&parts)?;
    let (cookie, key) = site.browser(&parts)?;
    let Form(button) = form.map_err(|it| Refused::new(StatusCode::BAD_REQUEST, it.body_text()))?;
    if !bool::from(
        button
            .token
            .as_bytes()
            .ct_eq(form_token(&cookie).as_bytes()),
    ) {
        return Err(Refusal::OtherSite.into());
    }
    let Button {
        call, role, with, ..
    } = button;
    let action = match button.action {
        Order::Share => Action::Share,
        Order::Unshare => Action::Unshare,
        Order::Accept => Action::Accept,
        Order::Invite => {
            let whom = Invite {
                call,
                with,
                ..Invite::default()
            };
            return Ok(page::invitation(&site.portal.invite(key, whom).await?));
        }
        Order::SignOut => {
            site.portal.sign_out(cookie).await?;
            let unset = [(SET_COOKIE, site.guard.cookie.set(None))];
            return Ok((unset, page::go_to(HOME)).into_response());
        }
    };
    let change = Change {
        action,
        call,
        user: None,
        role,
        with,
    };
    site.portal.change(key, change).await?;
    Ok(page::go_to(HOME))
}

impl Site {
    fn cookie(&self, parts: &Parts) -> Result<Secret, Refusal> {
        if !self.initiator(parts).may_use_cookie(parts.into()) {
            return Err(Refusal::OtherSite);
        }
        (self.guard.cookie.read(&parts.headers)).ok_or(Refusal::SignedOut)
    }

    fn browser(&self, parts: &Parts) -> Result<(Secret, EntityId), Trouble> {
        let cookie = self.guard.cookie.read(&parts.headers);
        let cookie = cookie.ok_or(Refusal::SignedOut)?;
        let key = self.portal.browser(&cookie)?.ok_or(Refusal::SignedOut)?;
        Ok((cookie, key))
    }

    /// These requests also carry a secret, so one that says nothing of its sender may pass.
    fn check_initiator(&self, parts: &Parts) -> Result<(), Refusal> {
        match self.initiator(parts) {
            Initiator::Other => Err(Refusal::OtherSite),
            Initiator::Own | Initiator::Unknown => Ok(()),
        }
    }

    fn initiator(&self, parts: &Parts) -> Initiator {
        Initiator::of(parts.into(), &self.guard.verifier)
    }
}

/// Only a page that was made for this cookie knows it.
fn form_token(cookie: &Secret) -> String {
    cookie.hash("form")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_leads_nowhere_but_to_this_gateway() {
        let to = |target| on_this_gateway(target).ok();
        assert_eq!(to("//b.example/x/?a=1").unwrap(), "/b.example/x/?a=1");
        assert_eq!(to("/a/..").unwrap(), "/");
        for target in ["http://b.example", "/\\b.example", "/\t/b", "/a?\r\nx", ""] {
            assert_eq!(to(target), None, "{target}");
        }
    }
}
