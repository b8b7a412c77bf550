//! Disk work, as the protocol asks for it and the store reports it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Content, Manifest};

/// Names content that a client is handing to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StageId(pub u64);

/// Content that is in the store, and has no name or version yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Staged {
    pub id: StageId,
    pub content: Content,
}

/// Identifies the transfer or put that a job is for, so that a late result is not applied to a
/// later one.
pub(super) type Ticket = u64;

/// One step of disk work. Jobs must run in the order in which they were polled.
#[derive(Debug)]
pub struct Job {
    pub manifest: Arc<Manifest>,
    pub work: Work,
    pub(super) ticket: Ticket,
}

#[cfg(test)]
impl Job {
    pub fn for_test(manifest: &Arc<Manifest>, work: Work) -> Self {
        Self { manifest: manifest.clone(), work, ticket: 0 }
    }
}

#[derive(Debug)]
pub enum Work {
    /// Prepare to receive this version, replacing any other unfinished version of the artifact.
    /// Keep the chunks of it that are on disk already.
    Begin,
    /// Find which of these chunks are there: [`Outcome::Intact`].
    Scan { chunks: Range<u64> },
    /// Write a chunk. If its proof fails, the outcome is [`Outcome::Corrupt`].
    Write { index: u64, span: Bytes },
    /// All chunks are written: make this version the current one.
    Install,
    /// Make this version the current one, with staged content unless it is a tombstone.
    Commit { staged: Option<Staged> },
    /// Read a chunk of the current version: [`Outcome::Span`], or [`Outcome::Corrupt`].
    Read { index: u64 },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    Intact(Vec<u64>),
    /// A chunk, preceded by its proof.
    Span(Bytes),
    Corrupt,
}

/// A job that has run.
#[derive(Debug)]
pub struct Done {
    pub job: Job,
    pub result: io::Result<Outcome>,
}
