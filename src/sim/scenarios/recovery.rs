//! Nodes that are wiped, damaged, replaced or told to adopt, with a log that has wrapped.

use super::*;
use crate::model::Seq;
use crate::protocol::rmp::{Limits, Role};
use crate::sim::audit::Violation;
use crate::sim::disk::Rot;
use crate::sim::ring::operator;
use crate::sim::world::Stop;
use crate::storage::{Disk as _, format};

const RETAIN: u64 = 256 << 10;

/// Hosts that keep little in memory, and take many batches to catch up.
fn small(hosts: usize, expect: usize) -> Vec<Setup> {
    let mut setups = defaults(hosts, expect);
    for setup in &mut setups {
        let limits = Limits { recent: 4096, batch: 4096, unsettled: 32 << 10, ..Limits::default() };
        (setup.node.rmp.limits, setup.retain) = (limits, RETAIN);
        setup.node.scrub_pause = SECOND;
    }
    setups
}

fn commit_kilobytes(world: &mut World, host: HostId, count: usize) {
    for _ in 0..count {
        commit(world, host, Publication { size: 1000, ..Publication::PLAIN });
    }
}

fn wrapped(seed: u64, setups: Vec<Setup>) -> World {
    let hosts = setups.len();
    let mut world = founded(seed, setups, hosts);
    commit_kilobytes(&mut world, 0, 400);
    world.run_for(SECOND).unwrap();
    assert!(world.status(0).unwrap().first > Seq(1));
    world
}

/// The seqs that a host's disk gives back from `from` on, up to its first hole.
fn readable(world: &mut World, host: HostId, from: Seq) -> Vec<Seq> {
    let log = &mut world.hosts[host].process.as_mut().unwrap().stores.ring.log;
    log.read(from, Seq(u64::MAX), usize::MAX).unwrap().iter().map(|it| it.first).collect()
}

/// A host's oldest file, or a later one, whose name ends like this.
fn file(world: &World, host: HostId, suffix: &str, nth: usize) -> String {
    let files = world.hosts[host].disk.files().into_iter().map(|(path, _)| path);
    files.filter(|path| path.ends_with(suffix)).nth(nth).unwrap()
}

fn id(world: &World, host: HostId) -> crate::model::NodeId {
    world.node(host).unwrap().rmp().id()
}

fn restart(world: &mut World, host: HostId, how: Stop) {
    world.stop(host, how);
    world.start_after(host, Duration::ZERO);
    world.run_for(Duration::ZERO).unwrap();
}

#[test]
fn a_founder_that_adopts_a_ring_recovered_from_its_own_does_not_fork_the_log() {
    for seed in 0..8 {
        let mut setups = small(3, 1);
        setups.iter_mut().for_each(|setup| setup.retain = 1 << 30);
        let mut world = founded(seed, setups, 1);
        commit_kilobytes(&mut world, 0, 200);
        world.start_all(Duration::ZERO);
        world
            .run_until("three voters", LIMIT, |it| it.is_whole() && ring_of(it, 0).1.len() == 3)
            .unwrap();
        (1..3).for_each(|host| world.audit.set_reading(host, true));
        commit_kilobytes(&mut world, 2, 20);
        let old = id(&world, 0);
        (0..2).for_each(|host| world.stop(host, Stop::Kill));
        world.run_for(2 * SECOND).unwrap();
        command(&mut world, 2, Command::Recover);
        commit_kilobytes(&mut world, 2, 20);

        for host in 0..2 {
            world.start_after(host, Duration::ZERO);
            world.run_for(SECOND).unwrap();
            // A lossy link leaves it for a while with a log in which it is the only voter.
            world.network.loss = 0.3;
            command(&mut world, host, Command::Adopt);
            world.network.loss = 0.0;
        }
        audit(&mut world);
        assert_ne!(id(&world, 0), old);
    }
}

#[test]
fn replacing_each_node_in_turn_keeps_the_history() {
    for seed in 0..4 {
        let mut world = wrapped(seed, small(3, 3));
        let from = Seq(world.status(0).unwrap().head.0 - 150);
        let before = readable(&mut world, 0, from);
        for host in 0..3 {
            restart(&mut world, host, Stop::Wipe);
            world.run_until("the new node", LIMIT, |it| it.is_ready(host)).unwrap();
        }
        assert!((0..3).all(|host| readable(&mut world, host, from).starts_with(&before)));
        audit(&mut world);
    }
}

