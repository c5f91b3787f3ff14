//! One connection: messages in and out, keep-alives, and the limits on its silence.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    Event,
    pool::{Pool, within},
    websocket::WebSocket,
};
use crate::sip::{
    Builder, Frame, Framer, Hop, Message, Method, Packet, random_token, transaction::TIMEOUT,
};

/// Longer than the longest registration, so that a phone that sends no keep-alive stays reachable.
const IDLE: Duration = Duration::from_secs(65 * 60);

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub(super) type Stream = Box<dyn Duplex>;

/// An open connection, and how often we ping on it while it is quiet.
pub(super) enum Wire {
    Stream(Stream, Option<Duration>),
    WebSocket(Box<WebSocket>, Option<Duration>),
}

pub(super) struct Connection {
    pool: Arc<Pool>,
    hop: Hop,
    queue: mpsc::Receiver<Packet>,
    /// The packet that is being written, which a failure hands back.
    writing: Option<Packet>,
}

impl Connection {
    pub fn new(pool: Arc<Pool>, hop: Hop, queue: mpsc::Receiver<Packet>) -> Self {
        Self {
            pool,
            hop,
            queue,
            writing: None,
        }
    }

    pub async fn run(mut self, opening: impl Future<Output = io::Result<Wire>>) {
        let result = match opening.await {
            Ok(Wire::Stream(stream, ping)) => self.serve(stream, ping).await,
            Ok(Wire::WebSocket(socket, ping)) => self.serve_websocket(socket, ping).await,
            Err(error) => Err(error),
        };
        let cause = result.map_or_else(
            |it| it.to_string(),
            |()| "the connection is closed".to_owned(),
        );
        tracing::debug!(peer = %self.hop, cause, "a connection ended");
        self.queue.close();
        while let Some(packet) = self.writing.take().or_else(|| self.queue.try_recv().ok()) {
            let cause = cause.clone();
            let _ = self
                .pool
                .events
                .send(Event::Undelivered { packet, cause })
                .await;
        }
    }

    async fn serve(&mut self, mut stream: Stream, keep_alive: Option<Duration>) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut buffer = vec![0; 4096];
        let mut used = false;
        // A first message, and any that has begun, must be whole by then.
        let mut close_at = Instant::now() + TIMEOUT;
        loop {
            let ping_at = keep_alive
                .map(|it| Instant::now() + it)
                .filter(|it| *it < close_at);
            let mut was_midway = framer.is_midway();
            tokio::select! {
                read = stream.read(&mut buffer) => match read? {
                    0 => return Ok(()),
                    length => framer.push(&buffer[..length]),
                },
                packet = self.queue.recv() => {
                    let Some(packet) = packet else {
                        return within(TIMEOUT, stream.shutdown()).await;
                    };
                    write(&mut stream, &self.writing.insert(packet).bytes).await?;
                    (self.writing, used) = (None, true);
                }
                () = sleep_until(ping_at.unwrap_or(close_at)) => match ping_at {
                    Some(_) => write(&mut stream, b"\r\n\r\n").await?,
                    None => return Err(io::ErrorKind::TimedOut.into()),
                },
            }
            while let Some(frame) = framer.pop() {
                match frame {
                    // Two answers to our own pings look like a ping.
                    Frame::Ping if keep_alive.is_some() => {}
                    Frame::Ping => write(&mut stream, b"\r\n").await?,
                    Frame::Message(bytes) => {
                        (used, was_midway) = (true, false);
                        self.deliver(bytes).await;
                    }
                    Frame::Broken(head, error) => {
                        refuse(&mut stream, &Message::salvage(head).0, error.status).await?;
                        return Err(io::Error::other(error));
                    }
                }
            }
            if used && !was_midway {
                close_at = Instant::now() + if framer.is_midway() { TIMEOUT } else { IDLE };
            }
        }
    }

    async fn serve_websocket(
        &mut self,
        mut socket: Box<WebSocket>,
        ping: Option<Duration>,
    ) -> io::Result<()> {
        // A page may connect long before it has anything to send.
        let mut close_at = Instant::now() + IDLE;
        loop {
            let ping_at = ping
                .map(|it| Instant::now() + it)
                .filter(|it| *it < close_at);
            tokio::select! {
                read = socket.read() => {
                    let Some(bytes) = read? else {
                        return Ok(());
                    };
                    match bytes.trim_ascii().is_empty() {
                        true if bytes.len() > 2 => socket.write("\r\n".into()).await?,
                        true => {}
                        false => self.deliver(bytes).await,
                    }
                    close_at = Instant::now() + IDLE;
                }
                packet = self.queue.recv() => {
                    let Some(packet) = packet else {
                        return socket.close().await;
                    };
                    socket.write(self.writing.insert(packet).bytes.clone()).await?;
                    self.writing = None;
                }
                () = sleep_until(ping_at.unwrap_or(close_at)) => match ping_at {
                    Some(_) => socket.ping().await?,
                    None => return Err(io::ErrorKind::TimedOut.into()),
                },
            }
        }
    }

    async fn deliver(&self, bytes: Bytes) {
        let from = self.hop.clone();
        let _ = self.pool.events.send(Event::Received { bytes, from }).await;
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.queue.close();
        self.pool.leave(&self.hop);
    }
}

async fn write(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    within(TIMEOUT, async {
        stream.write_all(bytes).await?;
        stream.flush().await
    })
    .await
}

async fn refuse(stream: &mut Stream, request: &Message, status: u16) -> io::Result<()> {
    if request.is_request() && request.via().is_some() && request.method() != Some(Method::Ack) {
        write(
            stream,
            &Builder::response(request, status, Some(&random_token())).finish(),
        )
        .await?;
    }
    // Closing with bytes unread would reset the connection, and the answer could be lost with it.
    within(Duration::from_secs(2), async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink())
            .await
            .map(drop)
    })
    .await
}
