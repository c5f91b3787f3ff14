//! Sends pieces of files to a socket without reading them. hyper writes only bytes, so a body gives
//! it a stand-in for each piece. hyper hands that on uncopied, and the socket knows it by its address.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, IoSlice},
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{io::Interest, net::TcpStream};

pub const MAX_PIECE: usize = 256 << 10;

/// A stand-in is the end of this. It is never read, so it takes no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_PIECE]);

/// The pieces that one connection has still to send: each one's file, and where it ends.
#[derive(Default)]
pub struct Pieces(Mutex<VecDeque<(Arc<File>, u64)>>);

impl Pieces {
    /// The stand-in for up to [`MAX_PIECE`] bytes. It must be the next frame of this connection's answer.
    pub fn add(&self, file: Arc<File>, start: u64, length: usize) -> Bytes {
        let stand_in = Bytes::from_static(&STAND_IN[MAX_PIECE.saturating_sub(length)..]);
        if !stand_in.is_empty() {
            (self.0.lock()).push_back((file, start + stand_in.len() as u64));
        }
        stand_in
    }

    /// Sends some of the first piece, of which `left` bytes are left.
    pub(super) fn poll_send(
        &self,
        stream: &TcpStream,
        context: &mut Context<'_>,
        left: usize,
    ) -> Poll<io::Result<usize>> {
        let mut pieces = self.0.lock();
        let (file, end) = pieces.front().ok_or(io::ErrorKind::InvalidInput)?;
        let sent = loop {
            ready!(stream.poll_write_ready(context))?;
            match stream.try_io(Interest::WRITABLE, || {
                send(stream, file, end - left as u64, left)
            }) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => break sent?,
            }
        };
        pieces.pop_front_if(|_| sent == left);
        Poll::Ready(Ok(sent))
    }
}

/// How many of these come before the first stand-in.
pub(super) fn count_plain(slices: &[IoSlice<'_>]) -> usize {
    let is_plain = |it: &&IoSlice<'_>| !STAND_IN.as_ptr_range().contains(&it.as_ptr());
    slices.iter().take_while(is_plain).count()
}

#[cfg(target_os = "linux")]
fn send(stream: &TcpStream, file: &File, mut start: u64, length: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(
        stream,
        file,
        Some(&mut start),
        length,
    )?)
}

#[cfg(not(target_os = "linux"))]
fn send(_: &TcpStream, _: &File, _: u64, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
