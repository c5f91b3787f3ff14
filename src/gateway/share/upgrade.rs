//! A signed request that becomes a connection: a sharer's to her gateway, or one gateway's to another.

use std::{io, path::Path};

use axum::body::Body;
use http::{Method, Request, StatusCode, header::HOST};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use jiff::Timestamp;
use tokio::time::timeout;
use url::{Host, Position, Url};

use crate::{
    api::{
        client::{Problem, root_cause},
        signature,
    },
    gateway::headers::upgrade_to,
    model::PrivateKey,
    transport::dial::{CONNECT_TIMEOUT, Dial, Direct},
};

const MAX_REASON_BYTES: usize = 2 << 10;

/// A server's no, in words that are fit for a terminal.
pub struct Declined {
    pub status: StatusCode,
    pub reason: String,
}

/// With `tls`, the server must have a certificate for that name.
pub fn way_to(
    (host, port): (Host, u16),
    tls: Option<&Host>,
    ca_file: Option<&Path>,
) -> io::Result<Direct> {
    let direct = Direct::new(host, port);
    match tls {
        Some(name) => direct.with_tls(name, ca_file).map_err(io::Error::other),
        None => Ok(direct),
    }
}

pub async fn ask(
    server: &Direct,
    url: &Url,
    protocol: &'static str,
    key: &PrivateKey,
) -> io::Result<Result<TokioIo<Upgraded>, Declined>> {
    let mut request = Request::get(&url[Position::BeforePath..])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .body(Body::empty())
        .map_err(io::Error::other)?;
    let (headers, now) = (request.headers_mut(), Timestamp::now());
    headers.extend(upgrade_to(protocol));
    signature::sign(&Method::GET, url, headers, None, key, now, rand::random())
        .map_err(io::Error::other)?;
    let stream = TokioIo::new(server.dial().await?);
    let exchange = async {
        let (mut requests, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection.with_upgrades());
        let answer = requests.send_request(request).await?;
        Ok::<_, hyper::Error>(match answer.status() {
            StatusCode::SWITCHING_PROTOCOLS => Ok(TokioIo::new(hyper::upgrade::on(answer).await?)),
            status => Err(Declined {
                reason: reason(Body::new(answer.into_body())).await,
                status,
            }),
        })
    };
    (timeout(2 * CONNECT_TIMEOUT, exchange).await?).map_err(|it| io::Error::other(root_cause(&it)))
}

async fn reason(body: Body) -> String {
    let bytes = (axum::body::to_bytes(body, MAX_REASON_BYTES).await).unwrap_or_default();
    Problem::reason_in(&bytes)
}
