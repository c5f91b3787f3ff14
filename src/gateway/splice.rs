//! Carries bytes between a requester's upgraded connection and a service, until either is done or
//! the grant ends. Nothing is read from one side before the other has taken what came before.

use std::{future::poll_fn, io, pin::pin, time::Duration};

use bytes::BytesMut;
use futures_util::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::Notify,
    time::timeout,
};
use tokio_util::codec::{BytesCodec, Decoder, Encoder, FramedRead, FramedWrite};

use super::grant::Grant;
use crate::{
    api::{
        decision::Cause,
        tunnel::{Frame, MAX_PAYLOAD, PING_EVERY},
    },
    transport::dial::Duplex,
};

/// With a frame's head, it fills four TLS records.
const PIECE: usize = MAX_PAYLOAD - 4;
/// How long a requester has to take the last frame, and then to stop sending.
const LAST_WORD: Duration = Duration::from_millis(20);

/// How the requester's side is framed.
pub(super) trait Wire:
    Decoder<Item = Frame, Error = io::Error> + Encoder<Frame, Error = io::Error> + Default
{
    /// Whether one direction can end while the other goes on.
    const HALF_CLOSES: bool;
}

/// How a connection ended.
enum Outcome {
    Done,
    /// The requester went away without ending her side.
    Abandoned,
    Cut(Cause),
}

/// `abort` is given a service's connection that did not run to its end.
pub(super) async fn carry<W: Wire, S: Duplex>(
    grant: Grant,
    client: impl Duplex,
    mut service: S,
    abort: impl FnOnce(S),
) {
    let (reader, writer) = tokio::io::split(client);
    let mut from_client = FramedRead::new(reader, W::default());
    let mut to_client = FramedWrite::new(writer, W::default());
    let outcome = {
        let (from_service, to_service) = tokio::io::split(&mut service);
        let (has_ended, has_broken) = (Notify::new(), Notify::new());
        let up = up(
            &grant,
            &mut from_client,
            to_service,
            &has_ended,
            &has_broken,
        );
        let down = async {
            match down(&grant, from_service, &mut to_client).await {
                Outcome::Done if W::HALF_CLOSES => tokio::select! {
                    () = has_ended.notified() => Outcome::Done,
                    () = has_broken.notified() => Outcome::Cut(Cause::Dropped),
                },
                outcome => outcome,
            }
        };
        tokio::select! {
            biased;
            cause = grant.closed() => Outcome::Cut(cause),
            outcome = pin!(up) => outcome,
            outcome = pin!(down) => outcome,
        }
    };
    match outcome {
        Outcome::Done => drop(service),
        _ => abort(service),
    }
    let last = match outcome {
        Outcome::Cut(cause) => Some(Frame::Cut(grant.cut(cause).into())),
        _ => None,
    };
    let farewell = async {
        if let Some(frame) = last {
            to_client.send(frame).await?;
        }
        to_client.close().await
    };
    match timeout(LAST_WORD, farewell).await {
        // Closing with her bytes unread would be a reset, which can overtake the last frame.
        Ok(Ok(())) => {
            let (mut rest, mut nowhere) = (from_client.into_inner(), tokio::io::sink());
            let _ = timeout(LAST_WORD, tokio::io::copy(&mut rest, &mut nowhere)).await;
        }
        _ if matches!(outcome, Outcome::Done) => {}
        _ => grant.reset(),
    }
}

/// From the requester to the service, until she closes the connection.
async fn up(
    grant: &Grant,
    frames: &mut FramedRead<impl AsyncRead + Unpin, impl Wire>,
    mut service: impl AsyncWrite + Unpin,
    has_ended: &Notify,
    has_broken: &Notify,
) -> Outcome {
    let mut outcome = Outcome::Abandoned;
    while let Some(Ok(frame)) = next(frames).await {
        match (frame, &outcome) {
            (Frame::Ping, _) => {}
            (Frame::Data(data), Outcome::Abandoned) => {
                grant.count_received(data.len());
                if service
                    .write_all(&data)
                    .await
                    .and(service.flush().await)
                    .is_err()
                {
                    // What the service said before it went must still reach her.
                    has_broken.notify_one();
                }
            }
            (Frame::End, Outcome::Abandoned) => {
                let _ = service.shutdown().await;
                has_ended.notify_one();
                outcome = Outcome::Done;
            }
            _ => return Outcome::Abandoned,
        }
    }
    outcome
}

/// From the service to the requester, until the service has no more.
async fn down(
    grant: &Grant,
    service: impl AsyncRead + Unpin,
    client: &mut FramedWrite<impl AsyncWrite + Unpin, impl Wire>,
) -> Outcome {
    let mut pieces = FramedRead::new(service, BytesCodec::new());
    loop {
        // Each frame is sent whole before the next, so nothing is left in this buffer.
        *client.write_buffer_mut() = BytesMut::new();
        let frame = match timeout(PING_EVERY, next(&mut pieces)).await {
            Ok(Some(Ok(data))) => {
                grant.count_sent(data.len());
                Frame::Data(data.freeze())
            }
            Ok(Some(Err(_))) => return Outcome::Cut(Cause::Dropped),
            Ok(None) => Frame::End,
            Err(_) => Frame::Ping,
        };
        let is_last = frame == Frame::End;
        match client.send(frame).await {
            Ok(()) if is_last => return Outcome::Done,
            Ok(()) => {}
            Err(_) => return Outcome::Abandoned,
        }
    }
}

/// The next frame. Its buffer is let go during a wait, so that an idle connection holds none.
async fn next<D: Decoder>(
    frames: &mut FramedRead<impl AsyncRead + Unpin, D>,
) -> Option<Result<D::Item, D::Error>> {
    poll_fn(|context| {
        if frames.read_buffer().is_empty() {
            frames.read_buffer_mut().reserve(PIECE);
        }
        let polled = frames.poll_next_unpin(context);
        if polled.is_pending() && frames.read_buffer().is_empty() {
            *frames.read_buffer_mut() = BytesMut::new();
        }
        polled
    })
    .await
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::api::tunnel::Codec;

    #[tokio::test]
    async fn a_wait_keeps_a_buffer_only_for_the_start_of_a_frame() {
        let (mut client, gateway) = tokio::io::duplex(64);
        let mut frames = FramedRead::new(gateway, Codec);
        client.write_all(b"\0\0\0\x02h").await.unwrap();
        assert!(next(&mut frames).now_or_never().is_none());
        client.write_all(b"i").await.unwrap();
        let frame = next(&mut frames).await.unwrap().unwrap();
        assert_eq!(frame, Frame::Data("hi".into()));
        assert!(next(&mut frames).now_or_never().is_none());
        assert_eq!(frames.read_buffer().capacity(), 0);
    }
}
