//! Answers a front end that serves a resource itself and asks first: nginx's `auth_request`,
//! Caddy's `forward_auth` and Traefik's `forwardAuth`.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, State},
    response::{IntoResponse, Response},
};
use http::{
    HeaderMap, HeaderValue, Method, StatusCode, Uri,
    header::{COOKIE, REFRESH, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE},
};

use super::{
    attempt::Attempt,
    cookie,
    guard::{Asker, Guard},
    headers::{IDENTITY, WEBSOCKET},
    isolation::{self, Isolation},
    page,
    path::NormalPath,
    portal,
    refusal::{Refusal, referenced},
    requester::Requester,
    route::{Backend, Route},
    routes::Site,
    trouble::Trouble,
};
use crate::api::{oversight::Obstacle, resource::WRITE, signature::Message};

pub(super) const PATH: &str = "/.scaca/auth";
/// The query of a front end that drops headers by pattern, but can copy ours only under their names.
const TRAEFIK: &str = "for=traefik";

/// What a front end asks about.
struct Question<'a> {
    message: Message<'a>,
    site: Site,
    attempt: Attempt,
    is_traefiks: bool,
}

pub(super) async fn answer(
    State(guard): State<Arc<Guard>>,
    ConnectInfo(source): ConnectInfo<SocketAddr>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let (method, authority, target) = match forwarded(&headers) {
        Ok(asked) => asked,
        Err(refusal) => return refuse(refusal, source),
    };
    let question = Question {
        message: Message {
            method: &method,
            authority,
            target,
            headers: &headers,
        },
        site: guard.site(authority),
        is_traefiks: uri.query() == Some(TRAEFIK),
        attempt: Attempt::new(source),
    };
    let refusal = match question.decide(&guard).await {
        Ok(answer) => return answer,
        Err(refusal) => refusal,
    };
    let reference = (question.attempt)
        .conclude(guard.portal.as_deref(), &refusal, question.message)
        .await;
    if reference.is_some() && page::is_wanted(&headers) {
        return Trouble::from(refusal)
            .with_reference(reference)
            .into_response();
    }
    // nginx passes on no redirect, but can add a header to its 401.
    let sign_in = portal::sign_in_for(&question.site.origin, question.message)
        .filter(|_| refusal.is_signed_out());
    let sign_in = sign_in.map(|path| [(REFRESH, format!("0; url={path}"))]);
    (sign_in, referenced(refuse(refusal, source), reference)).into_response()
}

impl Question<'_> {
    async fn decide(&self, guard: &Guard) -> Result<Response, Refusal> {
        let (message, site, headers) = (self.message, &self.site, self.message.headers);
        let path = NormalPath::exact(message.path())?;
        if !self.is_traefiks && headers.keys().any(|it| is_forged(it.as_str())) {
            return Err(Refusal::Forged);
        }
        let (portal, upgrade) = (guard.portal.as_deref(), upgrade(headers));
        // A front end does not show the body, so checking its digest is left to the application.
        let Requester { key, nonce, .. } =
            Requester::identify(&site.origin, portal, message, upgrade.is_some())?;
        self.attempt.is_by(key);
        let route = (site.find(&path).ok()).filter(|it| matches!(it.backend, Backend::FrontEnd));
        // Also where there is no resource, so that the refusal shows none.
        if (upgrade.as_ref()).is_some_and(|asked| !route.is_some_and(|it| allows(it, asked))) {
            return Err(Refusal::NoUpgrade);
        }
        let route = route.ok_or(Refusal::Denied)?;
        self.attempt.meets(Obstacle::Unfit(route.name().to_owned()));
        let action = route.action(message.method)?;
        let action = upgrade.as_ref().map_or(action, |_| WRITE);
        let asker = Asker {
            method: message.method,
            upgrade: (upgrade.as_ref()).map(|it| if it == WEBSOCKET { WEBSOCKET } else { "other" }),
            attempt: &self.attempt,
            key,
        };
        let pass = guard.decide(&asker, nonce, (route, &path, action)).await?;
        let mut answer = pass.obligations;
        answer.extend(guard.identity(site, route, (key, &pass.permit)));
        self.add_replacements(&mut answer, upgrade);
        Isolation::Sandbox(isolation::OWN_SCRIPTS).apply(&mut answer);
        Ok(answer.into_response())
    }

    /// For the front end to send in place of the client's own. `Cookie` holds the browser's secret.
    fn add_replacements(&self, answer: &mut HeaderMap, upgrade: Option<HeaderValue>) {
        let cookies = cookie::others(self.message.headers);
        if self.is_traefiks {
            answer.extend(cookies.map(|it| (COOKIE, it)));
            answer.extend(upgrade.map(|it| (UPGRADE, it)));
            return;
        }
        let nothing = || HeaderValue::from_static("");
        let connection = upgrade.as_ref().map_or("close", |_| "upgrade");
        answer.insert("x-scaca-cookie", cookies.unwrap_or_else(nothing));
        answer.insert("x-scaca-upgrade", upgrade.unwrap_or_else(nothing));
        answer.insert("x-scaca-connection", HeaderValue::from_static(connection));
    }
}

