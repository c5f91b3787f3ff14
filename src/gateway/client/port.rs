//! A port on loopback through which ordinary programs use one resource.

use std::{net::SocketAddr, path::Path, sync::Arc};

use tokio::net::TcpListener;

use super::{
    error::{Error, Tell},
    forward,
    request::Remote,
    signing,
};
use crate::transport::{
    Stop,
    http::{self, Listener},
};

/// A bound port. Connections queue until it is served.
pub struct Port {
    address: SocketAddr,
    socket: Socket,
}

enum Socket {
    Forward(TcpListener),
    Signing(Listener),
}

impl Port {
    /// Gives each connection a tunnel of its own.
    pub async fn forwarding(address: SocketAddr) -> Result<Self, Error> {
        let socket = TcpListener::bind(loopback(address)?).await;
        let socket = socket.map_err(|cause| taken(address, cause))?;
        Ok(Self {
            address: socket.local_addr().map_err(|cause| taken(address, cause))?,
            socket: Socket::Forward(socket),
        })
    }

    /// Speaks HTTP, has the resource at `/`, and signs each request.
    pub async fn signing(address: SocketAddr) -> Result<Self, Error> {
        let options = http::Options::new("connect", loopback(address)?);
        match Listener::bind(&options, Path::new("")).await {
            Ok(listener) => Ok(Self {
                address: listener.address(),
                socket: Socket::Signing(listener),
            }),
            Err(http::Error::Bind { cause, .. }) => Err(taken(address, cause)),
            Err(other) => Err(taken(address, other)),
        }
    }

    /// With the port that 0 became.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`, and then gives what is open a short while to finish.
    pub async fn serve(
        self,
        remote: Remote,
        tell: impl Fn(&Error) + Send + Sync + 'static,
        stop: Stop,
    ) {
        let tell: Tell = Arc::new(tell);
        match self.socket {
            Socket::Forward(socket) => forward::serve(socket, Arc::new(remote), tell, stop).await,
            Socket::Signing(listener) => listener.serve(signing::router(remote, tell), stop).await,
        }
    }
}

fn loopback(address: SocketAddr) -> Result<SocketAddr, Error> {
    match address.ip().is_loopback() {
        true => Ok(address),
        false => Err(Error::NotLoopback(address)),
    }
}

fn taken(address: SocketAddr, cause: impl ToString) -> Error {
    let cause = cause.to_string();
    Error::Bind { address, cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_listened_on() {
        let allows = |text: &str| loopback(text.parse().unwrap()).is_ok();
        assert!(allows("127.0.0.1:0") && allows("127.0.0.2:80") && allows("[::1]:0"));
        assert!(!allows("0.0.0.0:0") && !allows("[::]:0") && !allows("192.0.2.1:80"));
    }
}
