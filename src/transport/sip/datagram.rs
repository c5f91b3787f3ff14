//! A UDP socket that speaks to each peer from the address that the peer spoke to (RFC 3581 section 4).

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::AsRawFd,
    task::{Context, Poll, ready},
};

use nix::{
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use socket2::SockRef;
use tokio::{
    io::{Interest, ReadBuf},
    net::UdpSocket,
};

use crate::sip::{Hop, Packet, Transport};

pub(super) struct Datagrams {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Datagrams {
    pub fn new(socket: UdpSocket, address: SocketAddr) -> io::Result<Self> {
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => {
                setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?
            }
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
                setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?
            }
            _ => {}
        }
        Ok(Self { socket, address })
    }

    pub fn reaches(&self, peer: &Hop) -> bool {
        self.address.is_ipv4() == peer.address.is_ipv4()
    }

    /// Gives the length of the next datagram, and its sender.
    pub fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, Hop)>> {
        if !self.is_wildcard() {
            let mut buffer = ReadBuf::new(buffer);
            let source = ready!(self.socket.poll_recv_from(context, &mut buffer))?;
            let from = Hop::new(Transport::Udp, source);
            return Poll::Ready(Ok((buffer.filled().len(), from)));
        }
        loop {
            ready!(self.socket.poll_recv_ready(context))?;
            let receive = || self.recv_with_destination(buffer);
            match self.socket.try_io(Interest::READABLE, receive) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    pub fn send(&self, packet: &Packet) -> io::Result<usize> {
        let from_any = || {
            let to = packet.to.address.into();
            SockRef::from(&self.socket).send_to(&packet.bytes, &to)
        };
        match packet.to.local.filter(|_| self.is_wildcard()) {
            // The machine may have lost that address since.
            Some(local) => self.send_from(local, packet).or_else(|_| from_any()),
            None => from_any(),
        }
    }

    fn is_wildcard(&self) -> bool {
        self.address.ip().is_unspecified()
    }

    fn recv_with_destination(&self, buffer: &mut [u8]) -> io::Result<(usize, Hop)> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let read = recvmsg::<SockaddrStorage>(socket, &mut parts, Some(&mut control), flags)?;
        let source = read.address.and_then(|it| match it.as_sockaddr_in() {
            Some(v4) => Some(SocketAddr::from(*v4)),
            None => it.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)),
        });
        let local = read.cmsgs()?.find_map(|it| match it {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
            _ => None,
        });
        let from = Hop {
            local: local.filter(|it| !it.is_multicast() && !it.is_unspecified()),
            ..Hop::new(Transport::Udp, source.ok_or(io::ErrorKind::InvalidData)?)
        };
        Ok((read.bytes, from))
    }

    fn send_from(&self, local: IpAddr, packet: &Packet) -> io::Result<usize> {
        let send = |source| {
            let to = SockaddrStorage::from(packet.to.address);
            let (socket, parts) = (self.socket.as_raw_fd(), [IoSlice::new(&packet.bytes)]);
            sendmsg(socket, &parts, &[source], MsgFlags::empty(), Some(&to))
        };
        Ok(match local {
            IpAddr::V4(v4) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr {
                    s_addr: u32::from_ne_bytes(v4.octets()),
                },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(v6) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_ifindex: 0,
                ipi6_addr: in6_addr {
                    s6_addr: v6.octets(),
                },
            })),
        }?)
    }
}
