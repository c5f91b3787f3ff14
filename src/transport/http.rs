//! The HTTP listener of the manager and the gateway: clear or TLS, with limits on what a client
//! can hold, and a bounded stop.

use std::{
    collections::HashMap,
    convert::Infallible,
    io::{self, Write},
    net::{IpAddr, Ipv6Addr, SocketAddr},
    path::Path,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use axum::{Router, extract::ConnectInfo, response::IntoResponse};
use bytes::Bytes;
use http::{Request, StatusCode, header::RETRY_AFTER};
use hyper::{
    body::{Body, Frame, Incoming, SizeHint},
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{Sleep, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{
    Live, Stop,
    dial::Duplex,
    socket::{Peer, Socket},
    tls,
};

const MAX_CONNECTIONS: usize = 8192;
/// Loopback is exempt: a front end on this machine speaks for everyone.
const MAX_CONNECTIONS_PER_SOURCE: usize = 1024;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Requests a second from one source, for a listener off loopback that sets no limit.
const DEFAULT_RATE_LIMIT: u32 = 5000;
/// For a TLS handshake, a request's head, an idle connection, and each piece of a request's body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may go on sending after its last answer.
const LINGER: Duration = Duration::from_secs(5);
/// How long requests in progress may go on after a stop.
const STOP_GRACE: Duration = Duration::from_secs(2);

/// What a section of `scaca.toml` says about its listener.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The section's name, by which errors name a setting.
    pub section: &'static str,
    pub listen: SocketAddr,
    pub tls: Option<tls::Identity>,
    /// Allows HTTP without TLS off loopback.
    pub clear_text: bool,
    /// Requests a second from one source; 0 is no limit. Loopback listeners have none by default.
    pub rate_limit: Option<u32>,
}

impl Options {
    pub fn new(section: &'static str, listen: SocketAddr) -> Self {
        Self {
            section,
            listen,
            tls: None,
            clear_text: false,
            rate_limit: None,
        }
    }

    /// Refuses clear text off loopback, unless that is allowed.
    pub fn check(&self) -> Result<(), Error> {
        let (section, address) = (self.section, self.listen);
        match address.ip().to_canonical().is_loopback() || self.tls.is_some() || self.clear_text {
            true => Ok(()),
            false => Err(Error::ClearText { section, address }),
        }
    }

    fn load_tls(&self, home: &Path) -> Result<Option<Arc<ServerConfig>>, Error> {
        let (tls, section) = (self.tls.as_ref().map(|it| it.load(home)), self.section);
        tls.transpose()
            .map_err(|cause| Error::Tls { section, cause })
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot listen on {address}: {cause}; choose another address with {section}.listen")]
    Bind {
        section: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error(
        "{section}.listen is {address}, where other machines could read the traffic; set {section}.tls, or allow it with {section}.clear_text = true"
    )]
    ClearText {
        section: &'static str,
        address: SocketAddr,
    },
    #[error("{section}.tls: {cause}")]
    Tls {
        section: &'static str,
        cause: tls::Error,
    },
}

/// A bound socket. Connections queue until it is served.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    terms: Terms,
}

/// The settings of a listener that can change while it serves.
#[derive(Clone)]
pub struct Terms {
    tls: Option<Live<ServerConfig>>,
    rate_limit: Arc<AtomicU32>,
    is_loopback: bool,
}

impl Terms {
    /// New connections get the certificate, and open ones go on. TLS stays on or off as it was.
    pub fn replace(&self, options: &Options, home: &Path) -> Result<(), Error> {
        if let (Some(live), Some(new)) = (&self.tls, options.load_tls(home)?) {
            live.set(new);
        }
        self.limit(options);
        Ok(())
    }

    fn limit(&self, options: &Options) {
        let usual = if self.is_loopback {
            0
        } else {
            DEFAULT_RATE_LIMIT
        };
        (self.rate_limit).store(options.rate_limit.unwrap_or(usual), Relaxed);
    }
}

impl Listener {
    /// The files of `options.tls` are relative to `home`.
    pub async fn bind(options: &Options, home: &Path) -> Result<Self, Error> {
        let (section, address) = (options.section, options.listen);
        let loopback = address.ip().to_canonical().is_loopback();
        options.check()?;
        let terms = Terms {
            tls: options.load_tls(home)?.map(Live::from),
            rate_limit: Arc::default(),
            is_loopback: loopback,
        };
        terms.limit(options);
        let failed = |cause| Error::Bind {
            section,
            address,
            cause,
        };
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            terms,
        })
    }

    /// The address that was bound, with the port that 0 became.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn is_tls(&self) -> bool {
        self.terms.tls.is_some()
    }

    pub fn terms(&self) -> Terms {
        self.terms.clone()
    }

    /// The base URL of the bound address, without a closing slash.
    pub fn url(&self) -> String {
        let scheme = if self.is_tls() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    /// Serves until `stop`. Handlers find a [`Peer`] among a request's extensions, and its address
    /// in `ConnectInfo<SocketAddr>`.
    pub async fn serve(self, router: Router, stop: Stop) {
        let server = Arc::new(Server {
            router: TowerToHyperService::new(router),
            tls: self.terms.tls,
            rate: Rate::new(self.terms.rate_limit, Instant::now()),
            open: Mutex::default(),
            stop: stop.clone(),
        });
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer)) => match Slot::take(&server, peer) {
                    Some(slot) => drop(connections.spawn(slot.serve(stream))),
                    None => server.turn_away(stream),
                },
                // Out of descriptors, most likely, which passes as connections end.
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
        drop(self.socket);
        let drained = async { while connections.join_next().await.is_some() {} };
        if timeout(STOP_GRACE, drained).await.is_err() {
            connections.shutdown().await;
        }
    }
}

