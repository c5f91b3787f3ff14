//! The two upgrades of an offer: the sharer's own, and another gateway's for one connection to her.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Extension, Router,
    body::Body,
    extract::{Path, Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, request::Parts};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{
    link::Link,
    offers::{Offers, door},
    stream,
    way::RELAY,
};
use crate::{
    api::{
        portal::{self, Refused},
        share::{Draft, Holder, Made, Offered, PATH, PROTOCOL, Proposal},
        signature::Signer,
    },
    gateway::{grant::Permitted, guard::Guard, headers, refusal::Refusal},
    transport::socket::Peer,
};

type Shared = State<(Arc<Guard>, Arc<Offers>)>;

pub fn router(guard: Arc<Guard>, offers: Arc<Offers>) -> Router {
    Router::new()
        .route(PATH, get(offer))
        .route(&format!("{PATH}/{{id}}"), get(relay))
        .with_state((guard, offers))
}

async fn offer(
    State((guard, offers)): Shared,
    Extension(peer): Extension<Peer>,
    mut request: Parts,
) -> Result<Response, Refused> {
    guard.decisions.refresh();
    let (signer, on_upgrade) = signed_upgrade(&guard, &mut request, PROTOCOL)?;
    let Query(proposal) = Query::<Proposal>::try_from_uri(&request.uri)
        .map_err(|why| Refused::new(StatusCode::BAD_REQUEST, why))?;
    let (id, host) = offers.place(&proposal.name.plain());
    // A request may come as soon as the offer is stored, and then waits for the link.
    let link = Arc::new(Link::new());
    {
        let mut links = offers.links.lock();
        links.retain(|_, it| it.strong_count() > 0);
        links.insert(id.clone(), Arc::downgrade(&link));
    }
    let draft = Draft {
        holder: Some(Holder {
            address: SocketAddr::new(peer.local.ip().to_canonical(), peer.local.port()),
            tls: offers.is_tls,
            url: guard.origin().url.clone(),
        }),
        source: peer.address,
        id,
        proposal,
        host,
    };
    let Made {
        offer,
        access,
        permit,
    } = offers.broker.make(signer, draft).await?;
    let grant = guard.grants.open(Permitted {
        upgrade: Some(on_upgrade),
        received: Arc::default(),
        cookie: None,
        access,
        permit,
        peer,
    });
    let answer = grant.answer(async {
        let door = door(&offers.surroundings, &offer);
        let door = door.ok_or(Refusal::Path("it is too long"))?;
        let offered = Offered {
            name: door.entry.name,
            url: door.entry.url.to_string(),
            with: offer.addresses(),
            prefix: offer.draft.prefix(),
        };
        let (offers, offer) = (offers.clone(), offer.clone());
        grant.upgrade(move |grant, sharer| async move {
            let withdraw = async { offers.broker.withdraw(offer).await };
            (link.carry((grant, offers.stop.clone()), sharer, offered, withdraw)).await
        })?;
        Ok(headers::switch_to(PROTOCOL))
    });
    Ok(match answer.await {
        Ok(answer) => answer.map(Body::new),
        Err(refusal) => {
            offers.broker.withdraw(offer).await;
            refusal.into_response()
        }
    })
}

/// The gateway that asks has the requester's grant, and closes this connection when that ends. The
/// end of the sharer's grant closes it from here.
async fn relay(
    State((guard, offers)): Shared,
    Extension(peer): Extension<Peer>,
    Path(id): Path<String>,
    mut request: Parts,
) -> Result<Response, Refused> {
    let (signer, on_upgrade) = signed_upgrade(&guard, &mut request, RELAY)?;
    if signer.key != offers.relay_key.id() {
        return Err(Refused::new(StatusCode::FORBIDDEN, Refusal::Denied));
    }
    let gone = |why: &dyn ToString| Refused::new(StatusCode::NOT_FOUND, why.to_string());
    let link = (offers.link(&id)).ok_or_else(|| gone(&"the sharer's connection is not here"))?;
    if !link.spend(signer.nonce) {
        return Err(Refused::new(StatusCode::UNAUTHORIZED, Refusal::Replayed));
    }
    let sharer = link.open().await.map_err(|why| match why.kind() {
        std::io::ErrorKind::ConnectionRefused => Refused::new(StatusCode::BAD_GATEWAY, why),
        _ => gone(&why),
    })?;
    tokio::spawn(async move {
        let Ok(gateway) = on_upgrade.await else {
            return;
        };
        let mut gateway = TokioIo::new(gateway);
        let is_whole = tokio::select! {
            result = stream::join(&mut gateway, sharer) => result.is_ok(),
            () = link.ended.cancelled() => false,
        };
        // A close could be taken for the end of an answer.
        if !is_whole {
            peer.reset();
        }
    });
    Ok(headers::switch_to(RELAY))
}

fn signed_upgrade(
    guard: &Guard,
    request: &mut Parts,
    protocol: &str,
) -> Result<(Signer, OnUpgrade), Refused> {
    let signer = portal::signer(&guard.origin().verifier, request, &[])?;
    let on_upgrade = request.extensions.remove::<OnUpgrade>();
    match on_upgrade.filter(|_| headers::asks_for(&request.headers, protocol)) {
        Some(on_upgrade) => Ok((signer, on_upgrade)),
        None => Err(Refused::new(
            StatusCode::BAD_REQUEST,
            format!("this takes `Upgrade: {protocol}`, which any front end must pass on"),
        )),
    }
}
