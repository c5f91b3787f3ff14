//! Just enough of WebSocket's framing (RFC 6455 section 5.2) to put a Close between two of the
//! application's frames. Every other byte passes as it is.

use std::io;

use bytes::{BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use crate::{
    api::{decision::Cause, tunnel::Frame},
    gateway::splice::Wire,
};

/// A frame up to this long is held back until it is whole. A cut within a longer one has no Close.
const MAX_HELD: u64 = 1 << 20;

#[derive(Default)]
pub struct WebSocket {
    /// The start of a frame.
    held: BytesMut,
    /// How much is still to come of a frame whose start has been sent.
    owed: u64,
}

impl Wire for WebSocket {
    const HALF_CLOSES: bool = false;
}

impl Decoder for WebSocket {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Frame>> {
        Ok((!input.is_empty()).then(|| Frame::Data(input.split().freeze())))
    }
}

impl Encoder<Frame> for WebSocket {
    type Error = io::Error;

    fn encode(&mut self, frame: Frame, out: &mut BytesMut) -> io::Result<()> {
        match frame {
            Frame::Data(data) => {
                self.held.extend_from_slice(&data);
                self.release(out);
            }
            Frame::Cut(ending) if self.owed == 0 => {
                let code = match ending.cause {
                    Cause::Dropped => 1011,
                    cause if cause.is_denial() => 1008,
                    _ => 1001,
                };
                let reason = ending.message.as_bytes();
                let reason = &reason[..reason.len().min(123)];
                out.put_slice(&[0x88, 2 + reason.len() as u8]);
                out.put_u16(code);
                out.put_slice(reason);
            }
            Frame::Cut(_) | Frame::End | Frame::Ping => {}
        }
        Ok(())
    }
}

impl WebSocket {
    fn release(&mut self, out: &mut BytesMut) {
        while !self.held.is_empty() {
            let here = self.held.len() as u64;
            if self.owed == 0 {
                match frame_length(&self.held) {
                    Some(length) if length <= here || length > MAX_HELD => self.owed = length,
                    _ => return,
                }
            }
            let count = self.owed.min(here);
            out.put(self.held.split_to(count as usize));
            self.owed -= count;
        }
        self.held = BytesMut::new();
    }
}

/// The length of a frame with its header, once enough of that has come.
fn frame_length(start: &[u8]) -> Option<u64> {
    let ([_, second], rest) = start.split_first_chunk()?;
    let (header, payload) = match second & 0x7f {
        126 => (4, u16::from_be_bytes(*rest.first_chunk()?).into()),
        127 => (10, u64::from_be_bytes(*rest.first_chunk()?)),
        short => (2, short.into()),
    };
    let mask = if second & 0x80 == 0 { 0 } else { 4 };
    Some(payload.saturating_add(header + mask))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    fn sent(pieces: &[&[u8]]) -> BytesMut {
        let (mut wire, mut out) = (WebSocket::default(), BytesMut::new());
        let data = pieces
            .iter()
            .map(|it| Frame::Data(Bytes::copy_from_slice(it)));
        for frame in data.chain([Frame::Cut(Cause::HangUp.into())]) {
            wire.encode(frame, &mut out).unwrap();
        }
        out
    }

    #[test]
    fn a_close_stands_only_between_whole_frames() {
        let close = b"\x88\x14\x03\xf0the call has ended";
        let (first, second) = (
            b"\x81\x02hi",
            [&b"\x82\x7e\x01\x00"[..], &[7; 256]].concat(),
        );
        let both = [&first[..], &second].concat();
        for cut in 0..=both.len() {
            let whole = [0, first.len(), both.len()]
                .into_iter()
                .rfind(|it| *it <= cut);
            let (start, rest) = both[..cut].split_at(cut / 2);
            assert_eq!(
                sent(&[start, rest]),
                [&both[..whole.unwrap()], close].concat()
            );
        }
        let long = b"\x82\x7f\0\0\0\0\x01\0\0\0start";
        assert_eq!(sent(&[long]), long[..]);
    }
}
