//! A network that loses, repeats, delays and reorders datagrams.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rand::RngExt;

use super::HostId;
use crate::model::Rng;

const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();

pub fn address_of(host: HostId) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS + host as u32), 7474).into()
}

pub fn host_at(address: SocketAddr) -> Option<HostId> {
    let SocketAddr::V4(address) = address else { return None };
    address.ip().to_bits().checked_sub(FIRST_ADDRESS).map(|host| host as HostId)
}

#[derive(Clone, Debug)]
pub struct Network {
    /// The chances that a datagram is lost, or repeated, on its way to one receiver.
    pub loss: f64,
    pub duplication: f64,
    pub delay: Duration,
    /// The most that is added to the delay at random, which reorders datagrams.
    pub jitter: Duration,
    /// Pairs of sender and receiver between which nothing passes.
    pub cut: BTreeSet<(HostId, HostId)>,
    /// Hosts that no multicast reaches.
    pub deaf: BTreeSet<HostId>,
    /// Hosts are dealt out to this many subnets. Multicast stays within one.
    pub subnets: usize,
    pub routing_delay: Duration,
}

impl Default for Network {
    /// A healthy LAN.
    fn default() -> Self {
        Self {
            loss: 0.0,
            duplication: 0.0,
            delay: Duration::from_micros(100),
            jitter: Duration::ZERO,
            cut: BTreeSet::new(),
            deaf: BTreeSet::new(),
            subnets: 1,
            routing_delay: Duration::ZERO,
        }
    }
}

impl Network {
    /// Who is sent a host's multicast, out of `hosts` in all.
    pub fn group(&self, from: HostId, hosts: usize) -> impl Iterator<Item = HostId> {
        let link = (from % self.subnets..hosts).step_by(self.subnets);
        link.filter(move |to| *to != from && !self.deaf.contains(to))
    }

    /// How many copies of a datagram arrive.
    pub fn copies(&self, rng: &mut Rng, from: HostId, to: HostId) -> usize {
        let mut happens = |chance| chance > 0.0 && rng.random_bool(chance);
        if self.cut.contains(&(from, to)) || happens(self.loss) {
            return 0;
        }
        1 + usize::from(happens(self.duplication))
    }

    pub fn transit(&self, rng: &mut Rng, from: HostId, to: HostId) -> Duration {
        let routed = from % self.subnets != to % self.subnets;
        let jitter =
            if self.jitter.is_zero() { self.jitter } else { super::up_to(rng, self.jitter) };
        self.delay + jitter + if routed { self.routing_delay } else { Duration::ZERO }
    }

    /// Cuts `side` off from the rest of the `hosts`, in both directions.
    pub fn isolate(&mut self, side: &[HostId], hosts: usize) {
        for other in (0..hosts).filter(|other| !side.contains(other)) {
            self.cut.extend(side.iter().flat_map(|&host| [(host, other), (other, host)]));
        }
    }
}
