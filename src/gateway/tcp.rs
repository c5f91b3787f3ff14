//! Joins a requester's tunnel to a TCP service.

use axum::{body::Body, response::Response};
use http::{
    HeaderValue, StatusCode,
    header::{CONNECTION, UPGRADE},
};
use tokio::net::TcpStream;

use super::{
    grant::Grant,
    refusal::Refusal,
    splice::{self, Wire},
};
use crate::{
    api::tunnel::{Codec, PROTOCOL},
    model::Endpoint,
    transport::{dial::Direct, socket::reset_on_close},
};

pub(super) struct Tcp {
    pub address: Endpoint,
}

impl Wire for Codec {
    const HALF_CLOSES: bool = true;
}

impl Tcp {
    pub fn new(address: Endpoint) -> Result<Self, String> {
        match address.is_tls() {
            true => Err("a tunnel carries bytes as they are; write HOST:PORT alone".into()),
            false => Ok(Self { address }),
        }
    }

    /// `name` is the resource's.
    pub async fn connect(&self, name: &str) -> Result<TcpStream, Refusal> {
        let direct = Direct::new(self.address.host().clone(), self.address.port());
        (direct.connect().await).map_err(|cause| Refusal::unreachable(name, &self.address, cause))
    }

    pub async fn serve(&self, name: &str, grant: &Grant) -> Result<Response, Refusal> {
        let service = self.connect(name).await?;
        // A printer must not take a job that was cut for a whole one.
        let abort = |service: TcpStream| reset_on_close(&service);
        grant.upgrade(move |grant, client| {
            splice::carry::<Codec, _>(grant, client, service, abort)
        })?;
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        response.headers_mut().extend([
            (CONNECTION, HeaderValue::from_static("upgrade")),
            (UPGRADE, HeaderValue::from_static(PROTOCOL)),
        ]);
        Ok(response)
    }
}
