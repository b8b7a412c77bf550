//! Crashes, partitions, bad disks and bad frames.

use rand::RngExt;

use super::fleet::{Fleet, LAN, Network};
use super::{MIB, SECOND, bytes, name};
use crate::protocol::artifacts::{Event, Warning};
use crate::sim::disk::{Faults, Rot};
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{self as proto, Advertisement, Frame, Piece, Want};

/// Puts a large artifact at node 0, and runs until the others have half of it.
fn half_way(fleet: &mut Fleet, size: usize) -> Vec<u8> {
    let content = bytes(1, size);
    fleet.put(0, "firmware", &content);
    fleet.run_until(10 * SECOND, |node| {
        node.artifacts.list().count() == 1 || node.progress("firmware") > 0.5
    });
    content
}

#[test]
fn a_transfer_resumes_after_a_power_cut() {
    let mut fleet = Fleet::new(1, 2, LAN);
    let content = half_way(&mut fleet, 10 * MIB);
    fleet.restart(1);
    assert_eq!(fleet.nodes[1].read("firmware"), None);
    fleet.converge(5.0, "firmware", &content);
    assert!(fleet.nodes[1].artifacts.stats().bytes_received < 7 * MIB as u64);
}

#[test]
fn a_source_that_dies_is_replaced_by_one_other() {
    let mut fleet = Fleet::new(2, 12, LAN);
    let content = bytes(1, 4 * MIB);
    fleet.nodes[4..].iter_mut().for_each(|node| node.side = 1);
    fleet.put(0, "firmware", &content);
    fleet.converge(5.0, "firmware", &content);
    let sent = |fleet: &Fleet| {
        fleet.nodes.iter().map(|node| node.artifacts.stats().bytes_sent).collect::<Vec<_>>()
    };
    let before = sent(&fleet);

    fleet.nodes.iter_mut().for_each(|node| node.side = 0);
    fleet.run_until(5 * SECOND, |node| {
        node.progress("firmware") > 0.3 || node.artifacts.list().count() == 1
    });
    let source = (0..4).max_by_key(|&index| sent(&fleet)[index] - before[index]).unwrap();
    fleet.nodes[source].side = 1;
    fleet.converge(10.0, "firmware", &content);
    assert!(sent(&fleet).iter().sum::<u64>() - before.iter().sum::<u64>() < 6 * MIB as u64);
}

#[test]
fn when_the_only_source_dies_the_old_version_stays_and_still_spreads() {
    let mut fleet = Fleet::new(3, 3, LAN);
    fleet.nodes[2].side = 1;
    fleet.put(0, "firmware", b"old");
    fleet.converge(1.0, "firmware", b"old");
    fleet.put(0, "firmware", &bytes(1, 4 * MIB));
    fleet.run(SECOND / 200);
    fleet.nodes[2].side = 0;
    fleet.restart(2);
    fleet.run(SECOND / 50);
    fleet.nodes[0].side = 1;
    assert!(fleet.nodes[1].progress("firmware") > 0.0);
    fleet.converge(60.0, "firmware", b"old");

    fleet.run(300 * SECOND);
    fleet.nodes[0].side = 0;
    fleet.converge(210.0, "firmware", &bytes(1, 4 * MIB));
}

#[test]
fn multicast_that_dies_without_notice_gives_way_to_unicast() {
    let mut fleet = Fleet::new(4, 8, LAN);
    let content = half_way(&mut fleet, 2 * MIB);
    fleet.network.multicast = false;
    fleet.converge(20.0, "firmware", &content);
    fleet.run(600 * SECOND);
    fleet.put(5, "rules", b"on");
    fleet.converge(20.0, "rules", b"on");
}

#[test]
fn a_slow_disk_sets_the_pace_and_a_dead_receiver_does_not() {
    let mut fleet = Fleet::new(5, 4, LAN);
    fleet.nodes[1].job_time = SECOND / 20;
    let content = half_way(&mut fleet, 4 * MIB);
    fleet.nodes[2].side = 1;
    fleet.converge(5.0, "firmware", &content);
    assert!(fleet.bytes < content.len() as u64 * 11 / 10);
}

#[test]
fn both_sides_of_a_partition_end_with_the_higher_hash() {
    let mut fleet = Fleet::new(6, 6, LAN);
    fleet.nodes[3..].iter_mut().for_each(|node| node.side = 1);
    assert_eq!((fleet.put(0, "rules", b"left"), fleet.put(3, "rules", b"right")), (1, 1));
    fleet.run(3600 * SECOND);
    fleet.nodes.iter_mut().for_each(|node| node.side = 0);
    let winner =
        [&b"left"[..], b"right"].into_iter().max_by_key(|text| *blake3::hash(text).as_bytes());
    fleet.converge(160.0, "rules", winner.unwrap());
}

