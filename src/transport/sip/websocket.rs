//! The server's side of SIP over WebSocket (RFC 7118): one SIP message in each WebSocket message.

use std::io;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderValue, StatusCode, header::SEC_WEBSOCKET_PROTOCOL};
use tokio_tungstenite::{
    WebSocketStream, accept_hdr_async_with_config,
    tungstenite::{
        Message, Utf8Bytes,
        handshake::server::{Callback, ErrorResponse, Request, Response},
        protocol::WebSocketConfig,
    },
};

use super::{connection::Stream, pool::within};
use crate::sip::{MAX_MESSAGE, transaction::TIMEOUT};

const SUBPROTOCOL: &str = "sip";

pub(super) struct WebSocket(WebSocketStream<Stream>);

/// Any path and any origin will do: a cookie counts for nothing here, so a page gains no more than
/// a stranger's phone has.
pub(super) async fn accept(stream: Stream) -> io::Result<WebSocket> {
    let limits = WebSocketConfig::default()
        .read_buffer_size(4096)
        .write_buffer_size(0)
        .max_frame_size(Some(MAX_MESSAGE))
        .max_message_size(Some(MAX_MESSAGE));
    let accepted = accept_hdr_async_with_config(stream, SipOnly, Some(limits)).await;
    accepted.map(WebSocket).map_err(io::Error::other)
}

impl WebSocket {
    /// `None` once the peer has closed. A ping or a pong reads as no bytes.
    pub async fn read(&mut self) -> io::Result<Option<Bytes>> {
        let read = self.0.next().await.transpose().map_err(io::Error::other)?;
        Ok(match read {
            // A copy, so that a message that is kept does not keep the whole buffer.
            Some(it @ (Message::Text(_) | Message::Binary(_))) => {
                Some(Bytes::copy_from_slice(&it.into_data()))
            }
            // The next read answers a close.
            Some(_) => Some(Bytes::new()),
            None => None,
        })
    }

    /// As text where it can be, since not every phone reads binary messages.
    pub async fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        let text = Utf8Bytes::try_from(bytes.clone());
        self.send(text.map_or(Message::Binary(bytes), Message::Text))
            .await
    }

    /// A web server in front closes a WebSocket that carries no frame, whatever TCP does.
    pub async fn ping(&mut self) -> io::Result<()> {
        self.send(Message::Ping(Bytes::new())).await
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.send(Message::Close(None)).await
    }

    async fn send(&mut self, message: Message) -> io::Result<()> {
        let sending = async { self.0.send(message).await.map_err(io::Error::other) };
        within(TIMEOUT, sending).await
    }
}

/// RFC 7118 section 4.1.
struct SipOnly;

impl Callback for SipOnly {
    fn on_request(self, request: &Request, mut yes: Response) -> Result<Response, ErrorResponse> {
        let offers = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
        let mut offers = offers.flat_map(|it| it.to_str().unwrap_or_default().split(','));
        if !offers.any(|it| it.trim() == SUBPROTOCOL) {
            let why = "This is a SIP proxy. Ask for the WebSocket subprotocol \"sip\".\n";
            let mut no = ErrorResponse::new(Some(why.to_owned()));
            *no.status_mut() = StatusCode::BAD_REQUEST;
            return Err(no);
        }
        let chosen = HeaderValue::from_static(SUBPROTOCOL);
        yes.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, chosen);
        Ok(yes)
    }
}
