//! Finding the interface and the address that `network.interface` means.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::{BindError, Settings};

/// An address of this host, and the interface that has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub ip: IpAddr,
}

impl Interface {
    pub fn find(settings: &Settings) -> Result<Self, BindError> {
        let selector = Selector::parse(settings)?;
        let all = host_addresses()?;
        if let Some(best) = selector.best(&all).next() {
            return Ok(best.clone());
        }
        if let Selector::Name { name, .. } = selector {
            let known = interface_names(&all);
            if !known.contains(name) {
                let known = known.into_iter().collect();
                return Err(BindError::UnknownInterface { name: name.into(), known });
            }
        }
        Err(no_address(settings))
    }

    /// Whether this address has gone, or a better one has come.
    pub fn is_stale(&self, settings: &Settings) -> bool {
        // If the addresses cannot be listed, keep the current one.
        let (Ok(selector), Ok(all)) = (Selector::parse(settings), host_addresses()) else {
            return false;
        };
        !selector.best(&all).any(|candidate| candidate == self)
    }

    /// Adds the scope that a link-local IPv6 address needs. Linux ignores it for any other.
    pub fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address {
            SocketAddr::V4(_) => address,
            SocketAddr::V6(v6) => SocketAddrV6::new(*v6.ip(), v6.port(), 0, self.index).into(),
        }
    }

    /// Lower is better. A link-local address serves until one that reaches further arrives.
    fn rank(&self) -> u8 {
        match self.ip {
            ip if ip.is_loopback() => 0,
            IpAddr::V4(ip) if ip.is_link_local() => 2,
            IpAddr::V6(ip) if ip.is_unicast_link_local() => 2,
            _ => 1,
        }
    }
}

pub fn host_ips() -> Vec<IpAddr> {
    host_addresses().unwrap_or_default().iter().map(|it| it.ip).collect()
}

/// Whether `other` is on the subnet of this host's address `own`.
pub fn shares_subnet(own: IpAddr, other: IpAddr) -> bool {
    let all = if_addrs::get_if_addrs().unwrap_or_default();
    all.iter().filter(|interface| interface.ip() == own).any(|interface| {
        let host_bits = match &interface.addr {
            if_addrs::IfAddr::V4(address) => address.netmask.to_bits().count_zeros(),
            if_addrs::IfAddr::V6(address) => address.netmask.to_bits().count_zeros(),
        };
        let candidate = Interface { name: String::new(), index: 0, ip: other };
        Selector::Network { ip: own, host_bits }.matches(&candidate)
    })
}

pub fn no_address(settings: &Settings) -> BindError {
    let all = host_addresses().unwrap_or_default();
    BindError::NoAddress {
        interface: settings.interface.clone(),
        family: if settings.group.is_ipv4() { "IPv4" } else { "IPv6" },
        known: all.iter().map(|it| format!("{} on {}", it.ip, it.name)).collect(),
    }
}

enum Selector<'a> {
    Name { name: &'a str, ipv4: bool },
    Network { ip: IpAddr, host_bits: u32 },
}

impl<'a> Selector<'a> {
    fn parse(settings: &'a Settings) -> Result<Self, BindError> {
        let Settings { interface, group, .. } = settings;
        let (ip, host_bits) = match (interface.parse(), interface.contains('/')) {
            (Ok(ip), _) => (ip, 0),
            (_, true) => {
                parse_cidr(interface).ok_or_else(|| BindError::InvalidCidr(interface.clone()))?
            }
            (_, false) => return Ok(Self::Name { name: interface, ipv4: group.is_ipv4() }),
        };
        if ip.is_ipv4() != group.is_ipv4() {
            return Err(BindError::MixedFamilies { interface: interface.clone(), group: *group });
        }
        Ok(Self::Network { ip, host_bits })
    }

    fn matches(&self, candidate: &Interface) -> bool {
        match *self {
            Self::Name { name, ipv4 } => candidate.name == name && candidate.ip.is_ipv4() == ipv4,
            Self::Network { ip, host_bits } => {
                let difference = match (ip, candidate.ip) {
                    (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).into(),
                    (IpAddr::V6(a), IpAddr::V6(b)) => a.to_bits() ^ b.to_bits(),
                    _ => return false,
                };
                u128::BITS - difference.leading_zeros() <= host_bits
            }
        }
    }

    /// The matches that are equally the best.
    fn best<'b>(&self, all: &'b [Interface]) -> impl Iterator<Item = &'b Interface> {
        let matching = all.iter().filter(|candidate| self.matches(candidate));
        let best = matching.clone().map(Interface::rank).min();
        matching.filter(move |candidate| Some(candidate.rank()) == best)
    }
}

/// The address, and how many bits follow the prefix.
fn parse_cidr(text: &str) -> Option<(IpAddr, u32)> {
    let (ip, prefix) = text.split_once('/')?;
    let ip: IpAddr = ip.parse().ok()?;
    let bits: u32 = if ip.is_ipv4() { 32 } else { 128 };
    Some((ip, bits.checked_sub(prefix.parse().ok()?)?))
}

fn host_addresses() -> Result<Vec<Interface>, BindError> {
    let all = if_addrs::get_if_addrs().map_err(BindError::system("list the network interfaces"))?;
    let usable =
        |it: if_addrs::Interface| Some(Interface { ip: it.ip(), index: it.index?, name: it.name });
    Ok(all.into_iter().filter_map(usable).collect())
}

/// The names of all interfaces, including those without an address. Reads `/proc/net`, which
/// follows the network namespace; `/sys` may not.
fn interface_names(addressed: &[Interface]) -> BTreeSet<String> {
    let table = fs::read_to_string("/proc/net/dev").unwrap_or_default();
    let listed = table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim()));
    listed.chain(addressed.iter().map(|it| it.name.as_str())).map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn picks_by_name_address_or_network() {
        let all = [
            ("docker0", "172.17.0.1"),
            ("eth0", "169.254.3.4"),
            ("eth0", "192.0.2.130"),
            ("eth0", "fe80::1"),
            ("eth0", "2001:db8::1"),
            ("wlan0", "fe80::2"),
        ]
        .map(|(name, ip)| Interface {
            name: name.into(),
            index: 1,
            ip: ip.parse().unwrap(),
        });
        for (interface, group, expected) in [
            ("eth0", "239.1.1.1", Some("192.0.2.130")),
            ("eth0", "ff02::7473", Some("2001:db8::1")),
            ("wlan0", "ff02::7473", Some("fe80::2")),
            ("wlan0", "239.1.1.1", None),
            ("169.254.3.4", "239.1.1.1", Some("169.254.3.4")),
            ("192.0.2.0/24", "239.1.1.1", Some("192.0.2.130")),
            ("192.0.2.0/25", "239.1.1.1", None),
            ("::/0", "ff02::7473", Some("2001:db8::1")),
        ] {
            let settings = Settings {
                interface: interface.into(),
                group: group.parse().unwrap(),
                ..super::super::tests::settings()
            };
            let selector = Selector::parse(&settings).unwrap();
            let picked = selector.best(&all).next().map(|it| it.ip.to_string());
            assert_eq!(picked.as_deref(), expected, "{interface} for {group}");
        }
    }
}
