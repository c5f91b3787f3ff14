//! One-time links: the page that one leads to, and the button that spends it.

use std::sync::Arc;

use axum::{
    Form, Router,
    extract::{Path, State, rejection::FormRejection},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, header::SET_COOKIE, request::Parts};
use maud::html;
use serde::Deserialize;

use super::{pages::Pages, words};
use crate::{
    api::portal::{Confirmation, ENTER, Refused, Secret, Welcome},
    gateway::{
        page::{self, HOME},
        trouble::Trouble,
    },
};

type Page = Result<Response, Trouble>;

#[derive(Deserialize)]
struct Pressed {
    page: Option<Secret>,
}

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new().route(&format!("{ENTER}{{link}}"), get(preview).post(confirm))
}

/// A GET spends nothing, since a chat program fetches a link to show it.
async fn preview(site: State<Arc<Pages>>, Path(link): Path<String>, parts: Parts) -> Page {
    let old = site.any_cookie(&parts);
    Ok(welcome(&site.portal.preview(&read(&link)?, old.as_ref())?))
}

async fn confirm(
    site: State<Arc<Pages>>,
    Path(link): Path<String>,
    parts: Parts,
    form: Result<Form<Pressed>, FormRejection>,
) -> Page {
    site.check_initiator(&parts)?;
    let press = Confirmation {
        link: read(&link)?,
        old: site.any_cookie(&parts),
        page: form.ok().and_then(|it| it.0.page),
    };
    let (cookie, to) = site.portal.confirm(press).await?;
    let set = [(SET_COOKIE, site.guard.origin().cookie.set(Some(&cookie)))];
    let url = to.origin.unwrap_or_default() + to.path.as_deref().unwrap_or(HOME);
    Ok((set, page::go_to(&url)).into_response())
}

fn read(link: &str) -> Result<Secret, Refused> {
    let why = "this link is not whole; copy all of it, or ask for a new one";
    (link.parse()).map_err(|_| Refused::new(StatusCode::GONE, why))
}

fn welcome(welcome: &Welcome) -> Response {
    let Welcome { domain, who, .. } = welcome;
    let back = html! { a.button.primary href=(HOME) { "Back to your own page" } };
    if welcome.is_own_invitation() {
        let content = html! {
            p { "You made it, and using it here would make you the guest. It is still unused: send it to the person whom you invited." }
            (back)
        };
        return page::notice("This link is for your guest", content);
    }
    let (title, button) = match welcome.invited_by {
        Some(_) => ("You are invited", "Join as a guest"),
        None => ("Sign in", "Sign in"),
    };
    let content = html! {
        @if let Some(host) = &welcome.invited_by {
            p { b { (host) } " has something to share with you, for as long as your call lasts." }
            p.quiet { "The link works once. If it was not meant for you, or you made it yourself, close this page." }
        } @else {
            p { "This browser will act as " b { (words::reader(who)) } " at " b { (domain) } "." }
            p.quiet { "The link works once. If it was not meant for you, close this page." }
        }
        @if let Some(user) = &welcome.signs_out { p.warn { "This browser is signed in as " b { (user) } ", and would be signed out." } }
        form.more method="post" {
            input type="hidden" name="page" value=(Secret::new(b""));
            button.primary[welcome.signs_out.is_none()] { (button) }
            @if welcome.signs_out.is_some() { (back) }
        }
    };
    page::leading_away(page::notice(title, content))
}
