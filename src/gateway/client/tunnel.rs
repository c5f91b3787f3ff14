//! The requester's end of a tunnel. Nothing is read from one side before the other has taken what
//! came before.

use std::{
    convert::Infallible,
    future::pending,
    io,
    pin::pin,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{SinkExt, Stream, StreamExt};
use http::{Method, StatusCode, header::LOCATION};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    time::{sleep, timeout},
};
use tokio_util::codec::{FramedRead, FramedWrite};

use super::{
    answer::{Answer, Inquiry},
    error::Error,
    request::Remote,
};
use crate::{
    api::{
        client::root_cause,
        decision::Cause,
        tunnel::{Codec, Frame, PING_EVERY, PROTOCOL},
    },
    gateway::headers,
    text::excerpt,
};

/// How long a gateway has to decide, and to reach the service.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(45);
/// A gateway that sends nothing for this long has missed three pings.
const SILENCE: Duration = PING_EVERY
    .saturating_mul(3)
    .saturating_add(Duration::from_secs(5));
/// A cut waits behind data that the local program does not take. The gateway is then asked this often.
const STALL: Duration = Duration::from_secs(1);

pub struct Tunnel {
    url: String,
    inquiry: Inquiry,
    stream: reqwest::Upgraded,
}

/// Why a tunnel did not run to both its ends.
enum Break {
    Cut(Cause),
    Lost(String),
    Local(io::Error),
}

impl Remote {
    pub async fn tunnel(&self) -> Result<Tunnel, Error> {
        let mut request = self.request(Method::GET);
        request.headers.extend(headers::upgrade_to(PROTOCOL));
        let answer = self.in_time(request.send(&self.key)).await?;
        if answer.is_served() {
            return Err(Error::NoTunnel(answer.url));
        }
        if answer.status() != StatusCode::SWITCHING_PROTOCOLS {
            return self
                .in_time(async { Err(answer.into_failure().await) })
                .await;
        }
        let Answer {
            url,
            response,
            inquiry,
            ..
        } = answer;
        match response.upgrade().await {
            Ok(stream) => Ok(Tunnel {
                url,
                inquiry,
                stream,
            }),
            Err(error) => Err(Error::Dropped {
                url,
                cause: root_cause(&error),
            }),
        }
    }

    /// Whether it is a tunnel, which a bare URL does not say. One that only lacks its closing slash
    /// gains it, since the redirect to that would lead a local port's `/` in a circle.
    pub async fn probe(&mut self) -> Result<bool, Error> {
        let answer = self
            .in_time(self.request(Method::HEAD).send(&self.key))
            .await?;
        answer.check_permitted()?;
        let to = answer.headers().get(LOCATION);
        let to = to.and_then(|it| self.url.join(it.to_str().ok()?).ok());
        if let Some(to) = to.filter(|it| it.as_str().strip_suffix('/') == Some(self.url.as_str())) {
            self.url = to;
        }
        Ok(headers::asks_for(answer.headers(), PROTOCOL))
    }

    pub(super) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        timeout(ANSWER_TIMEOUT, work).await.unwrap_or_else(|_| {
            Err(Error::Unreachable {
                url: self.url.origin().ascii_serialization(),
                cause: format!("no answer in {} s", ANSWER_TIMEOUT.as_secs()),
            })
        })
    }
}

impl Tunnel {
    /// Runs until both sides have ended. `output` is shut down only at the service's own end, so
    /// that the local program cannot take a cut for one.
    pub async fn carry(
        self,
        input: impl Stream<Item = io::Result<Bytes>>,
        output: impl AsyncWrite + Unpin,
    ) -> Result<(), Error> {
        let Self {
            url,
            inquiry,
            stream,
        } = self;
        let (reader, writer) = tokio::io::split(stream);
        let has_ended = AtomicBool::new(false);
        let outcome = tokio::select! {
            outcome = down(reader, output, &has_ended, &inquiry) => outcome,
            Err(error) = up(input, writer, &has_ended) => Err(Break::Local(error)),
        };
        Err(match outcome {
            Ok(()) => return Ok(()),
            Err(Break::Local(error)) => Error::Local(error),
            Err(Break::Cut(cause)) => Error::TunnelCut { url, cause },
            Err(Break::Lost(why)) => match inquiry.cause().await {
                Some(cause) => Error::TunnelCut { url, cause },
                None => Error::Dropped { url, cause: why },
            },
        })
    }
}

/// Returns only if the input fails. If the gateway takes no more, [`down`] learns why.
async fn up(
    input: impl Stream<Item = io::Result<Bytes>>,
    gateway: impl AsyncWrite + Unpin,
    has_ended: &AtomicBool,
) -> io::Result<Infallible> {
    let (mut input, mut frames) = (pin!(input), FramedWrite::new(gateway, Codec));
    loop {
        let frame = input
            .next()
            .await
            .transpose()?
            .map_or(Frame::End, Frame::Data);
        let is_last = frame == Frame::End;
        let is_sent = frames.send(frame).await.is_ok();
        if is_last || !is_sent {
            has_ended.store(is_sent, SeqCst);
            return pending().await;
        }
    }
}

/// Reads on after the service's end, since what is still being sent can be cut too.
async fn down(
    gateway: impl AsyncRead + Unpin,
    output: impl AsyncWrite + Unpin,
    has_ended: &AtomicBool,
    inquiry: &Inquiry,
) -> Result<(), Break> {
    let (mut frames, mut output) = (FramedRead::new(gateway, Codec), Some(output));
    loop {
        let frame = match (timeout(SILENCE, frames.next()).await, &output) {
            (Ok(frame), _) => frame,
            // No ping follows the service's end.
            (Err(_), None) => continue,
            (Err(_), Some(_)) => {
                let why = format!("the gateway was silent for {} s", SILENCE.as_secs());
                return Err(Break::Lost(why));
            }
        };
        let is_whole = output.is_none() && has_ended.load(SeqCst);
        match (frame, &mut output) {
            (Some(Ok(Frame::Ping)), _) => {}
            (Some(Ok(Frame::Cut(ending))), _) => return Err(Break::Cut(ending.cause)),
            (Some(Ok(Frame::Data(data))), Some(output)) => deliver(&data, output, inquiry).await?,
            (Some(Ok(Frame::End)), Some(open)) => {
                open.shutdown().await.map_err(Break::Local)?;
                output = None;
            }
            (Some(Ok(_)), None) => return Err(Break::Lost("a frame came after the end".into())),
            (None, _) if is_whole => return Ok(()),
            // A front end may close without TLS's own last word.
            (Some(Err(it)), _) if is_whole && it.kind() == io::ErrorKind::UnexpectedEof => {
                return Ok(());
            }
            (None, _) => {
                return Err(Break::Lost(
                    "the connection closed with no reason given".into(),
                ));
            }
            (Some(Err(error)), _) => return Err(Break::Lost(excerpt(&error.to_string()))),
        }
    }
}

async fn deliver(
    data: &[u8],
    output: &mut (impl AsyncWrite + Unpin),
    inquiry: &Inquiry,
) -> Result<(), Break> {
    let write = async {
        output.write_all(data).await?;
        output.flush().await
    };
    let denied = async {
        loop {
            sleep(STALL).await;
            if let Some(cause) = inquiry.cause().await.filter(|it| it.is_denial()) {
                return cause;
            }
        }
    };
    tokio::select! {
        biased;
        written = write => written.map_err(Break::Local),
        cause = denied => Err(Break::Cut(cause)),
    }
}
