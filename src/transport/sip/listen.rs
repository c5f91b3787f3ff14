//! Binds the listening sockets.

use std::{io, net::SocketAddr};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};

use super::{Datagrams, Error};
use crate::sip::Transport;

/// Room for a burst. The system may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;
const BACKLOG: i32 = 1024;

/// A UDP and a TCP socket on one port. For port 0, one that is free for both.
pub(super) fn pair(address: SocketAddr) -> Result<(Datagrams, TcpListener, SocketAddr), Error> {
    let mut tries = if address.port() == 0 { 50 } else { 0 };
    loop {
        let (udp, bound) = datagram(address).map_err(failed(Transport::Udp, address))?;
        match stream(Transport::Tcp, bound) {
            Err(_) if tries > 0 => tries -= 1,
            result => return result.map(|(tcp, bound)| (udp, tcp, bound)),
        }
    }
}

pub(super) fn stream(
    transport: Transport,
    address: SocketAddr,
) -> Result<(TcpListener, SocketAddr), Error> {
    let bind = || {
        let socket = bound(address, Type::STREAM)?;
        socket.listen(BACKLOG)?;
        let listener = TcpListener::from_std(socket.into())?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    bind().map_err(failed(transport, address))
}

pub(super) fn mend(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
        io::ErrorKind::PermissionDenied => "choose a port above 1023",
        _ => "choose an address that this machine has",
    }
}

fn datagram(address: SocketAddr) -> io::Result<(Datagrams, SocketAddr)> {
    let socket = bound(address, Type::DGRAM)?;
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    let socket = UdpSocket::from_std(socket.into())?;
    let bound = socket.local_addr()?;
    Ok((Datagrams::new(socket, bound)?, bound))
}

fn bound(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // On UDP it would let two servers share the port unawares.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn failed(transport: Transport, address: SocketAddr) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Listen {
        transport,
        address,
        cause,
    }
}
