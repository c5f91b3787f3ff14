//! The routes by which sources report calls, and by which peers fetch credentials.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    response::IntoResponse,
    routing::{MethodRouter, get, post},
};
use http::header::CONTENT_TYPE;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    auth::{NO_TOKEN, Received, bears},
    status::Answer,
};
use crate::{
    api::{
        events::{self, Announce, Announced},
        roster,
    },
    manager::{
        error::Refusal,
        intake::{Rosters, Sip, take_event},
        sessions::{Source, Sources},
    },
    model::Address,
    session::Claim,
};

/// A whole roster of half a million ids fits.
const MAX_REPORT_BYTES: usize = 32 << 20;

pub struct Reporting {
    pub sources: Sources,
    pub sip: Sip,
    pub rosters: Rosters,
    pub taken: AtomicU64,
    pub failed: AtomicU64,
}

type Shared = Arc<Reporting>;

pub fn routes(reporting: Shared) -> Router {
    type By = Arc<Source>;
    let event = |it: Shared, by: By, body| async move { take_event(&it.sip, &by, body).await };
    let call = |it: Shared, by: By, body| async move {
        it.sip.domain.on_arrival(it.sip.call(&by, body)).await
    };
    let report = |it: Shared, by: By, body| async move { it.rosters.report(&by, body).await };
    let end = |it: Shared, by: By, body| async move {
        it.rosters.end(&by, body).await.map(|()| json!({}))
    };
    Router::new()
        .route(events::EVENTS, taking(event))
        .route(roster::CALLS, taking(call))
        .route(roster::REPORTS, taking(report))
        .route(roster::ENDS, taking(end))
        .route(events::ANNOUNCEMENTS, post(announcement))
        .route(&format!("{}{{address}}", Claim::PATH), get(credential))
        .with_state(reporting)
}

fn taking<B, T, F>(take: fn(Shared, Arc<Source>, B) -> F) -> MethodRouter<Shared>
where
    B: DeserializeOwned + Send + 'static,
    T: Serialize + Send + 'static,
    F: Future<Output = Result<T, Refusal>> + Send + 'static,
{
    post(
        async move |State(it): State<Shared>, request: Request| -> Answer<T> {
            let (source, body) = read(&it, request).await?;
            // A task, so that an end is carried out even if the source has stopped waiting for it.
            let taken = tokio::spawn(async move {
                let answer = take(it.clone(), source, body).await;
                let counter = if answer.is_ok() {
                    &it.taken
                } else {
                    &it.failed
                };
                counter.fetch_add(1, Relaxed);
                answer
            });
            Ok(Json(taken.await.map_err(Refusal::unavailable)??))
        },
    )
}

async fn read<B: DeserializeOwned>(
    reporting: &Reporting,
    request: Request,
) -> Result<(Arc<Source>, B), Refusal> {
    let found = reporting.sources.find(|it| bears(request.headers(), it));
    let why = || format!("{NO_TOKEN}; each [[source]] in scaca.toml has its own");
    let source = found.ok_or_else(|| Refusal::unauthenticated(why()))?;
    let received = match request.uri().path() {
        roster::REPORTS | roster::ENDS => Received::up_to(request, MAX_REPORT_BYTES).await?,
        _ => Received::read(request).await?,
    };
    Ok((source, received.json()?))
}

async fn announcement(State(it): State<Shared>, request: Request) -> Answer<Announced> {
    let (source, asked): (_, Announce) = read(&it, request).await?;
    if let Some(why) = source.objection(asked.speaker()) {
        return Err(Refusal::forbidden(why));
    }
    let announce = async { it.sip.identifier.announce(&asked) };
    let announcement = it.sip.domain.on_arrival(announce).await?;
    Ok(Json(Announced { announcement }))
}

async fn credential(
    State(it): State<Shared>,
    Path(address): Path<String>,
) -> Result<impl IntoResponse, Refusal> {
    let user: Address = address.parse().map_err(Refusal::invalid)?;
    let credential = async { it.sip.identifier.credential(&user) };
    let credential = it.sip.domain.on_arrival(credential).await?;
    Ok(([(CONTENT_TYPE, "application/xml")], credential))
}