#[test]
fn a_subscriber_of_a_new_node_waits_for_the_history_and_gets_no_gap_in_it() {
    let mut world = founded(0, small(4, 3), 3);
    commit_kilobytes(&mut world, 0, 400);
    world.audit.set_reading(3, true);
    world.start_after(3, Duration::ZERO);
    audit(&mut world);
    assert!((250..400).all(|submission| world.audit.has(3, submission)));
}

#[test]
fn a_node_that_has_lost_its_log_waits_for_its_ring_whatever_it_expects() {
    let mut setups = small(3, 1);
    setups[1..].iter_mut().for_each(|setup| setup.node.rmp.expect = None);
    let mut world = wrapped(0, setups);
    let ring = world.status(0).unwrap().ring;
    (0..3).for_each(|host| world.stop(host, Stop::PowerCut));
    world.hosts[0].disk.rot(&file(&world, 0, "snapshot", 0), Rot::Flip(100));
    for _ in 0..2 {
        restart(&mut world, 0, Stop::PowerCut);
        world.run_for(12 * SECOND).unwrap();
        assert!(warnings(&world, 0).contains("waits for that ring"));
    }
    world.start_all(Duration::ZERO);
    audit(&mut world);
    assert_eq!(world.status(0).unwrap().ring, ring);
}

#[test]
fn a_lone_node_that_has_lost_its_log_goes_on_once_it_is_told_to() {
    let mut world = wrapped(0, small(1, 1));
    world.hosts[0].disk.rot(&file(&world, 0, "snapshot", 0), Rot::Zero);
    restart(&mut world, 0, Stop::PowerCut);
    world.run_for(LIMIT).unwrap();
    assert!(warnings(&world, 0).contains("`redy ring recover`"));
    command(&mut world, 0, Command::Recover);
    audit(&mut world);
}

#[test]
fn a_lone_voter_goes_on_past_rot_in_old_entries() {
    for restarts in [false, true] {
        let mut world = wrapped(0, small(1, 1));
        let old = id(&world, 0);
        world.hosts[0].disk.rot(&file(&world, 0, "segment", 1), Rot::Flip(3000));
        if restarts {
            restart(&mut world, 0, Stop::PowerCut);
        }
        world.read_back(0).unwrap();
        audit(&mut world);
        restart(&mut world, 0, Stop::PowerCut);
        audit(&mut world);
        assert_eq!(id(&world, 0), old);
    }
}

#[test]
fn an_idle_site_finds_rot_in_every_file_and_repairs_it_from_what_each_node_has_left() {
    let mut world = wrapped(0, small(3, 3));
    let from = (0..3).map(|host| world.status(host).unwrap().first).max().unwrap() + 40;
    let (before, ids) = (readable(&mut world, 0, from), [0, 1, 2].map(|it| id(&world, it)));
    for host in 0..3 {
        // All three lose a part of about the same file.
        let segment = file(&world, host, "segment", 6);
        world.hosts[host].disk.rot(&segment, Rot::Flip(1000 + 5000 * host));
        world.hosts[host].disk.rot(&file(&world, host, "snapshot", 0), Rot::Flip(100));
        world.hosts[host].disk.rot("log/manifest", Rot::Flip(50));
    }
    world.run_for(LIMIT).unwrap();
    (0..3).for_each(|host| world.stop(host, Stop::PowerCut));
    for (host, old) in ids.into_iter().enumerate() {
        restart(&mut world, host, Stop::PowerCut);
        assert_eq!(world.hosts[host].process.as_ref().unwrap().stores.ring.damage, []);
        assert_eq!((id(&world, host), readable(&mut world, host, from)), (old, before.clone()));
    }
    audit(&mut world);
}

