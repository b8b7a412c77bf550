use std::sync::Arc;

use rand::SeedableRng as _;

use super::name::Name;
use super::recover::Opened;
use super::*;
use crate::model::{Epoch, NodeId, Position, Qos, RingId, Rng};
use crate::protocol::rmp::{Batch, Body, Entry, List, Member, Packet, PacketId, Voter};
use crate::sim::disk::{Faults, Rot, SimDisk};
use crate::storage::{Damage, File, RealDisk};

pub const SETTINGS: Settings = Settings { retain: 64 << 10 };
const OLD: NodeId = NodeId(1);
const NEW: NodeId = NodeId(2);
const RING: Option<RingId> = Some(RingId(7));

pub fn epoch(counter: u64) -> Epoch {
    Epoch { counter, coordinator: OLD }
}

/// An entry of `count` messages with this payload.
pub fn entry(epoch: Epoch, first: u64, count: u32, payload: &[u8]) -> Entry {
    let mut batch = Batch::default();
    (0..count).for_each(|_| batch.push("topic", payload, None));
    let packet = Arc::new(Packet::new("pi", Qos::Majority, Seq(0), batch));
    let body = Body::Packet { id: PacketId::default(), packet, repeats: Vec::new() };
    Entry { epoch, first: Seq(first), body }
}

fn nth(seq: u64) -> Entry {
    entry(epoch(1), seq, 1, &[seq as u8; 500])
}

fn founding() -> Entry {
    let voters = vec![Voter { id: OLD, name: "pi".into(), address: None }];
    let list = List { voters, members: vec![Member { id: OLD, boot: 1 }], ..List::default() };
    Entry { epoch: epoch(1), first: Seq(1), body: Body::List(list.into()) }
}

fn entries(seqs: impl Iterator<Item = u64>) -> Vec<Entry> {
    seqs.map(nth).collect()
}

fn snapshot(seq: u64) -> Snapshot {
    Snapshot { position: nth(seq).last(), state: vec![1; 100].into(), ..Snapshot::default() }
}

fn member() -> Identity {
    Identity { ring: RING, promise: epoch(1), ..Identity::fresh(OLD) }
}

/// What a member becomes when it has lost something.
fn successor() -> Identity {
    Identity { node: NEW, knows_used_ring: true, ..member() }
}

fn perform<D: Disk>(log: &mut Log<D>, jobs: impl IntoIterator<Item = Job>) -> Synced {
    jobs.into_iter().for_each(|job| log.submit(job));
    log.flush().unwrap()
}

/// A member's log of `count` entries, each in a batch of its own. A segment takes eight.
fn filled(count: u64) -> (SimDisk, Log<SimDisk>) {
    let disk = SimDisk::new(count);
    let (mut log, _) = Log::open(disk.clone(), SETTINGS, OLD, drop).unwrap();
    perform(&mut log, [Job::Identity(member())]);
    for seq in 1..=count {
        perform(&mut log, [Job::Append(nth(seq))]);
    }
    (disk, log)
}

fn reopen<D: Disk>(disk: &D) -> (Log<D>, Opened, Vec<Replayed>) {
    let mut replayed = Vec::new();
    let (log, opened) = Log::open(disk.clone(), SETTINGS, NEW, |item| replayed.push(item)).unwrap();
    (log, opened, replayed)
}

fn replay_of(seqs: impl Iterator<Item = u64>) -> Vec<Replayed> {
    seqs.map(nth).map(Replayed::Entry).collect()
}

fn read_all<D: Disk>(log: &mut Log<D>, from: u64) -> Vec<Entry> {
    log.read(Seq(from), Seq(u64::MAX), usize::MAX).unwrap()
}

fn holes(holdings: &Holdings) -> Vec<(u64, u64)> {
    holdings.holes().map(|hole| (hole.start().0, hole.end().0)).collect()
}

fn segment(file: u64) -> String {
    Name::Segment(file).path()
}

fn size(disk: &SimDisk, path: &str) -> usize {
    disk.open(path).unwrap().size().unwrap() as usize
}

