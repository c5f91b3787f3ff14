//! The signing proxy: it has one web resource at `/`, and sends each request on under the user's key.

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::{self, State},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use http::{
    HeaderMap, HeaderValue, Method, StatusCode,
    header::{CONTENT_LENGTH, COOKIE, EXPECT, HOST, LOCATION, ORIGIN, REFERER, TRANSFER_ENCODING},
    request::Parts,
};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use url::{Position, Url};

use super::{
    answer::Answer,
    error::{Error, Tell},
    pages,
    request::{Remote, Request},
};
use crate::{
    api::{
        signature::{CONTENT_DIGEST, SIGNATURE, SIGNATURE_INPUT},
        tunnel::WITHIN,
    },
    gateway::{
        cookie,
        headers::{self, WEBSOCKET},
        path::NormalPath,
        route::RESERVED,
        upstream::{Mapping, Mount},
    },
    transport::socket::Peer,
};

const OUTSIDE: Error = Error::Refused("it names a path that is malformed, or outside the resource");

struct Proxy {
    remote: Remote,
    tell: Tell,
}

pub(super) fn router(remote: Remote, tell: Tell) -> Router {
    (Router::new().fallback(answer)).with_state(Arc::new(Proxy { remote, tell }))
}

async fn answer(
    State(proxy): State<Arc<Proxy>>,
    Extension(peer): Extension<Peer>,
    request: extract::Request,
) -> Response {
    proxy.pass_on(request, peer).await.unwrap_or_else(|error| {
        (proxy.tell)(&error);
        let status = match &error {
            Error::Refused(_) => StatusCode::FORBIDDEN,
            Error::Body(_) => StatusCode::BAD_REQUEST,
            Error::Failed { status, .. } => *status,
            _ => StatusCode::BAD_GATEWAY,
        };
        (status, format!("{error}\n")).into_response()
    })
}

impl Proxy {
    async fn pass_on(&self, request: extract::Request, peer: Peer) -> Result<Response, Error> {
        let (mut head, body) = request.into_parts();
        pages::check(&head.headers).map_err(Error::Refused)?;
        let upgrade = (head.extensions.remove::<OnUpgrade>())
            .filter(|_| head.method == Method::GET && headers::asks_for(&head.headers, WEBSOCKET));
        let mut request = self.request(&head)?;
        if upgrade.is_some() {
            request.headers.extend(headers::upgrade_to(WEBSOCKET));
        }
        let mut pieces = body.into_data_stream();
        while let Some(piece) = pieces.next().await {
            request.append(&piece.map_err(std::io::Error::other)?[..])?;
        }
        let asked = request.url.clone();
        let answer = request.send(&self.remote.key).await?;
        answer.check_permitted()?;
        self.respond(answer, asked, upgrade, peer).await
    }

    fn request(&self, head: &Parts) -> Result<Request, Error> {
        // A client that takes the port for a general proxy names another server.
        if head.uri.authority().is_some() {
            return Err(OUTSIDE);
        }
        let (root, given) = (&self.remote.url, &head.headers);
        let mut request = self.remote.request(head.method.clone());
        request.url = inside(root, head.uri.path_and_query().map_or("", |it| it.as_str()))?;
        let own = [
            HOST,
            EXPECT,
            COOKIE,
            REFERER,
            SIGNATURE,
            SIGNATURE_INPUT,
            CONTENT_DIGEST,
        ];
        let mut headers = headers::end_to_end(given, |name| !own.contains(name));
        headers.extend(cookie::others(given).map(|it| (COOKIE, it)));
        let text = |name: &str| given.get(name).map(|it| it.to_str().unwrap_or_default());
        let here = format!("http://{}", text("host").unwrap_or_default());
        let there = |url: &str| inside(root, url.strip_prefix(&here).unwrap_or(url));
        let base = root[..Position::AfterPath].trim_end_matches('/');
        for (name, value) in [
            (WITHIN.as_str(), Some(root.path().to_owned())),
            (
                ORIGIN.as_str(),
                text("origin").map(|_| root.origin().ascii_serialization()),
            ),
            (
                REFERER.as_str(),
                text("referer")
                    .and_then(|it| there(it).ok())
                    .map(String::from),
            ),
            // WebDAV (RFC 4918 sections 10.3 and 10.4).
            (
                "destination",
                text("destination")
                    .map(there)
                    .transpose()?
                    .map(String::from),
            ),
            (
                "if",
                text("if").map(|it| it.replace(&format!("<{here}/"), &format!("<{base}/"))),
            ),
        ] {
            if let Some(value) = value {
                let name = http::HeaderName::try_from(name).map_err(|_| OUTSIDE)?;
                headers.insert(name, value.try_into().map_err(|_| OUTSIDE)?);
            }
        }
        request.headers = headers;
        if !head.method.is_safe() {
            request.append(std::io::empty())?;
        }
        Ok(request)
    }