struct Server {
    router: TowerToHyperService<Router>,
    tls: Option<Live<ServerConfig>>,
    rate: Rate,
    /// The number of connections in all, and from each source.
    open: Mutex<(usize, HashMap<IpAddr, usize>)>,
    stop: Stop,
}

impl Server {
    async fn speak_http(&self, stream: impl Duplex, peer: Peer) {
        let service = service_fn(|request: Request<Incoming>| {
            let mut request = request.map(|body| Timed { body, stall: None });
            request.extensions_mut().insert(ConnectInfo(peer.address));
            request.extensions_mut().insert(peer.clone());
            let admitted = self.rate.admits(source(peer.address.ip()), Instant::now());
            let answer = admitted.then(|| self.router.call(request));
            async move {
                let Some(answer) = answer else {
                    let text = "too many requests from this address; try again in a second\n";
                    let refusal = (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")], text);
                    return Ok::<_, Infallible>(refusal.into_response());
                };
                answer.await
            }
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_header_size(MAX_HEAD_BYTES)
            // The stand-ins of `sendfile` must not be copied.
            .writev(true)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        // A token of its own, so that connections do not contend for the shared one's lock.
        let stop = self.stop.child_token();
        let result = tokio::select! {
            biased;
            () = peer.reset.cancelled() => return,
            result = &mut connection => result,
            () = stop.cancelled() => {
                Pin::new(&mut connection).graceful_shutdown();
                peer.reset.run_until_cancelled(&mut connection).await.unwrap_or(Ok(()))
            }
        };
        if let Err(error) = result {
            return tracing::debug!("the connection with {} ended: {error}", peer.address);
        }
        // Closing on a client that is still sending would reset the connection, and lose it the
        // answer (RFC 9112 section 9.6).
        if let Some(parts) = connection.into_parts() {
            let (mut stream, mut nowhere) = (parts.io.into_inner(), tokio::io::sink());
            let discard = timeout(LINGER, tokio::io::copy(&mut stream, &mut nowhere));
            stop.run_until_cancelled(discard).await;
        }
    }

    fn turn_away(&self, stream: TcpStream) {
        const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\
            retry-after: 1\r\ncontent-length: 21\r\n\r\ntoo many connections\n";
        if let (None, Ok(mut stream)) = (&self.tls, stream.into_std()) {
            let _ = stream.write(BUSY);
        }
    }
}

/// One connection's place under the limits.
struct Slot {
    server: Arc<Server>,
    peer: SocketAddr,
}

impl Slot {
    fn take(server: &Arc<Server>, peer: SocketAddr) -> Option<Self> {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let (total, by_source) = &mut *server.open.lock();
        if *total >= MAX_CONNECTIONS {
            return None;
        }
        let count = by_source.entry(source(peer.ip())).or_default();
        if *count >= MAX_CONNECTIONS_PER_SOURCE && !peer.ip().is_loopback() {
            return None;
        }
        (*total, *count) = (*total + 1, *count + 1);
        let server = server.clone();
        Some(Self { server, peer })
    }

    async fn serve(self, stream: TcpStream) {
        let (server, address) = (self.server.clone(), self.peer);
        let peer = Peer {
            local: stream.local_addr().unwrap_or(address),
            pieces: server.tls.is_none().then(Arc::default),
            reset: Stop::new(),
            address,
        };
        let socket = Socket::new(stream, &peer, self);
        let Some(tls) = &server.tls else {
            return server.speak_http(socket, peer).await;
        };
        let handshake = timeout(READ_TIMEOUT, TlsAcceptor::from(tls.get()).accept(socket));
        match server.stop.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => server.speak_http(stream, peer).await,
            Some(Ok(Err(error))) => tracing::debug!("TLS with {address} failed: {error}"),
            Some(Err(_)) | None => {}
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let ((total, by_source), source) = (&mut *self.server.open.lock(), source(self.peer.ip()));
        *total -= 1;
        match by_source.get_mut(&source) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(by_source.remove(&source)),
        }
    }
}

/// One IPv6 host commonly holds a whole /64.
pub(crate) fn source(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => address,
    }
}

/// Counts requests by source, and forgets them each second, which bounds its memory.
struct Rate {
    limit: Arc<AtomicU32>,
    second: Mutex<(Instant, HashMap<IpAddr, u32>)>,
}

impl Rate {
    fn new(limit: Arc<AtomicU32>, now: Instant) -> Self {
        let second = Mutex::new((now, HashMap::new()));
        Self { limit, second }
    }