#[test]
fn an_empty_directory_starts_a_fresh_node_that_keeps_its_id() {
    let disk = SimDisk::new(0);
    let (_, opened) = Log::open(disk.clone(), SETTINGS, OLD, drop).unwrap();
    assert_eq!(
        opened,
        Opened { identity: Identity::fresh(OLD), holdings: Holdings::default(), damage: None }
    );
    disk.power_cut(&mut Rng::seed_from_u64(0));
    assert_eq!(reopen(&disk).1, opened);
}

#[test]
fn a_real_disk_gives_back_what_was_stored() {
    let dir = tempfile::tempdir().unwrap();
    let disk = RealDisk::lock(dir.path()).unwrap();
    let (mut log, ..) = reopen(&disk);
    perform(&mut log, [Job::Identity(member())]);
    perform(&mut log, (1..=30).map(nth).map(Job::Append));
    perform(&mut log, [Job::Snapshot(snapshot(10)), Job::Truncate(nth(12).last())]);
    perform(&mut log, [Job::Append(nth(13)), Job::Settled(Seq(13))]);
    drop(log);

    let (mut log, opened, replayed) = reopen(&disk);
    assert_eq!((opened.identity, opened.holdings.first(), opened.damage), (member(), Seq(1), None));
    let (start, end) = (Replayed::Snapshot(snapshot(10)), Replayed::Settled(Seq(13)));
    assert_eq!(replayed, [vec![start], replay_of(11..=13), vec![end]].concat());
    assert_eq!(read_all(&mut log, 1), entries(1..=13));
    perform(&mut log, [Job::Replace(Identity::fresh(NEW))]);
    assert_eq!(disk.list(aside::DIR).unwrap().len(), 3);
}

#[test]
fn a_real_disk_skips_to_a_snapshot_from_a_log_that_is_not_worth_keeping() {
    let dir = tempfile::tempdir().unwrap();
    let (mut log, ..) = reopen(&RealDisk::lock(dir.path()).unwrap());
    perform(&mut log, [Job::Append(founding())]);
    let synced = perform(&mut log, [Job::Install(snapshot(50)), Job::Append(nth(51))]);
    assert_eq!(holes(&synced.holdings), [(1, 50)]);
}

#[test]
fn a_batch_takes_one_write_and_one_sync() {
    let (disk, mut log) = filled(1);
    let before = disk.stats();
    let jobs = (2..=5).flat_map(|seq| [Job::Append(nth(seq)), Job::Settled(Seq(seq - 1))]);
    assert_eq!(perform(&mut log, jobs).jobs, 10);
    assert_eq!((disk.stats().writes, disk.stats().syncs), (before.writes + 1, before.syncs + 1));
}

#[test]
fn a_settled_mark_waits_for_the_next_append_or_the_close() {
    let (disk, mut log) = filled(2);
    let before = disk.stats();
    perform(&mut log, [Job::Settled(Seq(1))]);
    assert_eq!(disk.stats(), before);
    perform(&mut log, [Job::Append(nth(3))]);
    perform(&mut log, [Job::Append(nth(4))]);
    perform(&mut log, [Job::Settled(Seq(4))]);
    log.close().unwrap();
    let settled = |seq| vec![Replayed::Settled(Seq(seq))];
    let expected = [replay_of(1..=3), settled(1), replay_of(4..=4), settled(4)].concat();
    assert_eq!(reopen(&disk).2, expected);
}

#[test]
fn the_promise_is_at_least_the_last_entrys_epoch() {
    let (disk, mut log) = filled(1);
    perform(&mut log, [Job::Append(entry(epoch(9), 2, 1, b"x"))]);
    assert_eq!(reopen(&disk).1.identity.promise, epoch(9));
}

#[test]
fn a_read_returns_whole_entries_within_its_limits() {
    let (_, mut log) = filled(20);
    let wide = entry(epoch(1), 21, 5, b"x");
    perform(&mut log, [Job::Append(wide.clone())]);
    let mut read = |from, through, max_bytes| log.read(Seq(from), Seq(through), max_bytes).unwrap();
    assert_eq!(read(3, 18, usize::MAX), entries(3..=18));
    assert_eq!(read(6, 18, 3 * nth(1).weight() + 1), entries(6..=8));
    assert_eq!(read(23, 23, 0), [wide]);
    assert_eq!(read(26, 30, usize::MAX), []);
}