    async fn respond(
        &self,
        answer: Answer,
        asked: Url,
        upgrade: Option<OnUpgrade>,
        peer: Peer,
    ) -> Result<Response, Error> {
        let (status, url) = (answer.status(), answer.url.clone());
        let is_chunked = answer.headers().contains_key(TRANSFER_ENCODING);
        let mut headers =
            headers::end_to_end(answer.headers(), |it| !(is_chunked && it == CONTENT_LENGTH));
        cookie::drop_reserved(&mut headers);
        make_absolute(&mut headers, &asked);
        let top = NormalPath::resolve("/").map_err(|_| OUTSIDE)?;
        let mapping = Mapping {
            own: Mount {
                prefix: &top,
                base: &self.remote.url,
            },
            all: &Vec::new,
            asked: asked.into(),
        };
        mapping.headers(&mut headers);
        let body = match (status, upgrade) {
            (StatusCode::SWITCHING_PROTOCOLS, Some(upgrade)) => {
                headers.extend(headers::upgrade_to(WEBSOCKET));
                tokio::spawn(join(upgrade, answer, self.tell.clone()));
                Body::empty()
            }
            (StatusCode::MULTI_STATUS, _) => {
                headers.remove(CONTENT_LENGTH);
                let mapped = mapping.body(self.body(answer, peer)).await;
                mapped.map_err(|it| Error::Unreachable {
                    url,
                    cause: it.to_string(),
                })?
            }
            _ => self.body(answer, peer),
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }

    /// A cut resets the local connection, so that no part passes for the whole.
    fn body(&self, answer: Answer, peer: Peer) -> Body {
        let start = (answer, self.tell.clone(), peer);
        Body::from_stream(stream::try_unfold(
            start,
            async |(mut answer, tell, peer)| {
                let piece = answer.piece().await.inspect_err(|error| {
                    tell(error);
                    peer.reset();
                })?;
                Ok::<_, Error>(piece.map(|it| (it, (answer, tell, peer))))
            },
        ))
    }
}

/// Joins a local WebSocket to the gateway's, whose Close frame tells the program of a cut.
async fn join(local: OnUpgrade, answer: Answer, tell: Tell) {
    let (Ok(local), Ok(remote)) = (local.await, answer.response.upgrade().await) else {
        return;
    };
    let (mut from_local, mut to_local) = tokio::io::split(TokioIo::new(local));
    let (mut from_remote, mut to_remote) = tokio::io::split(remote);
    let up = async {
        let _ = tokio::io::copy(&mut from_local, &mut to_remote).await;
        let _ = to_remote.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        () = up => {}
        _ = tokio::io::copy(&mut from_remote, &mut to_local) => {}
    }
    // The gateway may take a moment to say that it was no cut.
    let _ = to_local.shutdown().await;
    if let Some(cause) = answer.inquiry.cause().await {
        tell(&Error::TunnelCut {
            url: answer.url,
            cause,
        });
    }
}

/// The URL that a local path and query stand for. No server could read it as lying outside `root`,
/// and it is none of the gateway's own, which would hand out the user's sign-in.
fn inside(root: &Url, target: &str) -> Result<Url, Error> {
    let (path, query) = target
        .split_once('?')
        .map_or((target, None), |it| (it.0, Some(it.1)));
    let resolve = |path: &str| NormalPath::resolve(path).map_err(|_| OUTSIDE);
    let mount = Mount {
        prefix: &resolve("/")?,
        base: root,
    };
    let mut url = root.clone();
    // The root may be a file, and so take no closing slash.
    if path != "/" {
        url.set_path(&mount.inward(&resolve(path)?));
    }
    url.set_query(query);
    let (whole, top) = (resolve(url.path())?, resolve(root.path())?);
    let lenient = whole.lenient();
    let is_outside = !whole.segments().starts_with(top.segments())
        || lenient.iter().any(|it| it == "..")
        || lenient.first().is_some_and(|it| it == RESERVED);
    if is_outside { Err(OUTSIDE) } else { Ok(url) }
}

/// A redirect that leaves the resource must lead to the gateway, and not back into the port.
fn make_absolute(headers: &mut HeaderMap, asked: &Url) {
    let to = headers
        .get(LOCATION)
        .and_then(|it| asked.join(it.to_str().ok()?).ok());
    if let Some(to) = to.and_then(|it| HeaderValue::try_from(it.as_str()).ok()) {
        headers.insert(LOCATION, to);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_leads_out_of_the_resource() {
        for (root, target, path) in [
            ("/app/", "/", Some("/app/")),
            ("/app", "/a/../b%2Fc/?d=/..", Some("/app/b%2Fc/?d=/..")),
            ("/app/", "//b.example/x", Some("/app/b.example/x")),
            ("/docs/a.txt", "/", Some("/docs/a.txt")),
            ("/", "/a", Some("/a")),
            ("/app/", "/../admin", None),
            ("/app/", "/%2e%2E/admin", None),
            ("/app/", "/%252e%252e/admin", None),
            ("/app/", "/..%2fadmin", None),
            ("/app/", "/..;/admin", None),
            ("/app/", "/..\\admin", None),
            ("/app/", "http://b.example/", None),
            ("/app/", "*", None),
            ("/", "/.scaca/links", None),
            ("/", "/a/../%2eSCACA/links", None),
            ("/.scaca/", "/links", None),
        ] {
            let at = |path| format!("http://a.example{path}");
            let url = inside(&at(root).parse().unwrap(), target);
            assert_eq!(url.ok().map(String::from), path.map(at), "{target}");
        }
    }
}
