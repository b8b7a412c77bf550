//! Things that go wrong, and their repair.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::model::{Rng, up_to};
use crate::protocol::rmp::{Command, FeatureLevel};
use crate::sim::audit::Violation;
use crate::sim::disk;
use crate::sim::world::{Flaw, HostId, Network, Stop, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash,
    Blackout,
    Wipe,
    Rot,
    Terminate,
    Pause,
    Partition,
    BrokenLinks,
    FlawedLinks,
    NoMulticast,
    BadWeather,
    SlowDisk,
    FailingDisk,
    Leave,
    Forget,
    Recover,
    Adopt,
    SlowSubscriber,
    Release,
}

impl Fault {
    const ALL: [Self; 19] = [
        Self::Crash,
        Self::Blackout,
        Self::Wipe,
        Self::Rot,
        Self::Terminate,
        Self::Pause,
        Self::Partition,
        Self::BrokenLinks,
        Self::FlawedLinks,
        Self::NoMulticast,
        Self::BadWeather,
        Self::SlowDisk,
        Self::FailingDisk,
        Self::Leave,
        Self::Forget,
        Self::Recover,
        Self::Adopt,
        Self::SlowSubscriber,
        Self::Release,
    ];

    /// A random subset of the kinds of fault. A run with few kinds meets each often, which finds
    /// more bugs than an even mix does.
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
    /// Whether some voter may be gone for good, with its id.
    pub has_cost_ids: bool,
    pub has_hurt_disks: bool,
}

impl Nemesis {
    pub fn strike(&mut self, world: &mut World, fault: Fault) -> Result<(), Violation> {
        let hosts = world.hosts.len();
        let host = victim(world);
        self.has_hurt_disks |=
            matches!(fault, Fault::Wipe | Fault::Rot | Fault::SlowDisk | Fault::FailingDisk);
        self.has_cost_ids |=
            matches!(fault, Fault::Wipe | Fault::Rot | Fault::Recover | Fault::Adopt);
        match fault {
            Fault::Crash => {
                let how = if world.rng.random() { Stop::Kill } else { Stop::PowerCut };
                restart(world, host, how);
            }
            Fault::Blackout => (0..hosts).for_each(|host| restart(world, host, Stop::PowerCut)),
            Fault::Wipe => restart(world, host, Stop::Wipe),
            Fault::Rot => rot(world, host),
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
            Fault::FlawedLinks => spoil_links(world, host),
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
            Fault::Recover => {
                // `recover` is refused while there is a quorum, so often cut the host off first.
                if world.rng.random() {
                    world.network.isolate(&[host], hosts);
                    world.note(|| format!("n{host} is cut off"));
                    world.run_for(Duration::from_secs(1))?;
                }
                command(world, host, Command::Recover)?;
                let wait = millis(&mut world.rng, &[0, 1600, 2000]);
                world.run_for(wait)?;
            }
            Fault::Adopt => {
                if world.rng.random() {
                    repair_links(world);
                    world.run_for(Duration::from_secs(1))?;
                }
                command(world, host, Command::Adopt)?;
            }
            Fault::SlowSubscriber => world.audit.set_reading(host, false),
            Fault::Release => change_release(world),
        }
        Ok(())
    }
}

/// Usually upgrades a host that runs the old release, and sometimes downgrades a host.
pub fn change_release(world: &mut World) {
    let old = (0..world.hosts.len()).filter(|&host| world.level_of(host) < FeatureLevel::LATEST);
    let old = Vec::from_iter(old).choose(&mut world.rng).copied();
    let (host, level) = match old.filter(|_| world.rng.random_ratio(3, 4)) {
        Some(host) => (host, FeatureLevel::LATEST),
        None => (victim(world), FeatureLevel::FIRST),
    };
    world.install_release(host, level);
    restart(world, host, Stop::Kill);
}

/// Damages some files of one host or of several, while they run or after a power cut.
fn rot(world: &mut World, host: HostId) {
    let others =
        world.rng.random_range(0..world.hosts.len()) * usize::from(world.rng.random_ratio(1, 3));
    for host in (0..world.hosts.len()).sample(&mut world.rng, others).into_iter().chain([host]) {
        if world.rng.random() {
            restart(world, host, Stop::PowerCut);
        }
        (0..world.rng.random_range(1..=2)).for_each(|_| world.rot(host));
    }
}

/// Has the links to a host, or from it, or all links, lose or hold datagrams above some size.
fn spoil_links(world: &mut World, host: HostId) {
    let rng = &mut world.rng;
    let above = *[0, 200, 600, 1252].choose(rng).expect("there are sizes");
    let (loss, delay) =
        *[(1.0, 0), (0.5, 0), (0.0, 200), (0.0, 900)].choose(rng).expect("there are kinds");
    let flaw = Flaw { above, loss, delay: Duration::from_millis(delay) };
    let (outward, inward, all) = (rng.random(), rng.random(), rng.random_ratio(1, 5));
    let hosts = 0..world.hosts.len();
    let links = hosts.clone().flat_map(|from| hosts.clone().map(move |to| (from, to)));
    let links =
        links.filter(|&(from, to)| all || (outward && from == host) || (inward && to == host));
    world.network.flaws.extend(links.map(|link| (link, flaw)));
    world.note(|| format!("{flaw:?} on links: from n{host} {outward}, to it {inward}, all {all}"));
}

/// Picks the host to strike: often the token site, since its failures matter most.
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

pub fn command(world: &mut World, host: HostId, command: Command) -> Result<(), Violation> {
    let begun = world.with_node(host, |node, now| node.rmp_mut().command(now, command.clone()))?;
    world.note(|| format!("n{host} is told {command:?}: {begun:?}"));
    Ok(())
}

/// Repairs the network's links, or one host.
pub fn repair_something(world: &mut World) {
    if world.rng.random() {
        repair_links(world);
    } else {
        let host = world.rng.random_range(0..world.hosts.len());
        repair_host(world, host);
    }
}

fn repair_links(world: &mut World) {
    world.note(|| "the links are repaired".to_owned());
    world.network.cut.clear();
    world.network.flaws.clear();
    world.network.deaf.clear();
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
