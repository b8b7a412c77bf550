//! Hands jobs to the disk, and keeps track of how far it has got (rule 4).

use std::collections::VecDeque;

use super::Job;
use super::log::Log;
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
    pub fn new(stored: Position) -> Self {
        Self { stored, ..Self::default() }
    }

    pub fn push(&mut self, job: Job) {
        self.issued += 1;
        match &job {
            Job::Append(entry) => self.expect(entry.last(), entry.weight()),
            Job::Truncate(keep) => self.void_beyond(*keep),
            Job::Install(snapshot) => {
                self.void_beyond(Position::default());
                self.expect(snapshot.position, snapshot.state.len());
            }
            Job::Identity(_) | Job::Settled(_) | Job::Snapshot(_) | Job::Replace(_) => {}
        }
        self.jobs.push_back(job);
    }

    /// Gives the disk a settled mark, if it is news.
    pub fn mark_settled(&mut self, settled: Seq) {
        if settled > self.settled {
            self.settled = settled;
            self.push(Job::Settled(settled));
        }
    }

    /// Gives the disk a snapshot, unless it has this one or is still busy with the last.
    pub fn offer_snapshot(&mut self, log: &Log) {
        let ((job, seq), settled) = (self.snapshot, log.settled().seq);
        if job <= self.synced && settled > seq {
            self.mark_settled(settled);
            self.push(Job::Snapshot(log.snapshot()));
            self.snapshot = (self.issued, settled);
        }
    }

    fn expect(&mut self, reaches: Position, weight: usize) {
        self.backlog += weight;
        self.unsynced.push_back(Unsynced { job: self.issued, reaches, weight });
    }

    /// Makes sure that the completion of an entry that has since been cut counts for nothing.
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
    pub fn handle_synced(&mut self, jobs: u64) {
        self.synced = jobs;
        while let Some(done) = self.unsynced.front().filter(|unsynced| unsynced.job <= jobs) {
            self.stored = done.reaches;
            self.backlog -= done.weight;
            self.unsynced.pop_front();
        }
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
