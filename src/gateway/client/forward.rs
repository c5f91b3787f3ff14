//! Forwards the connections of a local port, each through a tunnel of its own.

use std::{io, sync::Arc, time::Duration};

use futures_util::stream;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    error::{Error, Tell},
    pages::Screen,
    request::Remote,
};
use crate::transport::{Stop, socket::reset_on_close};

/// More connections than this wait to be accepted.
const MAX_OPEN: usize = 1024;
/// A program may end as soon as it has written. This is how long its last bytes then have.
const LAST_BYTES: Duration = Duration::from_secs(10);

/// A connection that is reset unless it has run to both ends, so that no part passes for the whole.
struct Local {
    stream: TcpStream,
    is_whole: bool,
}

pub(super) async fn serve(socket: TcpListener, remote: Arc<Remote>, tell: Tell, stop: Stop) {
    let mut open = JoinSet::new();
    let join = |stream| {
        let is_whole = false;
        forward(Local { stream, is_whole }, remote.clone(), tell.clone())
    };
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = open.join_next() => {}
            accepted = socket.accept(), if open.len() < MAX_OPEN => match accepted {
                Ok((stream, _)) => drop(open.spawn(join(stream))),
                // Out of descriptors, most likely, which passes as connections end.
                Err(error) => {
                    tell(&Error::Local(error));
                    sleep(Duration::from_millis(200)).await;
                }
            },
        }
    }
    if let Ok(socket) = socket.into_std() {
        for stream in socket.incoming().map_while(Result::ok).take(MAX_OPEN) {
            let stream = (stream.set_nonblocking(true)).and_then(|()| TcpStream::from_std(stream));
            drop(stream.map(|it| open.spawn(join(it))));
        }
    }
    let drained = async { while open.join_next().await.is_some() {} };
    if timeout(LAST_BYTES, drained).await.is_err() {
        let why = format!("it ended, and a connection was still open {LAST_BYTES:?} later");
        tell(&Error::Local(io::Error::other(why)));
        open.shutdown().await;
    }
}

async fn forward(mut local: Local, remote: Arc<Remote>, tell: Tell) {
    let _ = local.stream.set_nodelay(true);
    let (reader, writer) = local.stream.split();
    let input = stream::try_unfold(Screen::new(reader), async |mut screen| {
        let piece = screen.next().await?;
        Ok((!piece.is_empty()).then_some((piece, screen)))
    });
    match async { remote.tunnel().await?.carry(input, writer).await }.await {
        Ok(()) => local.is_whole = true,
        // That a program drops its own connection is no news to its user.
        Err(Error::Local(error)) => drop(error.downcast().map(|refusal| tell(&refusal))),
        Err(error) => tell(&error),
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if !self.is_whole {
            reset_on_close(&self.stream);
        }
    }
}
