//! Many nodes, each with its store, on a virtual network.

use std::time::Duration;

use prost::Message;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::{name, stage};
use crate::model::{BootId, NodeId, Rng, Time};
use crate::protocol::artifacts::*;
use crate::protocol::trickle::{self, Neighbour};
use crate::sim::disk::SimDisk;
use crate::sim::{Agenda, Timers, address_of, host_at};
use crate::storage::Disk;
use crate::storage::artifacts::Store;
use crate::wire::proto::artifacts::Frame;
use crate::wire::{Destination, Peer, Via};

const VIEW: usize = 20;

#[derive(Clone, Copy)]
pub struct Network {
    /// Node `n` is on subnet `n % subnets`.
    pub subnets: usize,
    pub multicast: bool,
    /// The chance that a receiver misses a frame.
    pub loss: f64,
    /// The chance that a frame is overtaken.
    pub reordering: f64,
}

pub const LAN: Network = Network { subnets: 1, multicast: true, loss: 0.0, reordering: 0.0 };

pub struct Node {
    pub artifacts: Artifacts,
    pub store: Store<SimDisk>,
    pub disk: SimDisk,
    pub settings: Settings,
    /// Only nodes on the same side of a partition hear each other.
    pub side: usize,
    pub job_time: Duration,
    pub events: Vec<Event>,
    peer: Peer,
    disk_free_at: Time,
}

enum Input {
    Frame { from: usize, via: Via, frame: Frame },
    Job(Job),
}

pub struct Fleet {
    pub nodes: Vec<Node>,
    pub network: Network,
    pub now: Time,
    pub rng: Rng,
    /// All that was sent, a multicast counting once.
    pub frames: u64,
    pub bytes: u64,
    /// The part of `bytes` that went from one subnet to another.
    pub bytes_routed: u64,
    inputs: Agenda<(usize, Input)>,
    timers: Timers,
}

