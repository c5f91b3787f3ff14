//! Passes a permitted request on to a web application, and streams its answer back or joins its
//! WebSocket to the requester's.

mod client;
mod listed;
mod mapping;
mod websocket;

use std::{path::Path, sync::Arc};

use axum::response::Response;
use base64::{Engine, engine::general_purpose::STANDARD};
use http::{
    HeaderMap, HeaderValue, Request, StatusCode,
    header::{
        ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, HOST, ORIGIN, REFERER, TRANSFER_ENCODING,
    },
    request::Parts,
};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

pub(super) use self::mapping::{Mapping, Mount};
use self::{client::Client, websocket::WebSocket};
use super::{
    cookie, grant::Grant, headers, path::NormalPath, refusal::Refusal, splice, upload::Upload,
};
use crate::{
    api::{client::root_cause, resource::Resource},
    transport::dial::{Dial, Direct},
};

pub(super) struct Upstream {
    /// Without any user and password.
    pub base: Url,
    /// Whether it is a folder on a user's machine.
    pub is_folder: bool,
    authorization: Option<HeaderValue>,
    host: Option<HeaderValue>,
    client: Client,
}

/// A permitted request, as an application is to get it.
pub(super) struct Exchange<'a> {
    pub resource: &'a Resource,
    pub request: &'a Parts,
    pub headers: HeaderMap,
    pub path: &'a NormalPath,
    pub is_websocket: bool,
    /// The origin that the requester used.
    pub origin: &'a str,
    pub mount: Mount<'a>,
    /// Every application on that origin.
    pub mounts: &'a (dyn Fn() -> Vec<Mount<'a>> + Sync),
}

impl Upstream {
    pub fn new(text: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let usable = |url: Url| {
            let is_base =
                matches!(url.scheme(), "http" | "https") && url[Position::AfterPath..].is_empty();
            Some((url.host()?.to_owned(), url.port_or_known_default()?, url)).filter(|_| is_base)
        };
        let (host, port, base) = Url::parse(text).ok().and_then(usable).ok_or(
            "its upstream is not a base URL; write one like \"http://127.0.0.1:3000\", without a query",
        )?;
        let mut direct = Direct::new(host.clone(), port);
        if base.scheme() == "https" {
            direct = direct.with_tls(&host, ca_file)?;
        }
        Ok(Self::over(base, Arc::new(direct)))
    }

    /// An application that believes itself to be at `base`, and is reached by `dial`.
    pub fn over(mut base: Url, dial: Arc<dyn Dial>) -> Self {
        let user = format!(
            "{}:{}",
            base.username(),
            base.password().unwrap_or_default()
        );
        let basic = STANDARD.encode(Vec::from_iter(percent_decode_str(&user)));
        let _ = base.set_username("").and(base.set_password(None));
        Self {
            authorization: (format!("Basic {basic}").try_into().ok()).filter(|_| user != ":"),
            client: Client::new(dial),
            host: base[Position::BeforeHost..Position::AfterPort]
                .try_into()
                .ok(),
            is_folder: false,
            base,
        }
    }

