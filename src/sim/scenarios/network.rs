//! What networks at real sites do, at the default settings.

use super::*;
use crate::protocol::rmp::Outcome;
use crate::sim::world::{Network, Stop};

/// Each of `hosts` publishes in turn, with a pause after each. Returns the times taken, sorted.
fn chatter(world: &mut World, hosts: &[HostId], messages: usize, pause: Duration) -> Vec<Duration> {
    let turns = hosts.iter().cycle().take(messages).enumerate();
    let mut times = Vec::from_iter(turns.map(|(turn, &host)| {
        let size = if turn % 10 == 9 { 20_000 } else { 100 };
        let took = commit(world, host, Publication { size, ..Publication::default() });
        world.run_for(pause).unwrap();
        took
    }));
    times.sort();
    times
}

#[test]
fn wifi_that_delays_multicast_and_loses_it_in_bursts_unseats_no_member() {
    for (seed, pause) in (0..).zip([0, 50, 400, 3000].map(Duration::from_millis)) {
        let mut world = founded(seed, defaults(7, 5), 7);
        let (ring, voters) = (ring_of(&world, 0), voters(&world));
        world.network = Network {
            multicast_delay: Duration::from_millis(300),
            multicast_bursts: 0.3,
            delay: Duration::from_millis(2),
            jitter: Duration::from_millis(8),
            loss: 0.01,
            ..Network::default()
        };
        let times = chatter(&mut world, &voters, 30, pause);
        assert!(times[15] < world.network.multicast_delay / 4, "seed {seed}: {times:?}");
        chatter(&mut world, &[0, 1, 2, 3, 4, 5, 6], 14, pause);
        assert_eq!(ring_of(&world, 0), ring, "seed {seed}");
        audit(&mut world);
    }
}

fn voters(world: &World) -> Vec<HostId> {
    (0..world.hosts.len()).filter(|&host| world.status(host).unwrap().voter).collect()
}

#[test]
fn a_ring_goes_over_to_unicast_with_a_warning_and_returns_to_multicast() {
    let mut world = founded(0, defaults(3, 3), 3);
    let ring = ring_of(&world, 0);
    let copied = |world: &World, host| world.node(host).unwrap().link().copied_peers();
    world.network.deaf.extend(0..3);
    chatter(&mut world, &[0, 1, 2], 20, SECOND);
    for host in 0..3 {
        assert_eq!(copied(&world, host), 2);
        assert!(warnings(&world, host).contains("IGMP"));
    }

    world.network.deaf.clear();
    chatter(&mut world, &[0, 1, 2], 6, SECOND);
    for host in 0..3 {
        assert_eq!((copied(&world, host), warnings(&world, host)), (0, String::new()));
    }
    assert_eq!(ring_of(&world, 0), ring);
    audit(&mut world);
}

#[test]
fn a_broken_pair_leaves_a_stable_majority_and_every_node_still_publishes() {
    for seed in 0..8 {
        let hosts = if seed % 4 < 2 { 3 } else { 5 };
        let all = Vec::from_iter(0..hosts);
        let mut world = founded(seed, defaults(hosts, hosts), hosts);
        world.network.cut.insert((0, 1));
        world.network.cut.extend((seed % 2 == 0).then_some((1, 0)));
        let (epoch, _) = ring_of(&world, 2);
        for pause in [SECOND / 100, SECOND, 3 * SECOND] {
            chatter(&mut world, &all, 15, pause);
        }
        // A ring whose order avoids the broken link may go on for a while as it is.
        // Two coordinators may race, so the epoch's counter can rise twice in one reformation.
        let log = world.audit.history.final_entries(world.audit.history.current());
        let mut reformed = Vec::from_iter(log.map(|it| it.epoch).filter(|it| it.counter > epoch));
        reformed.dedup();
        let members = ring_of(&world, 2).1;
        assert!(reformed.len() <= 1 && members.len() >= hosts - 1, "seed {seed}: {reformed:?}");
        world.network.cut.clear();
        audit(&mut world);
    }
}

