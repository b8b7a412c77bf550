//! Cloned cards, and hosts that were given one name.

use super::*;
use crate::protocol::rmp::Role;
use crate::sim::world::Stop;

fn is_running(world: &World, host: HostId) -> bool {
    world.node(host).is_some()
}

/// Without multicast, the even hosts have founded a ring. The odd ones, listeners, have not started.
fn seeded(names: [&str; 6]) -> World {
    let mut setups = defaults(6, 3);
    for (host, (setup, name)) in setups.iter_mut().zip(names).enumerate() {
        setup.seeds = vec![0];
        setup.node.rmp.name = name.into();
        setup.node.rmp.role = if host % 2 == 0 { Role::Auto } else { Role::Listener };
        *setup = setup.clone().without_multicast();
    }
    let mut world = World::new(0, setups);
    [0, 2, 4].into_iter().for_each(|host| world.start_after(host, Duration::ZERO));
    world.run_for(5 * SECOND).unwrap();
    world
}

#[test]
fn a_clone_that_keeps_starting_is_refused_and_costs_the_original_nothing() {
    for (seed, multicast) in (0..8).zip([true, false].into_iter().cycle()) {
        let mut setups = defaults(4, 3);
        for setup in setups.iter_mut().filter(|_| !multicast) {
            *setup = Setup { seeds: vec![1], ..setup.clone().without_multicast() };
        }
        setups[3].node.rmp.name = "n0".into();
        let mut world = founded(seed, setups, 3);
        let queued = Publication { queue: true, ..Publication::PLAIN };
        commit(&mut world, 0, queued);
        world.run_for(SECOND).unwrap();
        world.hosts[3].disk.copy_from(&world.hosts[0].disk).unwrap();
        let ring = ring_of(&world, 1);

        // Before its cable is in, the clone queues a message under the original's next counter.
        world.network.isolate(&[3], 4);
        world.start_after(3, Duration::ZERO);
        world.run_for(SECOND).unwrap();
        commit(&mut world, 3, queued);
        world.audit.outbox_lost(3);
        world.network.cut.clear();
        world.network.jitter = Duration::from_millis(seed);
        for _ in 0..10 {
            world.run_until("the clone's end", LIMIT, |it| !is_running(it, 3)).unwrap();
            commit(&mut world, 0, queued);
            assert!(commit(&mut world, 0, Publication::PLAIN) < SECOND / 4, "seed {seed}");
            world.run_for(2 * SECOND).unwrap();
            world.start_after(3, Duration::ZERO);
            world.run_for(Duration::ZERO).unwrap();
        }
        world.stop(3, Stop::Kill);
        assert_eq!(ring_of(&world, 1), ring, "seed {seed}");
        assert!(warnings(&world, 0).contains("stop that node and empty its data directory"));
        world.audit.finish(true).unwrap();
    }
}

#[test]
fn of_hosts_that_start_together_with_one_name_one_stays_and_says_why_it_is_alone() {
    for seed in 0..8 {
        let mut setups = defaults(3, 3);
        setups.iter_mut().for_each(|setup| setup.node.rmp.name = "raspberrypi".into());
        let mut world = World::new(seed, setups);
        world.start_all(Duration::from_micros(100 * seed));
        world.run_for(SECOND).unwrap();
        let running = Vec::from_iter((0..3).filter(|&host| is_running(&world, host)));
        assert_eq!(running.len(), 1, "seed {seed}");
        let warnings = warnings(&world, running[0]);
        assert!(warnings.contains("is also named raspberrypi") && warnings.contains("1 of the 3"));
    }
}

#[test]
fn the_second_listener_of_a_name_is_refused_though_the_two_share_no_link() {
    let mut world = seeded(["a", "pi", "b", "pi", "c", "d"]);
    for host in [3, 1] {
        world.start_after(host, Duration::ZERO);
        world.run_for(SECOND / 20).unwrap();
    }
    assert!(is_running(&world, 3) && !is_running(&world, 1));
}

#[test]
fn a_voter_keeps_its_name_from_a_node_that_started_before_it() {
    let mut world = seeded(["a", "b", "b", "d", "c", "e"]);
    world.stop(2, Stop::PowerCut);
    world.start_after(1, Duration::ZERO);
    world.start_after(2, 5 * SECOND);
    world.run_for(4 * SECOND).unwrap();
    assert!(is_running(&world, 1));
    world.run_for(4 * SECOND).unwrap();
    assert!(!is_running(&world, 1));
    assert_eq!(ring_of(&world, 2).1.len(), 3);
}