    pub async fn serve(
        &self,
        mut exchange: Exchange<'_>,
        upload: Upload,
        grant: &Grant,
    ) -> Result<Response, Refusal> {
        let (request, name) = (exchange.request, &exchange.resource.name);
        let mut target = exchange.mount.inward(exchange.path);
        target.extend(request.uri.query().into_iter().flat_map(|it| ["?", it]));
        let (body, length) = upload.finish().await?;
        let mut sent = Request::new(grant.pass_on(body));
        *sent.method_mut() = request.method.clone();
        *sent.uri_mut() = target
            .parse()
            .map_err(|_| Refusal::Path("it is too long"))?;
        *sent.headers_mut() = self.headers(&mut exchange, length);
        let failed = |cause: &(dyn std::error::Error + 'static)| {
            Refusal::unreachable(name, &self.base, root_cause(cause))
        };
        let mut answer = self.client.request(sent).await.map_err(|it| failed(&*it))?;
        let is_upgraded = answer.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_upgraded {
            if !headers::asks_for(answer.headers(), headers::WEBSOCKET) || !exchange.is_websocket {
                let why = "it switched to a protocol that was not asked for";
                return Err(Refusal::unreachable(name, &self.base, why));
            }
            let service = hyper::upgrade::on(&mut answer).await;
            let service = TokioIo::new(service.map_err(|it| failed(&it))?);
            grant.upgrade(|grant, client| {
                splice::carry::<WebSocket, _>(grant, client, service, drop)
            })?;
        }
        let (head, mut body) = answer.into_parts();
        // With both, the length is not the body's (RFC 9112 section 6.3).
        let chunked = head.headers.contains_key(TRANSFER_ENCODING);
        let mut headers = headers::end_to_end(&head.headers, |name| {
            // `Clear-Site-Data` reaches the cookies of every host of the site.
            !(chunked && name == CONTENT_LENGTH) && name != "clear-site-data"
        });
        if is_upgraded {
            headers.extend(headers::upgrade_to(headers::WEBSOCKET));
        }
        cookie::drop_reserved(&mut headers);
        let mapping = Mapping {
            own: exchange.mount,
            all: exchange.mounts,
            asked: [&self.base[..Position::BeforePath], &target].concat(),
        };
        mapping.headers(&mut headers);
        if head.status == StatusCode::MULTI_STATUS {
            body = Box::pin(mapping.body(body))
                .await
                .map_err(|it| failed(&it))?;
            headers.remove(CONTENT_LENGTH);
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (head.status, headers);
        match self.is_folder {
            true => {
                let place = (exchange.path, exchange.mount.prefix);
                Box::pin(listed::show(response, request, place)).await
            }
            false => Ok(response),
        }
    }

    fn headers(&self, exchange: &mut Exchange<'_>, length: u64) -> HeaderMap {
        let (mut headers, method) = (
            std::mem::take(&mut exchange.headers),
            &exchange.request.method,
        );
        if length > 0 || !method.is_safe() {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        if let Some(basic) = &self.authorization {
            headers.entry(AUTHORIZATION).or_insert(basic.clone());
        }
        if self.is_folder {
            listed::ask(exchange.request, &mut headers);
        }
        if exchange.is_websocket {
            headers.extend(headers::upgrade_to(headers::WEBSOCKET));
        }
        // The links in a compressed answer could not be mapped.
        if ["PROPFIND", "REPORT", "SEARCH"].contains(&method.as_str()) {
            headers.remove(ACCEPT_ENCODING);
        }
        match (&exchange.resource.host, exchange.resource.preserve_host) {
            (None, _) => {}
            (Some(_), Some(true)) => {
                let host = exchange.origin.split_once("://").map(|it| it.1.try_into());
                headers.extend(host.and_then(Result::ok).map(|it| (HOST, it)));
            }
            (Some(_), _) => self.disguise(exchange.origin, &mut headers),
        }
        if let Some(host) = &self.host {
            headers.entry(HOST).or_insert_with(|| host.clone());
        }
        headers
    }

    /// Many applications answer only to their own address, and hold `Origin` and `Referer` against it.
    fn disguise(&self, origin: &str, headers: &mut HeaderMap) {
        for name in [ORIGIN, REFERER] {
            let text = headers.get(&name).and_then(|it| it.to_str().ok());
            let rest = text.and_then(|it| it.strip_prefix(origin));
            let rest = rest.filter(|it| it.is_empty() || it.starts_with('/'));
            let own = rest.map(|it| format!("{}{it}", &self.base[..Position::BeforePath]));
            if let Some(own) = own.and_then(|it| it.try_into().ok()) {
                headers.insert(name, own);
            }
        }
    }
}
