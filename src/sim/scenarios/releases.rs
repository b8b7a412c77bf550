//! Nodes of two releases in one ring, and the rise of its feature level.

use super::*;
use crate::model::Seq;
use crate::protocol::rmp::{FeatureLevel, Limits, Role};
use crate::sim::audit::Violation;
use crate::sim::registers::{Registers, Write};
use crate::sim::world::Stop;

const OLD: FeatureLevel = FeatureLevel::FIRST;
const NEW: FeatureLevel = FeatureLevel::LATEST;
const LISTENER: HostId = 3;

/// Three voters and a listener, of which these are `old`, with a log that soon wraps.
fn site(old: &[HostId]) -> Vec<Setup> {
    let mut setups = defaults(4, 3);
    setups[LISTENER].node.rmp.role = Role::Listener;
    for (host, setup) in setups.iter_mut().enumerate() {
        let rmp = &mut setup.node.rmp;
        rmp.feature_level = if old.contains(&host) { OLD } else { NEW };
        rmp.limits = Limits { recent: 4096, batch: 2048, unsettled: 16 << 10, ..Limits::default() };
        setup.retain = 64 << 10;
    }
    setups
}

fn install(world: &mut World, host: HostId, level: FeatureLevel) {
    assert!(world.install_release(host, level));
    world.start_after(host, Duration::ZERO);
    world.run_for(5 * SECOND).unwrap();
}

fn levels(world: &World) -> Vec<FeatureLevel> {
    (0..world.hosts.len()).filter_map(|host| Some(world.status(host)?.feature_level)).collect()
}

/// Proposes so many writes, and returns how many succeeded.
fn write(world: &mut World, host: HostId, count: u32) -> u64 {
    let before = world.audit.machines.answered;
    for register in 0..count {
        let tag = world.sent as u32 * 100 + register;
        world.propose(host, Write { register, size: 900, tag }, SECOND).unwrap();
    }
    world.run_until("the answers", LIMIT, World::has_answered).unwrap();
    world.audit.machines.answered - before
}

fn writes_at(world: &World, host: HostId) -> u64 {
    world.check_machines(host).unwrap();
    world.node(host).unwrap().log().machine::<Registers>().writes
}

fn wrap_log(world: &mut World) {
    (0..100).for_each(|_| _ = commit(world, 0, Publication { size: 1000, ..Publication::PLAIN }));
}

#[test]
fn the_level_waits_for_each_voter_and_member_by_name_and_for_no_other_listener() {
    let mut setups = site(&[1, 2, 3]);
    setups.push(Setup { node: setups[LISTENER].node.clone(), ..Setup::new(4, 3) });
    setups[4].node.rmp.name = "n4".into();
    setups[LISTENER].join("s", Arc::default(), []);
    let mut world = founded(0, setups, 5);
    world.run_for(5 * SECOND).unwrap();
    for (host, laggards) in [(1, "n1, n2, n3"), (2, "n2, n3"), (3, "n3")] {
        assert!(warnings(&world, 0).ends_with(&format!("upgrade or start {laggards}")));
        assert_eq!((write(&mut world, 0, 1), levels(&world)), (0, vec![OLD; 5]));
        install(&mut world, host, NEW);
    }
    assert_eq!((write(&mut world, 3, 1), levels(&world)), (1, vec![NEW, NEW, NEW, NEW, OLD]));
    assert_eq!(warnings(&world, 0), "");
    audit(&mut world);
}

#[test]
fn a_voter_that_is_put_back_holds_the_level_down_and_none_can_be_once_it_has_risen() {
    let mut world = founded(0, site(&[0, 1, 2]), 4);
    for (host, level) in [(0, NEW), (1, NEW), (0, OLD), (2, NEW)] {
        install(&mut world, host, level);
        wrap_log(&mut world);
        assert_eq!(levels(&world), [OLD; 4]);
    }
    install(&mut world, 0, NEW);
    audit(&mut world);
    assert!(levels(&world) == [NEW; 4] && !world.install_release(0, OLD));
}

