//! Which headers cross the gateway, and those that it adds in each direction.

use std::net::SocketAddr;

use axum::{body::Body, response::Response};
use http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{CONNECTION, COOKIE, UPGRADE},
    request::Parts,
};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{cookie, path::NormalPath, refusal::Refusal};
use crate::{
    api::{
        decision::Permit,
        signature::{Message, SIGNATURE, SIGNATURE_INPUT},
    },
    model::EntityId,
};

pub(super) const WEBSOCKET: &str = "websocket";
/// The headers that say who is asking.
pub(super) const IDENTITY: [HeaderName; 6] = [
    HeaderName::from_static("x-scaca-key"),
    HeaderName::from_static("x-scaca-jwt"),
    HeaderName::from_static("x-scaca-user"),
    HeaderName::from_static("x-scaca-address"),
    HeaderName::from_static("x-scaca-role"),
    HeaderName::from_static("x-scaca-attributes"),
];

const FORWARDED: [HeaderName; 4] = [
    HeaderName::from_static("x-forwarded-for"),
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-forwarded-proto"),
    HeaderName::from_static("x-forwarded-prefix"),
];
/// About how many headers the gateway adds to a request or an answer.
const ADDED: usize = 12;

/// RFC 9110 section 7.6.1.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The starts of names that an application may take for a proxy's word on who is asking, or for
/// another method or path than the one that was permitted.
const BELIEVED: [&str; 15] = [
    "x-scaca-",
    "scaca-",
    "forwarded",
    "x-forwarded-",
    "x-real-ip",
    "x-original-",
    "x-rewrite-url",
    "x-http-method",
    "x-method-override",
    "remote-",
    "x-remote-",
    "x-auth-request-",
    "x-webauth-",
    "x-middleware-",
    "proxy",
];

/// Whether `Upgrade` names this protocol.
pub(super) fn asks_for(headers: &HeaderMap, protocol: &str) -> bool {
    let lines = headers
        .get_all(UPGRADE)
        .iter()
        .filter_map(|it| it.to_str().ok());
    (lines.flat_map(|it| it.split(','))).any(|it| it.trim().eq_ignore_ascii_case(protocol))
}

/// The headers that ask for a change to this protocol, or agree to it.
pub(super) fn upgrade_to(protocol: &'static str) -> [(HeaderName, HeaderValue); 2] {
    [
        (CONNECTION, HeaderValue::from_static("upgrade")),
        (UPGRADE, HeaderValue::from_static(protocol)),
    ]
}

pub(super) fn switch_to(protocol: &'static str) -> Response {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    response.headers_mut().extend(upgrade_to(protocol));
    response
}

/// An obligation that cannot be met undoes the permit (XACML 3.0 section 7.2).
pub(super) fn obligations(permit: &Permit) -> Result<HeaderMap, Refusal> {
    let mut headers = HeaderMap::new();
    for (name, value) in &permit.headers {
        let frames = |it: &HeaderName| it == "content-length" || HOP_BY_HOP.contains(&it.as_str());
        let header = name
            .parse()
            .ok()
            .filter(|it| !frames(it))
            .zip(value.parse().ok());
        if header.is_none_or(|(name, value)| headers.try_append(name, value).is_err()) {
            tracing::warn!("denied: a policy asks for the header {name:?}, which cannot be sent");
            return Err(Refusal::Denied);
        }
    }
    Ok(headers)
}

/// Who is asking. Every name is always present, so that a front end overwrites any forgery.
pub(super) fn identity(
    (key, permit): (EntityId, &Permit),
    jwt: String,
) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
    const TEXT: &AsciiSet = &CONTROLS.add(b'%');
    const ITEM: &AsciiSet = &TEXT.add(b',').add(b'=');
    let text = |text: &str| utf8_percent_encode(text, TEXT).to_string();
    let attributes = permit.attributes.iter();
    let attributes =
        attributes.map(|(name, amount)| format!("{}={amount}", utf8_percent_encode(name, ITEM)));
    let address = permit.address.as_ref().map_or("", |it| it.as_str());
    let values = [
        key.to_string(),
        jwt,
        text(&permit.name),
        text(address),
        text(&permit.role),
        attributes.collect::<Vec<_>>().join(", "),
    ];
    named(IDENTITY.into_iter().zip(values))
}

/// The client's headers that an application may see, and how the request reached the gateway.
pub(super) fn for_upstream(
    request: &Parts,
    peer: SocketAddr,
    origin: &str,
    prefix: &NormalPath,
) -> HeaderMap {
    let scheme = origin.split(':').next().unwrap_or_default();
    let mut headers = end_to_end(&request.headers, |name| {
        let is = |plain: &&str| plain.len() == name.as_str().len() && begins_like(name, plain);
        !(BELIEVED.iter().any(|start| begins_like(name, start))
            || ["host", "content-length", "transfer-encoding", "expect"]
                .iter()
                .any(is)
            || [SIGNATURE, SIGNATURE_INPUT, COOKIE].contains(name))
    });
    headers.extend(cookie::others(&request.headers).map(|it| (COOKIE, it)));
    let host = Message::from(request).authority.into();
    let values = [peer.ip().to_string(), host, scheme.into(), prefix.encoded()];
    headers.extend(named(FORWARDED.into_iter().zip(values)));
    headers
}

/// The headers that `keep` picks, less those that are only for one connection.
pub(super) fn end_to_end(headers: &HeaderMap, keep: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    let lines = headers.get_all(CONNECTION).into_iter();
    let listed = (lines.filter_map(|it| it.to_str().ok())).flat_map(|it| it.split(','));
    let mut kept = HeaderMap::with_capacity(headers.len() + ADDED);
    for (name, value) in headers {
        if keep(name) && !HOP_BY_HOP.contains(&name.as_str()) {
            kept.append(name, value.clone());
        }
    }
    for name in listed {
        kept.remove(name.trim());
    }
    kept
}

/// CGI and its heirs read `X_Scaca_User` and `X.Scaca.User` as `X-Scaca-User`.
fn begins_like(name: &HeaderName, start: &str) -> bool {
    let plain = |b: u8| if b.is_ascii_alphanumeric() { b } else { b'-' };
    (name.as_str().bytes().take(start.len()).map(plain)).eq(start.bytes())
}

fn named(
    headers: impl IntoIterator<Item = (HeaderName, String)>,
) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    (headers.into_iter()).filter_map(|(name, value)| Some((name, value.try_into().ok()?)))
}
