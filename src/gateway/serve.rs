//! The way of one request for a resource: identified, decided on, and then served under a grant.

use std::{pin::pin, sync::Arc};

use axum::{
    Extension,
    body::Body,
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use http::{Method, request::Parts};

use super::{
    attempt::Attempt,
    folder::{Place, listing::Reader},
    grant::{Grant, Granted, Permitted},
    guard::{Asker, Guard},
    headers,
    isolation::{self, Isolation, OwnPage},
    page,
    path::NormalPath,
    portal,
    reach::{self, Reach},
    readers::Readers,
    refusal::{Refusal, referenced},
    requester::Requester,
    route::{Backend, Route},
    routes::Site,
    share,
    trouble::Trouble,
    upload::Upload,
    upstream::{Exchange, Mount, Upstream},
};
use crate::{
    api::{oversight::Obstacle, resource::WRITE, signature::Message, tunnel},
    transport::socket::Peer,
};

/// A request that has been permitted.
struct Serving<'a> {
    guard: &'a Guard,
    site: &'a Site,
    route: &'a Route,
    path: &'a NormalPath,
    request: &'a Parts,
    asker: &'a Asker<'a>,
    grant: &'a Grant,
}

pub(super) async fn answer(
    State(guard): State<Arc<Guard>>,
    Extension(peer): Extension<Peer>,
    request: Request,
) -> Response {
    let (mut request, body) = request.into_parts();
    let readers = Arc::new(Readers(guard.clone()));
    request.extensions.insert::<Arc<dyn Reader>>(readers);
    let (site, source) = (guard.site(Message::from(&request).authority), peer.address);
    let offered = (guard.offers.as_ref()).and_then(|it| it.site(&site, request.uri.path()));
    let site = offered.unwrap_or(site);
    let attempt = Attempt::new(source);
    let refusal = match serve(&guard, &site, &mut request, body, (peer, &attempt)).await {
        Ok(response) => return response.map(Body::new),
        Err(refusal) => refusal,
    };
    refusal.log(source);
    if refusal.is_signed_out()
        && let Some(path) = portal::sign_in_for(&site.origin, (&request).into())
    {
        return page::go_to(&path);
    }
    let is_at_the_door = request.method == Method::GET
        && request.uri.path() == "/"
        && site.origin.host.is_none()
        && guard.portal.is_some()
        && (refusal.is_signed_out() || matches!(refusal, Refusal::Denied));
    let is_browser = page::is_wanted(&request.headers);
    if is_browser && is_at_the_door {
        return page::go_to(page::JOIN);
    }
    let (portal, message) = (guard.portal.as_deref(), Message::from(&request));
    let reference = Box::pin(attempt.conclude(portal, &refusal, message)).await;
    if !is_browser {
        return referenced(refusal.into_response(), reference);
    }
    let is_visit = request.method == Method::GET && site.origin.host.is_none();
    let sign_in = portal.map(|it| portal::sign_in_offer(it, is_visit.then_some(message.target)));
    let trouble = Trouble::from(refusal).with_reference(reference);
    trouble
        .offering(sign_in.unwrap_or_default())
        .into_response()
}

async fn serve(
    guard: &Guard,
    site: &Site,
    request: &mut Parts,
    body: Body,
    (peer, attempt): (Peer, &Attempt),
) -> Result<Response<Granted>, Refusal> {
    let on_upgrade = request.extensions.remove();
    let request = &*request;
    let asked = [headers::WEBSOCKET, tunnel::PROTOCOL]
        .into_iter()
        .find(|it| {
            request.method == Method::GET
                && on_upgrade.is_some()
                && headers::asks_for(&request.headers, it)
        });
    let path = NormalPath::resolve(request.uri.path())?;
    let portal = guard.portal.as_deref();
    let who = Requester::identify(&site.origin, portal, request.into(), asked.is_some())?;
    attempt.is_by(who.key);
    // The start is read before the path is looked up, so that its faults reveal no resource.
    let upload = Upload::begin(body, who.body, guard.settings.get().max_upload).await?;
    let route = site.find(&path)?;
    attempt.meets(Obstacle::Unfit(route.name().to_owned()));
    check_within(site, request, route)?;
    let upgrade = match &route.backend {
        Backend::FrontEnd => return Err(Refusal::Denied),
        Backend::Folder(_) => None,
        Backend::Upstream(_) => asked.filter(|it| *it == headers::WEBSOCKET),
        Backend::Tcp(_) | Backend::Ssh(_) => asked.filter(|it| *it == tunnel::PROTOCOL),
    };
    let action = upgrade.map_or_else(|| route.action(&request.method), |_| Ok(WRITE))?;
    let asker = Asker {
        key: who.key,
        method: &request.method,
        attempt,
        upgrade,
    };
    let pass = guard
        .decide(&asker, who.nonce, (route, &path, action))
        .await?;
    let grant = guard.grants.open(Permitted {
        access: pass.access,
        permit: pass.permit,
        cookie: who.cookie,
        upgrade: upgrade.and(on_upgrade),
        received: upload.meter(),
        peer,
    });
    let serving = Serving {
        guard,
        site,
        route,
        path: &path,
        request,
        asker: &asker,
        grant: &grant,
    };
    let mut response = grant.answer(pin!(serving.by_backend(upload))).await?;
    response.headers_mut().extend(pass.obligations);
    let is_sandboxed = route.is_sandboxed() && response.extensions().get::<OwnPage>().is_none();
    let isolation = match (&route.backend, is_sandboxed, &site.origin.host) {
        (_, true, _) if route.has_files() => {
            let origin = site.origin.as_asked(request.into());
            match site.has_more_below(route) {
                // A policy can name what lies below a path, but cannot leave out a part of that.
                true => Isolation::Sandbox(isolation::NO_SCRIPTS),
                false => Isolation::of_files(&format!("{origin}{}/", route.prefix.encoded())),
            }
        }
        (Backend::Upstream(_), true, _) => Isolation::Sandbox(isolation::OWN_SCRIPTS),
        (_, true, _) => Isolation::Sandbox(isolation::NO_SCRIPTS),
        (_, false, Some(_)) => Isolation::Origin,
        (_, false, None) => Isolation::None,
    };
    isolation.apply(response.headers_mut());
    Ok(response)
}

