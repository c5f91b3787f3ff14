//! Outgoing connections to what a gateway guards.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;
use url::Host;

use super::{socket, tls};

/// For the lookup, the connection and any TLS handshake together.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Bytes in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

/// A way to one server.
pub trait Dial: Send + Sync + 'static {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Duplex>>>;
}

/// A host and a port, with or without TLS.
pub struct Direct {
    host: Host,
    port: u16,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Direct {
    pub fn new(host: Host, port: u16) -> Self {
        let tls = None;
        Self { host, port, tls }
    }

    /// Speaks TLS to a server that has a certificate for `name`.
    pub fn with_tls(self, name: &Host, ca_file: Option<&Path>) -> Result<Self, String> {
        let config = tls::client(ca_file).map_err(|it| it.to_string())?;
        let name = ServerName::try_from(bare(name)).map_err(|it| format!("{name}: {it}"))?;
        let tls = Some((Arc::new(config).into(), name));
        Ok(Self { tls, ..self })
    }

    /// The connection below any TLS.
    pub async fn connect(&self) -> io::Result<TcpStream> {
        let stream = in_time(async {
            TcpStream::connect(&lookup(&bare(&self.host), self.port).await?[..]).await
        });
        stream.await.inspect(socket::tune)
    }
}

impl Dial for Direct {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Duplex>>> {
        Box::pin(in_time(async {
            let stream = self.connect().await?;
            Ok::<Box<dyn Duplex>, _>(match &self.tls {
                Some((tls, name)) => Box::new(tls.connect(name.clone(), stream).await?),
                None => Box::new(stream),
            })
        }))
    }
}

/// The addresses of a name or a literal. Names under `localhost` are this machine's, whatever the
/// system's resolver says (RFC 6761 section 6.3).
pub async fn lookup(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if host.trim_end_matches('.').ends_with(".localhost") {
        let (v4, v6) = (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST);
        return Ok(vec![(v4, port).into(), (v6, port).into()]);
    }
    let host = host.trim_matches(['[', ']']);
    Ok(tokio::net::lookup_host((host, port)).await?.collect())
}

fn bare(host: &Host) -> String {
    host.to_string().trim_matches(['[', ']']).to_owned()
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer in 15 s"));
    (tokio::time::timeout(CONNECT_TIMEOUT, work).await).unwrap_or_else(late)
}
