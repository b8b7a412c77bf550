//! Hands jobs to the disk, and keeps track of how far it has got (rule 4).

use std::collections::VecDeque;

use super::{Holdings, Job, Snapshot};
use crate::model::{Position, Seq, Time};

#[derive(Clone, Debug, Default)]
pub struct Journal {
    jobs: VecDeque<Job>,
    issued: u64,
    synced: u64,
    /// The unfinished jobs that extend the log.
    unsynced: VecDeque<Unsynced>,
    backlog: usize,
    stored: Position,
    /// The latest settled mark that the disk was given.
    settled: Seq,
    /// The job that carried the latest snapshot, and that snapshot's seq.
    snapshot: (u64, Seq),
    is_snapshot_wanted: bool,
    holdings: Holdings,
    /// The latest job that skipped to a snapshot. Until that job is done, the disk reports outdated
    /// holdings.
    skip: u64,
    /// The latest job that checks the disk.
    scrub: u64,
    /// A job that is being timed, and since when.
    timed: Option<(u64, Time)>,
}

#[derive(Clone, Debug)]
struct Unsynced {
    job: u64,
    /// How far the log is stored once the job is done.
    reaches: Position,
    weight: usize,
}

impl Journal {
    /// For a log that is on disk as far as `stored`.
    pub fn new(stored: Position, holdings: Holdings) -> Self {
        Self { stored, holdings, ..Self::default() }
    }

    pub fn push(&mut self, job: Job) {
        self.issued += 1;
        match &job {
            Job::Append(entry) => self.expect(entry.last(), entry.weight()),
            Job::Truncate(keep) => self.void_beyond(*keep),
            Job::Install(snapshot) => {
                self.void_beyond(Position::default());
                self.expect(snapshot.position, snapshot.state.len());
                self.holdings.skip(self.settled, snapshot.position.seq);
                self.skip = self.issued;
            }
            _ => {}
        }
        self.jobs.push_back(job);
    }

    /// Gives the disk a settled mark, if that is higher than the last one.
    pub fn mark_settled(&mut self, settled: Seq) {
        if settled > self.settled {
            self.settled = settled;
            self.push(Job::Settled(settled));
        }
    }

    /// Asks for a new snapshot even if no more has settled, because the stored one has a worse
    /// state.
    pub fn want_snapshot(&mut self) {
        (self.is_snapshot_wanted, self.snapshot.1) = (true, Seq(0));
    }

    /// Whether the disk wants a snapshot, has none as of `settled`, and has finished the last one.
    pub fn wants_snapshot(&self, settled: Seq) -> bool {
        let (job, seq) = self.snapshot;
        self.is_snapshot_wanted && self.has_done(job) && settled > seq
    }

    pub fn push_snapshot(&mut self, snapshot: Snapshot) {
        let seq = snapshot.position.seq;
        self.mark_settled(seq);
        self.push(Job::Snapshot(snapshot));
        (self.is_snapshot_wanted, self.snapshot) = (false, (self.issued, seq));
    }

    /// Has the disk check some of what it holds, unless it has yet to do the last check.
    pub fn scrub(&mut self, settled: Seq) {
        if self.has_done(self.scrub) {
            self.mark_settled(settled);
            self.push(Job::Scrub);
            self.scrub = self.issued;
            // The check may find that the last snapshot has to be written again.
            self.snapshot.1 = Seq(0);
        }
    }

    fn expect(&mut self, reaches: Position, weight: usize) {
        self.backlog += weight;
        self.unsynced.push_back(Unsynced { job: self.issued, reaches, weight });
    }

    /// Caps progress at `keep`, so that syncing an entry that has since been truncated does not
    /// count.
    fn void_beyond(&mut self, keep: Position) {
        let unsynced = self.unsynced.iter_mut().map(|unsynced| &mut unsynced.reaches);
        for position in unsynced.chain([&mut self.stored]) {
            if position.seq > keep.seq {
                *position = keep;
            }
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// The first `jobs` jobs are on disk.
    pub fn handle_synced(&mut self, jobs: u64, holdings: Holdings, wants_snapshot: bool) {
        (self.synced, self.is_snapshot_wanted) = (jobs, wants_snapshot);
        if jobs >= self.skip {
            self.holdings = holdings;
        }
        while let Some(done) = self.unsynced.front().filter(|unsynced| unsynced.job <= jobs) {
            self.stored = done.reaches;
            self.backlog -= done.weight;
            self.unsynced.pop_front();
        }
    }

    pub fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    /// Whether a skip to a snapshot is still pending, so that the disk's new holdings are not
    /// known.
    pub fn is_skipping(&self) -> bool {
        !self.has_done(self.skip)
    }

    /// The number of the latest job.
    pub fn issued(&self) -> u64 {
        self.issued
    }

    pub fn has_done(&self, job: u64) -> bool {
        job <= self.synced
    }

    /// How far the log is synced.
    pub fn stored(&self) -> Position {
        self.stored
    }

    /// The bytes that wait for the disk.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Since when the disk has been working on the same job, as far as these calls have seen.
    pub fn busy_since(&mut self, now: Time) -> Option<Time> {
        self.timed.take_if(|(job, _)| *job <= self.synced);
        (!self.is_synced()).then(|| self.timed.get_or_insert((self.issued, now)).1)
    }

    /// Whether the disk holds everything that it was given.
    pub fn is_synced(&self) -> bool {
        self.synced == self.issued
    }
}