fn refuse(refusal: Refusal, source: SocketAddr) -> Response {
    refusal.log(source);
    // nginx reports any refusal but 401 and 403 as a fault of its own.
    let status = match refusal {
        Refusal::Path(_) | Refusal::Method => StatusCode::FORBIDDEN,
        _ => refusal.status(),
    };
    (status, refusal).into_response()
}

/// The method, the authority and the target of the client's request.
fn forwarded(headers: &HeaderMap) -> Result<(Method, &str, &str), Refusal> {
    let method = agreed(headers, ["X-Forwarded-Method", "X-Original-Method"])?;
    Ok((
        method.parse().map_err(|_| Refusal::Method)?,
        agreed(headers, ["X-Forwarded-Host", "X-Original-Host"])?,
        agreed(headers, ["X-Forwarded-Uri", "X-Original-URI"])?,
    ))
}

/// The protocols that the client asks to change to, in lower case. Traefik drops `Upgrade` from its
/// question, and so does nginx unless it is told otherwise, but both show a WebSocket's handshake.
fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let lines = Vec::from_iter(headers.get_all(UPGRADE).iter().map(HeaderValue::as_bytes));
    let named = HeaderValue::from_bytes(&lines.join(&b", "[..]).to_ascii_lowercase()).ok();
    let mut handshake = [SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION].into_iter();
    let implied = handshake.any(|it| headers.contains_key(it));
    (named.filter(|it| !it.is_empty())).or(implied.then(|| HeaderValue::from_static(WEBSOCKET)))
}

/// The application may choose any protocol of a list, so each must be allowed.
fn allows(route: &Route, asked: &HeaderValue) -> bool {
    let allowed = &route.resource.allow_upgrade;
    let is_allowed = |name: &str| (allowed.iter()).any(|it| it.eq_ignore_ascii_case(name.trim()));
    asked.to_str().is_ok_and(|it| it.split(',').all(is_allowed))
}

/// A name that an application could take for ours, and that the answer does not overwrite.
fn is_forged(name: &str) -> bool {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    plain.starts_with("x-scaca-") && !IDENTITY.iter().any(|it| it == name)
}

/// A front end overwrites one of these names and passes the other on from the client, and which is
/// which depends on the front end. So none is preferred: all that are present must agree.
fn agreed<'a>(headers: &'a HeaderMap, names: [&'static str; 2]) -> Result<&'a str, Refusal> {
    let mut values = names.into_iter().flat_map(|name| headers.get_all(name));
    let first = values.next().filter(|first| values.all(|it| it == *first));
    let text = first.and_then(|it| str::from_utf8(it.as_bytes()).ok());
    text.ok_or(Refusal::Forwarded(names[0]))
}
