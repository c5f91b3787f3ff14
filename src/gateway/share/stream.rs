//! Byte streams between a gateway and a sharer: each is one HTTP/2 stream of her one connection.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    sync::OwnedSemaphorePermit,
    time::{sleep, timeout},
};

/// How many requests and WebSockets one offer carries at once.
pub const MAX_STREAMS: u32 = 128;
pub const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream, so that one which is not read holds up no other.
pub const WINDOW: u32 = 2 * (MAX_STREAMS + 1) * STREAM_WINDOW;
const PING_EVERY: Duration = Duration::from_secs(10);
const PONG_WITHIN: Duration = Duration::from_secs(20);

/// Dropping it resets the stream.
pub struct Stream {
    send: SendStream<Bytes>,
    receive: RecvStream,
    unread: Bytes,
    /// Its place under [`MAX_STREAMS`].
    pub place: Option<OwnedSemaphorePermit>,
}

impl Stream {
    pub fn new(send: SendStream<Bytes>, receive: RecvStream) -> Self {
        Self {
            send,
            receive,
            unread: Bytes::new(),
            place: None,
        }
    }
}

/// Resolves once the other end has stopped answering.
pub async fn silence(pings: Option<PingPong>) {
    let Some(mut pings) = pings else { return };
    while let Ok(Ok(_)) = timeout(PONG_WITHIN, pings.ping(Ping::opaque())).await {
        sleep(PING_EVERY).await;
    }
}

/// Carries a client's connection to a server's, until either closes. HTTP has no half-close, and a
/// server must not go on working for a client that has been cut.
pub async fn join(
    client: impl AsyncRead + AsyncWrite,
    server: impl AsyncRead + AsyncWrite,
) -> io::Result<()> {
    let (mut from_client, mut to_client) = tokio::io::split(client);
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let up = async {
        let mut piece = vec![0; 32 << 10];
        loop {
            let count = from_client.read(&mut piece).await?;
            if count == 0 {
                return Ok(());
            }
            // A server may answer, and close, before it has read it all.
            let _ = to_server.write_all(&piece[..count]).await;
        }
    };
    let down = async {
        tokio::io::copy(&mut from_server, &mut to_client).await?;
        to_client.shutdown().await
    };
    tokio::select! {
        result = up => result,
        result = down => result,
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.receive.poll_data(context)) {
                Some(Ok(data)) => self.unread = data,
                // The other end has said all, and wants no more (RFC 9113 section 8.1).
                Some(Err(it)) if it.is_reset() && it.reason() == Some(Reason::NO_ERROR) => break,
                Some(Err(error)) => return Poll::Ready(Err(io::Error::other(error))),
                None => break,
            }
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        let released = self.receive.flow_control().release_capacity(count);
        Poll::Ready(released.map_err(io::Error::other))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.send.reserve_capacity(bytes.len());
        while self.send.capacity() == 0 && !bytes.is_empty() {
            let more = ready!(self.send.poll_capacity(context));
            (more.ok_or(io::ErrorKind::BrokenPipe)?).map_err(io::Error::other)?;
        }
        let count = self.send.capacity().min(bytes.len());
        let sent = (self.send).send_data(Bytes::copy_from_slice(&bytes[..count]), false);
        Poll::Ready(sent.map(|()| count).map_err(io::Error::other))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // It fails only on a stream that is closed already.
        let _ = self.send.send_data(Bytes::new(), true);
        Poll::Ready(Ok(()))
    }
}
