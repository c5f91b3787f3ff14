//! The way of one request: identified, decided on, and then served.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, Request, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, Method, request::Parts};
use jiff::Timestamp;

use super::{
    cookie::Cookie,
    grant::Grant,
    headers,
    path::NormalPath,
    portal::{self, Trouble},
    refusal::Refusal,
    requester::Requester,
    routes::{Backend, Route, Routes},
    upload::Upload,
};
use crate::{
    api::{
        decision::{Access, Decision, DecisionPoint, Nonce, Permit},
        portal::Portal,
        signature::{self, Message, Verifier},
    },
    model::EntityId,
};

pub(super) struct Guard {
    pub verifier: Verifier,
    pub routes: Arc<Routes>,
    pub cookie: Cookie,
    pub portal: Option<Arc<dyn Portal>>,
    pub decisions: Arc<dyn DecisionPoint>,
    pub max_upload: u64,
    pub tls: bool,
}

/// A request that the decision point has permitted. Nothing is served without one.
pub(super) struct Pass<'a> {
    pub route: &'a Route,
    pub path: NormalPath,
    pub permit: Permit,
    pub grant: Grant,
    /// The headers that the policies add to the response.
    pub obligations: HeaderMap,
}

pub(super) async fn answer(
    State(guard): State<Arc<Guard>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let wants_page = portal::is_wanted(request.headers());
    guard.serve(request, peer).await.unwrap_or_else(|refusal| {
        tracing::debug!("refused a request from {peer}: {refusal}");
        match wants_page {
            true => Trouble::from(refusal).into_response(),
            false => refusal.into_response(),
        }
    })
}

impl Guard {
    pub async fn decide<'a>(
        &self,
        (subject, nonce): (EntityId, Option<Nonce>),
        method: &Method,
        route: &'a Route,
        path: NormalPath,
    ) -> Result<Pass<'a>, Refusal> {
        let access = Access {
            subject,
            resource: route.name.clone(),
            path: Some(path.to_string()),
            action: route.action(method)?.to_owned(),
            nonce: None,
        };
        // A spent nonce is forgotten when it expires, so a replay must not be able to sit that out
        // by sending its body slowly.
        let expires = nonce.as_ref().map(|it| it.expires);
        let check_time = || match expires {
            Some(end) if end <= Timestamp::now() => Err(signature::Error::Expired),
            _ => Ok(()),
        };
        let once = Access {
            nonce,
            ..access.clone()
        };
        check_time()?;
        let decision = self.decisions.decide(once).await;
        check_time()?;
        match decision {
            Ok(Decision::Permit(permit)) => Ok(Pass {
                obligations: headers::obligations(&permit)?,
                grant: Grant::new(self.decisions.clone(), access),
                route,
                path,
                permit,
            }),
            Ok(Decision::Deny) => Err(Refusal::Denied),
            Ok(Decision::Replayed) => Err(Refusal::Replayed),
            Err(error) => {
                tracing::warn!("{error}");
                Err(Refusal::Unavailable)
            }
        }
    }

    async fn serve(&self, request: Request, peer: SocketAddr) -> Result<Response, Refusal> {
        let (parts, body) = request.into_parts();
        let path = NormalPath::resolve(parts.uri.path())?;
        let Requester {
            key,
            nonce,
            body: check,
        } = Requester::identify(self, (&parts).into())?;
        // The start is read before the path is looked up, so that its faults reveal no resource.
        let upload = Upload::begin(body, check, self.max_upload).await?;
        let route = self.routes.find(&path)?;
        let backend = route.backend.as_ref().ok_or(Refusal::Denied)?;
        let pass = self
            .decide((key, nonce), &parts.method, route, path)
            .await?;
        let (mut response, sandbox) = match backend {
            Backend::Folder(folder) => (folder.serve(&parts, &pass).await?, headers::NO_SCRIPTS),
            Backend::Upstream(upstream) => {
                let headers = headers::for_upstream(&parts, &pass, peer, self.scheme(&parts));
                let response = upstream.serve(&parts, headers, upload, &pass).await?;
                (response, headers::OWN_SCRIPTS)
            }
        };
        response.headers_mut().extend(pass.obligations);
        headers::protect(response.headers_mut(), route.sandboxed.then_some(sandbox));
        Ok(response.map(Into::into))
    }

    /// The scheme that the requester used, which a front end that ends TLS hides.
    fn scheme(&self, parts: &Parts) -> &str {
        let own = if self.tls { "https" } else { "http" };
        self.verifier
            .schemes(Message::from(parts))
            .next()
            .unwrap_or(own)
    }
}
