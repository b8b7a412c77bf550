//! Scripted lives of whole nodes, for what a protocol's own scenarios cannot show.

mod crowded;
mod damage;
mod disks;
mod links;
mod machines;
mod network;
mod offline;
mod quorum;
mod recovery;
mod releases;
mod rivals;
mod takeover;
mod twins;

use std::sync::Arc;
use std::time::Duration;

use super::world::{HostId, Publication, Setup, World};
use crate::governance::{Detector, Origin, Rules, Status};
use crate::protocol::rmp::Command;

const LIMIT: Duration = Duration::from_secs(60);

const SECOND: Duration = Duration::from_secs(1);

fn defaults(hosts: usize, expect: usize) -> Vec<Setup> {
    (0..hosts).map(|host| Setup::new(host, expect)).collect()
}

/// A world whose first `running` hosts have founded a ring, each with a subscriber.
fn founded(seed: u64, setups: Vec<Setup>, running: usize) -> World {
    let mut world = World::new(seed, setups);
    (0..running).for_each(|host| world.start_after(host, Duration::ZERO));
    world.run_for(3 * SECOND).unwrap();
    (0..running).for_each(|host| world.audit.set_reading(host, true));
    assert!((0..running).all(|host| world.status(host).unwrap().quorum));
    world
}

/// Publishes, and returns how long the confirmation took.
#[track_caller]
fn commit(world: &mut World, host: HostId, publication: Publication) -> Duration {
    let submission = world.publish(host, publication).unwrap().unwrap();
    world.run_until("a confirmation", LIMIT, |it| it.audit.is_confirmed(submission)).unwrap()
}

/// Demands a whole ring, one log at every subscriber, and in it all that was confirmed.
#[track_caller]
fn audit(world: &mut World) {
    let hosts = 0..world.hosts.len();
    let is_drained = |it: &World, host| it.status(host).unwrap().outbox_messages == 0;
    let is_well = |it: &World| it.is_whole() && hosts.clone().all(|host| is_drained(it, host));
    world.run_until("a whole ring", LIMIT, is_well).unwrap();
    for host in hosts.clone() {
        commit(world, host, Publication { connection: u32::MAX, ..Publication::default() });
    }
    let end = world.audit.history.final_seq();
    let has_read = |it: &World| hosts.clone().all(|host| it.audit.read_through(host) >= end);
    world.run_until("delivering on every node", LIMIT, has_read).unwrap();
    world.audit.finish(true).unwrap();
}

/// Gives a command, and the time that it takes to make sure.
fn command(world: &mut World, host: HostId, command: Command) {
    world
        .with_node(host, |node, now| node.rmp_mut().command(now, command))
        .unwrap()
        .unwrap()
        .unwrap();
    world.run_for(2 * SECOND).unwrap();
}

fn warnings(world: &World, host: HostId) -> String {
    world.node(host).unwrap().warnings(world.now()).join("\n")
}

/// Changes with any election, and any change of the members.
fn ring_of(world: &World, host: HostId) -> (u64, Vec<String>) {
    let status = world.status(host).unwrap();
    (status.epoch, status.list.member_names())
}

/// A ring of three or more, whose first hosts make the subsystem `s`.
struct Site {
    world: World,
}

impl Site {
    /// Every member has the MQTT unit `air`, which goes stale after a minute, and the unit `door`.
    fn new(seed: u64, hosts: usize, members: usize, rules: &str) -> Self {
        let air = Detector { sourced: true, stale_after: Some(LIMIT), ..Detector::default() };
        Self::with_air(seed, (hosts, members), rules, air)
    }

    fn with_air(seed: u64, (hosts, members): (usize, usize), rules: &str, air: Detector) -> Self {
        let mut setups: Vec<_> = (0..hosts).map(|host| Setup::new(host, 3)).collect();
        let rules = Arc::new(Rules::parse(rules, None).unwrap());
        for setup in &mut setups[..members] {
            setup.join("s", rules.clone(), [("air", air.clone()), ("door", Detector::default())]);
        }
        let mut site = Self { world: World::new(seed, setups) };
        site.world.start_all(Duration::ZERO);
        site.wait("a principal", |site| {
            let is_ruled = |host| {
                site.status(host).members.len() == members && !site.status(host).rules.is_empty()
            };
            site.world.is_whole() && (0..members).all(is_ruled)
        });
        site.run(1000);
        site
    }

    fn status(&self, host: HostId) -> Status {
        let node = self.world.node(host).unwrap();
        node.governor().unwrap().status(node.log())
    }

    /// The principal of two members, and the replica.
    fn roles(&self) -> (HostId, HostId) {
        if self.status(0).is_principal { (0, 1) } else { (1, 0) }
    }

    fn run(&mut self, millis: u64) {
        self.world.run_for(Duration::from_millis(millis)).unwrap();
    }

    #[track_caller]
    fn wait(&mut self, what: &str, reached: impl Fn(&Self) -> bool) {
        let reached = (0..LIMIT.as_millis() / 5).any(|_| {
            self.run(5);
            reached(self)
        });
        assert!(reached, "gave up waiting for {what}; the moves are {:?}", self.moves());
    }

    fn air(&mut self, raw: &str) {
        self.world.broadcast("air", raw).unwrap();
    }

    fn door(&mut self, host: HostId, raw: &str) {
        self.world.give(host, "door", raw, Origin::Client).unwrap().unwrap();
    }

    /// The values that have moved an actuator.
    fn moves(&self) -> Vec<String> {
        self.world.audit.actuators.moves.iter().map(|it| it.pending.order.value.bare()).collect()
    }

    fn isolate(&mut self, host: HostId) {
        self.world.network.isolate(&[host], self.world.hosts.len());
    }
}