#[test]
fn answers_from_long_ago_do_not_raise_the_level() {
    let mut world = founded(0, site(&[0, 1, 2]), 4);
    [(0, NEW), (1, NEW), (1, OLD)].into_iter().for_each(|(host, it)| install(&mut world, host, it));
    world.run_for(2 * LIMIT).unwrap();
    command(&mut world, 2, Command::Leave);
    // It then joins last, which leaves the raising to the node that has the old answers.
    install(&mut world, 1, OLD);
    assert_eq!((ring_of(&world, 0).1.len(), levels(&world)), (2, vec![OLD; 4]));
}

#[test]
fn an_old_node_gets_no_vote_after_the_rise_and_loses_one_that_it_has() {
    let mut world = founded(0, site(&[LISTENER]), 4);
    world.hosts[LISTENER].setup.node.rmp.role = Role::Voter;
    install(&mut world, LISTENER, OLD);
    assert_eq!(ring_of(&world, 0).1, ["n0", "n1", "n2"]);
    assert!(warnings(&world, 0).starts_with("n3 gets no vote"));
    // As if it had been put back between its answer and the rise.
    world.stop(2, Stop::Kill);
    world.hosts[2].setup.node.rmp.feature_level = OLD;
    world.start_after(2, SECOND);
    world.run_for(5 * SECOND).unwrap();
    assert_eq!(world.status(0).unwrap().list.voter_names(), ["n0", "n1"]);
    audit(&mut world);
}

#[test]
fn a_node_that_is_upgraded_late_fetches_the_state_and_keeps_its_id_and_log() {
    for (seed, was_off) in (0..6).zip([false, true].into_iter().cycle()) {
        let mut world = founded(seed, site(&[LISTENER]), 4);
        let id = world.node(LISTENER).unwrap().rmp().id();
        assert_eq!(write(&mut world, 0, 8), 8);
        // Its snapshot is then its own, or one that a new node has sent it.
        if was_off {
            world.stop(LISTENER, Stop::Kill);
        }
        wrap_log(&mut world);
        install(&mut world, LISTENER, OLD);
        let first = world.status(LISTENER).unwrap().first;

        world.install_release(LISTENER, NEW);
        world.start_after(LISTENER, Duration::ZERO);
        world.run_for(Duration::ZERO).unwrap();
        assert_eq!(levels(&world)[LISTENER], OLD, "its own snapshot is past the rise");
        assert_eq!(write(&mut world, 1, 3), 3);
        world
            .run_until("the state", LIMIT, |it| it.is_ready(LISTENER) && levels(it) == [NEW; 4])
            .unwrap();
        assert_eq!((write(&mut world, LISTENER, 1), writes_at(&world, LISTENER)), (1, 12));
        assert_eq!(world.node(LISTENER).unwrap().rmp().id(), id);
        assert!(world.status(LISTENER).unwrap().first <= first + 20);

        world.run_for(SECOND).unwrap();
        (0..4).for_each(|host| world.stop(host, Stop::PowerCut));
        install(&mut world, LISTENER, NEW);
        assert_eq!(levels(&world), [NEW], "it has stored that state");
    }
}

#[test]
fn a_new_node_ends_up_with_the_whole_state_whichever_peer_it_asks_first() {
    for seed in 0..8 {
        let mut setups = site(&[LISTENER]);
        setups.push(Setup { seeds: vec![LISTENER], ..Setup::new(4, 3).without_multicast() });
        let mut world = founded(seed, setups, 4);
        write(&mut world, 0, 8);
        wrap_log(&mut world);
        world.network.cut.extend((0..3).flat_map(|voter| [(voter, 4), (4, voter)]));
        install(&mut world, 4, NEW);
        assert_eq!((levels(&world)[4], write(&mut world, 4, 1)), (OLD, 0));
        assert!(world.status(4).unwrap().head > Seq(100), "it has the old node's snapshot");
        world.network.cut.clear();
        world.run_until("the state", 5 * LIMIT, |it| levels(it)[4] == NEW).unwrap();
        assert_eq!(writes_at(&world, 4), 8);
    }
}