#[test]
fn a_read_does_not_scan_its_segment() {
    let disk = SimDisk::new(0);
    let (mut log, _) = Log::open(disk.clone(), Settings { retain: 64 << 20 }, OLD, drop).unwrap();
    perform(&mut log, (1..=4000).map(nth).map(Job::Append));
    let before = disk.stats().bytes_read;
    assert_eq!(log.read(Seq(3000), Seq(3000), 0).unwrap(), [nth(3000)]);
    assert!(disk.stats().bytes_read - before <= 64 << 10);
}

#[test]
fn damage_that_a_read_finds_becomes_a_hole_which_a_snapshot_and_a_peer_make_good() {
    let (disk, mut log) = filled(20);
    perform(&mut log, [Job::Settled(Seq(20))]);
    disk.rot(&segment(2), Rot::Flip(1500));
    assert_eq!(read_all(&mut log, 1), entries(1..=10));
    assert_eq!(read_all(&mut log, 12), entries(12..=20));
    let synced = log.flush().unwrap();
    assert_eq!(holes(&synced.holdings), [(11, 11)]);
    assert!(synced.wants_snapshot && synced.damage[0].path == segment(2));

    perform(&mut log, [Job::Snapshot(snapshot(20)), Job::Fill(entries(11..=11))]);
    let (mut log, opened, _) = reopen(&disk);
    assert_eq!((opened.identity, opened.damage), (member(), None));
    assert_eq!(read_all(&mut log, 1), entries(1..=20));
}

#[test]
fn a_hole_that_no_snapshot_covers_yet_costs_the_id_at_the_next_start() {
    for (file, kept) in [(2, 8), (3, 16)] {
        let (disk, mut log) = filled(20);
        disk.rot(&segment(file), Rot::Zero);
        read_all(&mut log, 1);
        log.flush().unwrap();
        let (_, opened, replayed) = reopen(&disk);
        assert_eq!((opened.identity, replayed), (successor(), replay_of(1..=kept)));
    }
}

#[test]
fn a_scrub_finds_rot_in_any_file_and_writes_nothing_until_then() {
    let snapshot_file = Name::Snapshot(4).path();
    for (path, offset) in
        [(segment(1), 20), (segment(3), 900), (snapshot_file, 60), (MANIFEST.into(), 40)]
    {
        let (disk, mut log) = filled(20);
        perform(&mut log, [Job::Snapshot(snapshot(20))]);
        let pass = || (0..SETTINGS.scrub_steps()).map(|_| Job::Scrub);
        let before = disk.stats();
        assert_eq!(perform(&mut log, pass()).damage, []);
        assert_eq!((disk.stats().writes, disk.stats().syncs), (before.writes, before.syncs));

        disk.rot(&path, Rot::Flip(offset));
        let synced = perform(&mut log, pass());
        assert_eq!(Vec::from_iter(synced.damage.iter().map(|it| &it.path)), [&path]);
        perform(&mut log, synced.wants_snapshot.then(|| Job::Snapshot(snapshot(20))));
        let (_, opened, _) = reopen(&disk);
        assert_eq!((opened.identity, opened.damage), (member(), None));
    }
}

#[test]
fn a_skip_to_a_snapshot_keeps_what_is_settled_and_the_hole_is_filled_as_far_as_there_is_room() {
    let (disk, mut log) = filled(5);
    let jobs = [Job::Settled(Seq(3)), Job::Install(snapshot(300)), Job::Append(nth(301))];
    assert_eq!(holes(&perform(&mut log, jobs).holdings), [(4, 300)]);
    assert_eq!(read_all(&mut log, 1), entries(1..=3));
    for first in (0..74).rev().map(|step| 5 + 4 * step) {
        assert!(perform(&mut log, [Job::Fill(entries(first..first + 4))]).bytes <= SETTINGS.retain);
    }
    let (mut log, opened, _) = reopen(&disk);
    let first = opened.holdings.first().0;
    assert!(holes(&opened.holdings).is_empty() && (180..210).contains(&first), "{first}");
    assert_eq!(read_all(&mut log, first), entries(first..=301));
}

