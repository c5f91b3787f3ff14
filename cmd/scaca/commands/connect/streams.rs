//! Standard input and output as the two halves of a connection.

use std::{
    fs::File,
    io::{self, IsTerminal},
    net::Shutdown,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use scaca::transport::Stop;
use tokio::io::{AsyncWrite, Stdout};
use tokio_util::io::ReaderStream;

/// Standard output, whose reader sees its end when it is shut down.
pub struct Output {
    inner: Stdout,
    closed: Stop,
}

/// Someone at a terminal is not left typing at a service that has finished.
pub fn standard() -> (impl Stream<Item = io::Result<Bytes>>, Output) {
    let closed = Stop::new();
    let end = if io::stdin().is_terminal() {
        closed.clone()
    } else {
        Stop::new()
    };
    let input = ReaderStream::with_capacity(tokio::io::stdin(), 32 << 10);
    let inner = tokio::io::stdout();
    (
        input.take_until(end.cancelled_owned()),
        Output { inner, closed },
    )
}

impl AsyncWrite for Output {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(context))?;
        self.closed.cancel();
        // A socket stays open as standard input. On anything else this fails, and does no harm.
        let _ = socket2::SockRef::from(&io::stdout()).shutdown(Shutdown::Write);
        let nowhere = File::create("/dev/null")?;
        Poll::Ready(Ok(rustix::stdio::dup2_stdout(nowhere)?))
    }
}
