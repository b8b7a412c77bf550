use rand::{RngExt as _, SeedableRng as _};

use super::*;
use crate::model::Rng;
use crate::sim::disk::{Faults, Rot, SimDisk};

fn packet(counter: u64) -> Bytes {
    vec![counter as u8; 4000].into()
}

fn push(counter: u64) -> OutboxJob {
    OutboxJob::Push { counter, packet: packet(counter) }
}

fn stream(first: u64, next: u64) -> Stream {
    let pending = (first..next).map(|counter| (counter, packet(counter))).collect();
    Stream { id: 7, opened: 9, next, pending, ended: false }
}

/// An outbox of `count` packets, each in a batch of its own.
fn filled(count: u64) -> (SimDisk, Outbox<SimDisk>) {
    let disk = SimDisk::new(count);
    let (mut outbox, _) = Outbox::open(disk.clone()).unwrap();
    outbox.submit(OutboxJob::Open { stream: 7, opened: 9 });
    outbox.flush().unwrap();
    for counter in 1..=count {
        outbox.submit(push(counter));
        outbox.flush().unwrap();
    }
    (disk, outbox)
}

fn reopen(disk: &SimDisk) -> Opened {
    Outbox::open(disk.clone()).unwrap().1
}

#[test]
fn an_unused_outbox_writes_nothing() {
    let disk = SimDisk::new(0);
    let (outbox, opened) = Outbox::open(disk.clone()).unwrap();
    outbox.close().unwrap();
    assert_eq!((opened, disk.stats().writes), (Opened::default(), 0));
}

#[test]
fn pushes_share_a_sync_and_done_waits_for_the_close() {
    let (disk, mut outbox) = filled(0);
    let before = disk.stats().syncs;
    (1..=3).for_each(|counter| outbox.submit(push(counter)));
    outbox.flush().unwrap();
    outbox.submit(OutboxJob::Done { through: 2 });
    assert_eq!(outbox.flush().unwrap(), 5);
    assert_eq!(disk.stats().syncs, before + 1);
    outbox.close().unwrap();
    assert_eq!(reopen(&disk).stream, Some(stream(3, 4)));
}

#[test]
fn space_is_freed_but_the_counter_stays() {
    let (disk, mut outbox) = filled(100);
    outbox.submit(OutboxJob::Done { through: 100 });
    outbox.flush().unwrap();
    assert!(disk.used() < 100);
    assert_eq!(reopen(&disk).stream, Some(stream(101, 101)));
}

#[test]
fn damage_ends_the_stream_until_another_is_opened() {
    let (disk, _) = filled(5);
    disk.rot(PATH, Rot::Flip(10_000));
    let ended = Some(Stream { ended: true, ..stream(1, 3) });
    let opened = reopen(&disk);
    assert!(opened.damage.is_some());
    assert_eq!(opened.stream, ended);
    assert_eq!(disk.list(aside::DIR).unwrap(), ["000001-damaged-queue-outbox"]);

    let (mut outbox, opened) = Outbox::open(disk.clone()).unwrap();
    assert_eq!(opened, Opened { stream: ended, damage: None });
    outbox.submit(OutboxJob::Open { stream: 8, opened: 9 });
    outbox.flush().unwrap();
    assert_eq!(reopen(&disk).stream, Some(Stream { id: 8, ..stream(1, 1) }));
}

#[test]
fn a_damaged_head_leaves_no_stream() {
    let (disk, _) = filled(2);
    disk.rot(PATH, Rot::Zero);
    assert_eq!(reopen(&disk), Opened { stream: None, damage: Some(Damage::at(PATH, 0)) });
    assert_eq!(reopen(&disk), Opened::default());
}

#[test]
fn no_crash_loses_a_synced_packet_or_turns_the_counter_back() {
    for seed in 0..100 {
        let mut rng = Rng::seed_from_u64(seed);
        let (disk, mut outbox) = filled(0);
        let (mut next, mut synced, mut done) = (1, 1, 0);
        for _ in 0..30 {
            disk.set_faults(Faults { writes: 0.1, syncs: 0.1, capacity: None });
            disk.stop_after(rng.random_range(0..30));
            while !disk.has_stopped() {
                for _ in 0..rng.random_range(1..4) {
                    outbox.submit(push(next));
                    next += 1;
                }
                done = rng.random_range(done..synced);
                outbox.submit(OutboxJob::Done { through: done });
                if outbox.flush().is_ok() {
                    synced = next;
                }
            }
            disk.set_faults(Faults::default());
            if rng.random() {
                disk.power_cut(&mut rng)
            } else {
                disk.kill()
            }

            let opened;
            (outbox, opened) = Outbox::open(disk.clone()).unwrap();
            let found = opened.stream.unwrap();
            assert!((synced..=next).contains(&found.next) && found.done() <= done, "seed {seed}");
            assert!(found == stream(found.done() + 1, found.next), "seed {seed}");
            (next, synced) = (found.next, found.next);
        }
    }
}
