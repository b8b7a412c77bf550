//! Random jobs on a disk that crashes, fails and rots, checked against the contract of [`Job`].

use rand::seq::IteratorRandom as _;
use rand::{RngExt as _, SeedableRng as _};

use super::tests::{SETTINGS, entry, epoch};
use super::*;
use crate::model::{NodeId, Position, RingId, Rng};
use crate::protocol::rmp::Entry;
use crate::sim::disk::{Faults, Rot, SimDisk};

/// What the disk should hold after some prefix of the jobs.
#[derive(Clone, Debug)]
struct Model {
    identity: Identity,
    snapshot: Option<Snapshot>,
    /// Including those that the snapshot covers, and those that were skipped.
    entries: Vec<Entry>,
    settled: Seq,
}

impl Model {
    fn new(identity: Identity) -> Self {
        Self { identity, snapshot: None, entries: Vec::new(), settled: Seq(0) }
    }

    fn covered(&self) -> Position {
        self.snapshot.as_ref().map_or_else(Position::default, |snapshot| snapshot.position)
    }

    fn last(&self) -> Position {
        let last = self.entries.last().map(Entry::last);
        last.filter(|last| last.seq > self.covered().seq).unwrap_or(self.covered())
    }

    fn after(&self, seq: Seq) -> &[Entry] {
        &self.entries[self.entries.partition_point(|entry| entry.last().seq <= seq)..]
    }

    fn apply(&mut self, job: Job) {
        match job {
            Job::Identity(identity) => self.identity = identity,
            Job::Append(entry) => self.entries.push(entry),
            Job::Truncate(position) => self.entries.retain(|entry| entry.first <= position.seq),
            Job::Settled(seq) => self.settled = seq,
            Job::Snapshot(snapshot) => {
                self.settled = self.settled.max(snapshot.position.seq);
                self.snapshot = Some(snapshot);
            }
            Job::Install(snapshot) => {
                self.entries.retain(|entry| entry.first <= self.settled);
                let skipped = self.settled.0 + 1..=snapshot.position.seq.0;
                let epoch = snapshot.position.epoch;
                self.entries.extend(skipped.map(|seq| entry(epoch, seq, 1, &[seq as u8; 300])));
                self.apply(Job::Snapshot(snapshot));
            }
            Job::Replace(identity) => *self = Self::new(identity),
            Job::Fill(_) | Job::Scrub => {}
        }
    }

    fn replay(&mut self, item: Replayed) {
        match item {
            Replayed::Snapshot(snapshot) => {
                assert_eq!(self.last().seq, Seq(0), "the snapshot comes first");
                self.apply(Job::Snapshot(snapshot));
            }
            Replayed::Record(_) => unreachable!("these snapshots are of the first level"),
            Replayed::Entry(entry) => {
                assert_eq!(entry.first, self.last().seq.next());
                self.entries.push(entry);
            }
            Replayed::Settled(seq) => {
                assert!(self.settled < seq && seq <= self.last().seq);
                self.settled = seq;
            }
        }
    }

    fn explains(&self, found: &Self) -> bool {
        self.identity == found.identity
            && self.snapshot == found.snapshot
            && self.after(self.covered().seq) == found.entries
            && self.settled >= found.settled
    }

    fn random_job(&self, holdings: &Holdings, rng: &mut Rng) -> Job {
        let open = self.after(self.settled);
        let unsettled = open.get(rng.random_range(0..=open.len())).map(Entry::last);
        let promise = self.identity.promise;
        let state = vec![rng.random(); rng.random_range(0..2000)].into();
        let snapshot = Snapshot { state, ..Snapshot::default() };
        match (rng.random_range(0..100), unsettled) {
            (0..4, _) => Job::Identity(Identity {
                promise: epoch(promise.counter + 1),
                ..self.identity.clone()
            }),
            (4..12, Some(position)) => Job::Truncate(position),
            (12..22, Some(position)) => Job::Settled(position.seq),
            (22..26, Some(position)) => Job::Snapshot(Snapshot { position, ..snapshot }),
            (26, _) if rng.random_ratio(1, 3) => {
                let seq = self.settled + rng.random_range(1..30);
                Job::Install(Snapshot { position: Position { epoch: promise, seq }, ..snapshot })
            }
            (27, _) if rng.random_ratio(1, 3) => {
                Job::Replace(Identity { ring: Some(RingId(rng.random())), ..self.identity.clone() })
            }
            (28..31, _) => Job::Scrub,
            (31..45, _) if holdings.holes().next().is_some() => {
                let hole = holdings.holes().choose(rng).unwrap();
                let within = self.entries.iter().filter(|entry| hole.contains(&entry.first));
                Job::Fill(within.skip(rng.random_range(0..3)).take(4).cloned().collect())
            }
            _ => {
                // Few sizes, so that new records often end where stale ones begin.
                let payload = vec![rng.random(); [10, 700, 700, 2000][rng.random_range(0..4)]];
                let first = self.last().seq.0 + 1;
                Job::Append(entry(promise, first, rng.random_range(1..3), &payload))
            }
        }
    }
}

