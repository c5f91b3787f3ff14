//! An accepted connection, which whoever serves it can have reset.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::{
    Stop,
    sendfile::{self, Pieces},
};

/// For a client that has vanished, or takes none of what it is sent.
const DEAD_CLIENT_TIMEOUT: Duration = Duration::from_secs(120);
/// How much may wait unsent in the kernel, where a cut can no longer take it back.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 256 << 10;

/// The connection that a request came by. Handlers find it among the request's extensions.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    /// The address of this machine that the peer reached.
    pub local: SocketAddr,
    /// Nothing with TLS, which must read what it sends.
    pub pieces: Option<Arc<Pieces>>,
    pub(super) reset: Stop,
}

impl Peer {
    /// Drops the connection with all that is unsent, even while the peer reads nothing. One that
    /// has been upgraded is reset when its owner lets go of it.
    pub fn reset(&self) {
        self.reset.cancel();
    }
}

/// `P` is its place under the listener's limits, which an upgrade takes along.
pub(super) struct Socket<P> {
    stream: TcpStream,
    reset: Stop,
    pieces: Option<Arc<Pieces>>,
    _place: P,
}

impl<P> Socket<P> {
    pub fn new(stream: TcpStream, peer: &Peer, place: P) -> Self {
        tune(&stream);
        Self {
            stream,
            reset: peer.reset.clone(),
            pieces: peer.pieces.clone(),
            _place: place,
        }
    }
}

/// Sends at once, and notices a dead peer. A socket that refuses these options still works.
pub fn tune(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    let socket = socket2::SockRef::from(stream);
    let _ = socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(DEAD_CLIENT_TIMEOUT));
    #[cfg(target_os = "linux")]
    let _ = (socket.set_tcp_user_timeout(Some(DEAD_CLIENT_TIMEOUT)))
        .and(socket.set_tcp_notsent_lowat(MAX_UNSENT));
}

/// Makes the close of this stream a reset, which no peer can take for the end of the data.
pub fn reset_on_close(stream: &TcpStream) {
    let _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

impl<P> Drop for Socket<P> {
    fn drop(&mut self) {
        if self.reset.is_cancelled() {
            reset_on_close(&self.stream);
        }
    }
}

impl<P: Unpin> AsyncRead for Socket<P> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<P: Unpin> AsyncWrite for Socket<P> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let plain = sendfile::count_plain(slices);
        if let (Some(pieces), 0, Some(first)) = (&self.pieces, plain, slices.first()) {
            return pieces.poll_send(&self.stream, context, first.len());
        }
        Pin::new(&mut self.stream).poll_write_vectored(context, &slices[..plain])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
