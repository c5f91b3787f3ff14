//! A long range of a file as a body. What the system has in memory is sent or read in place, and only
//! what must come from the disk is read on another thread.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, sync::Arc};

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use tokio::task::spawn_blocking;

use crate::transport::sendfile::{MAX_PIECE, Pieces};

/// How much is read at a time.
const PIECE: u64 = 128 << 10;

/// It ends early if the file has become shorter. With `direct` it must go to that connection as it is.
pub(super) fn of(file: File, range: Range<u64>, direct: Option<Arc<Pieces>>) -> Body {
    let next = async |(file, range, direct): (Arc<File>, Range<u64>, Option<Arc<Pieces>>)| {
        let length = (range.end - range.start).min(MAX_PIECE as u64);
        // A file is read ahead in order, so the last byte stands for the piece.
        let is_cached = || read_cached(&file, &mut [0], range.start + length - 1).is_some();
        let piece = match &direct {
            _ if length == 0 => Bytes::new(),
            Some(direct) if is_cached() => direct.add(file.clone(), range.start, length as usize),
            _ => read(&file, range.start, length.min(PIECE)).await?,
        };
        let rest = range.start + piece.len() as u64..range.end;
        io::Result::Ok((!piece.is_empty()).then_some((piece, (file, rest, direct))))
    };
    Body::from_stream(stream::try_unfold((Arc::new(file), range, direct), next))
}

async fn read(file: &Arc<File>, start: u64, most: u64) -> io::Result<Bytes> {
    let mut piece = vec![0; most as usize];
    if let Some(length) = read_cached(file, &mut piece, start) {
        return Ok(Bytes::from(piece).slice(..length));
    }
    let file = file.clone();
    let read = move || (file.read_at(&mut piece, start)).map(|it| Bytes::from(piece).slice(..it));
    spawn_blocking(read).await?
}

/// Linux 5.9 and 5.10 may give 0 before the end (readv(2)), so that is asked again.
#[cfg(target_os = "linux")]
fn read_cached(file: &File, piece: &mut [u8], start: u64) -> Option<usize> {
    use rustix::io::{ReadWriteFlags, preadv2};
    let pieces = &mut [io::IoSliceMut::new(piece)];
    let length = preadv2(file, pieces, start, ReadWriteFlags::NOWAIT);
    length.ok().filter(|it| *it > 0)
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: &mut [u8], _: u64) -> Option<usize> {
    None
}

#[cfg(test)]
mod tests {
    use axum::{Extension, Router, extract::Path, routing::get};
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

    use super::*;
    use crate::transport::{
        Stop,
        http::{Listener, Options},
        socket::Peer,
    };

    #[tokio::test]
    async fn each_range_on_a_connection_has_the_files_bytes_however_they_are_sent() {
        let (mut random, mut content) = (StdRng::seed_from_u64(1), vec![0_u8; 6 * MAX_PIECE + 5]);
        random.fill(&mut content[..]);
        let file = Arc::new(tempfile::tempfile().unwrap());
        file.write_all_at(&content, 0).unwrap();
        file.sync_all().unwrap();
        let answer = async move |peer: Extension<Peer>, Path((start, end)): Path<(u64, u64)>| {
            #[cfg(target_os = "linux")]
            rustix::fs::fadvise(&file, end % 3 * end / 2, None, rustix::fs::Advice::DontNeed)
                .unwrap();
            let direct = peer.0.pieces.filter(|_| start % 4 > 0);
            let body = of(file.try_clone().unwrap(), start..end, direct);
            ([("content-length", end - start)], body)
        };
        let options = Options::new("test", ([127, 0, 0, 1], 0).into());
        let listener = Listener::bind(&options, "".as_ref()).await.unwrap();
        let client = tokio::net::TcpStream::connect(listener.address()).await;
        let mut client = BufReader::new(client.unwrap());
        tokio::spawn(listener.serve(Router::new().route("/{a}/{b}", get(answer)), Stop::new()));
        let mut ranges = Vec::from_iter((0..40).map(|_| {
            let start = random.random_range(0..content.len());
            start..random.random_range(start..=content.len())
        }));
        // The last is of a file that has become shorter.
        ranges.push(1..content.len() + 1);
        for Range { start, end } in &ranges {
            let request = format!("GET /{start}/{end} HTTP/1.1\r\nhost: a\r\n\r\n");
            client.write_all(request.as_bytes()).await.unwrap();
        }
        for range in ranges {
            let (mut head, mut body) = (String::new(), vec![0; range.len()]);
            while client.read_line(&mut head).await.unwrap() > 2 {}
            assert!(head.starts_with("HTTP/1.1 200"));
            let read = client.read_exact(&mut body).await;
            assert!(read.ok().map(|_| &body[..]) == content.get(range));
        }
    }
}
