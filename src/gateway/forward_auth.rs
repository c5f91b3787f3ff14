//! Answers a front end that serves a resource itself and asks first: nginx's `auth_request`,
//! Caddy's `forward_auth` and Traefik's `forwardAuth`.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::{
    cookie,
    guard::{Asker, Guard},
    isolation::{self, Isolation},
    path::NormalPath,
    refusal::Refusal,
    requester::Requester,
    route::Backend,
};
use crate::api::signature::Message;

pub(super) const PATH: &str = "/.scaca/auth";

pub(super) async fn answer(
    State(guard): State<Arc<Guard>>,
    ConnectInfo(source): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
) -> Response {
    decide(&guard, &headers, source)
        .await
        .unwrap_or_else(|refusal| {
            refusal.log(source);
            // nginx reports any refusal but 401 and 403 as a fault of its own.
            let is_clients = matches!(refusal, Refusal::Path(_) | Refusal::Method);
            let status = if is_clients {
                StatusCode::FORBIDDEN
            } else {
                refusal.status()
            };
            (status, refusal).into_response()
        })
}

async fn decide(
    guard: &Guard,
    headers: &HeaderMap,
    source: SocketAddr,
) -> Result<Response, Refusal> {
    let method = agreed(headers, ["X-Forwarded-Method", "X-Original-Method"])?;
    let method: Method = method.parse().map_err(|_| Refusal::Method)?;
    let message = Message {
        method: &method,
        authority: agreed(headers, ["X-Forwarded-Host", "X-Original-Host"])?,
        target: agreed(headers, ["X-Forwarded-Uri", "X-Original-URI"])?,
        headers,
    };
    let path = NormalPath::exact(message.path())?;
    // A front end does not show the body, so checking its digest is left to the application.
    let site = guard.site(message.authority);
    let portal = guard.portal.as_deref();
    let Requester { key, nonce, .. } = Requester::identify(&site.origin, portal, message, false)?;
    let route = site.find(&path)?;
    if !matches!(route.backend, Backend::FrontEnd) {
        return Err(Refusal::Denied);
    }
    let asker = Asker {
        method: &method,
        upgrade: None,
        id: rand::random(),
        key,
        source,
    };
    let pass = (guard.decide(&asker, nonce, (route, &path, route.action(&method)?))).await?;
    let mut answer = pass.obligations;
    answer.extend(guard.identity(&site, route, (key, &pass.permit)));
    // For the front end to send in place of `Cookie`, which holds the browser's secret.
    let others = cookie::others(headers).unwrap_or(HeaderValue::from_static(""));
    answer.insert("x-scaca-cookie", others);
    Isolation::Sandbox(isolation::OWN_SCRIPTS).apply(&mut answer);
    Ok(answer.into_response())
}

/// A front end overwrites one of these names and passes the other on from the client, and which is
/// which depends on the front end. So none is preferred: all that are present must agree.
fn agreed<'a>(headers: &'a HeaderMap, names: [&'static str; 2]) -> Result<&'a str, Refusal> {
    let mut values = names.into_iter().flat_map(|name| headers.get_all(name));
    let first = values.next().filter(|first| values.all(|it| it == *first));
    let text = first.and_then(|it| str::from_utf8(it.as_bytes()).ok());
    text.ok_or(Refusal::Forwarded(names[0]))
}