#[test]
fn rot_found_in_serving_is_mended_from_a_peer() {
    let mut fleet = Fleet::new(7, 3, LAN);
    let content = bytes(1, MIB);
    fleet.nodes[2].side = 1;
    fleet.put(0, "firmware", &content);
    fleet.converge(1.0, "firmware", &content);
    let (_, path) = fleet.nodes[0].store.content(&name("firmware")).unwrap();
    fleet.nodes[0].disk.rot(&path, Rot::Flip(MIB / 2));
    (fleet.nodes[1].side, fleet.nodes[2].side) = (1, 0);
    fleet.run(5 * SECOND);
    assert!(matches!(fleet.nodes[0].events.last(), Some(Event::Damaged(_))));
    assert!(matches!(fleet.nodes[0].warnings()[..], [Warning::Damaged { version: 1, .. }]));
    assert_eq!(fleet.nodes[0].read("firmware"), None);

    fleet.nodes[1].side = 0;
    fleet.converge(30.0, "firmware", &content);
    assert!(fleet.nodes[0].artifacts.stats().bytes_received < 100_000);
    assert_eq!(fleet.nodes[0].warnings(), []);
}

#[test]
fn a_full_disk_keeps_the_old_version_and_is_tried_again() {
    let mut fleet = Fleet::new(8, 2, LAN);
    fleet.put(0, "firmware", b"old");
    fleet.converge(1.0, "firmware", b"old");
    fleet.nodes[1].disk.set_faults(Faults { capacity: Some(MIB as u64), ..Faults::default() });
    let content = bytes(1, 2 * MIB);
    fleet.put(0, "firmware", &content);
    fleet.run(60 * SECOND);
    assert!(matches!(fleet.nodes[1].warnings()[..], [Warning::CannotStore { version: 2, .. }]));
    assert_eq!(fleet.nodes[1].read("firmware").unwrap(), b"old");

    fleet.nodes[1].disk.set_faults(Faults::default());
    fleet.converge(60.0, "firmware", &content);
    assert_eq!(fleet.nodes[1].warnings(), []);
}

#[test]
fn bad_frames_do_no_harm() {
    let mut fleet = Fleet::new(9, 3, LAN);
    let content = half_way(&mut fleet, 2 * MIB);
    let held = fleet.nodes[0].artifacts.list().next().unwrap().clone();
    let (good, fingerprint) = (held.encode(), held.fingerprint());
    let manifests = [
        proto::Manifest { name: "../../log".into(), ..good.clone() },
        proto::Manifest { version: 0, ..good.clone() },
        proto::Manifest { size: u64::MAX, ..good.clone() },
        proto::Manifest { size: 0, ..good.clone() },
        proto::Manifest { hash: b"short"[..].into(), ..good.clone() },
        proto::Manifest { signature: Some("x".repeat(2000)), ..good },
    ];
    let advertise =
        |latest| Kind::Advertisement(Advertisement { latest: Some(latest), ..Default::default() });
    let piece = |offset| {
        Kind::Piece(Piece { fingerprint, offset: Some(offset), data: vec![7; 999].into() })
    };
    let want = |missing| Kind::Want(Want { fingerprint, missing, ..Default::default() });
    let pieces = [2 * MIB as u64, 3 * MIB as u64, u64::MAX].map(piece);
    let wants = [vec![1], vec![u64::MAX; 4], vec![5, u64::MAX]].map(want);
    for kind in manifests.map(advertise).into_iter().chain(pieces).chain(wants) {
        (0..2).for_each(|to| fleet.inject(2, to, Frame { kind: Some(kind.clone()) }));
    }
    fleet.converge(20.0, "firmware", &content);
    let stats = fleet.nodes[1].artifacts.stats();
    assert_eq!(stats.invalid_manifests, 6);
    assert!(stats.corrupt_chunks <= 1);
}

#[test]
fn any_mix_of_faults_ends_in_agreement() {
    for seed in 0..60 {
        let network =
            Network { subnets: 1 + seed % 3, multicast: seed % 5 > 0, loss: 0.1, reordering: 0.2 };
        let mut fleet = Fleet::new(seed as u64, 6, network);
        for step in 0..40 {
            let (index, roll) = (fleet.rng.random_range(0..6), fleet.rng.random_range(0..8));
            let artifact = ["a", "b", "c"][step % 3];
            let content = bytes(step as u64, fleet.rng.random_range(0..600usize).pow(2));
            let node = &mut fleet.nodes[index];
            node.disk.set_faults(Faults::default());
            match roll {
                0 => node.side ^= 1,
                1 => node.disk.set_faults(Faults { writes: 0.05, syncs: 0.2, capacity: None }),
                2 => {
                    node.settings.frame_room = fleet.rng.random_range(440..9000);
                    fleet.restart(index);
                }
                // A node that has just restarted refuses, as it should.
                _ => _ = fleet.commit(index, artifact, (roll > 3).then_some(&content), |_| None),
            }
            let pause = SECOND * fleet.rng.random_range(0..12u32).pow(3) / 1000;
            fleet.run(pause);
        }
        for node in &mut fleet.nodes {
            node.side = 0;
            node.disk.set_faults(Faults::default());
        }
        fleet.run(400 * SECOND);
        for artifact in ["a", "b", "c"] {
            let first = &fleet.nodes[0];
            let status = first.artifacts.status(&name(artifact));
            let hash = status.held.and_then(|(_, content)| content).map(|content| content.hash);
            for node in &fleet.nodes {
                assert_eq!(node.artifacts.status(&name(artifact)), status, "seed {seed}");
                assert_eq!(
                    node.read(artifact).map(|held| blake3::hash(&held)),
                    hash,
                    "seed {seed}"
                );
            }
            assert_eq!(status.fetching, None, "seed {seed}");
        }
    }
}
