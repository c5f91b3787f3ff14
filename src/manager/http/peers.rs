//! The routes of other wallets, of teams' members, and of those who state facts.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Request, State},
    routing::{get, post},
};

use super::{
    auth::{Auth, Received, bears},
    status::Answer,
};
use crate::{
    api::{
        context::{Applied, CONTEXT, Listing},
        federation::{
            PUBLICATIONS, QUERIES, Receipt, Reply,
            teams::{Place, TEAMS},
        },
    },
    federation::{
        self,
        agent::{ContextSource, Speaker},
    },
    manager::{
        error::{Error, Kind, Refusal},
        federated::{context::Context, home_wallet::HomeWallet, teams},
        sharing::Actor,
    },
    model::EntityId,
};

const MAX_QUERY_BYTES: usize = 128 << 10;
const MAX_PARCEL_BYTES: usize = 512 << 10;
const MAX_VISIT_BYTES: usize = 64 << 10;

struct Peers {
    auth: Arc<Auth>,
    home_wallet: HomeWallet,
    context: Context,
    /// The sources of context that push, each with its token.
    pushers: Vec<(String, ContextSource)>,
}

type Shared = State<Arc<Peers>>;

pub fn routes(auth: Arc<Auth>, home_wallet: HomeWallet, context: Context) -> Result<Router, Error> {
    let mut pushers = Vec::new();
    for source in context.sources.iter() {
        if let Some(name) = source.token_name() {
            pushers.push((context.domain.home.token(&name)?, source.clone()));
        }
    }
    let peers = Peers {
        auth,
        home_wallet,
        context,
        pushers,
    };
    Ok(Router::new()
        .route(CONTEXT, get(list_facts).post(change_facts))
        .route(QUERIES, post(query))
        .route(PUBLICATIONS, post(publication))
        .route(TEAMS, post(visit))
        .with_state(Arc::new(peers)))
}

/// A query changes nothing, so its nonce is not spent: strangers cause no writes.
async fn query(peers: Shared, request: Request) -> Answer<Reply> {
    let (received, asker) = peers.read_signed(request, MAX_QUERY_BYTES).await?;
    let reply = (peers.home_wallet).query(asker, received.json()?, &received.body);
    reply.await.map(Json)
}

async fn publication(peers: Shared, request: Request) -> Answer<Receipt> {
    let (received, sender) = peers.read_signed(request, MAX_PARCEL_BYTES).await?;
    (peers.home_wallet.publish(sender, received.json()?).await).map(Json)
}

async fn visit(peers: Shared, request: Request) -> Answer<Vec<Place>> {
    let (received, member) = peers.read_signed(request, MAX_VISIT_BYTES).await?;
    let Context {
        domain, authorizer, ..
    } = &peers.context;
    (teams::visit(domain, authorizer, member, received.json()?).await).map(Json)
}

async fn list_facts(peers: Shared, request: Request) -> Answer<Listing> {
    let speaker = peers.speaker(&Received::read(request).await?).await?;
    peers.context.list(&speaker).map(Json)
}

async fn change_facts(peers: Shared, request: Request) -> Answer<Applied> {
    let received = Received::read(request).await?;
    let speaker = peers.speaker(&received).await?;
    (peers.context.change(speaker, received.json()?).await).map(Json)
}

impl Peers {
    /// The size is judged first, as reading the body verifies every signature in it.
    async fn read_signed(
        &self,
        request: Request,
        max_bytes: usize,
    ) -> Result<(Received, EntityId), Refusal> {
        let received = Received::read(request).await?;
        if received.body.len() > max_bytes {
            let why = format!("the body is longer than {max_bytes} bytes");
            return Err(Refusal::new(Kind::TooLarge, why));
        }
        let key = self.auth.signer(&received)?.key;
        Ok((received, key))
    }

    async fn speaker(&self, received: &Received) -> Result<Speaker, Refusal> {
        let mut pushers = self.pushers.iter();
        if let Some((_, source)) = pushers.find(|it| bears(&received.parts.headers, &it.0)) {
            return Ok(Speaker::Source(source.clone()));
        }
        Ok(match self.auth.actor(received).await? {
            Actor::Administrator => Speaker::Administrator,
            Actor::User(_) => Speaker::User(federation::unnamed(self.auth.signer(received)?.key)?),
        })
    }
}
