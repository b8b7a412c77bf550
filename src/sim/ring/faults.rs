//! Things that go wrong, and their repair.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::model::{NodeId, Rng, up_to};
use crate::protocol::rmp::Command;
use crate::sim::audit::Violation;
use crate::sim::disk;
use crate::sim::world::{HostId, Network, Stop, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash,
    Blackout,
    LostDisk,
    Terminate,
    Pause,
    Partition,
    BrokenLinks,
    NoMulticast,
    BadWeather,
    SlowDisk,
    FailingDisk,
    Leave,
    Forget,
    SlowSubscriber,
}

impl Fault {
    const ALL: [Self; 14] = [
        Self::Crash,
        Self::Blackout,
        Self::LostDisk,
        Self::Terminate,
        Self::Pause,
        Self::Partition,
        Self::BrokenLinks,
        Self::NoMulticast,
        Self::BadWeather,
        Self::SlowDisk,
        Self::FailingDisk,
        Self::Leave,
        Self::Forget,
        Self::SlowSubscriber,
    ];

    /// Some of the kinds. A run with few meets each often, which finds more than an even mix does.
    pub fn some(rng: &mut Rng) -> Vec<Self> {
        let count = rng.random_range(2..=Self::ALL.len());
        Self::ALL.sample(rng, count).copied().collect()
    }
}

/// One of these many milliseconds, at random.
pub fn millis(rng: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(*choices.choose(rng).expect("there are choices"))
}

/// Loss, duplication, delay and reordering, each perhaps none.
pub fn change_weather(world: &mut World) {
    let (rng, network) = (&mut world.rng, &mut world.network);
    network.loss = *[0.0, 0.0, 0.01, 0.05, 0.1, 0.3].choose(rng).expect("there are choices");
    network.duplication = if rng.random_ratio(1, 3) { 0.1 } else { 0.0 };
    network.delay = Duration::from_micros(100) + millis(rng, &[0, 0, 0, 2, 20]);
    network.jitter = millis(rng, &[0, 0, 0, 1, 10, 200]);
    let Network { loss, delay, jitter, .. } = *network;
    world.note(|| format!("loss {loss}, delay {delay:?}, jitter {jitter:?}"));
}

#[derive(Debug, Default)]
pub struct Nemesis {
    /// Ids whose disks are gone or damaged.
    lost: BTreeSet<NodeId>,
    pub has_hurt_disks: bool,
}

impl Nemesis {
    pub fn strike(&mut self, world: &mut World, fault: Fault) -> Result<(), Violation> {
        let hosts = world.hosts.len();
        let host = victim(world);
        self.has_hurt_disks |=
            matches!(fault, Fault::LostDisk | Fault::SlowDisk | Fault::FailingDisk);
        match fault {
            Fault::Crash => {
                let how = if world.rng.random() { Stop::Kill } else { Stop::PowerCut };
                restart(world, host, how);
            }
            Fault::Blackout => (0..hosts).for_each(|host| restart(world, host, Stop::PowerCut)),
            Fault::LostDisk => self.lose_disk(world, host),
            Fault::Terminate => {
                world.terminate(host)?;
                restart(world, host, Stop::Kill);
            }
            Fault::Pause => world.pause(host),
            Fault::Partition => {
                let others = world.rng.random_range(0..=hosts / 2);
                let mut side = (0..hosts).sample(&mut world.rng, others);
                side.push(host);
                world.network.cut.clear();
                world.network.isolate(&side, hosts);
                world.note(|| format!("{side:?} are cut off"));
            }
            Fault::BrokenLinks => {
                let (count, inward) = (world.rng.random_range(1..=hosts), world.rng.random());
                let others = (0..hosts).sample(&mut world.rng, count).into_iter();
                let links: Vec<_> = others
                    .map(|other| if inward { (other, host) } else { (host, other) })
                    .collect();
                world.note(|| format!("nothing passes {links:?}"));
                world.network.cut.extend(links);
            }
            Fault::NoMulticast => {
                let deaf = if world.rng.random() { 0..hosts } else { host..host + 1 };
                world.note(|| format!("no multicast reaches {deaf:?}"));
                world.network.deaf.extend(deaf);
            }
            Fault::BadWeather => change_weather(world),
            Fault::SlowDisk => {
                let latency = millis(&mut world.rng, &[20, 100, 500, 5000]);
                world.note(|| format!("n{host}'s disk takes up to {latency:?}"));
                world.hosts[host].disk_latency = latency;
            }
            Fault::FailingDisk => {
                let disk = &world.hosts[host].disk;
                let capacity = world.rng.random_ratio(1, 3).then(|| disk.used() + 500);
                disk.set_faults(disk::Faults { writes: 0.2, syncs: 0.3, capacity });
                world.note(|| format!("n{host}'s disk fails"));
            }
            Fault::Leave => command(world, host, Command::Leave)?,
            Fault::Forget => {
                let name = format!("n{}", world.rng.random_range(0..hosts));
                command(world, host, Command::Forget { name })?;
            }
            Fault::SlowSubscriber => world.audit.set_reading(host, false),
        }
        Ok(())
    }

