//! Joins a requester's tunnel to a TCP service.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use axum::response::Response;
use tokio::net::TcpStream;

use super::{
    grant::Grant,
    headers,
    refusal::Refusal,
    splice::{self, Wire},
};
use crate::{
    api::tunnel::{Codec, PROTOCOL},
    model::Endpoint,
    transport::{
        dial::{self, Direct},
        socket::reset_on_close,
    },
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

    /// The addresses from which this machine reaches the service, joined by commas.
    pub async fn sources(&self, name: &str) -> Result<String, Refusal> {
        let failed =
            |cause: &dyn std::fmt::Display| Refusal::unreachable(name, &self.address, cause);
        // Connecting a UDP socket chooses a route, and sends nothing.
        let source = |to: SocketAddr| {
            let any: IpAddr = match to {
                SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            };
            let socket = UdpSocket::bind((any, 0)).ok()?;
            socket.connect(to).ok()?;
            Some(socket.local_addr().ok()?.ip().to_canonical().to_string())
        };
        let found = dial::lookup(&self.address.host().to_string(), self.address.port()).await;
        let found = found.map_err(|it| failed(&it))?.into_iter();
        let sources = Vec::from_iter(BTreeSet::from_iter(found.filter_map(source)));
        match sources.is_empty() {
            true => Err(failed(&"there is no route to it")),
            false => Ok(sources.join(",")),
        }
    }

    pub async fn serve(&self, name: &str, grant: &Grant) -> Result<Response, Refusal> {
        let service = self.connect(name).await?;
        // A service must be able to tell a cut from the end of the data.
        let abort = |service: TcpStream| reset_on_close(&service);
        grant.upgrade(move |grant, client| {
            splice::carry::<Codec, _>(grant, client, service, abort)
        })?;
        Ok(headers::switch_to(PROTOCOL))
    }
}
