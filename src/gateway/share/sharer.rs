//! The sharer's end: she connects to her own gateway, and serves the streams that it opens.

use std::{convert::Infallible, io, path::Path, sync::Arc, time::Duration};

use axum::body::Body;
use bytes::Bytes;
use futures_util::StreamExt;
use h2::{
    RecvStream,
    server::{Connection, SendResponse},
};
use http::{Method, Request, Response, StatusCode};
use hyper::{body::Incoming, server::conn::http1, service::service_fn, upgrade::Upgraded};
use hyper_util::rt::TokioIo;
use tokio::{
    io::AsyncWriteExt,
    sync::{SetOnce, oneshot},
    task::JoinSet,
    time::timeout,
};
use tokio_util::{
    codec::{FramedRead, LinesCodec},
    task::AbortOnDropHandle,
};
use url::Url;

use super::{
    error::Error,
    link::CONTROL,
    local::{self, Kind, Local},
    stream::{self, MAX_STREAMS, STREAM_WINDOW, Stream, WINDOW},
    upgrade,
};
use crate::{
    api::{
        share::{Notice, Offered, PATH, PROTOCOL, Proposal},
        tunnel::Ending,
    },
    gateway::path::NormalPath,
    model::PrivateKey,
    transport::{Stop, dial::CONNECT_TIMEOUT},
};

const MAX_NOTICE_BYTES: usize = 1 << 20;
/// How long the gateway has to confirm a withdrawal. Nothing is served meanwhile.
const CONFIRM_WITHIN: Duration = Duration::from_secs(5);

/// What happens while an offer is up.
#[derive(Debug)]
#[non_exhaustive]
pub enum News {
    /// A request for a file or a folder has been answered.
    Served {
        who: String,
        method: Method,
        path: String,
        status: StatusCode,
    },
    Trouble(Error),
}

/// An offer that is up. Dropping it drops the connection, which ends the offer too.
pub struct Sharer {
    pub offered: Offered,
    gateway: String,
    control: FramedRead<Stream, LinesCodec>,
    server: Arc<Server>,
    _connection: AbortOnDropHandle<()>,
}

struct Server {
    local: Local,
    prefix: SetOnce<NormalPath>,
    tell: Box<dyn Fn(News) + Send + Sync>,
    closed: Stop,
}

impl Error {
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::Declined { status, .. } if *status == StatusCode::FORBIDDEN)
    }
}

impl Sharer {
    /// Makes the offer at the gateway with this base URL, and serves it from then on.
    pub async fn offer(
        (gateway, ca_file): (&str, Option<&Path>),
        key: &PrivateKey,
        (local, proposal): (Local, &Proposal),
        tell: impl Fn(News) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let server = Arc::new(Server {
            local,
            prefix: SetOnce::new(),
            tell: Box::new(tell),
            closed: Stop::new(),
        });
        let unreachable = |cause| Error::Unreachable {
            url: gateway.to_owned(),
            cause,
        };
        let asked = ask(gateway, ca_file, key, proposal).await;
        let wire = asked.map_err(unreachable)?.map_err(|it| Error::Declined {
            status: it.status,
            reason: match it.status {
                _ if !it.reason.is_empty() && !it.status.is_server_error() => it.reason,
                status => format!("the gateway {gateway} answered {status}: {}", it.reason),
            },
        })?;
        let (give, control) = oneshot::channel();
        let connection = tokio::spawn(server.clone().accept_all(wire, give));
        let connection = AbortOnDropHandle::new(connection);
        let begin = async {
            let lines = LinesCodec::new_with_max_length(MAX_NOTICE_BYTES);
            let mut control = FramedRead::new(control.await.ok()?, lines);
            Some((next_notice(&mut control).await?, control))
        };
        let Ok(Some((Notice::Offered(offered), control))) = timeout(CONNECT_TIMEOUT, begin).await
        else {
            return Err(Error::Dropped(gateway.to_owned()));
        };
        let prefix = NormalPath::exact(&offered.prefix).map_err(|it| it.to_string());
        let _ = (server.prefix).set(prefix.map_err(|it| unreachable(io::Error::other(it)))?);
        Ok(Self {
            gateway: gateway.to_owned(),
            _connection: connection,
            offered,
            control,
            server,
        })
    }

