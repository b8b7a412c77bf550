//! What cards at real sites do.

use super::*;
use crate::sim::disk::Rot;
use crate::sim::world::{Harm, Stop};

const QUEUED: Publication = Publication { queue: true, connection: 1, ..Publication::PLAIN };

#[test]
fn a_card_that_takes_seconds_to_sync_slows_no_one_else_and_its_backlog_is_bounded() {
    const SIZE: usize = 4000;
    let mut setups = defaults(3, 3);
    // A sixty-fourth of the real limits, which spares the test most of the bytes.
    for limits in setups.iter_mut().map(|setup| &mut setup.node.rmp.limits) {
        (limits.backlog, limits.unsettled) = (limits.backlog / 64, limits.unsettled / 64);
    }
    let bound = setups[2].node.rmp.limits.backlog + setups[2].node.rmp.limits.batch;
    let mut world = founded(0, setups, 3);
    world.hosts[2].disk_latency = 10 * SECOND;
    let mut backlog = 0;
    for _ in 0..1000 {
        let took = commit(&mut world, 0, Publication { size: SIZE, ..Publication::PLAIN });
        assert!(took < SECOND / 10, "a message took {took:?}");
        world.run_for(SECOND / 100).unwrap();
        if let Some((_, rest)) = warnings(&world, 2).split_once("the disk is ") {
            backlog = backlog.max(rest.split(' ').next().unwrap().parse().unwrap());
        }
    }
    assert!((1..=bound).contains(&backlog), "the backlog reached {backlog}");
    world.hosts[2].disk_latency = SECOND / 1000;
    audit(&mut world);
}

/// A ring whose last host has every kind of file, and has then lost power.
fn after_a_power_cut() -> World {
    let mut setups = defaults(3, 3);
    setups[2].retain = 64 << 10;
    let mut world = founded(0, setups, 3);
    world.put(0, "firmware".parse().unwrap(), 1, &[7; 70_000]).unwrap();
    for _ in 0..10 {
        commit(&mut world, 0, Publication { size: 4000, ..Publication::PLAIN });
        commit(&mut world, 2, QUEUED);
    }
    world.run_for(SECOND).unwrap();
    world.stop(2, Stop::PowerCut);
    world
}

#[test]
fn a_node_starts_and_is_repaired_whichever_file_is_cut_zeroed_or_flipped() {
    let files = after_a_power_cut().hosts[2].disk.files();
    for kind in ["manifest", "segment", "snapshot", "outbox", "record", "data", "tree"] {
        assert!(files.iter().any(|(path, _)| path.ends_with(kind)), "there is no {kind}");
    }
    let segments = Vec::from_iter(files.iter().filter(|(path, _)| path.ends_with("segment")));
    let inner_segments = &segments[2..segments.len() - 1];
    for file @ (path, size) in files.iter().filter(|file| !inner_segments.contains(file)) {
        let middle = *size as usize / 2;
        for rot in [Rot::Truncate(0), Rot::Truncate(middle), Rot::Zero, Rot::Flip(middle)] {
            println!("{rot:?} in {file:?}");
            let mut world = after_a_power_cut();
            world.hosts[2].disk.rot(path, rot);
            if Some(&file) == segments.last() {
                world.hosts[2].harm = Harm::MayPassForTear;
            }
            world.start_after(2, Duration::ZERO);
            world.run_for(SECOND).unwrap();
            // An outbox that has lost its end must not use those counters again.
            commit(&mut world, 2, QUEUED);
            audit(&mut world);
            assert_eq!(world.node(2).unwrap().artifacts().list().count(), 1);
        }
    }
}

#[test]
fn an_idle_site_writes_nothing_for_a_day() {
    let mut world = founded(0, defaults(3, 3), 3);
    world.put(0, "firmware".parse().unwrap(), 1, b"1").unwrap();
    commit(&mut world, 0, QUEUED);
    world.run_for(LIMIT).unwrap();
    let writes = |world: &World| {
        Vec::from_iter(world.hosts.iter().map(|it| it.disk.stats()).map(|it| (it.writes, it.syncs)))
    };
    let before = writes(&world);
    world.run_for(25 * 3600 * SECOND).unwrap();
    assert_eq!(writes(&world), before);
    audit(&mut world);
}
