//! Snapshots that take many parts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use rand::{RngExt as _, SeedableRng as _};

use super::name::Name;
use super::tests::{SETTINGS, entry, epoch};
use super::*;
use crate::model::{NodeId, Position, RingId, Rng};
use crate::protocol::rmp::{Section, Sections};
use crate::sim::disk::{Faults, Rot, SimDisk};
use crate::storage::{File as _, RealDisk};

const NODE: NodeId = NodeId(1);

/// Makes its records as they are asked for, and counts their bytes.
#[derive(Debug)]
struct Generated {
    count: u32,
    size: usize,
    produced: AtomicU64,
}

impl Section for Generated {
    fn records(&self, after: Option<&[u8]>) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_> {
        let first = after.map_or(0, |key| u32::from_be_bytes(key.try_into().unwrap()) + 1);
        Box::new((first..self.count).map(|index| {
            self.produced.fetch_add(self.size as u64, Ordering::Relaxed);
            (index.to_be_bytes().to_vec().into(), vec![index as u8; self.size].into())
        }))
    }
}

fn snapshot(seq: u64, count: u32, size: usize) -> (Snapshot, Arc<Generated>) {
    let section = Arc::new(Generated { count, size, produced: AtomicU64::new(0) });
    let sections = Sections([(7, section.clone() as Arc<dyn Section>)].into());
    let (position, level) = (Position { epoch: epoch(1), seq: Seq(seq) }, FeatureLevel::MACHINES);
    (Snapshot { position, level, state: "state".into(), sections }, section)
}

fn append(seq: u64) -> Job {
    Job::Append(entry(epoch(1), seq, 1, b"payload"))
}

/// A log of one entry.
fn begin<D: Disk>(disk: &D, settings: Settings) -> Log<D> {
    let (mut log, _) = Log::open(disk.clone(), settings, NODE, drop).unwrap();
    log.submit(Job::Identity(Identity { ring: Some(RingId(1)), ..Identity::fresh(NODE) }));
    log.submit(append(1));
    log.flush().unwrap();
    log
}

fn finish<D: Disk>(log: &mut Log<D>) {
    assert!((0..1000).any(|_| !log.flush().unwrap().has_more));
}

/// The seq of the snapshot that opens, if any, and how many records it has.
fn reopen<D: Disk>(disk: &D) -> (Option<u64>, u32, Identity) {
    let (mut covered, mut records) = (None, 0);
    let (_, opened) = Log::open(disk.clone(), SETTINGS, NodeId(2), |replayed| match replayed {
        Replayed::Snapshot(snapshot) => covered = Some(snapshot.position.seq.0),
        Replayed::Record(record) => {
            assert_eq!(record.at.unwrap().key[..], u32::to_be_bytes(records));
            assert_eq!(record.value.last(), Some(&(records as u8)));
            records += 1;
        }
        Replayed::Entry(_) | Replayed::Settled(_) => {}
    })
    .unwrap();
    (covered, records, opened.identity)
}

#[test]
fn a_snapshot_of_200_mib_holds_up_no_entry_and_is_never_in_memory() {
    const MOST_AT_A_TIME: u64 = 1 << 20;
    let dir = tempfile::tempdir().unwrap();
    let disk = RealDisk::lock(dir.path()).unwrap();
    let mut log = begin(&disk, Settings { retain: 1 << 30 });
    let (snapshot, section) = snapshot(1, 3200, 64 << 10);
    log.submit(Job::Snapshot(snapshot));
    let mut produced = 0;
    for seq in 2.. {
        log.submit(append(seq));
        let synced = log.flush().unwrap();
        assert_eq!(synced.holdings.last, Seq(seq));
        let before = std::mem::replace(&mut produced, section.produced.load(Ordering::Relaxed));
        assert!((1..MOST_AT_A_TIME).contains(&(produced - before)) || !synced.has_more);
        if !synced.has_more {
            break;
        }
        assert!(disk.open(snapshot::DRAFT).unwrap().size().unwrap() > produced);
    }
    assert_eq!(produced, 200 << 20);
    drop(log);
    assert!(matches!(reopen(&disk), (Some(1), 3200, _)));
}

