//! Many [`Advertiser`]s on virtual time. Each advertises a version number, which arrives at once
//! or not at all.

use std::time::Duration;

use rand::seq::index;
use rand::{RngExt, SeedableRng};

use super::{Scenario, Topology};
use crate::model::{NodeId, Rng, Time};
use crate::protocol::cyclon;
use crate::protocol::trickle::{Advertiser, Neighbour};
use crate::sim::{Timers, address_of, host_at};
use crate::wire::{Destination, Via};

pub struct Network {
    scenario: Scenario,
    size: usize,
    now: Time,
    rng: Rng,
    nodes: Vec<Node>,
    timers: Timers,
    newest: u32,
    /// How many nodes lack the newest version.
    behind: usize,
    pub multicasts: u64,
    pub unicasts: u64,
}

struct Node {
    advertiser: Advertiser,
    version: u32,
}

impl Network {
    /// Starts the nodes at random over one longest interval, so that their timers are out of step.
    pub fn start(scenario: Scenario, size: usize) -> Self {
        let mut rng = Rng::seed_from_u64(scenario.seed);
        let interval = scenario.interval_max();
        let mut starts: Vec<_> =
            (0..size).map(|_| Time::ZERO + rng.random_range(Duration::ZERO..interval)).collect();
        starts.sort_unstable();
        let mut network = Self {
            scenario,
            size,
            now: Time::ZERO,
            rng,
            nodes: Vec::new(),
            timers: Timers::default(),
            newest: 0,
            behind: 0,
            multicasts: 0,
            unicasts: 0,
        };
        for start in starts {
            network.run(start.since(network.now));
            network.add_node();
        }
        network
    }

    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.fire_timer_before(end) {}
        self.now = end;
    }

    /// Gives a random node a new version. Returns how long it took to reach all, unless `patience`
    /// ran out first.
    pub fn update(&mut self, patience: Duration) -> Option<Duration> {
        let (began, origin) = (self.now, self.rng.random_range(0..self.size));
        self.newest += 1;
        self.behind = self.size - 1;
        self.nodes[origin].version = self.newest;
        self.step(origin, Advertiser::announce);
        self.transmit(origin);
        while self.behind > 0 && self.fire_timer_before(began + patience) {}
        (self.behind == 0).then(|| self.now.since(began))
    }

    fn add_node(&mut self) {
        let own = self.nodes.len();
        let mut advertiser = Advertiser::new(self.scenario.settings(), self.now, &mut self.rng);
        if let Topology::Link | Topology::Overlay = self.scenario.topology {
            let view_size = cyclon::Settings::default().view_size.min(self.size - 1);
            let view = index::sample(&mut self.rng, self.size - 1, view_size);
            advertiser.set_peers(view.into_iter().map(|other| {
                let other = other + usize::from(other >= own);
                Neighbour {
                    id: NodeId(other as u64),
                    address: address_of(other),
                    on_link: self.scenario.topology == Topology::Link,
                }
            }));
        }
        self.timers.set(own, Some(advertiser.poll_timeout()));
        self.nodes.push(Node { advertiser, version: 0 });
    }

    fn fire_timer_before(&mut self, end: Time) -> bool {
        let Some((due, node)) = self.timers.first().filter(|(due, _)| *due < end) else {
            return false;
        };
        self.now = due;
        self.step(node, Advertiser::handle_timeout);
        self.transmit(node);
        true
    }

    fn transmit(&mut self, sender: usize) {
        while let Some(destination) = self.nodes[sender].advertiser.poll_send() {
            if let Destination::Address(address) = destination {
                self.unicast(sender, host_at(address).expect("every address is a node's"));
            } else if self.scenario.topology != Topology::Overlay {
                self.multicasts += 1;
                for receiver in self.in_range(sender) {
                    self.deliver(sender, receiver, Via::Multicast);
                }
            }
        }
    }

    fn unicast(&mut self, sender: usize, receiver: usize) {
        self.unicasts += 1;
        if self.deliver(sender, receiver, Via::Unicast)
            && self.nodes[receiver].version > self.nodes[sender].version
        {
            self.unicast(receiver, sender);
        }
    }

    /// Who can hear a multicast from `sender`.
    fn in_range(&self, sender: usize) -> Vec<usize> {
        let width = match self.scenario.topology {
            Topology::Link => return (0..self.size).filter(|&other| other != sender).collect(),
            Topology::Overlay => return Vec::new(),
            Topology::Chain => self.size,
            Topology::Grid => self.size.isqrt(),
        };
        let column = sender % width;
        let left = (column > 0).then(|| sender - 1);
        let right = (column + 1 < width).then_some(sender + 1);
        [left, right, sender.checked_sub(width), Some(sender + width)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Returns whether the advertisement arrived.
    fn deliver(&mut self, sender: usize, receiver: usize, via: Via) -> bool {
        if receiver >= self.nodes.len() || self.rng.random_bool(self.scenario.loss) {
            return false;
        }
        let heard = self.nodes[sender].version;
        let Node { advertiser, version } = &mut self.nodes[receiver];
        if heard == *version {
            advertiser.hear_consistent(via);
        } else if heard < *version {
            self.step(receiver, |node, now, rng| node.hear_inconsistent(now, rng, via));
        } else {
            *version = heard;
            self.behind -= usize::from(heard == self.newest);
            self.step(receiver, Advertiser::reset);
        }
        true
    }

    /// Gives a node an input that may move its timer.
    fn step(&mut self, node: usize, input: impl FnOnce(&mut Advertiser, Time, &mut Rng)) {
        let advertiser = &mut self.nodes[node].advertiser;
        input(advertiser, self.now, &mut self.rng);
        self.timers.set(node, Some(advertiser.poll_timeout()));
    }
}
