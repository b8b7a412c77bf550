//! Many [`Cyclon`] nodes on virtual time, with nothing between them but a delay.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use rand::SeedableRng;

use super::graph::Graph;
use crate::model::{BootId, NodeId, Rng, Time};
use crate::protocol::cyclon::{Cyclon, Settings};
use crate::wire::proto::cyclon::Frame;
use crate::wire::{Destination, Peer};

const LATENCY: Duration = Duration::from_millis(1);

/// Node `n` has the id `n`, and the `n`th address after this one.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);

pub struct Overlay {
    settings: Settings,
    now: Time,
    rng: Rng,
    /// `None` once killed.
    nodes: Vec<Option<Cyclon>>,
    peers: Vec<Peer>,
    /// May hold times that have since moved, which are skipped.
    timers: BinaryHeap<Reverse<(Time, usize)>>,
    /// In order of arrival, since all take equally long.
    in_flight: VecDeque<Packet>,
}

struct Packet {
    arrives: Time,
    from: usize,
    to: Destination,
    frame: Frame,
}

impl Overlay {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            now: Time::ZERO,
            rng: Rng::seed_from_u64(seed),
            nodes: Vec::new(),
            peers: Vec::new(),
            timers: BinaryHeap::new(),
            in_flight: VecDeque::new(),
        }
    }

    /// Starts the next node, with these seeds.
    pub fn start(&mut self, seeds: &[usize]) -> usize {
        let index = self.nodes.len();
        let id = NodeId(index as u64);
        let mut node = Cyclon::new(self.settings, id, self.now, &mut self.rng);
        node.set_contacts(self.now, seeds.iter().copied().map(address));
        self.timers.push(Reverse((node.poll_timeout(), index)));
        self.nodes.push(Some(node));
        let name = index.to_string().into();
        self.peers.push(Peer { id, boot: BootId(0), name, address: address(index) });
        index
    }

    /// Puts `known` in the view of `node`.
    pub fn introduce(&mut self, node: usize, known: usize) {
        self.step(node, |node, now, _, peers| node.handle_heard(now, &peers[known]));
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    /// Runs for `duration`. A frame arrives if `passes(sender, receiver)`.
    pub fn run(&mut self, duration: Duration, mut passes: impl FnMut(usize, usize) -> bool) {
        let end = self.now + duration;
        loop {
            let timer = self.timers.peek().map_or(end, |&Reverse((due, _))| due.min(end));
            if let Some(arrives) = self.in_flight.front().map(|packet| packet.arrives)
                && arrives <= timer
            {
                self.now = arrives;
                self.deliver_next(&mut passes);
                continue;
            }
            self.now = timer;
            if timer == end {
                return;
            }
            self.fire_next_timer();
        }
    }

    /// Who lists whom.
    pub fn graph(&self) -> Graph {
        let links = |node: &Cyclon| node.view().iter().map(|entry| entry.id.0 as u32).collect();
        Graph::new(self.nodes.iter().map(|node| node.as_ref().map(links)).collect())
    }

    /// How many frames the live nodes have sent. A multicast counts once.
    pub fn frames_sent(&self) -> u64 {
        let stats = self.nodes.iter().flatten().map(Cyclon::stats);
        stats.map(|stats| stats.hellos_sent + stats.requests_sent + stats.replies_sent).sum()
    }

    fn deliver_next(&mut self, passes: &mut impl FnMut(usize, usize) -> bool) {
        let Some(Packet { from, to, frame, .. }) = self.in_flight.pop_front() else { return };
        let count = self.nodes.len();
        let mut deliver = |to, frame| {
            if to < count && passes(from, to) {
                self.step(to, |node, now, rng, peers| {
                    node.handle_frame(now, rng, &peers[from], frame);
                });
            }
        };
        match to {
            Destination::Address(SocketAddr::V4(address)) => {
                deliver((address.ip().to_bits() - FIRST_ADDRESS.to_bits()) as usize, frame);
            }
            _ => (0..count).for_each(|to| deliver(to, frame.clone())),
        }
    }

    fn fire_next_timer(&mut self) {
        let Some(Reverse((due, index))) = self.timers.pop() else { return };
        if self.nodes[index].as_ref().is_some_and(|node| node.poll_timeout() == due) {
            self.step(index, |node, now, rng, _| node.handle_timeout(now, rng));
        }
    }

    /// Gives a live node one input, and collects its output.
    fn step(&mut self, index: usize, input: impl FnOnce(&mut Cyclon, Time, &mut Rng, &[Peer])) {
        let Some(node) = &mut self.nodes[index] else { return };
        let before = node.poll_timeout();
        input(node, self.now, &mut self.rng, &self.peers);
        while let Some((to, frame)) = node.poll_send() {
            self.in_flight.push_back(Packet {
                arrives: self.now + LATENCY,
                from: index,
                to,
                frame,
            });
        }
        let due = node.poll_timeout();
        if due != before || due <= self.now {
            self.timers.push(Reverse((due, index)));
        }
    }
}

fn address(node: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + node as u32), 7474).into()
}
