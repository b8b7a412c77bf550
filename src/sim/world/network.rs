//! A network that loses, repeats, delays and reorders datagrams.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::HostId;
use crate::model::{Rng, Time, up_to};
pub(super) use crate::sim::{address_of, host_at};
use crate::wire::Via;

const BURST: Duration = Duration::from_millis(200);

/// What one direction of a link does to datagrams of more than `above` bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flaw {
    pub above: usize,
    pub loss: f64,
    pub delay: Duration,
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
    /// By sender and receiver.
    pub flaws: BTreeMap<(HostId, HostId), Flaw>,
    /// Hosts that no multicast reaches.
    pub deaf: BTreeSet<HostId>,
    /// Hosts are dealt out to this many subnets. Multicast stays within one.
    pub subnets: usize,
    pub routing_delay: Duration,
    /// What is added to the delay of multicast, as by an access point that saves it for a beacon.
    pub multicast_delay: Duration,
    /// Time is divided into periods of `BURST`. Each receiver loses all multicast in this share of
    /// them.
    pub multicast_bursts: f64,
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
            flaws: BTreeMap::new(),
            deaf: BTreeSet::new(),
            subnets: 1,
            routing_delay: Duration::ZERO,
            multicast_delay: Duration::ZERO,
            multicast_bursts: 0.0,
        }
    }
}

impl Network {
    /// Who is sent a host's multicast, out of `hosts` in all.
    pub fn group(&self, now: Time, from: HostId, hosts: usize) -> impl Iterator<Item = HostId> {
        let link = (from % self.subnets..hosts).step_by(self.subnets);
        link.filter(move |to| *to != from && !self.deaf.contains(to) && !self.is_in_burst(now, *to))
    }

    fn is_in_burst(&self, now: Time, host: HostId) -> bool {
        let spell = (now.since(Time::ZERO).as_nanos() / BURST.as_nanos()) as u64;
        self.multicast_bursts > 0.0
            && Rng::seed_from_u64(spell << 16 | host as u64).random_bool(self.multicast_bursts)
    }

    /// What arrives of datagrams that are sent together: batches, each with the time that it takes.
    pub fn carry(
        &self,
        rng: &mut Rng,
        (from, to): (HostId, HostId),
        via: Via,
        sent: &[impl AsRef<[u8]>],
    ) -> Vec<(Duration, Vec<Vec<u8>>)> {
        let flaw = self.flaws.get(&(from, to));
        let (mut prompt, mut held) = (Vec::new(), Vec::new());
        for datagram in sent.iter().map(AsRef::as_ref) {
            let copies = (0..self.copies(rng, from, to)).map(|_| datagram.to_vec());
            match flaw.filter(|flaw| datagram.len() > flaw.above) {
                None => prompt.extend(copies),
                Some(flaw) => held.extend(copies.filter(|_| !rng.random_bool(flaw.loss))),
            }
        }
        let hold = flaw.map_or(Duration::ZERO, |flaw| flaw.delay);
        let mut batches = Vec::new();
        for (mut datagrams, hold) in [(prompt, Duration::ZERO), (held, hold)] {
            // Without jitter a batch arrives as one, as it does from a real socket.
            let together = if self.jitter.is_zero() { datagrams.len() } else { 1 };
            while !datagrams.is_empty() {
                let batch = datagrams.split_off(datagrams.len() - together);
                batches.push((hold + self.transit(rng, from, to, via), batch));
            }
        }
        batches
    }

    /// How many copies of a datagram arrive.
    fn copies(&self, rng: &mut Rng, from: HostId, to: HostId) -> usize {
        let mut happens = |chance| chance > 0.0 && rng.random_bool(chance);
        if self.cut.contains(&(from, to)) || happens(self.loss) {
            return 0;
        }
        1 + usize::from(happens(self.duplication))
    }

    fn transit(&self, rng: &mut Rng, from: HostId, to: HostId, via: Via) -> Duration {
        let routed = from % self.subnets != to % self.subnets;
        let jitter = if self.jitter.is_zero() { self.jitter } else { up_to(rng, self.jitter) };
        let held = if via == Via::Multicast { self.multicast_delay } else { Duration::ZERO };
        self.delay + jitter + held + if routed { self.routing_delay } else { Duration::ZERO }
    }

    /// Cuts `side` off from the rest of the `hosts`, in both directions.
    pub fn isolate(&mut self, side: &[HostId], hosts: usize) {
        for other in (0..hosts).filter(|other| !side.contains(other)) {
            self.cut.extend(side.iter().flat_map(|&host| [(host, other), (other, host)]));
        }
    }
}