#[test]
fn old_entries_that_cannot_be_stored_do_not_hold_up_new_ones() {
    let (disk, mut log) = filled(0);
    perform(&mut log, [Job::Install(snapshot(50)), Job::Append(nth(51))]);
    disk.set_faults(Faults { capacity: Some(disk.used() + 3000), ..Faults::default() });
    let synced = perform(&mut log, [Job::Fill(entries(41..=50)), Job::Append(nth(52))]);
    assert_eq!((holes(&synced.holdings), synced.holdings.last), (vec![(1, 50)], Seq(52)));
}

#[test]
fn without_its_manifest_a_recovered_log_stays_in_the_new_ring() {
    for restarts in [false, true] {
        let (disk, mut log) = filled(3);
        let ring = Some(RingId(8));
        perform(&mut log, [Job::Identity(Identity { ring, ..member() })]);
        let mut log = if restarts { reopen(&disk).0 } else { log };
        perform(&mut log, [Job::Append(nth(4))]);
        disk.rot(MANIFEST, Rot::Zero);
        let (_, opened, replayed) = reopen(&disk);
        assert_eq!((opened.identity.ring, replayed), (ring, replay_of(1..=4)));
    }
}

#[test]
fn a_failing_disk_only_delays_jobs() {
    let healthy = Faults::default();
    let full = Faults { capacity: Some(2000), ..healthy };
    for faults in [Faults { writes: 1.0, ..healthy }, Faults { syncs: 1.0, ..healthy }, full] {
        let (disk, mut log) = filled(3);
        disk.set_faults(faults);
        for seq in 4..=5 {
            log.submit(Job::Append(nth(seq)));
            log.flush().unwrap_err();
        }
        assert_eq!(read_all(&mut log, 2), entries(2..=5));
        disk.set_faults(healthy);
        assert_eq!(log.flush().unwrap().jobs, 6);
        disk.power_cut(&mut Rng::seed_from_u64(0));
        assert_eq!(reopen(&disk).2, replay_of(1..=5));
    }
}

#[test]
fn recovery_rewrites_a_batch_whose_sync_failed() {
    for count in 1..7 {
        let (disk, mut log) = filled(count);
        disk.set_faults(Faults { syncs: 1.0, ..Faults::default() });
        log.submit(Job::Append(nth(count + 1)));
        log.flush().unwrap_err();
        disk.set_faults(Faults::default());
        assert_eq!(reopen(&disk).2, replay_of(1..=count + 1));
        disk.power_cut(&mut Rng::seed_from_u64(0));
        assert_eq!(reopen(&disk).2, replay_of(1..=count + 1));
    }
}

#[test]
fn records_behind_a_tear_do_not_come_back() {
    let (disk, mut log) = filled(1);
    let batch = size(&disk, &segment(1));
    perform(&mut log, (2..=3).map(nth).map(Job::Append));
    disk.rot(&segment(1), Rot::Flip(batch));
    let (mut log, opened, replayed) = reopen(&disk);
    assert_eq!((opened.identity, replayed), (member(), replay_of(1..=1)));
    // This ends exactly where the old third entry began.
    perform(&mut log, [Job::Append(nth(2))]);
    assert_eq!(reopen(&disk).2, replay_of(1..=2));
}

#[test]
fn a_payload_that_holds_records_is_not_taken_for_them() {
    let (disk, mut log) = filled(2);
    let records = disk.read(&segment(1)).unwrap().unwrap();
    perform(&mut log, [Job::Append(entry(epoch(1), 3, 1, &records))]);
    disk.rot(&segment(1), Rot::Flip(records.len()));
    let (_, opened, replayed) = reopen(&disk);
    assert_eq!((opened.damage, replayed), (None, replay_of(1..=2)));
}

