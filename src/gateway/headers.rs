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
pub(super) const IDENTITY: [&str; 6] = [
    "x-scaca-key",
    "x-scaca-jwt",
    "x-scaca-user",
    "x-scaca-address",
    "x-scaca-role",
    "x-scaca-attributes",
];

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
pub(super) fn identity((key, permit): (EntityId, &Permit), jwt: String) -> HeaderMap {
    const TEXT: &AsciiSet = &CONTROLS.add(b'%');
    const ITEM: &AsciiSet = &TEXT.add(b',').add(b'=');
    let text = |text: &str| utf8_percent_encode(text, TEXT).to_string();
    let attributes = permit.attributes.iter();
    let attributes =
        attributes.map(|(name, amount)| format!("{}={amount}", utf8_percent_encode(name, ITEM)));
    let address = permit.address.as_ref().map_or("", |it| it.as_str());
    named([
        ("x-scaca-key", key.to_string()),
        ("x-scaca-jwt", jwt),
        ("x-scaca-user", text(&permit.name)),
        ("x-scaca-address", text(address)),
        ("x-scaca-role", text(&permit.role)),
        (
            "x-scaca-attributes",
            attributes.collect::<Vec<_>>().join(", "),
        ),
    ])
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
        // CGI and its heirs read `X_Scaca_User` and `X.Scaca.User` as `X-Scaca-User`.
        let plain = name
            .as_str()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        !(BELIEVED.iter().any(|start| plain.starts_with(start))
            || ["host", "content-length", "transfer-encoding", "expect"].contains(&&*plain)
            || [SIGNATURE, SIGNATURE_INPUT, COOKIE].contains(name))
    });
    headers.extend(cookie::others(&request.headers).map(|it| (COOKIE, it)));
    headers.extend(named([
        ("x-forwarded-for", peer.ip().to_string()),
        ("x-forwarded-host", Message::from(request).authority.into()),
        ("x-forwarded-proto", scheme.into()),
        ("x-forwarded-prefix", prefix.encoded()),
    ]));
    headers
}

/// The headers that `keep` picks, less those that are only for one connection.
pub(super) fn end_to_end(headers: &HeaderMap, keep: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    let listed = headers
        .get_all(CONNECTION)
        .into_iter()
        .filter_map(|it| it.to_str().ok());
    let mut kept = HeaderMap::with_capacity(headers.len());
    for (name, value) in headers.iter().filter(|it| keep(it.0)) {
        kept.append(name, value.clone());
    }
    for name in listed.flat_map(|it| it.split(',')).chain(HOP_BY_HOP) {
        kept.remove(name.trim());
    }
    kept
}

fn named<const N: usize>(headers: [(&'static str, String); N]) -> HeaderMap {
    let header = |(name, value): (_, String)| {
        Some((
            HeaderName::from_static(name),
            HeaderValue::try_from(value).ok()?,
        ))
    };
    headers.into_iter().filter_map(header).collect()
}
