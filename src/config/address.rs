//! Interfaces and addresses, as settings write them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Serialize, Serializer};

/// Linux's `IFNAMSIZ`, less the final NUL.
const MAX_INTERFACE_NAME: usize = 15;

/// The longest name in the DNS.
const MAX_HOST_NAME: usize = 253;

/// Picks the one network interface that a node uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interface {
    Name(String),
    Address(IpAddr),
    /// The interface that has an address whose first `prefix` bits match this one's.
    Cidr {
        address: IpAddr,
        prefix: u8,
    },
}

impl Interface {
    /// Whether this is loopback, so that no traffic can leave the host.
    pub fn is_loopback(&self) -> bool {
        match *self {
            Self::Name(ref name) => name == "lo",
            Self::Address(address) => address.is_loopback(),
            Self::Cidr { address, prefix } => {
                address.is_loopback() && prefix >= if address.is_ipv4() { 8 } else { 128 }
            }
        }
    }

    /// The address that was written, if one was.
    pub(super) fn address(&self) -> Option<IpAddr> {
        match *self {
            Self::Name(_) => None,
            Self::Address(address) | Self::Cidr { address, .. } => Some(address),
        }
    }
}

impl FromStr for Interface {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let interface = if let Some((address, prefix)) = text.split_once('/') {
            let cidr = address.parse::<IpAddr>().ok().zip(prefix.parse().ok());
            cidr.filter(|&(address, prefix)| prefix <= if address.is_ipv4() { 32 } else { 128 })
                .map(|(address, prefix)| Self::Cidr { address, prefix })
        } else if let Ok(address) = text.parse::<IpAddr>() {
            (!address.is_unspecified() && !address.is_multicast()).then_some(Self::Address(address))
        } else {
            let is_name = text.len() <= MAX_INTERFACE_NAME
                && text.contains(char::is_alphabetic)
                && !text.contains(|c: char| c.is_whitespace() || c.is_control() || c == ',')
                && text != "localhost";
            is_name.then(|| Self::Name(text.to_owned()))
        };
        interface.ok_or_else(|| {
            format!(
                "{text:?} does not pick one interface; write a name (eth0, lo), an address \
                 (192.0.2.7) or a CIDR (192.0.2.0/24)"
            )
        })
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(address) => write!(f, "{address}"),
            Self::Cidr { address, prefix } => write!(f, "{address}/{prefix}"),
        }
    }
}

impl Serialize for Interface {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A host name or an IP address, and a port. Its text form is what a resolver takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPort {
    Address(SocketAddr),
    Name(String, u16),
}

impl HostPort {
    /// Whether this is certainly the local host, whatever a resolver says.
    pub(super) fn is_loopback(&self) -> bool {
        match self {
            Self::Address(address) => address.ip().is_loopback(),
            Self::Name(name, _) => name.eq_ignore_ascii_case("localhost"),
        }
    }
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.parse::<SocketAddr>() {
            Ok(address) => {
                let is_host = !address.ip().is_unspecified() && !address.ip().is_multicast();
                (is_host && address.port() != 0).then_some(Self::Address(address))
            }
            Err(_) => text.split_once(':').and_then(|(name, port)| {
                let port = port.parse().ok().filter(|&port| port != 0)?;
                is_host_name(name).then(|| Self::Name(name.to_owned(), port))
            }),
        };
        parsed.ok_or_else(|| {
            let example = match text.parse::<Ipv6Addr>() {
                Ok(_) => "[2001:db8::7]:7474",
                Err(_) => "pi-1.example:7474 or 192.0.2.7:7474",
            };
            format!("{text:?} is not one host and its port; write it as in {example}")
        })
    }
}

fn is_host_name(name: &str) -> bool {
    name.len() <= MAX_HOST_NAME
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        // Without a letter it is a mistyped address, which a resolver may read as another one.
        && name.contains(char::is_alphabetic)
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => write!(f, "{address}"),
            Self::Name(name, port) => write!(f, "{name}:{port}"),
        }
    }
}

impl Serialize for HostPort {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
