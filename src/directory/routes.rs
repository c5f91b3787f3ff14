//! The directory's HTTP interface.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    routing::{get, post},
};
use http::{HeaderMap, StatusCode, request::Parts};

use crate::{
    api::{
        directory::{self, Registration, Registry, SignedList, SlpScope},
        portal::{Refused, json, signer},
    },
    model::Endpoint,
};

const MAX_BODY_BYTES: usize = 64 << 10;

struct Agent {
    registry: Arc<dyn Registry>,
    slp: Option<Endpoint>,
}

type Shared = State<Arc<Agent>>;
type Answer<T> = Result<Json<T>, Refused>;

pub(super) fn router(registry: Arc<dyn Registry>, slp: Option<Endpoint>) -> Router {
    let gateway = async |agent: Shared| Json(agent.registry.gateway());
    Router::new()
        .route(directory::LISTS, post(list))
        .route(directory::SCOPES, post(scope))
        .route(directory::GATEWAY, get(gateway))
        .route(directory::SERVICES, get(services).post(edit))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(Arc::new(Agent { registry, slp }))
}

async fn list(agent: Shared, parts: Parts, body: Bytes) -> Answer<SignedList> {
    let signer = signer(agent.registry.verifier(), &parts, &body)?;
    agent.registry.list(signer, json(&body)?).await.map(Json)
}

async fn scope(agent: Shared, parts: Parts, body: Bytes) -> Answer<SlpScope> {
    let signer = signer(agent.registry.verifier(), &parts, &body)?;
    let key = signer.key;
    if !agent.registry.admit(signer).await? {
        let why = "nothing is shared with this key";
        return Err(Refused::new(StatusCode::FORBIDDEN, why));
    }
    let off = || Refused::new(StatusCode::NOT_FOUND, "this directory does not speak SLP");
    let address = agent.slp.clone().ok_or_else(off)?;
    let (scope, expires) = agent.registry.scope(key).await?;
    Ok(Json(SlpScope {
        address,
        scope,
        expires,
    }))
}

async fn services(agent: Shared, headers: HeaderMap) -> Answer<Vec<Registration>> {
    agent.check_administrator(&headers)?;
    agent.registry.registrations().map(Json)
}

async fn edit(agent: Shared, headers: HeaderMap, body: Bytes) -> Answer<Registration> {
    agent.check_administrator(&headers)?;
    let edited = agent.registry.edit(json(&body)?, "administrator".into());
    edited.await.map(Json)
}

impl Agent {
    fn check_administrator(&self, headers: &HeaderMap) -> Result<(), Refused> {
        let why = "only the domain's home keeps its directory; `scaca request --list` shows what is open to you";
        let may = self.registry.is_administrator(headers).then_some(());
        may.ok_or_else(|| Refused::new(StatusCode::FORBIDDEN, why))
    }
}
