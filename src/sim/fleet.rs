//! A large fleet of whole nodes on routed subnets: how soon news reaches all of it, and whether
//! queued messages arrive exactly once while nodes come and go.

use std::time::Duration;

use rand::RngExt;

use super::audit::Violation;
use super::world::{HostId, Publication, Setup, Stop, World};
use crate::model::up_to;
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::rmp::Role;

const VOTERS: usize = 5;
const LIMIT: Duration = Duration::from_secs(300);

/// How long the overlay is left to mix before anything is measured.
const WARM_UP: Duration = Duration::from_secs(10);

/// In each round of churn, a twentieth of the nodes lose power just after queueing a message.
const CHURN_ROUNDS: usize = 5;

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Scenario {
    pub nodes: usize,
    pub subnets: usize,
    pub loss: f64,
    /// One way, between subnets.
    #[serde(skip)]
    pub delay: Duration,
    pub multicast: bool,
    /// How many messages, and how many versions, are timed.
    pub rounds: usize,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Report {
    /// From publishing a message on a random node until every node has delivered it.
    pub messages: Vec<Duration>,
    /// From putting a version on a random node until every node has it.
    pub versions: Vec<Duration>,
    /// Messages queued under churn, each of which is in the log once and was delivered everywhere.
    pub queued: usize,
    pub restarts: usize,
}

pub fn run(scenario: &Scenario) -> Result<Report, Violation> {
    let mut world = assemble(scenario)?;
    let messages =
        (0..scenario.rounds).map(|_| time_message(&mut world)).collect::<Result<_, _>>()?;
    let versions = (1..=scenario.rounds as u64)
        .map(|version| time_version(&mut world, version))
        .collect::<Result<_, _>>()?;
    let (queued, restarts) = churn(&mut world)?;
    Ok(Report { messages, versions, queued, restarts })
}

/// The voters are the first hosts of the first subnet, and everyone's seeds.
fn voters(scenario: &Scenario) -> Vec<HostId> {
    (0..scenario.nodes).step_by(scenario.subnets).take(VOTERS).collect()
}

fn assemble(scenario: &Scenario) -> Result<World, Violation> {
    let voters = voters(scenario);
    let setup = |host| {
        let mut setup = Setup::new(host, voters.len());
        setup.node.rmp.role = if voters.contains(&host) { Role::Voter } else { Role::Listener };
        setup.seeds = voters.clone();
        if scenario.multicast { setup } else { setup.without_multicast() }
    };
    let mut world = World::new(scenario.seed, (0..scenario.nodes).map(setup));
    let network = &mut world.network;
    (network.subnets, network.loss, network.routing_delay) =
        (scenario.subnets, scenario.loss, scenario.delay);
    (0..scenario.nodes).for_each(|host| world.audit.set_reading(host, true));
    world.start_all(Duration::from_secs(2));
    world.run_for(WARM_UP)?;
    world.run_until("bringing every node into one ring", LIMIT, World::is_whole)?;
    Ok(world)
}

fn everyone(world: &World, condition: impl Fn(HostId) -> bool) -> bool {
    (0..world.hosts.len()).all(condition)
}

fn any_host(world: &mut World) -> HostId {
    world.rng.random_range(0..world.hosts.len())
}

/// Lets the timers slow down again, so that each round starts from rest.
fn rest(world: &mut World) -> Result<(), Violation> {
    let pause = Duration::from_secs(2) + up_to(&mut world.rng, Duration::from_secs(1));
    world.run_for(pause)
}

fn time_message(world: &mut World) -> Result<Duration, Violation> {
    rest(world)?;
    let host = any_host(world);
    let message = world.publish(host, Publication::default())?.expect("every host is running");
    world.run_until("delivering a message everywhere", LIMIT, |world| {
        everyone(world, |host| world.audit.has(host, message))
    })
}

fn time_version(world: &mut World, version: u64) -> Result<Duration, Violation> {
    rest(world)?;
    let host = any_host(world);
    let name: ArtifactName = "settings".parse().expect("it is a valid name");
    world.put(host, name, version, format!("version {version}").as_bytes())?;
    let has_it = |world: &World, host| {
        world
            .node(host)
            .is_some_and(|node| node.artifacts().list().any(|held| held.version == version))
    };
    world.run_until("spreading a version everywhere", LIMIT, |world| {
        everyone(world, |host| has_it(world, host))
    })
}

fn churn(world: &mut World) -> Result<(usize, usize), Violation> {
    let (mut queued, mut restarts) = (Vec::new(), 0);
    for _ in 0..CHURN_ROUNDS {
        let hosts: Vec<_> = (0..world.hosts.len().div_ceil(20)).map(|_| any_host(world)).collect();
        for &host in &hosts {
            queued.extend(
                world.publish(host, Publication { queue: true, ..Publication::default() })?,
            );
        }
        let head_start = up_to(&mut world.rng, Duration::from_millis(150));
        world.run_for(head_start)?;
        for host in hosts {
            world.stop(host, Stop::PowerCut);
            let downtime = up_to(&mut world.rng, Duration::from_secs(4));
            world.start_after(host, downtime);
            restarts += 1;
        }
        world.run_for(Duration::from_secs(1))?;
    }
    queued.retain(|&message| world.audit.is_confirmed(message));
    let delivered = |world: &World| {
        everyone(world, |host| queued.iter().all(|&message| world.audit.has(host, message)))
    };
    world.run_until("delivering what was queued under churn", LIMIT, delivered)?;
    world.audit.finish(true)?;
    Ok((queued.len(), restarts))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn news_crosses_lossy_subnets_within_five_seconds_and_once_under_churn() {
        for multicast in [true, false] {
            let delay = Duration::from_millis(20);
            let scenario = Scenario {
                nodes: 120,
                subnets: 4,
                loss: 0.1,
                delay,
                multicast,
                rounds: 2,
                seed: 1,
            };
            let report = run(&scenario).unwrap();
            let slowest = report.messages.iter().chain(&report.versions).max().unwrap();
            assert!(*slowest < Duration::from_secs(5) && report.queued > 10, "{report:?}");
        }
    }
}