#[test]
fn a_crash_or_a_failure_leaves_all_of_a_snapshot_or_none() {
    let mut whole = [0, 0];
    for seed in 0..300 {
        let (disk, rng) = (SimDisk::new(seed), &mut Rng::seed_from_u64(seed));
        let (mut log, installs) = (begin(&disk, SETTINGS), seed % 2 == 0);
        let (covered, job) = if installs {
            (9, Job::Install as fn(_) -> _)
        } else {
            (1, Job::Snapshot as fn(_) -> _)
        };
        log.submit(job(snapshot(covered, 30, 700).0));
        log.submit(append(covered + 1));
        let chance = if rng.random() { 0.03 } else { 0.0 };
        disk.set_faults(Faults { writes: chance, syncs: chance, capacity: None });
        disk.stop_after(rng.random_range(0..60));
        let is_synced = (0..20).filter_map(|_| log.flush().ok()).any(|synced| synced.jobs == 4);
        (0..20).for_each(|_| drop(log.flush()));
        disk.set_faults(Faults::default());
        disk.power_cut(rng);
        let (found, records, identity) = reopen(&disk);
        assert!(identity.node == NODE && disk.open(snapshot::DRAFT).is_err(), "seed {seed}");
        assert!([(None, 0), (Some(covered), 30)].contains(&(found, records)), "seed {seed}");
        assert!(found.is_some() || !(installs && is_synced), "seed {seed}");
        whole[usize::from(found.is_some())] += 1;
    }
    assert!(whole.iter().all(|&count| count > 30), "{whole:?}");
}

#[test]
fn rot_in_a_late_record_is_found_by_the_check_and_at_a_start() {
    for rot in [Rot::Flip(19_000), Rot::Truncate(19_000)] {
        let disk = SimDisk::new(0);
        let mut log = begin(&disk, SETTINGS);
        log.submit(Job::Snapshot(snapshot(1, 30, 700).0));
        finish(&mut log);
        disk.rot(&Name::Snapshot(2).path(), rot);
        let mut step = || {
            log.submit(Job::Scrub);
            log.flush().unwrap()
        };
        assert!(step().damage.is_empty(), "one step reads only a part");
        assert!((0..10).any(|_| step().wants_snapshot));
        // The entries are all there, so nothing is lost.
        assert!(matches!(reopen(&disk), (None, 0, Identity { node: NODE, .. })));
    }
}

#[test]
fn a_snapshot_that_was_begun_in_another_ring_is_not_finished() {
    let disk = SimDisk::new(0);
    let mut log = begin(&disk, SETTINGS);
    log.submit(Job::Snapshot(snapshot(1, 30, 700).0));
    assert!(log.flush().unwrap().has_more);
    log.submit(Job::Identity(Identity { ring: Some(RingId(2)), ..Identity::fresh(NODE) }));
    log.submit(append(2));
    finish(&mut log);
    disk.rot(manifest::PATH, Rot::Zero);
    assert_eq!(reopen(&disk).2.ring, Some(RingId(2)));
}

#[test]
fn a_draft_gives_its_room_to_the_entries_on_a_full_disk() {
    let disk = SimDisk::new(0);
    let mut log = begin(&disk, SETTINGS);
    disk.set_faults(Faults { capacity: Some(disk.used() + 10_000), ..Faults::default() });
    log.submit(Job::Snapshot(snapshot(1, 30, 700).0));
    assert!((0..10).any(|_| log.flush().is_err()));
    log.submit(Job::Append(entry(epoch(1), 2, 1, &[0; 8000])));
    assert!(matches!(log.flush(), Ok(Synced { jobs: 4, has_more: false, .. })));
}

#[test]
fn a_peers_snapshot_that_did_not_fit_is_not_written_again_until_there_is_more_room() {
    let disk = SimDisk::new(0);
    let mut log = begin(&disk, SETTINGS);
    disk.set_faults(Faults { capacity: Some(disk.used() + 10_000), ..Faults::default() });
    log.submit(Job::Install(snapshot(9, 30, 700).0));
    assert!((0..10).any(|_| log.flush().is_err()));
    let writes = disk.stats().writes;
    assert!(log.flush().is_err() && disk.stats().writes == writes);
    disk.set_faults(Faults::default());
    finish(&mut log);
    assert!(matches!(reopen(&disk), (Some(9), 30, _)));
}