#[test]
fn a_node_that_has_the_level_takes_no_snapshot_from_an_old_one() {
    let mut setups = site(&[LISTENER]);
    setups.push(Setup { seeds: vec![LISTENER], ..Setup::new(4, 3) });
    setups[4].node.rmp.role = Role::Listener;
    let mut world = founded(0, setups, 5);
    write(&mut world, 0, 8);
    world.run_for(SECOND).unwrap();
    world.stop(4, Stop::Kill);
    wrap_log(&mut world);
    world.network.cut.extend((0..3).flat_map(|voter| [(voter, 4), (4, voter)]));
    install(&mut world, 4, NEW);
    assert!(levels(&world)[4] == NEW && !world.status(4).unwrap().quorum);
    world.network.cut.clear();
    audit(&mut world);
    assert_eq!(writes_at(&world, 4), 8);
}

#[test]
fn a_node_that_is_put_back_in_the_middle_of_a_snapshot_gets_the_whole_ledger() {
    let mut setups = site(&[]);
    setups[0].join("s", Arc::default(), []);
    let mut world = founded(0, setups, 3);
    write(&mut world, 0, 40);
    wrap_log(&mut world);
    // It has then asked each voter, whichever it asks afterwards.
    for voter in 0..3 {
        world.network.cut = (0..3).filter(|&it| it != voter).map(|it| (it, LISTENER)).collect();
        world.install_release(LISTENER, NEW);
        world.start_after(LISTENER, Duration::ZERO);
        let has_begun =
            |it: &World| it.node(LISTENER).is_some_and(|it| it.rmp().is_receiving_snapshot());
        world.run_until("a snapshot", LIMIT, has_begun).unwrap();
    }
    install(&mut world, LISTENER, OLD);
    assert!(world.node(LISTENER).unwrap().log().ledger().subsystem("s").is_some());
}

#[test]
fn a_ring_that_is_recovered_from_a_node_that_missed_the_rise_has_one_state() {
    for recovered_by in [OLD, NEW] {
        let mut setups = site(&[LISTENER]);
        setups.iter_mut().for_each(|setup| setup.retain = 160 << 10);
        let mut world = founded(0, setups, 4);
        write(&mut world, 0, 8);
        // Enough for a snapshot, and too little for the first entries to go.
        wrap_log(&mut world);
        (0..3).for_each(|host| world.stop(host, Stop::Wipe));
        world.hosts[LISTENER].setup.node.rmp.role = Role::Auto;
        install(&mut world, LISTENER, recovered_by);
        assert_eq!((levels(&world), world.status(LISTENER).unwrap().first), (vec![OLD], Seq(1)));
        command(&mut world, LISTENER, Command::Recover);
        // Release 0.1.0 serves the old entries, from which this one replays the first rise.
        world.hosts[0].setup.node.rmp.role = Role::Listener;
        install(&mut world, 0, NEW);
        assert_eq!(writes_at(&world, 0), if recovered_by == OLD { 8 } else { 0 });

        world.stop(0, Stop::Kill);
        install(&mut world, LISTENER, NEW);
        assert_eq!(write(&mut world, LISTENER, 2), 2);
        world.start_all(Duration::ZERO);
        world.run_until("a whole ring", LIMIT, |it| (0..4).all(|host| it.is_ready(host))).unwrap();
        world.run_for(5 * SECOND).unwrap();
        assert!((0..4).all(|host| writes_at(&world, host) == 2));
    }
}

#[test]
fn a_level_that_rises_without_a_voter_is_caught() {
    let mut world = World::new(0, site(&[]));
    world.start_all(Duration::ZERO);
    world.run_for(Duration::ZERO).unwrap();
    world.hosts[2].highest_level = OLD;
    assert!(matches!(world.run_for(LIMIT), Err(Violation::RoseEarly { host: 2, .. })));
}
