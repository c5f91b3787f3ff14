//! How a gateway reaches a sharer: over her connection, or through the gateway that has it.

use std::{
    io::{self, ErrorKind},
    path::Path,
    pin::Pin,
    sync::Weak,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::StatusCode;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};
use url::{Host, Url};

use super::{link::Link, upgrade};
use crate::{
    api::share::{self, Draft},
    model::PrivateKey,
    transport::dial::{Dial, Direct, Duplex},
};

/// The `Upgrade` by which one gateway asks another for a connection to a sharer.
pub const RELAY: &str = "scaca-relay/1";
/// How long a failure is held back. If the offer has ended, the request's grant is cut meanwhile,
/// and its client is told that cause.
pub const HOLD_BACK: Duration = Duration::from_secs(2);

pub enum Way {
    Here(Weak<Link>),
    Through(Box<(Direct, Url, PrivateKey)>),
}

/// A connection whose failures are held back.
struct Patient {
    inner: Box<dyn Duplex>,
    /// For reading and for writing, which may be two tasks' work.
    failures: [Option<(Pin<Box<Sleep>>, String)>; 2],
}

impl Way {
    pub fn through(draft: &Draft, key: &PrivateKey, ca_file: Option<&Path>) -> io::Result<Self> {
        let holder = draft.holder.as_ref().ok_or(ErrorKind::NotConnected)?;
        let url = Url::parse(&format!("{}{}/{}", holder.url, share::PATH, draft.id));
        let url = url.map_err(io::Error::other)?;
        let host = match holder.address.ip() {
            std::net::IpAddr::V4(it) => Host::Ipv4(it),
            std::net::IpAddr::V6(it) => Host::Ipv6(it),
        };
        let name = url.host().map(|it| it.to_owned()).filter(|_| holder.tls);
        let direct = upgrade::way_to((host, holder.address.port()), name.as_ref(), ca_file)?;
        Ok(Self::Through(Box::new((direct, url, key.clone()))))
    }

    async fn connect(&self) -> io::Result<Box<dyn Duplex>> {
        let (holder, url, key) = match self {
            Self::Through(it) => &**it,
            Self::Here(link) => {
                let link = link.upgrade().ok_or(ErrorKind::NotConnected)?;
                return Ok(Box::new(link.open().await?));
            }
        };
        let unreachable = |it| format!("the manager that has the sharer's connection: {it}");
        match upgrade::ask(holder, url, RELAY, key).await {
            Ok(Ok(stream)) => Ok(Box::new(stream)),
            Ok(Err(it)) if it.status == StatusCode::BAD_GATEWAY => {
                Err(io::Error::new(ErrorKind::ConnectionRefused, it.reason))
            }
            Ok(Err(it)) => Err(io::Error::other(unreachable(it.reason))),
            Err(error) => Err(io::Error::other(unreachable(error.to_string()))),
        }
    }
}

impl Dial for Way {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Duplex>>> {
        Box::pin(async {
            let connected = self.connect().await;
            if (connected.as_ref()).is_err_and(|it| it.kind() != ErrorKind::ConnectionRefused) {
                sleep(HOLD_BACK).await;
            }
            Ok::<Box<dyn Duplex>, _>(Box::new(Patient {
                inner: connected?,
                failures: [None, None],
            }))
        })
    }
}

impl Patient {
    const READING: usize = 0;
    const WRITING: usize = 1;

    fn poll<T>(
        &mut self,
        side: usize,
        context: &mut Context<'_>,
        work: impl FnOnce(Pin<&mut Box<dyn Duplex>>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (wait, why) = match &mut self.failures[side] {
            Some(failure) => failure,
            none => match ready!(work(Pin::new(&mut self.inner), context)) {
                Ok(done) => return Poll::Ready(Ok(done)),
                Err(error) => none.insert((Box::pin(sleep(HOLD_BACK)), error.to_string())),
            },
        };
        ready!(wait.as_mut().poll(context));
        Poll::Ready(Err(io::Error::other(why.clone())))
    }
}

impl AsyncRead for Patient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(Self::READING, context, |it, cx| it.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Patient {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(Self::WRITING, context, |it, cx| it.poll_write(cx, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Self::WRITING, context, |it, cx| it.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