    fn admits(&self, source: IpAddr, now: Instant) -> bool {
        let limit = self.limit.load(Relaxed);
        if limit == 0 {
            return true;
        }
        let mut second = self.second.lock();
        if now.duration_since(second.0) >= Duration::from_secs(1) {
            *second = (now, HashMap::new());
        }
        let count = second.1.entry(source).or_default();
        *count = count.saturating_add(1);
        *count <= limit
    }
}

/// A request's body that fails when its sender stalls.
struct Timed {
    body: Incoming,
    stall: Option<Pin<Box<Sleep>>>,
}

impl Body for Timed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.stall = None;
            return Poll::Ready(frame.map(|it| it.map_err(io::Error::other)));
        }
        let stall = self
            .stall
            .get_or_insert_with(|| Box::pin(sleep(READ_TIMEOUT)));
        ready!(stall.as_mut().poll(context));
        Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_counted_by_source_and_by_second() {
        let start = Instant::now();
        let rate = Rate::new(Arc::new(2.into()), start);
        let admits = |address: &str, millis| {
            let now = start + Duration::from_millis(millis);
            rate.admits(source(address.parse().unwrap()), now)
        };
        assert!(admits("2001:db8::1", 0) && admits("2001:db8::2", 1));
        assert!(!admits("2001:db8::3", 999));
        assert!(admits("2001:db8:0:1::1", 999) && admits("192.0.2.1", 999));
        assert!(admits("2001:db8::3", 1000));
    }

    #[test]
    fn one_source_cannot_take_every_connection() {
        let server = Arc::new(Server {
            router: TowerToHyperService::new(Router::new()),
            tls: None,
            rate: Rate::new(Arc::default(), Instant::now()),
            open: Mutex::default(),
            stop: Stop::new(),
        });
        let take = |peer: &str| Slot::take(&server, peer.parse().unwrap());
        let slots: Vec<_> = (0..2000).filter_map(|_| take("192.0.2.1:1")).collect();
        assert_eq!(slots.len(), MAX_CONNECTIONS_PER_SOURCE);
        assert!(take("192.0.2.2:1").is_some());
        let rest: Vec<_> = (0..9000).filter_map(|_| take("127.0.0.1:1")).collect();
        assert_eq!(slots.len() + rest.len(), MAX_CONNECTIONS);
        assert!(take("192.0.2.2:1").is_none());
        drop((slots, rest));
        assert_eq!(*server.open.lock(), (0, HashMap::new()));
    }
}
