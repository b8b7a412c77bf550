//! When a node says that it has a quorum, and what it says when it has none.

use super::*;
use crate::protocol::rmp::Role;
use crate::sim::disk::Faults;
use crate::sim::world::Stop;

const FAIL_AFTER: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(5);

fn has_quorum(world: &World, host: HostId) -> bool {
    world.status(host).unwrap().quorum
}

/// Three voters, and then four listeners.
fn with_listeners(seed: u64, multicast: bool) -> World {
    let mut setups = defaults(7, 3);
    setups[3..].iter_mut().for_each(|setup| setup.node.rmp.role = Role::Listener);
    setups.iter_mut().for_each(|setup| setup.seeds = vec![0, 1]);
    let setups = setups.into_iter().map(|it| if multicast { it } else { it.without_multicast() });
    let mut world = World::new(seed, setups);
    world.start_all(Duration::ZERO);
    world.run_until("one ring", LIMIT, World::is_whole).unwrap();
    (0..7).for_each(|host| world.audit.set_reading(host, true));
    world.run_for(10 * SECOND).unwrap();
    world
}

#[test]
fn nodes_that_are_cut_off_lose_their_quorum_in_time_and_for_good() {
    for seed in 0..48 {
        let mut world = with_listeners(seed, seed % 2 == 0);
        // The cut comes at each point of the idle token's round.
        world.run_for(FAIL_AFTER * seed as u32 / 7).unwrap();
        let side: &[_] = if seed % 8 < 6 { &[0, 3, 4] } else { &[3, 4, 5] };
        world.network.isolate(side, 7);
        let cut = world.now();
        if seed % 3 == 0 {
            world.publish(side[seed as usize % 2], Publication::PLAIN).unwrap();
        }
        let mut had = [true; 3];
        while world.now() < cut + 15 * SECOND {
            world.run_for(TICK).unwrap();
            let since = world.now().since(cut);
            for (&host, had) in side.iter().zip(&mut had) {
                let may_have = *had && since <= FAIL_AFTER * 3 + TICK;
                *had = has_quorum(&world, host);
                assert!(may_have || !*had, "seed {seed}: n{host} has a quorum after {since:?}");
            }
        }
        world.network.cut.clear();
        audit(&mut world);
    }
}

#[test]
fn lost_heartbeats_cost_no_listener_its_quorum() {
    for seed in 0..12 {
        let mut world = with_listeners(seed, seed % 2 == 0);
        (world.network.loss, world.network.multicast_bursts) = (0.02, 0.1);
        for _ in 0..10_000 {
            world.run_for(TICK).unwrap();
            let voters_have = (0..3).all(|host| has_quorum(&world, host));
            assert!(!voters_have || (3..7).all(|host| has_quorum(&world, host)), "seed {seed}");
        }
    }
}

#[test]
fn a_token_that_circles_while_nothing_commits_is_no_quorum() {
    let mut world = with_listeners(0, true);
    for host in [1, 2] {
        world.hosts[host].disk.set_faults(Faults { writes: 1.0, ..Faults::default() });
    }
    let waiting = world.publish(0, Publication::PLAIN).unwrap().unwrap();
    world.run_for(FAIL_AFTER * 11).unwrap();
    for _ in 0..100 {
        assert!((0..7).all(|host| !has_quorum(&world, host)));
        world.run_for(SECOND / 10).unwrap();
    }
    for host in 0..7 {
        let warnings = warnings(&world, host);
        assert!(warnings.contains("n1, n2") && !warnings.contains("recover"), "{warnings}");
    }

    world.hosts[1].disk.set_faults(Faults::default());
    world.run_until("a commit", SECOND, |it| it.audit.is_confirmed(waiting)).unwrap();
    world.hosts[2].disk.set_faults(Faults::default());
    audit(&mut world);
}

#[test]
fn recovery_is_advised_only_while_too_many_voters_are_silent() {
    for multicast in [true, false] {
        let mut world = with_listeners(0, multicast);
        world.stop(1, Stop::Kill);
        for _ in 0..1000 {
            world.run_for(TICK).unwrap();
            assert!([0, 2, 3].iter().all(|&host| !warnings(&world, host).contains("recover")));
        }
        world.stop(2, Stop::Kill);
        world.run_for(3 * SECOND).unwrap();
        for _ in 0..30 {
            for host in [0, 3] {
                let warnings = warnings(&world, host);
                assert!(warnings.contains("from n1, n2;"), "n{host}: {warnings}");
                assert!(warnings.contains("`redy ring recover`"), "n{host}: {warnings}");
            }
            world.run_for(SECOND).unwrap();
        }
    }
}