impl Fleet {
    /// Starts the nodes, and lets them meet.
    pub fn new(seed: u64, size: usize, network: Network) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let node = |index| {
            let (id, name) = (NodeId(rng.random()), format!("node-{index}").into());
            let peer = Peer { id, boot: BootId(0), name, address: address_of(index) };
            let settings = Settings {
                node: id,
                node_name: peer.name.clone(),
                trickle: trickle::Settings::default(),
                policy: Policy {
                    cluster: "test".into(),
                    max_size: 1 << 32,
                    trusted_keys: Vec::new(),
                },
                frame_room: 1340,
            };
            let disk = SimDisk::new(seed);
            Node {
                artifacts: Artifacts::new(settings.clone(), &[], Time::ZERO, &mut rng),
                store: Store::open(disk.clone()).unwrap(),
                disk,
                settings,
                side: 0,
                job_time: Duration::from_millis(1),
                events: Vec::new(),
                peer,
                disk_free_at: Time::ZERO,
            }
        };
        let nodes = (0..size).map(node).collect();
        let (frames, bytes, bytes_routed, inputs, timers) = Default::default();
        let now = Time::ZERO;
        let mut fleet =
            Self { nodes, network, now, rng, frames, bytes, bytes_routed, inputs, timers };
        (0..size).for_each(|index| fleet.give_peers(index));
        fleet.run_until(Duration::from_secs(1), |node| node.artifacts.is_ready());
        fleet
    }

    /// Cuts a node's power, and starts it again with its settings as they are now.
    pub fn restart(&mut self, index: usize) {
        self.inputs.retain(|(to, _)| *to != index);
        let node = &mut self.nodes[index];
        node.disk.power_cut(&mut self.rng);
        node.store = Store::open(node.disk.clone()).unwrap();
        node.artifacts =
            Artifacts::new(node.settings.clone(), &node.store.records(), self.now, &mut self.rng);
        self.give_peers(index);
    }

    /// Puts `content`, or removes the artifact. `sign` is given the statement.
    pub fn commit(
        &mut self,
        index: usize,
        artifact: &str,
        content: Option<&[u8]>,
        sign: impl Fn(String) -> Option<String>,
    ) -> Result<u64, PutError> {
        let Node { artifacts, store, .. } = &mut self.nodes[index];
        let version = artifacts.next_version(&name(artifact))?;
        let staged = content.map(|content| stage(store, content).unwrap());
        let signature =
            sign(statement("test", &name(artifact), version, staged.map(|staged| staged.content)));
        let result = artifacts.commit(name(artifact), version, staged, signature);
        if let (Err(_), Some(staged)) = (&result, staged) {
            store.discard_stage(staged.id);
        }
        self.drain(index);
        result.map(|()| version)
    }

    pub fn put(&mut self, index: usize, artifact: &str, content: &[u8]) -> u64 {
        self.commit(index, artifact, Some(content), |_| None).unwrap()
    }

    pub fn survey(&mut self, index: usize, artifact: &str) -> Rollout {
        let rollout = self.nodes[index].artifacts.survey(self.now, &name(artifact)).unwrap();
        self.drain(index);
        rollout
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..50_000_000 {
            let (timer, node) = self.timers.first().unwrap();
            let next = self.inputs.first().map_or(timer, |(at, _)| at.min(timer));
            self.now = next.clamp(self.now, end);
            if self.now == end {
                return;
            }
            match self.inputs.pop_due(timer) {
                Some((_, (index, input))) => self.handle(index, Some(input)),
                None => self.handle(node, None),
            }
        }
        panic!("time stands still");
    }

    /// Runs until `done` holds at every node on side 0, and returns how long that took.
    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Node) -> bool) -> Duration {
        let start = self.now;
        while let Some(late) = self.nodes.iter().find(|node| node.side == 0 && !done(node)) {
            assert!(
                self.now < start + limit,
                "{} is late: {:?}",
                late.peer.name,
                late.artifacts.stats()
            );
            self.run(Duration::from_millis(5));
        }
        self.now.since(start)
    }

    /// Runs until every node on side 0 has `content` on its disk.
    #[track_caller]
    pub fn converge(&mut self, seconds: f64, artifact: &str, content: &[u8]) -> Duration {
        let (name, hash) = (name(artifact), blake3::hash(content));
        let took = self.run_until(Duration::from_secs_f64(seconds), |node| {
            let held = node.artifacts.status(&name).held;
            held.and_then(|(_, content)| content).is_some_and(|content| content.hash == hash)
        });
        for node in self.nodes.iter().filter(|node| node.side == 0) {
            assert!(node.read(artifact).is_some_and(|held| held == content));
        }
        took
    }

    pub fn inject(&mut self, from: usize, to: usize, frame: Frame) {
        self.handle(to, Some(Input::Frame { from, via: Via::Multicast, frame }));
    }

    fn same_subnet(&self, a: usize, b: usize) -> bool {
        a % self.network.subnets == b % self.network.subnets
    }

    fn give_peers(&mut self, index: usize) {
        let others =
            (0..self.nodes.len()).filter(|&other| other != index).sample(&mut self.rng, VIEW);
        let neighbour = |other: usize| Neighbour {
            id: self.nodes[other].peer.id,
            address: address_of(other),
            on_link: self.network.multicast && self.same_subnet(index, other),
        };
        let peers: Vec<_> = others.into_iter().map(neighbour).collect();
        self.nodes[index].artifacts.set_peers(self.now, &mut self.rng, peers);
        self.drain(index);
    }

    fn handle(&mut self, index: usize, input: Option<Input>) {
        let (now, rng) = (self.now, &mut self.rng);
        match input {
            None => self.nodes[index].artifacts.handle_timeout(now, rng),
            Some(Input::Frame { from, via, frame }) => {
                let peer = self.nodes[from].peer.clone();
                self.nodes[index].artifacts.handle_frame(now, rng, &peer, via, frame);
            }
            Some(Input::Job(job)) => {
                let node = &mut self.nodes[index];
                node.artifacts.handle_done(now, rng, node.store.run(job));
            }
        }
        self.drain(index);
    }

    fn drain(&mut self, index: usize) {
        while let Some((to, frame)) = self.nodes[index].artifacts.poll_send() {
            self.send(index, to, &frame);
        }
        while let Some(job) = self.nodes[index].artifacts.poll_job() {
            let node = &mut self.nodes[index];
            let done_at = node.disk_free_at.max(self.now) + node.job_time;
            node.disk_free_at = done_at;
            self.inputs.schedule(done_at, (index, Input::Job(job)));
        }
        let node = &mut self.nodes[index];
        node.events.extend(std::iter::from_fn(|| node.artifacts.poll_event()));
        self.timers.set(index, Some(node.artifacts.poll_timeout()));
    }

    fn send(&mut self, from: usize, to: Destination, frame: &Frame) {
        let size = frame.encoded_len() as u64;
        self.frames += 1;
        self.bytes += size;
        let Network { subnets, multicast, loss, reordering } = self.network;
        let (via, receivers) = match to {
            Destination::Address(address) => (Via::Unicast, vec![host_at(address).unwrap()]),
            _ if !multicast => return,
            _ => (Via::Multicast, (from % subnets..self.nodes.len()).step_by(subnets).collect()),
        };
        for to in receivers {
            let routed = !self.same_subnet(from, to);
            self.bytes_routed += u64::from(routed) * size;
            if to == from
                || self.nodes[to].side != self.nodes[from].side
                || self.rng.random_bool(loss)
            {
                continue;
            }
            let extra =
                if self.rng.random_bool(reordering) { self.rng.random_range(0..5000) } else { 0 };
            let delay = Duration::from_micros(extra + if routed { 20_000 } else { 300 });
            let input = Input::Frame { from, via, frame: frame.clone() };
            self.inputs.schedule(self.now + delay, (to, input));
        }
    }
}

impl Node {
    pub fn read(&self, artifact: &str) -> Option<Vec<u8>> {
        self.disk.read(&self.store.content(&name(artifact))?.1).unwrap()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.artifacts.warnings().collect()
    }

    /// The share of a transfer that has arrived.
    pub fn progress(&self, artifact: &str) -> f64 {
        let fetching = self.artifacts.status(&name(artifact)).fetching;
        fetching.map_or(0.0, |progress| progress.received as f64 / progress.size as f64)
    }
}
