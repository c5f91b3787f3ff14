//! The tunnel that carries one TCP connection through a gateway, and how a client learns why a
//! connection was cut. docs/tunnels.md describes both.

use std::{io, time::Duration};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::HeaderName;
use serde::{Deserialize, Serialize};
use tokio_util::codec::{Decoder, Encoder};

use super::decision::Cause;

/// The `Upgrade` that a signed GET of the resource's URL asks for.
pub const PROTOCOL: &str = "scaca-tunnel/1";
/// On an answer that can be cut: the id of its grant, as the audit log has it.
pub const GRANT: HeaderName = HeaderName::from_static("scaca-grant");
/// On a request: a path. The request is denied unless all that it touches is of that path's resource.
pub const WITHIN: HeaderName = HeaderName::from_static("scaca-within");
/// On a gateway: followed by a grant's id, the [`Ending`] of one that it has lately cut.
pub const ENDED: &str = "/.scaca/ended/";
/// How often a gateway sends [`Frame::Ping`] on a tunnel that is quiet.
pub const PING_EVERY: Duration = Duration::from_secs(20);
/// The longest payload of a frame.
pub const MAX_PAYLOAD: usize = 64 << 10;

/// One byte for the kind, three for the payload's length, high byte first, and then the payload.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame {
    Data(Bytes),
    /// The sender has no more data, and goes on reading.
    End,
    /// Keeps NATs and front ends from forgetting the connection. It is not answered.
    Ping,
    /// The gateway's last frame on a tunnel that did not run to both ends.
    Cut(Ending),
}

/// Why a connection was closed, for a program and for a person.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    pub cause: Cause,
    pub message: String,
}

impl From<Cause> for Ending {
    fn from(cause: Cause) -> Self {
        let message = cause.to_string();
        Self { cause, message }
    }
}

#[derive(Default)]
pub struct Codec;

impl Encoder<Frame> for Codec {
    type Error = io::Error;

    fn encode(&mut self, frame: Frame, out: &mut BytesMut) -> io::Result<()> {
        let mut put = |kind: u32, payload: &[u8]| {
            out.put_u32(kind << 24 | payload.len() as u32);
            out.put_slice(payload);
        };
        match frame {
            Frame::Data(data) => data.chunks(MAX_PAYLOAD).for_each(|it| put(0, it)),
            Frame::End => put(1, &[]),
            Frame::Ping => put(2, &[]),
            Frame::Cut(ending) => put(3, &serde_json::to_vec(&ending)?),
        }
        Ok(())
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Frame>> {
        let malformed = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
        let Some(&[kind, a, b, c]) = input.first_chunk() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([0, a, b, c]) as usize;
        if length > MAX_PAYLOAD {
            let why = format!("a frame of {length} bytes is over the limit of {MAX_PAYLOAD}");
            return Err(malformed(why));
        }
        if input.len() < 4 + length {
            input.reserve(4 + length - input.len());
            return Ok(None);
        }
        input.advance(4);
        let payload = input.split_to(length).freeze();
        Ok(Some(match kind {
            0 => Frame::Data(payload),
            1 => Frame::End,
            2 => Frame::Ping,
            3 => Frame::Cut(serde_json::from_slice(&payload)?),
            _ => return Err(malformed(format!("there is no frame of kind {kind}"))),
        }))
    }
}
