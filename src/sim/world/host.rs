//! A simulated machine: a disk, and perhaps a process that runs a node on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::network::address_of;
use super::rot::Harm;
use super::{HostId, Input};
use crate::governance::{self, Detector, Rules};
use crate::model::{BootId, NodeId, Position, RingId, Rng, Time};
use crate::node::{self, Boot, Node};
use crate::protocol::rmp::{Role, Ticket};
use crate::protocol::{artifacts, cyclon, rmp, trickle};
use crate::router::SubscriberId;
use crate::sim::audit::Subscriber;
use crate::sim::audit::{Replica, Request};
use crate::sim::disk::SimDisk;
use crate::sim::registers::Registers;
use crate::state::{Machines, RequestId};
use crate::storage::{self, Stores};
use crate::wire;

/// How a host is set up.
#[derive(Clone, Debug)]
pub struct Setup {
    pub node: node::Settings,
    pub retain: u64,
    pub seeds: Vec<HostId>,
}

impl Setup {
    /// The daemon's defaults, with `expect` nodes to found a ring.
    pub fn new(host: HostId, expect: usize) -> Self {
        let cluster = "simulated".to_owned();
        let rmp = rmp::Settings {
            name: format!("n{host}").into(),
            role: Role::Auto,
            voters: 5,
            expect: Some(expect),
            fail_after: Duration::from_millis(300),
            replace_after: Duration::from_secs(300),
            forget_after: Duration::from_secs(24 * 3600),
            limits: rmp::Limits::default(),
            feature_level: rmp::FeatureLevel::LATEST,
        };
        let node = node::Settings {
            link: wire::Settings {
                cluster: cluster.clone(),
                keys: Vec::new(),
                mtu: 1400,
                multicast: true,
                advertise: None,
            },
            cyclon: cyclon::Settings::default(),
            trickle: trickle::Settings::default(),
            artifacts: artifacts::Policy { cluster, max_size: 1 << 30, trusted_keys: Vec::new() },
            rmp,
            governance: None,
            scrub_pause: Duration::from_secs(5),
        };
        Self { node, retain: 1 << 30, seeds: Vec::new() }
    }

    /// Makes the host a member of a subsystem, whose actuators are all there.
    pub fn join<const N: usize>(
        &mut self,
        subsystem: &str,
        rules: Arc<Rules>,
        units: [(&str, Detector); N],
    ) {
        self.node.governance = Some(governance::Settings {
            subsystem: subsystem.to_owned(),
            node: self.node.rmp.name.to_string(),
            detections: units.map(|(name, detector)| (name.to_owned(), detector)).into(),
            actions: BTreeSet::new(),
            rules: Some(rules),
            fail_after: self.node.rmp.fail_after,
            forget_after: self.node.rmp.forget_after,
        });
    }

    pub fn without_multicast(mut self) -> Self {
        (self.node.link.multicast, self.node.cyclon.multicast) = (false, false);
        self
    }
}

pub struct Host {
    pub setup: Setup,
    pub disk: SimDisk,
    /// How long a flush takes, at most.
    pub disk_latency: Duration,
    /// The chance that an action fails, and the limits from which its duration is drawn.
    pub actuator_failures: f64,
    pub actuator_latencies: Vec<Duration>,
    pub process: Option<Process>,
    /// What the log has suffered since it was last opened.
    pub harm: Harm,
    pub has_rotten_outbox: bool,
    /// The highest feature level that any process on this host has had.
    pub highest_level: rmp::FeatureLevel,
    /// Checks the subscriber whose filter matches only some topics.
    pub selective: Subscriber,
    /// Counts the processes, so that an event for an earlier one can be recognised.
    pub run: u32,
}

/// Each host has a subscriber of each kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// Every topic of the simulated clients.
    All,
    Selective,
}

pub struct Process {
    pub node: Node,
    pub stores: Stores<SimDisk>,
    /// The head of the log and its ring, as the jobs so far have made them.
    pub head: Position,
    pub ring: RingId,
    /// Whether there are jobs that no flush has taken, and whether a flush is under way.
    pub dirty: bool,
    pub flushing: bool,
    pub restarting: bool,
    pub wake: Option<Time>,
    /// How often in a row the node has asked to be driven again at once.
    pub spins: u32,
    /// What has come while the process is paused.
    pub paused: Option<Vec<Input>>,
    /// The router's ids for the host's subscribers, once they have connected.
    pub subscribers: BTreeMap<Interest, SubscriberId>,
    /// Which of the audit's submissions each ticket is for.
    pub tickets: BTreeMap<Ticket, usize>,
    pub requests: BTreeMap<RequestId, Request>,
}

impl Process {
    pub fn replica(&self) -> Replica<'_> {
        let (log, rmp) = (self.node.log(), self.node.rmp());
        let (settled, level) = (rmp.settled(), rmp.ring_level());
        Replica { ring: self.ring, head: self.head, settled, level, registers: log.machine() }
    }
}

impl Host {
    pub fn new(setup: Setup, rng: &mut Rng) -> Self {
        let disk = SimDisk::new(rng.random());
        let disk_latency = Duration::from_millis(1);
        let (actuator_failures, actuator_latencies) = Default::default();
        Self {
            setup,
            disk,
            disk_latency,
            actuator_failures,
            actuator_latencies,
            process: None,
            harm: Harm::None,
            has_rotten_outbox: false,
            highest_level: rmp::FeatureLevel::FIRST,
            selective: Subscriber::new("plant/+"),
            run: 0,
        }
    }

    /// Starts a process, which fails if the disk does.
    pub fn start(&mut self, id: HostId, now: Time, rng: &mut Rng) -> Result<(), storage::Error> {
        let Setup { node: settings, retain, seeds } = self.setup.clone();
        let fresh = NodeId(rng.random_range(1..=u64::MAX));
        let (stores, recovered) = Stores::open(
            self.disk.clone(),
            storage::Settings { retain },
            (&settings.rmp, Machines::new().with(Registers::default())),
            fresh,
        )?;
        let boot = Boot {
            id: BootId(rng.random()),
            rng: Rng::from_rng(rng),
            address: Some(address_of(id)),
        };
        self.highest_level = self.highest_level.max(settings.rmp.feature_level);
        let mut node = Node::new(settings, recovered, boot, now);
        node.set_contacts(now, seeds.into_iter().map(address_of));
        self.run += 1;
        self.process = Some(Process {
            head: node.rmp().head(),
            ring: node.rmp().ring().unwrap_or_default(),
            node,
            stores,
            dirty: false,
            flushing: false,
            restarting: false,
            wake: None,
            spins: 0,
            paused: None,
            subscribers: BTreeMap::new(),
            tickets: BTreeMap::new(),
            requests: BTreeMap::new(),
        });
        Ok(())
    }
}