    /// Waits for the gateway to end the offer, and gives why. At `stop` it is withdrawn.
    pub async fn ended(mut self, stop: &Stop) -> Result<Option<Ending>, Error> {
        let notice = stop.run_until_cancelled(next_notice(&mut self.control));
        let notice = notice.await;
        self.server.closed.cancel();
        match notice {
            Some(Some(Notice::Ended(ending))) => Ok(Some(ending)),
            Some(_) => Err(Error::Dropped(self.gateway)),
            None => {
                let _ = self.control.get_mut().shutdown().await;
                let _ = timeout(CONFIRM_WITHIN, next_notice(&mut self.control)).await;
                Ok(None)
            }
        }
    }
}

impl Server {
    async fn accept_all(self: Arc<Self>, wire: TokioIo<Upgraded>, give: oneshot::Sender<Stream>) {
        let handshake = h2::server::Builder::new()
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_concurrent_streams(2 * MAX_STREAMS)
            .max_pending_accept_reset_streams(usize::MAX)
            .handshake(wire);
        let Ok(mut connection): Result<Connection<_, Bytes>, _> = handshake.await else {
            return;
        };
        let silence = stream::silence(connection.ping_pong());
        let (mut give, mut streams) = (Some(give), JoinSet::new());
        let accept = async {
            while let Some(Ok((request, respond))) = connection.accept().await {
                while streams.try_join_next().is_some() {}
                match give.take_if(|_| request.uri().path() == CONTROL) {
                    Some(give) => drop(agree(request, respond).map(|it| give.send(it))),
                    None => {
                        let work = self.clone().serve(request, respond);
                        streams.spawn(self.closed.clone().run_until_cancelled_owned(work));
                    }
                }
            }
        };
        tokio::select! {
            () = accept => {}
            () = silence => {}
        }
    }

    async fn serve(
        self: Arc<Self>,
        request: Request<RecvStream>,
        mut respond: SendResponse<Bytes>,
    ) {
        match &self.local.0 {
            Kind::Port(port) => match local::connect(*port).await {
                Ok(server) => {
                    if let Some(stream) = agree(request, respond) {
                        let _ = stream::join(stream, server).await;
                    }
                }
                Err(error) => {
                    (self.tell)(News::Trouble(error));
                    let mut refusal = Response::new(());
                    *refusal.status_mut() = StatusCode::BAD_GATEWAY;
                    let _ = respond.send_response(refusal, true);
                }
            },
            Kind::Files(files) => {
                let Some(stream) = agree(request, respond) else {
                    return;
                };
                let (prefix, server) = (self.prefix.wait().await, &*self);
                let service = service_fn(|request: Request<Incoming>| async move {
                    let (request, body) = request.into_parts();
                    let answer = files.answer(prefix, &request, Body::new(body)).await;
                    let names = ["x-scaca-address", "x-scaca-user"].into_iter();
                    let mut names = names.filter_map(|it| request.headers.get(it)?.to_str().ok());
                    (server.tell)(News::Served {
                        who: names.find(|it| !it.is_empty()).unwrap_or("?").to_owned(),
                        path: (request.uri.path()).replacen(&prefix.encoded(), "", 1),
                        method: request.method,
                        status: answer.status(),
                    });
                    Ok::<_, Infallible>(answer)
                });
                let http = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
                let _ = http.await;
            }
        }
    }
}

async fn ask(
    gateway: &str,
    ca_file: Option<&Path>,
    key: &PrivateKey,
    proposal: &Proposal,
) -> io::Result<Result<TokioIo<Upgraded>, upgrade::Declined>> {
    let mut url = Url::parse(&format!("{gateway}{PATH}")).map_err(io::Error::other)?;
    let query = serde_urlencoded::to_string(proposal).map_err(io::Error::other)?;
    url.set_query(Some(&query));
    let address = (url.host().map(|it| it.to_owned())).zip(url.port_or_known_default());
    let address = address.ok_or(io::ErrorKind::InvalidInput)?;
    let tls = Some(address.0.clone()).filter(|_| url.scheme() == "https");
    let server = upgrade::way_to(address, tls.as_ref(), ca_file)?;
    upgrade::ask(&server, &url, PROTOCOL, key).await
}

fn agree(request: Request<RecvStream>, mut respond: SendResponse<Bytes>) -> Option<Stream> {
    let send = respond.send_response(Response::new(()), false).ok()?;
    Some(Stream::new(send, request.into_body()))
}

/// A line that a later version has added is passed over.
async fn next_notice(control: &mut FramedRead<Stream, LinesCodec>) -> Option<Notice> {
    loop {
        if let Ok(notice) = serde_json::from_str(&control.next().await?.ok()?) {
            return Some(notice);
        }
    }
}
