//! The directory agent: it shows each participant the services that she may use now.
//!
//! `routes` is its HTTP interface on the manager's listener, `slp` its SLPv2 server, and `client`
//! the participant's side. `message` sends a guest her link.

pub mod client;
pub mod message;
mod routes;
mod slp;
pub mod visits;

use std::{io, net::SocketAddr, sync::Arc};

use axum::Router;
use ipnet::IpNet;
use serde::Deserialize;

use crate::{
    api::directory::{Registry, Service},
    model::Endpoint,
    transport::{Stop, guard::Range},
};

/// `[directory]` in `scaca.toml`.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub service: Vec<Service>,
    pub slp: Option<SlpSettings>,
    /// In a user's home: the closed ranges in which directories and their services may be.
    pub reach: Vec<Range>,
}

/// `[directory.slp]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SlpSettings {
    pub listen: SocketAddr,
    /// The address that participants are told, where it is not the one listened on.
    pub advertise: Option<Endpoint>,
    /// The addresses and networks that may register services.
    #[serde(default, deserialize_with = "networks")]
    pub register_from: Vec<IpNet>,
    /// The role that a service needs if its registration names none.
    pub role: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot listen on {0}: {1}; choose another address with directory.slp.listen")]
    Listen(SocketAddr, io::Error),
    #[error(
        "directory.slp.listen is {0}, which participants cannot be sent to; set directory.slp.advertise"
    )]
    NoAddress(SocketAddr),
}

/// A directory whose sockets, if it has any of its own, are bound.
pub struct Directory {
    registry: Arc<dyn Registry>,
    slp: Option<slp::Server>,
}

impl Directory {
    pub async fn bind(
        slp: Option<SlpSettings>,
        registry: Arc<dyn Registry>,
    ) -> Result<Self, Error> {
        let slp = match slp {
            Some(settings) => Some(slp::Server::bind(settings, registry.clone()).await?),
            None => None,
        };
        Ok(Self { registry, slp })
    }

    pub fn slp_address(&self) -> Option<SocketAddr> {
        self.slp.as_ref().map(|it| it.address)
    }

    /// For the manager's listener.
    pub fn routes(&self) -> Router {
        let slp = self.slp.as_ref().map(slp::Server::advertised);
        routes::router(self.registry.clone(), slp)
    }

    /// Serves SLP until `stop`.
    pub async fn serve(self, stop: Stop) {
        if let Some(server) = self.slp {
            stop.run_until_cancelled(server.serve()).await;
        }
    }
}

fn networks<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    let read = |text: String| {
        let single = text.parse::<std::net::IpAddr>().map(IpNet::from);
        single.or_else(|_| text.parse()).map_err(|_| {
            let why = format!("{text:?} is not an address or a network, as in 192.0.2.0/24");
            serde::de::Error::custom(why)
        })
    };
    Vec::deserialize(input)?.into_iter().map(read).collect()
}
