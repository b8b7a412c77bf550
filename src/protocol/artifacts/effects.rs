//! What the parts of the protocol produce, until it is polled.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::job::Ticket;
use super::{ArtifactName, Job, Manifest, Work};
use crate::wire::Destination;
use crate::wire::proto::artifacts::Frame;
use crate::wire::proto::artifacts::frame::Kind;

/// Beyond this many waiting frames, new ones are lost as if on the network.
const MAX_SENDS: usize = 2048;

/// How many jobs are handed out at once.
const MAX_RUNNING_JOBS: usize = 32;

/// With this many jobs waiting, no new transfer or put starts. Those that have started limit their
/// own jobs.
const BACKLOG: usize = 32;

#[derive(Debug)]
pub enum Event {
    /// This version is now complete, verified and durable here.
    Complete(Arc<Manifest>),
    /// This tombstone is now durable here.
    Removed(Arc<Manifest>),
    /// The content is corrupt on disk. It is unavailable until it has been fetched again.
    Damaged(ArtifactName),
    /// The end of a local put or removal.
    Committed { name: ArtifactName, version: u64, result: io::Result<()> },
}

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub advertisements_sent: u64,
    /// Advertisements that Trickle suppressed, because other nodes had sent the same.
    pub advertisements_suppressed: u64,
    pub comparisons: u64,
    /// Bytes of content and proofs sent. A multicast counts once.
    pub bytes_sent: u64,
    /// Bytes of content and proofs that arrived and were needed.
    pub bytes_received: u64,
    pub versions_installed: u64,
    pub versions_refused: u64,
    /// Sources given up on because nothing came from them.
    pub stalls: u64,
    /// Chunks that failed their proof, from the network or the disk.
    pub corrupt_chunks: u64,
    pub disk_errors: u64,
    pub invalid_manifests: u64,
}

#[derive(Debug, Default)]
pub struct Effects {
    pub sends: VecDeque<(Destination, Frame)>,
    pub events: VecDeque<Event>,
    pub stats: Stats,
    jobs: VecDeque<Job>,
    running_jobs: usize,
    last_ticket: Ticket,
}

impl Effects {
    pub fn send(&mut self, to: Destination, kind: Kind) {
        if self.sends.len() < MAX_SENDS {
            self.sends.push_back((to, Frame { kind: Some(kind) }));
        }
    }

    pub fn new_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
    }

    pub fn submit(&mut self, ticket: Ticket, manifest: &Arc<Manifest>, work: Work) {
        self.jobs.push_back(Job { manifest: manifest.clone(), work, ticket });
    }

    pub fn has_backlog(&self) -> bool {
        self.jobs.len() >= BACKLOG
    }

    pub fn start_job(&mut self) -> Option<Job> {
        if self.running_jobs == MAX_RUNNING_JOBS {
            return None;
        }
        self.jobs.pop_front().inspect(|_| self.running_jobs += 1)
    }

    pub fn finish_job(&mut self) {
        self.running_jobs = self.running_jobs.checked_sub(1).expect("a job is done only once");
    }
}