#[test]
fn a_partition_that_outlasts_every_timeout_heals() {
    for subnets in [1, 2] {
        let mut setups = defaults(6, 3);
        for setup in &mut setups {
            setup.seeds = vec![0];
            setup.node.rmp.forget_after = 120 * SECOND;
        }
        let mut world = World::new(0, setups);
        world.network.subnets = subnets;
        world.start_all(Duration::ZERO);
        world.run_until("five voters", LIMIT, |it| it.is_whole() && voters(it).len() == 5).unwrap();
        (0..6).for_each(|host| world.audit.set_reading(host, true));
        // This side has the only seed, and its votes are taken away in its absence.
        world.network.isolate(&[0, 1], 6);
        commit(&mut world, 1, Publication { queue: true, ..Publication::default() });
        chatter(&mut world, &[2, 3, 4, 5], 8, 150 * SECOND);
        assert!(!world.status(2).unwrap().list.voter_names().contains(&"n0".to_owned()));

        world.network.cut.clear();
        world.run_for(LIMIT).unwrap();
        audit(&mut world);
    }
}

/// A member that wakes may pass a last token to another, which then claims a quorum for a moment.
#[test]
fn a_minority_that_passes_a_last_token_commits_nothing_and_then_refuses() {
    for seed in 0..3 {
        let mut world = founded(seed, defaults(5, 5), 5);
        let id = |host| Some(world.node(host).unwrap().rmp().id());
        let status = world.status(0).unwrap();
        let holder = (0..5).find(|&host| id(host) == status.token).unwrap();
        let other = (holder + 1) % 5;
        world.network.isolate(&[holder, other], 5);
        world.pause(holder);
        let brief = Publication { timeout: SECOND, ..Publication::PLAIN };
        let doubtful = world.publish(other, brief).unwrap().unwrap();
        world
            .run_until("missing the token", LIMIT, |it| !it.status(other).unwrap().quorum)
            .unwrap();
        world.resume(holder);
        world.run_for(SECOND / 20).unwrap();
        world.run_for(SECOND).unwrap();
        let refused = world.publish(other, brief).unwrap().unwrap();
        world.run_for(2 * SECOND).unwrap();
        assert!(matches!(world.audit.outcome(doubtful), Some(Outcome::Unknown(_))));
        assert!(matches!(world.audit.outcome(refused), Some(Outcome::Refused(_))));
        world.network.cut.clear();
        audit(&mut world);
    }
}

#[test]
fn the_ring_forms_again_whatever_the_order_of_stops_and_starts() {
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    let mut world = founded(0, defaults(3, 3), 3);
    for (round, starts) in orders.into_iter().cycle().take(12).enumerate() {
        for host in 0..3 {
            world.publish(host, Publication::default()).unwrap();
            match round < orders.len() {
                true => world.terminate(host).unwrap(),
                false => world.stop(host, Stop::PowerCut),
            }
            world.run_for(SECOND).unwrap();
        }
        for host in starts {
            world.start_after(host, Duration::ZERO);
            world.run_for(5 * SECOND).unwrap();
        }
        audit(&mut world);
    }
}

#[test]
fn clusters_that_share_a_group_never_mix() {
    let mut setups = defaults(4, 2);
    setups[2..].iter_mut().for_each(|setup| setup.node.link.cluster = "other".to_owned());
    let mut world = World::new(0, setups);
    world.start_all(Duration::ZERO);
    world.run_for(10 * SECOND).unwrap();
    for (host, names) in [(0, ["n0", "n1"]), (2, ["n2", "n3"])] {
        let (_, mut members) = ring_of(&world, host);
        members.sort();
        assert_eq!(members, names);
        assert!(warnings(&world, host).contains("belongs to another cluster"));
    }
}
