use std::io;
use std::sync::Arc;

use rand::SeedableRng;

use super::*;
use crate::model::Rng;
use crate::protocol::artifacts::tests::{bytes, name, stage};
use crate::protocol::artifacts::{CHUNK, Job, Manifest, Outcome, Work};
use crate::sim::disk::{Faults, Rot, SimDisk};
use crate::storage::Disk;

fn run(store: &mut Store<SimDisk>, manifest: &Arc<Manifest>, work: Work) -> io::Result<Outcome> {
    store.run(Job::for_test(manifest, work)).result
}

fn put(store: &mut Store<SimDisk>, version: u64, content: &[u8]) -> Option<Arc<Manifest>> {
    let staged = stage(store, content).ok()?;
    let content = Some(staged.content);
    let manifest = Arc::new(Manifest { name: name("a"), version, content, signature: None });
    run(store, &manifest, Work::Commit { staged: Some(staged) }).ok().map(|_| manifest)
}

/// Copies a version from store to store, last chunk first.
fn copy(
    from: &mut Store<SimDisk>,
    to: &mut Store<SimDisk>,
    manifest: &Arc<Manifest>,
) -> io::Result<()> {
    run(to, manifest, Work::Begin)?;
    for index in (0..manifest.layout().chunks()).rev() {
        let Outcome::Span(span) = run(from, manifest, Work::Read { index })? else {
            panic!("unreadable")
        };
        assert_eq!(run(to, manifest, Work::Write { index, span })?, Outcome::Finished);
    }
    run(to, manifest, Work::Install).map(drop)
}

fn fresh() -> (SimDisk, Store<SimDisk>) {
    let disk = SimDisk::new(0);
    (disk.clone(), Store::open(disk).unwrap())
}

fn held(disk: &SimDisk, store: &Store<SimDisk>) -> Option<Vec<u8>> {
    disk.read(&store.content(&name("a"))?.1).unwrap()
}

#[test]
fn content_of_any_size_has_its_plain_hash_and_can_be_passed_on() {
    for size in [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 3 * CHUNK, 4 * CHUNK + 7, 7 * CHUNK]
    {
        let content = bytes(1, size);
        let [(_, mut first), (_, mut second), (disk, mut third)] = [fresh(), fresh(), fresh()];
        let manifest = put(&mut first, 1, &content).unwrap();
        assert_eq!(manifest.content.unwrap().hash, blake3::hash(&content), "{size} bytes");
        copy(&mut first, &mut second, &manifest).unwrap();
        copy(&mut second, &mut third, &manifest).unwrap();
        assert!(held(&disk, &third) == Some(content), "{size} bytes");
    }
}

#[test]
fn a_chunk_that_is_altered_or_misplaced_is_not_kept() {
    let [(_, mut source), (_, mut store)] = [fresh(), fresh()];
    let manifest = put(&mut source, 1, &bytes(1, 4 * CHUNK)).unwrap();
    let Ok(Outcome::Span(span)) = run(&mut source, &manifest, Work::Read { index: 1 }) else {
        panic!()
    };
    let flipped = |at: usize| {
        let mut span = span.to_vec();
        span[at] ^= 1;
        span.into()
    };
    run(&mut store, &manifest, Work::Begin).unwrap();
    for (index, span) in [(1, flipped(0)), (1, flipped(999)), (2, span.clone()), (9, span.clone())]
    {
        assert_eq!(
            run(&mut store, &manifest, Work::Write { index, span }).unwrap(),
            Outcome::Corrupt
        );
    }
    run(&mut store, &manifest, Work::Write { index: 1, span }).unwrap();
    let found = run(&mut store, &manifest, Work::Scan { chunks: 0..4 }).unwrap();
    assert_eq!(found, Outcome::Intact(vec![1]));
    assert_eq!(store.content(&name("a")), None);
}

#[test]
fn a_power_cut_at_any_step_leaves_the_old_version_or_the_new_with_its_hook() {
    let (old, new) = (bytes(1, 2 * CHUNK), bytes(2, 2 * CHUNK + 5));
    let (_, mut source) = fresh();
    let manifest = put(&mut source, 2, &new).unwrap();
    for (seed, local) in (0..8).flat_map(|seed| [(seed, false), (seed, true)]) {
        let finished = (0..200).any(|steps| {
            let (disk, mut store) = fresh();
            let first = put(&mut store, 1, &old).unwrap();
            store.clear_hook(&first).unwrap();
            disk.stop_after(steps);
            let confirmed = match local {
                true => put(&mut store, 2, &new).is_some(),
                false => copy(&mut source, &mut store, &manifest).is_ok(),
            };
            let finished = !disk.has_stopped();
            disk.power_cut(&mut Rng::seed_from_u64(seed * 1000 + steps));

            let store = Store::open(disk.clone()).unwrap();
            let content = held(&disk, &store).unwrap();
            assert!(content == new || (content == old && !confirmed), "seed {seed}, step {steps}");
            assert_eq!(store.pending_hooks().len(), usize::from(content == new));
            if content == new || local {
                assert_eq!(disk.files().len(), 3, "{:?}", disk.files());
            }
            finished
        });
        assert!(finished);
    }
}

#[test]
fn clearing_the_hook_of_a_replaced_version_leaves_the_new_mark() {
    let (disk, mut store) = fresh();
    let [first, second] = [1, 2].map(|version| put(&mut store, version, b"x").unwrap());
    store.clear_hook(&first).unwrap();
    assert_eq!(store.pending_hooks(), std::slice::from_ref(&second));
    store.clear_hook(&second).unwrap();
    assert_eq!(Store::open(disk).unwrap().pending_hooks(), []);
}

#[test]
fn an_older_version_never_replaces_a_newer() {
    let (disk, mut store) = fresh();
    put(&mut store, 2, b"new");
    put(&mut store, 1, b"old");
    assert_eq!(held(&disk, &store).unwrap(), b"new");
    assert_eq!(disk.files().len(), 2);
}

#[test]
fn content_that_is_never_committed_leaves_nothing() {
    let (disk, mut store) = fresh();
    let id = store.begin_stage(2 * CHUNK as u64).unwrap();
    store.write_stage(id, &bytes(1, 2 * CHUNK)).unwrap();
    assert!(matches!(store.write_stage(id, b"x"), Err(StageError::TooLarge { .. })));
    assert!(matches!(store.finish_stage(id), Err(StageError::Gone)));

    let staged = stage(&mut store, b"abandoned").unwrap();
    store.sweep_stages();
    assert_eq!(store.staged(staged.id), Some(staged));
    store.sweep_stages();
    assert_eq!(store.staged(staged.id), None);

    disk.set_faults(Faults { capacity: Some(CHUNK as u64), ..Faults::default() });
    assert!(matches!(stage(&mut store, &bytes(1, 3 * CHUNK)), Err(StageError::Io(_))));
    assert_eq!(disk.files(), []);

    assert!(put(&mut store, 1, &bytes(1, CHUNK)).is_none(), "there is no room for the record");
    assert!(disk.used() < 1000, "{:?}", disk.files());
}

#[test]
fn a_damaged_record_or_a_short_file_is_noticed_at_the_start() {
    for (suffix, remembered) in [(".record", 0), (".data", 1)] {
        let (disk, mut store) = fresh();
        put(&mut store, 1, &bytes(1, 100));
        let (path, _) = disk.files().into_iter().find(|(path, _)| path.ends_with(suffix)).unwrap();
        disk.rot(&path, Rot::Truncate(30));
        let store = Store::open(disk).unwrap();
        assert_eq!((store.content(&name("a")), store.records().len()), (None, remembered));
    }
}