struct Run {
    seed: u64,
    rng: Rng,
    disk: SimDisk,
    /// The states that a crash may leave: from the last synced job to the last submitted one.
    states: Vec<Model>,
}

impl Run {
    fn latest(&self) -> &Model {
        self.states.last().unwrap()
    }

    fn unsettle_disk(&mut self, operations: u64) {
        let mut chance = || if self.rng.random_ratio(1, 4) { 0.15 } else { 0.0 };
        let (writes, syncs) = (chance(), chance());
        let capacity = self.rng.random_ratio(1, 8).then(|| self.disk.used() + 3000);
        self.disk.set_faults(Faults { writes, syncs, capacity });
        self.disk.stop_after(self.rng.random_range(0..operations));
    }

    fn crash(&mut self) {
        self.disk.set_faults(Faults::default());
        if self.rng.random() { self.disk.power_cut(&mut self.rng) } else { self.disk.kill() }
    }

    fn work(&mut self, mut log: Log<SimDisk>) {
        self.unsettle_disk(150);
        for _ in 0..30 {
            for _ in 0..self.rng.random_range(1..6) {
                let mut next = self.latest().clone();
                let job = next.random_job(&log.holdings(), &mut self.rng);
                log.submit(job.clone());
                next.apply(job);
                self.states.push(next);
            }
            if log.flush().is_ok() {
                self.states.drain(..self.states.len() - 1);
            }
            if self.disk.has_stopped() {
                return;
            }
            self.check_read(&mut log);
        }
        log.close().ok();
    }

    fn check_read(&mut self, log: &mut Log<SimDisk>) {
        let (model, seed) = (self.states.last().unwrap(), self.seed);
        let from = Seq(self.rng.random_range(1..=model.last().seq.0 + 1));
        let entries = log.read(from, Seq(u64::MAX), usize::MAX).unwrap();
        let expected = model.after(from.previous());
        assert!(expected.starts_with(&entries) && !log.has_found_damage(), "seed {seed}");
        // Only what a snapshot covers may be missing.
        let missing = expected.get(entries.len());
        assert!(missing.is_none_or(|it| it.first <= model.covered().seq), "seed {seed}");
    }

    /// Damages a file in a way that cannot pass for a torn tail.
    fn rot(&mut self, log: &Log<SimDisk>) -> bool {
        let newest = log.manifest.segments.last().map(Segment::path);
        let tail = newest.as_ref();
        let eligible =
            |path: &str| path.starts_with("log/") && tail.is_none_or(|tail| tail != path);
        match tail.filter(|_| self.rng.random_ratio(1, 5)) {
            Some(tail) => self.disk.rot(tail, Rot::Zero),
            None => return self.disk.rot_at_random(&mut self.rng, eligible).is_some(),
        }
        true
    }

    /// Opens the log, perhaps after some attempts that crash, and checks what it holds.
    fn restart(&mut self, rotten: bool) -> Log<SimDisk> {
        let fresh = NodeId(self.rng.random());
        while self.rng.random_ratio(1, 3) {
            self.unsettle_disk(25);
            Log::open(self.disk.clone(), SETTINGS, fresh, drop).ok();
            self.crash();
        }
        let mut found = Model::new(Identity::fresh(fresh));
        let (mut log, opened) =
            Log::open(self.disk.clone(), SETTINGS, fresh, |item| found.replay(item)).unwrap();
        found.identity = opened.identity;
        let seed = self.seed;
        assert!(found.identity.promise >= found.last().epoch, "seed {seed}");
        let same = self.states.iter().rfind(|state| state.explains(&found));
        let source = if rotten {
            // The id is kept only if the log reaches as far as it did.
            let before = self.latest();
            let is_whole = found.identity == before.identity && found.last() == before.last();
            assert!(is_whole || found.identity.node == fresh, "seed {seed}");
            let kept = before.after(found.covered().seq).starts_with(&found.entries);
            assert!(kept && found.settled <= before.settled, "seed {seed}");
            before
        } else {
            assert_eq!(opened.damage, None, "seed {seed}");
            same.unwrap_or_else(|| panic!("seed {seed}"))
        };
        for span in opened.holdings.spans {
            let entries = log.read(*span.start(), *span.end(), usize::MAX).unwrap();
            assert_eq!(entries.last().unwrap().last().seq, *span.end(), "seed {seed}");
            assert!(source.after(span.start().previous()).starts_with(&entries), "seed {seed}");
        }
        found.entries = source.entries.clone();
        found.entries.retain(|entry| entry.first <= opened.holdings.last);
        self.states = vec![found];
        log
    }
}

#[test]
fn a_crash_keeps_a_prefix_of_the_jobs_with_all_that_were_synced() {
    for seed in 0..200 {
        let disk = SimDisk::new(seed);
        let (mut log, opened) = Log::open(disk.clone(), SETTINGS, NodeId(1), drop).unwrap();
        let states = vec![Model::new(opened.identity)];
        let mut run = Run { seed, rng: Rng::seed_from_u64(!seed), disk, states };
        for _ in 0..20 {
            run.work(log);
            run.crash();
            log = run.restart(false);
            if run.rng.random_ratio(1, 8) && run.rot(&log) {
                log = run.restart(true);
            }
        }
    }
}
