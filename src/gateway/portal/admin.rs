//! The administrator's page, and the page that looks up a refusal.

mod board;
mod look_up;

use std::sync::Arc;

use axum::{
    Extension, Form, Router,
    extract::{
        Query, State,
        rejection::{FormRejection, QueryRejection},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, request::Parts};
use maud::Markup;
use serde::Deserialize;

use self::board::Board;
use super::{
    forms::{Forms, failure},
    pages::Pages,
    sso,
};
use crate::{
    api::{
        oversight::{Obstacle, Survey},
        portal::{Refused, Secret},
        signature::Message,
    },
    gateway::{attempt::Attempt, page, refusal::Refusal, trouble::Trouble},
    transport::socket::Peer,
};

pub(super) const ADMIN: &str = board::PATH;
/// With `?reference=`, what lay behind a refusal.
pub(super) const LOOK_UP: &str = look_up::PATH;

type Shared = State<Arc<Pages>>;

#[derive(Deserialize)]
struct Asked {
    #[serde(default)]
    search: String,
    /// The version of the page that the browser has. The answer then waits for another.
    seen: Option<String>,
    #[serde(default)]
    reference: String,
}

#[derive(Deserialize)]
struct Button {
    token: String,
    action: Order,
    which: String,
    #[serde(default)]
    search: String,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    AskEnd,
    End,
    AskCut,
    Cut,
}

/// One request for one of these pages.
struct Visit<'a> {
    site: &'a Pages,
    parts: &'a Parts,
    peer: &'a Peer,
}

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
        .route(ADMIN, get(show).post(press))
        .route(LOOK_UP, get(explain))
}

async fn show(
    site: Shared,
    Extension(peer): Extension<Peer>,
    asked: Result<Query<Asked>, QueryRejection>,
    parts: Parts,
) -> Result<Response, Trouble> {
    let visit = Visit {
        site: &site,
        parts: &parts,
        peer: &peer,
    };
    let cookie = site.cookie(&parts).map_err(|it| visit.offer_sign_in(it))?;
    let Query(asked) = asked.map_err(|_| Refusal::Path("its query cannot be read"))?;
    let board = Board::new(&asked.search, Forms::new(ADMIN, &cookie));
    let is_news = |now: &Survey| Some(board.version(now)) != asked.seen;
    let is_news = (asked.seen.is_some()).then_some(&is_news as &(dyn Fn(&Survey) -> bool + Sync));
    match site.portal.survey(&cookie, &board.search, is_news).await? {
        Some(survey) => Ok(board.page(&survey, None)),
        None => Err(visit.turn_away(&cookie).await),
    }
}

async fn press(
    site: Shared,
    Extension(peer): Extension<Peer>,
    parts: Parts,
    form: Result<Form<Button>, FormRejection>,
) -> Result<Response, Trouble> {
    let visit = Visit {
        site: &site,
        parts: &parts,
        peer: &peer,
    };
    let presser = site.presser(&parts)?;
    let unread = |_| Refused::new(StatusCode::BAD_REQUEST, "the form could not be read");
    let Form(button) = form.map_err(unread)?;
    let (cookie, key) = presser.showing(&button.token)?;
    let (board, id) = (
        Board::new(&button.search, Forms::new(ADMIN, &cookie)),
        button.which,
    );
    let portal = &*site.portal;
    let no_question = |done: Option<()>| done.map(|()| None);
    let answer: Result<Option<Option<Markup>>, Refused> = match button.action {
        Order::End => portal.end_session(key, id).await.map(no_question),
        Order::Cut => portal.cut_connection(key, id).await.map(no_question),
        Order::AskEnd => {
            (portal.survey(&cookie, &id, None).await).map(|it| Some(board.ask_end(&it?, &id)))
        }
        Order::AskCut => {
            (portal.survey(&cookie, &id, None).await).map(|it| Some(board.ask_cut(&it?, &id)))
        }
    };
    let (status, answer) = match answer {
        Ok(None) => return Err(visit.turn_away(&cookie).await),
        Ok(Some(None)) => return Ok(page::go_to(&board.path)),
        Ok(Some(Some(question))) => (StatusCode::OK, question),
        Err(refused) if refused.status.is_server_error() => return Err(refused.into()),
        Err(refused) => (refused.status, failure(&refused.message, &board.path)),
    };
    match portal.survey(&cookie, &board.search, None).await? {
        Some(survey) => Ok((status, board.page(&survey, Some(answer))).into_response()),
        None => Err(visit.turn_away(&cookie).await),
    }
}

async fn explain(
    site: Shared,
    Extension(peer): Extension<Peer>,
    asked: Result<Query<Asked>, QueryRejection>,
    parts: Parts,
) -> Result<Response, Trouble> {
    let visit = Visit {
        site: &site,
        parts: &parts,
        peer: &peer,
    };
    let cookie = site.cookie(&parts).map_err(|it| visit.offer_sign_in(it))?;
    let Query(asked) = asked.map_err(|_| Refusal::Path("its query cannot be read"))?;
    let inquiry = match site.key_of(&cookie)? {
        Some(key) => {
            site.portal
                .look_up(key, asked.reference.parse().ok())
                .await?
        }
        None => None,
    };
    match inquiry {
        Some(inquiry) => Ok(look_up::page(&asked.reference, &inquiry, ADMIN)),
        None => Err(visit.turn_away(&cookie).await),
    }
}

impl Visit<'_> {
    /// As for a path with nothing behind it.
    async fn turn_away(&self, cookie: &Secret) -> Trouble {
        let attempt = Attempt::new(self.peer.address);
        match self.site.key_of(cookie) {
            Ok(Some(key)) => attempt.is_by(key),
            Ok(None) => return self.offer_sign_in(Refusal::SignedOut),
            Err(trouble) => return trouble,
        }
        attempt.meets(Obstacle::OwnPage);
        let portal = Some(&*self.site.portal);
        let reference = attempt
            .conclude(portal, &Refusal::Denied, self.parts.into())
            .await;
        Trouble::from(Refusal::Denied).with_reference(reference)
    }

    fn offer_sign_in(&self, refusal: Refusal) -> Trouble {
        let target = Message::from(self.parts).target;
        sso::offering(self.site, Some(target), refusal)
    }
}
