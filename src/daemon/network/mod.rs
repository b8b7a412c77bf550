//! The node's UDP sockets: one that hears the group, and one for everything else.

mod bind;
mod echo;
mod interface;
mod sockets;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, SocketAddr};

pub use bind::BUFFER;
pub use interface::{Interface, shares_subnet};
pub use sockets::Sockets;

#[derive(Clone, Debug)]
pub struct Settings {
    /// A name, an address or a CIDR.
    pub interface: String,
    /// Decides between IPv4 and IPv6, even if `multicast` is off.
    pub group: IpAddr,
    pub port: u16,
    /// 0 picks a free port.
    pub unicast_port: u16,
    pub ttl: u8,
    pub multicast: bool,
}

/// Why the sockets could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("there is no interface {name:?}; set network.interface to one of: {}", known.join(", "))]
    UnknownInterface { name: String, known: Vec<String> },
    /// This is usual early in a boot and while a cable is out, so the daemon waits for it to pass.
    #[error(
        "network.interface is {interface:?}, which has no usable {family} address yet; \
         this host has: {}",
        known.join(", ")
    )]
    NoAddress { interface: String, family: &'static str, known: Vec<String> },
    #[error("network.interface is {0:?}, which is not a CIDR such as 192.0.2.0/24")]
    InvalidCidr(String),
    #[error(
        "network.interface is {interface:?} and network.group is {group}; \
         make both IPv4 or both IPv6"
    )]
    MixedFamilies { interface: String, group: IpAddr },
    #[error("network.group is {0}, which is not a multicast address such as 239.255.74.73")]
    NotMulticast(IpAddr),
    #[error("loopback has no IPv6 multicast; use an IPv4 network.group, or set network.interface")]
    Ipv6OnLoopback,
    #[error("{address} is in use; stop what uses it, or change {setting}")]
    PortInUse { address: SocketAddr, setting: &'static str },
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
}

impl BindError {
    fn system(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { action: action.into(), source }
    }
}
