//! Links that lose or hold only large datagrams, and nodes whose timing differs.

use super::*;
use crate::sim::world::{Flaw, Stop};

const LARGE: Publication = Publication { size: 5000, ..Publication::PLAIN };

/// What an interface with an MTU of 1280 does.
const SMALL_MTU: Flaw = Flaw { above: 1252, loss: 1.0, delay: Duration::ZERO };
const HOLDS_LARGE: Flaw = Flaw { above: 600, loss: 0.0, delay: Duration::from_millis(900) };

/// Gives the flaw to each direction of a link that `chosen` accepts.
fn spoil(world: &mut World, flaw: Flaw, chosen: impl Fn(HostId, HostId) -> bool) {
    let hosts = world.hosts.len();
    let links = (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)));
    world.network.flaws.extend(links.filter(|&(from, to)| chosen(from, to)).map(|it| (it, flaw)));
}

/// Has each of `hosts` commit a large message in turn, `count` in all. Returns the longest wait.
#[track_caller]
fn take_turns(world: &mut World, hosts: &[HostId], count: usize, pause: Duration) -> Duration {
    let turn = |&host: &HostId| {
        let took = commit(world, host, LARGE);
        world.run_for(pause).unwrap();
        took
    };
    hosts.iter().cycle().take(count).map(turn).max().unwrap()
}

/// The `bad` hosts keep offering large messages, while the rest must commit theirs.
#[track_caller]
fn assert_the_rest_carry_on(world: &mut World, bad: &[HostId]) {
    let good = Vec::from_iter((0..world.hosts.len()).filter(|host| !bad.contains(host)));
    // A flaw shows only when its host has the token to lose, so each gets a turn of its own.
    for &host in bad {
        world.publish(host, LARGE).unwrap();
        world.run_for(SECOND).unwrap();
        let first = take_turns(world, &good, 5, SECOND);
        assert!(first < 3 * SECOND, "{first:?}");
    }

    // This outlasts the longest wait of a voter that keeps dropping out.
    let (epoch, _) = ring_of(world, good[0]);
    for &host in bad {
        world.publish(host, LARGE).unwrap();
    }
    let later = take_turns(world, &good, 40, SECOND);
    assert!(later < SECOND / 10, "{later:?}");
    assert_eq!(ring_of(world, good[0]).0, epoch);

    world.network.flaws.clear();
    audit(world);
}

#[test]
fn a_voter_with_a_small_mtu_does_not_stop_the_others() {
    for seed in 0..6 {
        let hosts = if seed % 2 == 0 { 5 } else { 3 };
        let mut world = founded(seed, defaults(hosts, hosts), hosts);
        spoil(&mut world, SMALL_MTU, |from, to| from == 0 || to == 0);
        assert_the_rest_carry_on(&mut world, &[0]);
    }
}

#[test]
fn a_minority_whose_large_datagrams_are_lost_or_held_either_way_does_not_stop_the_others() {
    let links: [fn(HostId, HostId) -> bool; 4] = [
        |from, _| from < 2,
        |_, to| to < 2,
        |from, to| from == 0 || to == 1,
        // The two share a tunnel, and so have entries that the others cannot get.
        |from, to| (from < 2) != (to < 2),
    ];
    for (seed, chosen) in (0..8).zip(links.into_iter().cycle()) {
        let mut world = founded(seed, defaults(5, 5), 5);
        spoil(&mut world, if seed < 4 { SMALL_MTU } else { HOLDS_LARGE }, chosen);
        assert_the_rest_carry_on(&mut world, &[0, 1]);
    }
}

#[test]
fn an_election_waits_for_the_slow_voter_that_can_replace_a_failed_winner() {
    let mut world = founded(0, defaults(3, 3), 3);
    world.hosts[2].disk_latency = SECOND / 2;
    spoil(&mut world, SMALL_MTU, |from, _| from == 0);
    world.publish(0, LARGE).unwrap();
    world.run_for(SECOND).unwrap();
    let took = commit(&mut world, 1, LARGE);
    assert!(took < 10 * SECOND, "{took:?}");
}

#[test]
fn a_ring_whose_links_all_hold_large_datagrams_waits_longer_and_says_so() {
    for seed in 0..4 {
        let mut world = founded(seed, defaults(6, 5), 6);
        let all = Vec::from_iter(0..6);
        spoil(&mut world, HOLDS_LARGE, |_, _| true);
        take_turns(&mut world, &all, 6, SECOND);
        let ring = ring_of(&world, 0);
        take_turns(&mut world, &all, 24, 2 * SECOND);
        assert_eq!(ring_of(&world, 0), ring, "seed {seed}");
        let mut voters = all.iter().filter(|&&host| world.status(host).unwrap().voter);
        assert!(voters.all(|&host| warnings(&world, host).contains("`ring.fail_after`")));

        // A node that falls behind catches up over the same links.
        world.stop(5, Stop::Kill);
        take_turns(&mut world, &[0], 30, Duration::ZERO);
        world.start_after(5, Duration::ZERO);
        world.run_until("catching up", LIMIT, World::is_whole).unwrap();

        world.network.flaws.clear();
        world.run_for(LIMIT).unwrap();
        assert!(all.iter().all(|&host| warnings(&world, host).is_empty()));
        audit(&mut world);
    }
}

#[test]
fn a_voter_with_another_fail_after_keeps_the_pace_of_the_rest_and_names_the_setting() {
    for (seed, (usual, odd)) in (0..).zip([(300, 2000), (2000, 300), (300, 30)]) {
        let mut setups = defaults(4, 3);
        for (host, setup) in setups.iter_mut().enumerate() {
            // The last is a listener.
            let millis = if host % 3 == 0 { odd } else { usual };
            (setup.node.rmp.fail_after, setup.node.rmp.voters) = (Duration::from_millis(millis), 3);
        }
        setups[3].node.rmp.role = crate::protocol::rmp::Role::Listener;
        let mut world = World::new(seed, setups);
        world.start_all(Duration::ZERO);
        world.run_until("one ring", LIMIT, World::is_whole).unwrap();
        (0..4).for_each(|host| world.audit.set_reading(host, true));
        world.run_for(10 * SECOND).unwrap();

        let ring = ring_of(&world, 1);
        for _ in 0..600 {
            world.run_for(SECOND / 10).unwrap();
            assert!(world.is_whole(), "seed {seed}");
        }
        assert!(take_turns(&mut world, &[0, 1, 2, 3], 12, 3 * SECOND) < SECOND / 10);
        assert_eq!(ring_of(&world, 1), ring);
        assert!(warnings(&world, 0).contains("`ring.fail_after`"));
        assert_eq!(warnings(&world, 1), "");
        audit(&mut world);
    }
}
