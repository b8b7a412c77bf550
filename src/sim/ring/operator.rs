//! What the manual tells an operator to do, and what must come of it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::RECOVERY_LIMIT;
use super::faults::command;
use crate::model::{RingId, Seq};
use crate::protocol::rmp::{Command, FeatureLevel, Holdings, Rmp};
use crate::sim::audit::Violation;
use crate::sim::world::{HostId, Stop, World};

/// Long enough for any ring that can have a quorum to show signs of it.
const PATIENCE: Duration = Duration::from_secs(4);
/// Longer than nodes without multicast take to hear of another ring, and than the longest pause
/// between two searches for older entries.
const SLOW_LIMIT: Duration = Duration::from_secs(1000);

/// Which remedies were needed.
#[derive(Debug, Default)]
pub struct Remedies {
    pub recovered: bool,
    pub adopted: bool,
}

fn sites(world: &World) -> impl Iterator<Item = (HostId, &Rmp)> + Clone {
    (0..world.hosts.len()).filter_map(|host| Some((host, world.node(host)?.rmp())))
}

/// The rings in which some node has a quorum.
fn working_rings(world: &World) -> BTreeSet<RingId> {
    let working = sites(world).filter(|(_, rmp)| rmp.has_quorum(world.now()));
    working.filter_map(|(_, rmp)| rmp.ring()).collect()
}

/// Whether no ring has a majority left of the roster in its highest log, and none is being founded.
fn is_beyond_repair(world: &World) -> bool {
    let has_majority = |(_, site): (_, &Rmp)| {
        let same = sites(world).map(|(_, rmp)| rmp).filter(|rmp| rmp.ring() == site.ring());
        let is_highest = same.clone().all(|rmp| rmp.head() <= site.head());
        is_highest && site.list().is_majority(same.map(Rmp::id))
    };
    sites(world).count() == world.hosts.len() && !sites(world).any(has_majority)
}

/// Brings all hosts, whose faults are over, into one whole ring. It uses `recover` only if voters
/// are gone for good, and `adopt` only once the rings have settled which of them goes on.
pub fn reunite(world: &mut World, may_have_lost: bool) -> Result<Remedies, Violation> {
    let mut remedies = Remedies::default();
    // A ring that has gone may be remembered for half a minute, or several with slow timers.
    for _ in 0..100 {
        let mut hopeless_since = world.now();
        world.run_until("one ring with a quorum", SLOW_LIMIT, |world| {
            let working = working_rings(world).len();
            if working > 0 || !may_have_lost || !is_beyond_repair(world) {
                hopeless_since = world.now();
            }
            working == 1 || world.now().since(hopeless_since) > PATIENCE
        })?;
        let Some(ring) = working_rings(world).pop_first() else {
            let best = sites(world).max_by_key(|(_, rmp)| (rmp.head().seq, rmp.knows_used_ring()));
            command(world, best.map_or(0, |(host, _)| host), Command::Recover)?;
            remedies.recovered = true;
            world.run_for(PATIENCE)?;
            continue;
        };
        let is_stray = |rmp: &Rmp| rmp.ring() != Some(ring) && rmp.rival_warning().is_some();
        world.run_until("finding every node", SLOW_LIMIT, |world| {
            world.is_whole()
                || working_rings(world) != BTreeSet::from([ring])
                || sites(world).any(|(_, rmp)| is_stray(rmp))
                || outdated_applicant(world).is_some()
        })?;
        if world.is_whole() {
            return Ok(remedies);
        }
        if let Some(host) = outdated_applicant(world) {
            upgrade(world, host);
        }
        let strays = sites(world).filter(|(_, rmp)| is_stray(rmp)).map(|(host, _)| host);
        for host in Vec::from_iter(strays) {
            command(world, host, Command::Adopt)?;
            remedies.adopted = true;
        }
        world.run_for(PATIENCE)?;
    }
    Err(Violation::NoProgress { goal: "making one ring", limit: SLOW_LIMIT })
}

/// A host that, by some node's warning, gets no vote until it is upgraded.
fn outdated_applicant(world: &World) -> Option<HostId> {
    let name = sites(world).find_map(|(_, rmp)| rmp.outdated_applicant(world.now()))?;
    sites(world).find(|(_, rmp)| *rmp.name() == *name).map(|(host, _)| host)
}