#[test]
fn a_tail_of_zeros_is_not_damage() {
    let (disk, _) = filled(10);
    (1..=2).for_each(|file| disk.open(&segment(file)).unwrap().set_size(200_000).unwrap());
    let (_, opened, replayed) = reopen(&disk);
    assert_eq!((opened.damage, replayed), (None, replay_of(1..=10)));
}

/// Damages a log of 20 entries, and checks that the node goes on under a new id with `kept` of them.
fn check_damage(path: &str, rot: Option<Rot>, kept: u64) {
    let (disk, _) = filled(20);
    rot.map_or_else(|| disk.remove(path).unwrap(), |rot| disk.rot(path, rot));
    let (mut log, opened, replayed) = reopen(&disk);
    assert_eq!(opened.damage.unwrap().path, path);
    assert_eq!(opened.identity, successor());
    assert_eq!(replayed, replay_of(1..=kept), "{path} {rot:?}");
    let name = path.strip_prefix("log/").unwrap();
    let aside = disk.list(aside::DIR).unwrap();
    assert_eq!(aside.contains(&format!("000001-damaged-log-{name}")), rot.is_some());

    perform(&mut log, [Job::Append(nth(kept + 1))]);
    let (_, opened, replayed) = reopen(&disk);
    assert_eq!((opened.damage, replayed), (None, replay_of(1..=kept + 1)));
}

#[test]
fn a_damaged_segment_costs_the_id_and_what_follows() {
    check_damage(&segment(2), Some(Rot::Flip(1500)), 10);
    check_damage(&segment(2), Some(Rot::Truncate(1500)), 10);
    check_damage(&segment(2), None, 8);
    check_damage(&segment(3), Some(Rot::Flip(1500)), 18);
    check_damage(&segment(3), Some(Rot::Zero), 16);
    check_damage(&segment(3), None, 16);
    check_damage(&segment(1), Some(Rot::Flip(9)), 0);
}

#[test]
fn a_damaged_manifest_costs_only_the_id() {
    for rot in [None, Some(Rot::Zero), Some(Rot::Truncate(0)), Some(Rot::Flip(40))] {
        check_damage(manifest::PATH, rot, 20);
    }
}

#[test]
fn after_a_close_even_the_last_batch_cannot_rot_unnoticed() {
    let (disk, log) = filled(3);
    log.close().unwrap();
    disk.rot(&segment(1), Rot::Truncate(size(&disk, &segment(1)) - 1));
    assert_eq!(reopen(&disk).1.identity.node, NEW);
}

#[test]
fn damage_that_the_snapshot_covers_costs_only_its_own_batch() {
    let (disk, mut log) = filled(20);
    perform(&mut log, [Job::Snapshot(snapshot(18))]);
    disk.rot(&segment(2), Rot::Flip(1500));
    let (_, opened, replayed) = reopen(&disk);
    assert_eq!((opened.identity, holes(&opened.holdings)), (member(), vec![(11, 11)]));
    assert_eq!(replayed, [vec![Replayed::Snapshot(snapshot(18))], replay_of(19..=20)].concat());
}

#[test]
fn without_its_snapshot_a_log_is_usable_only_from_the_start() {
    let cases =
        [(Job::Snapshot(snapshot(3)), member(), 4), (Job::Install(snapshot(3)), successor(), 0)];
    for (job, identity, kept) in cases {
        let (disk, mut log) = filled(3);
        perform(&mut log, [job, Job::Append(nth(4))]);
        let path = Name::Snapshot(2).path();
        disk.rot(&path, Rot::Zero);
        let (_, opened, mut replayed) = reopen(&disk);
        assert_eq!(opened.damage, Some(Damage::at(&path, 0)));
        assert_eq!(opened.identity, identity);
        replayed.retain(|item| !matches!(item, Replayed::Settled(_)));
        assert_eq!(replayed, replay_of(1..=kept));
    }
}