    /// Destroys a node's data, if every roster that may come into force can do without it.
    fn lose_disk(&mut self, world: &mut World, host: HostId) {
        let Some(id) = world.node(host).map(|node| node.rmp().id()) else { return };
        let survives = |voter: &NodeId| *voter != id && !self.lost.contains(voter);
        let mut lists = world.audit.history.open_lists();
        let affordable = lists.all(|list| {
            list.is_majority(list.voters.iter().map(|voter| voter.id).filter(survives))
        });
        drop(lists);
        // Nodes with empty logs found a ring once there are enough of them.
        let empty = (0..world.hosts.len())
            .filter(|&other| world.status(other).is_none_or(|status| status.head.0 == 0));
        if affordable && empty.count() == 0 {
            self.lost.insert(id);
            let how = if world.rng.random() { Stop::Wipe } else { Stop::Rot };
            restart(world, host, how);
        }
    }

    /// Whether a roster change and a lost disk, each harmless alone, have left no majority.
    pub fn has_destroyed_quorum(&self, world: &World) -> bool {
        let nodes =
            || (0..world.hosts.len()).filter_map(|host| world.node(host)).map(|node| node.rmp());
        let highest = nodes().max_by_key(|rmp| rmp.head());
        !self.lost.is_empty()
            && highest.is_some_and(|rmp| !rmp.list().is_majority(nodes().map(|rmp| rmp.id())))
    }
}

/// Often the token site, since its failures are the ones that matter most.
fn victim(world: &mut World) -> HostId {
    let hosts = 0..world.hosts.len();
    let anyone = world.rng.random_range(hosts.clone());
    let token = world.status(anyone).and_then(|status| status.token).filter(|_| world.rng.random());
    let holds =
        |&host: &HostId| world.node(host).map(|node| node.rmp().id()) == token && token.is_some();
    hosts.into_iter().find(holds).unwrap_or(anyone)
}

fn restart(world: &mut World, host: HostId, how: Stop) {
    world.stop(host, how);
    let longest = millis(&mut world.rng, &[1, 100, 1000, 3000]);
    let downtime = up_to(&mut world.rng, longest);
    world.start_after(host, downtime);
}

fn command(world: &mut World, host: HostId, command: Command) -> Result<(), Violation> {
    let begun = world.with_node(host, |node, now| node.rmp_mut().command(now, command.clone()))?;
    world.note(|| format!("n{host} is told {command:?}: {begun:?}"));
    Ok(())
}

/// Repairs the network's links, or one host.
pub fn repair_something(world: &mut World) {
    if world.rng.random() {
        world.note(|| "the links are repaired".to_owned());
        world.network.cut.clear();
        world.network.deaf.clear();
    } else {
        let host = world.rng.random_range(0..world.hosts.len());
        repair_host(world, host);
    }
}

pub fn repair_all(world: &mut World) {
    world.note(|| "all is repaired".to_owned());
    world.network = Network::default();
    for host in 0..world.hosts.len() {
        repair_host(world, host);
        world.start_after(host, Duration::ZERO);
    }
}

fn repair_host(world: &mut World, host: HostId) {
    world.note(|| format!("n{host} is repaired"));
    world.resume(host);
    world.audit.set_reading(host, true);
    world.hosts[host].disk.set_faults(disk::Faults::default());
    world.hosts[host].disk_latency = Duration::from_millis(1);
}