#[test]
fn a_node_that_keeps_its_id_with_a_shorter_log_is_caught() {
    let mut world = wrapped(0, small(1, 1));
    let older = crate::sim::disk::SimDisk::new(0);
    older.copy_from(&world.hosts[0].disk).unwrap();
    commit_kilobytes(&mut world, 0, 1);
    world.stop(0, Stop::Kill);
    world.hosts[0].disk = older;
    world.start_after(0, Duration::ZERO);
    assert_eq!(world.run_for(SECOND), Err(Violation::KeptId { host: 0 }));
}

#[test]
fn a_site_of_nine_outlives_the_loss_of_three_voters_in_an_afternoon() {
    let mut setups = defaults(9, 5);
    setups[8].node.rmp.role = Role::Listener;
    let mut world = founded(0, setups, 9);
    let voters = |world: &World| world.status(8).unwrap().list.voter_names();
    for _ in 0..3 {
        let victim = voters(&world).remove(0);
        world.stop(victim[1..].parse().unwrap(), Stop::Kill);
        world.run_for(290 * SECOND).unwrap();
        assert!(voters(&world).contains(&victim));
        world.run_for(20 * SECOND).unwrap();
        assert!(voters(&world).len() == 5 && !voters(&world).contains(&victim));
        commit(&mut world, 8, Publication::PLAIN);
    }
    // With no listener left that may vote, a silent voter keeps its place.
    let victim = voters(&world).remove(0);
    world.stop(victim[1..].parse().unwrap(), Stop::Kill);
    world.run_for(900 * SECOND).unwrap();
    assert!(voters(&world).contains(&victim));
    world.start_all(Duration::ZERO);
    audit(&mut world);
    assert_eq!(voters(&world).len(), 5);
}

#[test]
fn a_hole_that_a_peer_could_fill_and_does_not_is_caught() {
    let mut world = wrapped(0, small(3, 3));
    assert_eq!(operator::check_history(&mut world), Ok(()));
    world.network.isolate(&[0], 3);
    world.hosts[0].disk.rot(&file(&world, 0, "segment", 6), Rot::Zero);
    let result = operator::check_history(&mut world);
    assert!(matches!(result, Err(Violation::NoProgress { .. })), "{result:?}");
}

#[test]
fn history_that_is_lost_while_nodes_are_replaced_is_caught() {
    let mut world = wrapped(0, small(3, 3));
    for host in 1..3 {
        for nth in 6..9 {
            world.hosts[host].disk.rot(&file(&world, host, "segment", nth), Rot::Zero);
        }
    }
    let result = operator::replace_all(&mut world);
    assert!(matches!(result, Err(Violation::Unretained { .. })), "{result:?}");
}

#[test]
fn a_stored_entry_that_no_node_has_appended_is_caught() {
    let mut world = wrapped(0, small(1, 1));
    world.audit.history = Default::default();
    assert!(matches!(world.read_back(0), Err(Violation::Disagreement { .. })));
}

#[test]
fn silent_voters_are_replaced_also_in_a_roster_that_is_larger_than_it_need_be() {
    let mut setups = defaults(9, 5);
    setups[5].node.rmp.role = Role::Voter;
    let mut world = founded(0, setups, 5);
    world.start_all(Duration::ZERO);
    world.run_for(Duration::ZERO).unwrap();
    world.run_until("six voters", LIMIT, |it| ring_of(it, 5).1.len() == 6).unwrap();
    for victim in 0..3 {
        world.stop(victim, Stop::Kill);
        world.run_for(310 * SECOND).unwrap();
        assert_eq!(
            (world.status(5).unwrap().list.voters.len(), ring_of(&world, 5).1.len()),
            (5, 5)
        );
    }
}

#[test]
fn a_node_that_is_never_idle_or_cannot_start_is_caught() {
    let mut world = founded(0, defaults(1, 1), 1);
    world.stop(0, Stop::Kill);
    world.hosts[0].setup.node.scrub_pause = Duration::ZERO;
    world.start_after(0, Duration::ZERO);
    assert_eq!(world.run_for(SECOND), Err(Violation::Spinning { host: 0 }));

    world.stop(0, Stop::Kill);
    world.hosts[0].disk.replace("log/manifest", &format::preamble(b"redy-man", 99)).unwrap();
    world.start_after(0, Duration::ZERO);
    assert!(matches!(world.run_for(SECOND), Err(Violation::Unable { host: 0, .. })));
}
