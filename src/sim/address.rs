//! The addresses of simulated hosts, which are numbered from 0. No socket is ever opened for one.

use std::net::{Ipv4Addr, SocketAddr};

const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();

pub fn address_of(host: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS + host as u32), 7474).into()
}

/// The inverse of [`address_of`].
pub fn host_at(address: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(address) = address else { return None };
    address.ip().to_bits().checked_sub(FIRST_ADDRESS).map(|host| host as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_leads_back_to_its_host() {
        for host in [0, 255, 1_000_000] {
            assert_eq!(host_at(address_of(host)), Some(host));
        }
        assert_eq!(host_at(([10, 0, 0, 0], 7474).into()), None);
    }
}