/// A requester who signs for other programs cannot know which resources lie inside the one she named.
fn check_within(site: &Site, request: &Parts, route: &Route) -> Result<(), Refusal> {
    for root in request.headers.get_all(tunnel::WITHIN) {
        let root = NormalPath::resolve(root.to_str().unwrap_or_default())?;
        if site.find(&root)?.name() != route.name() {
            return Err(Refusal::Denied);
        }
    }
    Ok(())
}

impl Serving<'_> {
    /// The rarer ways are boxed, since every request pays for the size of this future.
    async fn by_backend(&self, mut upload: Upload) -> Result<Response, Refusal> {
        let (route, grant, name) = (self.route, self.grant, self.route.name());
        upload.limit_to(route.resource.max_upload)?;
        let is_upgrade = self.asker.upgrade.is_some();
        match &route.backend {
            Backend::Folder(folder) => {
                let place = Place {
                    path: self.path,
                    prefix: &route.prefix,
                    writable: route.takes_uploads(),
                    sandbox: false,
                };
                Box::pin(folder.serve(self.request, &place, upload)).await
            }
            Backend::Upstream(upstream) => self.by_upstream(upstream, upload).await,
            Backend::Tcp(tcp) if is_upgrade => Box::pin(tcp.serve(name, grant)).await,
            Backend::Ssh(ssh) if is_upgrade => Box::pin(ssh.server.serve(name, grant)).await,
            Backend::Ssh(ssh) if self.request.method == Method::POST => {
                Box::pin(ssh.certify(name, &self.guard.keys, upload, grant)).await
            }
            Backend::Tcp(_) => Err(Refusal::Tunnel("connect", name.to_owned())),
            Backend::Ssh(_) => Err(Refusal::Tunnel("ssh", name.to_owned())),
            Backend::FrontEnd => Err(Refusal::Denied),
        }
    }

    async fn by_upstream(&self, upstream: &Upstream, upload: Upload) -> Result<Response, Refusal> {
        let Self {
            guard,
            site,
            route,
            path,
            request,
            asker,
            grant,
        } = *self;
        let (prefix, base) = (&route.prefix, &upstream.base);
        let (origin, mount) = (site.origin.as_asked(request.into()), Mount { prefix, base });
        let mut headers = headers::for_upstream(request, asker.attempt.source, &origin, prefix);
        headers.extend(guard.identity(site, route, (asker.key, grant.permit())));
        share::offers::confine(route, &mut headers);
        let mut reach = Reach::new(site, &origin, mount);
        reach.follow(request, path, &mut headers)?;
        for it in &reach.touches {
            check_within(site, request, it.route)?;
            guard
                .decide(asker, None, (it.route, &it.path, it.action))
                .await?;
        }
        let exchange = Exchange {
            resource: &route.resource,
            is_websocket: asker.upgrade.is_some(),
            origin: &origin,
            mounts: &|| site.routes().filter_map(reach::mount).collect(),
            request,
            headers,
            path,
            mount,
        };
        let mut answer = upstream.serve(exchange, upload, grant).await?;
        share::offers::confine(route, answer.headers_mut());
        Ok(answer)
    }
}