#[test]
fn no_crash_during_recovery_leaves_the_old_id() {
    for (operations, seed) in (0..30).flat_map(|n| (0..8).map(move |seed| (n, seed))) {
        let (disk, _) = filled(20);
        disk.rot(&segment(3), Rot::Flip(1500));
        disk.stop_after(operations);
        let finished = Log::open(disk.clone(), SETTINGS, NEW, drop).is_ok();
        assert!(finished || operations < 29, "every point is covered");
        disk.power_cut(&mut Rng::seed_from_u64(seed));
        let (_, opened, replayed) = reopen(&disk);
        assert_eq!((opened.identity.node, replayed), (NEW, replay_of(1..=18)));
    }
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    for (path, magic) in [(manifest::PATH.to_owned(), b"redy-man"), (segment(3), b"redy-seg")] {
        let (disk, _) = filled(20);
        disk.rot(&segment(1), Rot::Zero);
        disk.open(&path).unwrap().write_at(0, &format::preamble(magic, 3)).unwrap();
        let before = disk.stats().writes;
        let error = Log::open(disk.clone(), SETTINGS, NEW, drop).err();
        assert!(matches!(error, Some(Error::UnknownVersion { version: 3, .. })));
        assert_eq!(disk.stats().writes, before);
    }
}

#[test]
fn a_replaced_log_is_kept_for_good_and_damaged_files_are_not() {
    let (disk, mut log) = filled(3);
    perform(&mut log, [Job::Replace(member())]);
    for _ in 0..5 {
        disk.rot(manifest::PATH, Rot::Zero);
        reopen(&disk);
    }
    let expected = [
        "000001-ring-0000000000000007-000000000001.segment",
        "000004-damaged-log-manifest",
        "000005-damaged-log-manifest",
        "000006-damaged-log-manifest",
    ];
    assert_eq!(disk.list(aside::DIR).unwrap(), expected);
}

#[test]
fn a_replaced_log_without_packets_is_deleted() {
    let (disk, mut log) = filled(0);
    perform(&mut log, [Job::Append(founding()), Job::Replace(member())]);
    assert_eq!(disk.files().len(), 1);
}

#[test]
fn the_log_never_takes_more_than_it_may_retain() {
    // The limit, and the sizes of a payload and a snapshot.
    for (retain, payload, state) in
        [(64 << 10, 500, 4000), (4 << 20, 48 << 10, 600_000), (4 << 20, 1 << 20, 1000)]
    {
        let disk = SimDisk::new(0);
        disk.set_faults(Faults { capacity: Some(retain), ..Faults::default() });
        let (mut log, _) = Log::open(disk.clone(), Settings { retain }, OLD, drop).unwrap();
        let mut snapshots = 0;
        for seq in 1..=5 * retain / payload {
            let entry = entry(epoch(1), seq, 1, &vec![0; payload as usize]);
            let position = entry.last();
            let synced = perform(&mut log, [Job::Append(entry), Job::Settled(position.seq)]);
            assert_eq!(synced.bytes, disk.used());
            assert!(
                synced.holdings.first() == Seq(1) || synced.bytes > retain / 2,
                "it keeps what it can"
            );
            if synced.wants_snapshot {
                let snapshot =
                    Snapshot { position, state: vec![0; state].into(), ..Snapshot::default() };
                assert!(!perform(&mut log, [Job::Snapshot(snapshot)]).wants_snapshot);
                snapshots += 1;
            }
        }
        assert!((5..=20).contains(&snapshots), "{snapshots} snapshots");
    }
}

#[test]
fn nothing_is_deleted_that_no_snapshot_covers() {
    let (_, mut log) = filled(200);
    let synced = log.flush().unwrap();
    assert_eq!((synced.holdings.first(), synced.wants_snapshot), (Seq(1), false));
    assert!(perform(&mut log, [Job::Settled(Seq(20))]).wants_snapshot);
    let position = Position { epoch: epoch(1), seq: Seq(20) };
    let synced = perform(&mut log, [Job::Snapshot(Snapshot { position, ..snapshot(1) })]);
    assert_eq!((synced.holdings.first(), synced.wants_snapshot), (Seq(17), false));
}
