//! Many [`Cyclon`] nodes on virtual time, with nothing between them but a delay.

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;

use super::graph::Graph;
use crate::model::{BootId, NodeId, Rng, Time};
use crate::protocol::cyclon::{Cyclon, Settings};
use crate::sim::{Timers, address_of, host_at};
use crate::wire::proto::cyclon::Frame;
use crate::wire::{Destination, Peer};

const LATENCY: Duration = Duration::from_millis(1);

/// Node `n` has the id `n`.
pub struct Overlay {
    settings: Settings,
    now: Time,
    rng: Rng,
    /// `None` once killed.
    nodes: Vec<Option<Cyclon>>,
    peers: Vec<Peer>,
    timers: Timers,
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
            timers: Timers::default(),
            in_flight: VecDeque::new(),
        }
    }

    /// Starts the next node, with these seeds.
    pub fn start(&mut self, seeds: &[usize]) -> usize {
        let index = self.nodes.len();
        let id = NodeId(index as u64);
        let mut node = Cyclon::new(self.settings, id, self.now, &mut self.rng);
        node.set_contacts(self.now, seeds.iter().copied().map(address_of));
        self.timers.set(index, Some(node.poll_timeout()));
        self.nodes.push(Some(node));
        let name = index.to_string().into();
        self.peers.push(Peer { id, boot: BootId(0), name, address: address_of(index) });
        index
    }

    /// Puts `known` in the view of `node`.
    pub fn introduce(&mut self, node: usize, known: usize) {
        self.step(node, |node, now, _, peers| node.handle_heard(now, &peers[known]));
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
        self.timers.set(node, None);
    }

    /// Runs for `duration`. A frame arrives if `passes(sender, receiver)`.
    pub fn run(&mut self, duration: Duration, mut passes: impl FnMut(usize, usize) -> bool) {
        let end = self.now + duration;
        loop {
            let timer = self.timers.first().filter(|&(due, _)| due < end);
            let limit = timer.map_or(end, |(due, _)| due);
            if self.in_flight.front().is_some_and(|packet| packet.arrives <= limit)
                && let Some(packet) = self.in_flight.pop_front()
            {
                self.now = packet.arrives;
                self.deliver(packet, &mut passes);
                continue;
            }
            self.now = limit;
            let Some((_, node)) = timer else { return };
            self.step(node, |node, now, rng, _| node.handle_timeout(now, rng));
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

    fn deliver(&mut self, packet: Packet, passes: &mut impl FnMut(usize, usize) -> bool) {
        let Packet { from, to, frame, .. } = packet;
        let count = self.nodes.len();
        let mut deliver = |to, frame| {
            if to < count && passes(from, to) {
                self.step(to, |node, now, rng, peers| {
                    node.handle_frame(now, rng, &peers[from], frame);
                });
            }
        };
        match to {
            Destination::Address(address) => {
                deliver(host_at(address).expect("every address is a node's"), frame);
            }
            _ => (0..count).for_each(|to| deliver(to, frame.clone())),
        }
    }

    /// Gives a live node one input, and collects its output.
    fn step(&mut self, index: usize, input: impl FnOnce(&mut Cyclon, Time, &mut Rng, &[Peer])) {
        let Some(node) = &mut self.nodes[index] else { return };
        input(node, self.now, &mut self.rng, &self.peers);
        while let Some((to, frame)) = node.poll_send() {
            self.in_flight.push_back(Packet {
                arrives: self.now + LATENCY,
                from: index,
                to,
                frame,
            });
        }
        self.timers.set(index, Some(node.poll_timeout()));
    }
}
