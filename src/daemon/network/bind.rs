//! Opening the sockets and setting their options.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use rustix::net::sockopt::{set_socket_recv_buffer_size_force, set_socket_send_buffer_size_force};
use socket2::{Domain, InterfaceIndexOrAddress, Protocol, Socket, Type};

use super::interface::{Interface, no_address};
use super::{BindError, Settings};

/// The size to ask for, for each socket buffer. Without `CAP_NET_ADMIN`, `net.core.rmem_max` and
/// `wmem_max` cap it.
pub const BUFFER: usize = 4 << 20;

/// The socket from which everything is sent, so that all our datagrams have one source address.
pub fn unicast(settings: &Settings, interface: &Interface) -> Result<Socket, BindError> {
    let address = SocketAddr::new(interface.ip, settings.unicast_port);
    let socket = open(interface).map_err(BindError::system("open a UDP socket"))?;
    bind(&socket, settings, interface, address, "network.unicast_port")?;
    if settings.multicast {
        send_to_group(&socket, interface, settings.ttl.into())
            .map_err(BindError::system(format!("send multicast on {}", interface.name)))?;
    }
    Ok(socket)
}

/// The socket that hears the group. Every node on the host binds the same address.
pub fn multicast(settings: &Settings, interface: &Interface) -> Result<Socket, BindError> {
    let Settings { group, port, .. } = *settings;
    if !group.is_multicast() {
        return Err(BindError::NotMulticast(group));
    }
    if group.is_ipv6() && interface.ip.is_loopback() {
        return Err(BindError::Ipv6OnLoopback);
    }
    let socket = open(interface)
        .and_then(|socket| socket.set_reuse_address(true).map(|()| socket))
        .map_err(BindError::system("open a UDP socket"))?;
    // Bound to the group's address, it hears neither other groups nor unicast.
    bind(&socket, settings, interface, SocketAddr::new(group, port), "network.port")?;
    join(&socket, group, interface)
        .map_err(BindError::system(format!("join {group} on {}", interface.name)))?;
    Ok(socket)
}

fn open(interface: &Interface) -> io::Result<Socket> {
    let domain = if interface.ip.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
    if set_socket_recv_buffer_size_force(&socket, BUFFER).is_err() {
        socket.set_recv_buffer_size(BUFFER)?;
    }
    if set_socket_send_buffer_size_force(&socket, BUFFER).is_err() {
        socket.set_send_buffer_size(BUFFER)?;
    }
    // A source address alone does not stop Linux from routing through another interface. Before
    // 5.7 this needs a privilege, and the routing table then decides.
    let device = interface.name.split(':').next().map(str::as_bytes);
    if let Err(error) = socket.bind_device(device) {
        tracing::debug!(%error, "cannot tie a socket to {}", interface.name);
    }
    Ok(socket)
}

fn bind(
    socket: &Socket,
    settings: &Settings,
    interface: &Interface,
    address: SocketAddr,
    setting: &'static str,
) -> Result<(), BindError> {
    socket.bind(&interface.scoped(address).into()).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => BindError::PortInUse { address, setting },
        // IPv6 lists an address while it is still checking for duplicates.
        ErrorKind::AddrNotAvailable => no_address(settings),
        _ => BindError::system(format!("bind {address} ({setting})"))(error),
    })
}

fn send_to_group(socket: &Socket, interface: &Interface, ttl: u32) -> io::Result<()> {
    match interface.ip {
        IpAddr::V4(ip) => {
            socket.set_multicast_if_v4(&ip)?;
            socket.set_multicast_ttl_v4(ttl)
        }
        IpAddr::V6(_) => {
            socket.set_multicast_if_v6(interface.index)?;
            socket.set_multicast_hops_v6(ttl)
        }
    }
}

fn join(socket: &Socket, group: IpAddr, interface: &Interface) -> io::Result<()> {
    match group {
        IpAddr::V4(group) => {
            // Otherwise this socket would hear the group on every interface where any socket has
            // joined the group.
            socket.set_multicast_all_v4(false)?;
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface.index))
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface.index),
    }
}