fn upgrade(world: &mut World, host: HostId) {
    world.install_release(host, FeatureLevel::LATEST);
    world.start_after(host, Duration::ZERO);
}

fn holdings(world: &World, host: HostId) -> Holdings {
    let process = world.hosts[host].process.as_ref().expect("every host is running");
    process.stores.ring.log.holdings()
}

/// The first seq that a host would keep and lacks, although one of `all` holds it.
fn first_lack(world: &World, all: &[Holdings]) -> Option<(HostId, Seq)> {
    (0..world.hosts.len()).find_map(|host| {
        let holes = Vec::from_iter(holdings(world, host).holes());
        all.iter().find_map(|other| Some((host, *other.newest_of(&holes)?.start())))
    })
}

fn all_holdings(world: &World) -> Vec<Holdings> {
    (0..world.hosts.len()).map(|host| holdings(world, host)).collect()
}

/// Demands that every host ends up with every entry that any host holds, and that those entries
/// match the final log.
pub fn check_history(world: &mut World) -> Result<(), Violation> {
    // The first reading may find rot, which then has to be repaired.
    for _ in 0..2 {
        let is_whole = |world: &World| first_lack(world, &all_holdings(world)).is_none();
        world.run_until("filling in older entries", SLOW_LIMIT, is_whole)?;
        (0..world.hosts.len()).try_for_each(|host| world.read_back(host))?;
    }
    Ok(())
}

/// Wipes each host in turn, as soon as the previous host is ready, and demands that no entry is
/// lost.
pub fn replace_all(world: &mut World) -> Result<(), Violation> {
    let before = all_holdings(world);
    let mut trimmed = Seq(0);
    for host in 0..world.hosts.len() {
        world.stop(host, Stop::Wipe);
        world.start_after(host, Duration::ZERO);
        world.run_until("replacing a node", RECOVERY_LIMIT, |world| world.is_ready(host))?;
        trimmed = all_holdings(world).iter().map(|it| it.trimmed).fold(trimmed, Seq::max);
    }
    // Entries that any host trimmed on the way may have had no other copy left, so they are
    // excused.
    let kept = |mut it: Holdings| {
        it.spans.retain(|span| *span.start() > trimmed);
        it
    };
    let lack = first_lack(world, &Vec::from_iter(before.into_iter().map(kept)));
    lack.map_or(Ok(()), |(host, seq)| Err(Violation::Unretained { host, seq }))
}

/// Upgrades each host that needs it in turn, and returns whether any did.
pub fn upgrade_all(world: &mut World, may_have_lost: bool) -> Result<bool, Violation> {
    let old = Vec::from_iter(
        (0..world.hosts.len()).filter(|&it| world.level_of(it) < FeatureLevel::LATEST),
    );
    for &host in &old {
        let id_of = |world: &World| world.node(host).map(|node| node.rmp().id());
        let id = id_of(world);
        upgrade(world, host);
        world.run_until("starting a node", RECOVERY_LIMIT, |it| id_of(it).is_some())?;
        // The restart may find rot that the running node had not read, and so cost it its vote.
        if id_of(world) != id {
            reunite(world, may_have_lost)?;
        }
        world.run_until("upgrading a node", RECOVERY_LIMIT, |it| {
            it.is_ready(host) && it.is_whole()
        })?;
    }
    Ok(!old.is_empty())
}

/// Demands that every host, all of which are upgraded, gets to the latest level and has its state.
pub fn check_machines(world: &mut World) -> Result<(), Violation> {
    let has_risen =
        |world: &World| sites(world).all(|(_, it)| it.ring_level() == FeatureLevel::LATEST);
    world.run_until("raising the feature level", SLOW_LIMIT, has_risen)?;
    world.run_until("answering every request", RECOVERY_LIMIT, World::has_answered)?;
    let answered = world.audit.machines.answered + world.hosts.len() as u64;
    (0..world.hosts.len()).try_for_each(|host| world.read_barrier(host, RECOVERY_LIMIT))?;
    let has_passed = |world: &World| world.audit.machines.answered == answered;
    world.run_until("a barrier on every node", RECOVERY_LIMIT, has_passed).map(drop)
}
