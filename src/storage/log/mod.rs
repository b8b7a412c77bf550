//! The durable log: it performs RMP's [`Job`]s, and gives back their result after a crash.
//!
//! Every call blocks. The daemon runs it on a thread of its own, and the simulator inline.

mod manifest;
#[cfg(test)]
mod model_tests;
mod read;
mod recover;
mod retention;
mod segment;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::ControlFlow;

pub(super) use self::manifest::PATH as MANIFEST;
use self::manifest::{Manifest, Name};
pub use self::read::ReadError;
pub use self::recover::Replayed;
pub use self::retention::Settings;
use self::segment::Segment;
use super::journal::{Journal, Record};
use super::{Disk, Error, aside, format};
use crate::model::Seq;
use crate::protocol::rmp::{Identity, Job, Snapshot};
use crate::wire::proto::storage as pb;

/// The size at which a batch takes no more entries. It bounds the write buffer.
const MAX_BATCH: u64 = 16 << 20;

/// A node's identity, snapshot and entries.
pub struct Log<D: Disk> {
    disk: D,
    settings: Settings,
    /// Jobs that have not taken effect. The node bounds it, by waiting for [`Synced`].
    queue: VecDeque<Job>,
    submitted: u64,
    manifest: Manifest,
    manifest_size: u64,
    /// Whether the disk has yet to catch up with a change to the manifest.
    uncommitted: bool,
    contents: Contents,
    /// The writing end of the last segment.
    tail: Option<Journal<D::File>>,
}

/// What the files that the manifest lists add up to.
#[derive(Clone, Copy, Debug, Default)]
struct Contents {
    /// The last seq of the snapshot.
    covered: Seq,
    snapshot_size: u64,
    /// The last seq of the entries, or else of the snapshot.
    last: Seq,
    /// The last settled mark that is on disk.
    settled: Seq,
    /// Whether any entry has been a packet.
    has_packets: bool,
}

/// The result of a flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Synced {
    /// How many jobs are done since the log was opened.
    pub jobs: u64,
    /// The oldest seq that is retained.
    pub first: Seq,
    /// What the log takes on disk.
    pub bytes: u64,
    /// Whether it needs a [`Job::Snapshot`] to stay within its limit.
    pub wants_snapshot: bool,
}

impl<D: Disk> Log<D> {
    /// Queues a job for the next flush.
    pub fn submit(&mut self, job: Job) {
        self.queue.push_back(job);
        self.submitted += 1;
    }

    /// Performs every queued job. After an error the unfinished ones stay queued, and the next flush
    /// writes them afresh.
    ///
    /// # Panics
    ///
    /// If a job breaks the rules in [`Job`]'s documentation.
    pub fn flush(&mut self) -> Result<Synced, Error> {
        self.commit()?;
        while let Some(job) = self.queue.front().cloned() {
            let taken = self.perform(job)?;
            self.queue.drain(..taken);
            self.commit()?;
        }
        Ok(Synced {
            jobs: self.submitted,
            first: self.first(),
            bytes: self.bytes(),
            wants_snapshot: self.wants_snapshot(),
        })
    }

    /// Flushes, and records the last settled mark and the exact end of the log. Until the next
    /// append, no damage can then be mistaken for a torn tail.
    pub fn close(mut self) -> Result<(), Error> {
        self.flush()?;
        self.uncommitted = self.manifest.growing || self.manifest.settled > self.contents.settled;
        self.manifest.growing = false;
        self.commit()
    }

    /// Performs the job at the front of the queue, and returns how many jobs that dealt with.
    ///
    /// A job either fails, and can be performed again, or leaves only a commit to be done.
    fn perform(&mut self, job: Job) -> Result<usize, Error> {
        match job {
            Job::Append(_) => return self.append(),
            Job::Identity(identity) => {
                self.uncommitted = identity != self.manifest.identity;
                self.manifest.identity = identity;
            }
            Job::Truncate(position) => self.truncate(position.seq)?,
            Job::Settled(seq) => self.settle(seq),
            Job::Snapshot(snapshot) => self.snapshot(snapshot)?,
            Job::Install(snapshot) => self.install(snapshot)?,
            Job::Replace(identity) => self.replace(identity)?,
        }
        Ok(1)
    }

    /// Stores the manifest if it has changed, and only then removes what it no longer lists.
    fn commit(&mut self) -> Result<(), Error> {
        if self.uncommitted {
            self.manifest_size = self.manifest.store(&self.disk)?;
            self.contents.settled = self.manifest.settled;
            self.manifest.sweep(&self.disk)?;
            self.tail.as_mut().map(Journal::cut).transpose()?;
            self.uncommitted = false;
        }
        Ok(())
    }

    /// Writes the appends at the front of the queue as one batch.
    fn append(&mut self) -> Result<usize, Error> {
        self.prepare_tail()?;
        let tail = self.tail.as_mut().expect("the tail was prepared");
        let segment = self.manifest.segments.last_mut().expect("the tail has a segment");
        let room = self.settings.segment_size().saturating_sub(tail.size()).min(MAX_BATCH);
        let mut after = Contents { settled: self.manifest.settled, ..self.contents };
        let mut taken = 0;
        tail.begin();
        for job in &self.queue {
            match job {
                Job::Append(entry) if taken == 0 || tail.batched() < room => {
                    assert_eq!(entry.first, after.last.next(), "an entry follows the last one");
                    let offset = tail.push(Record::Entry(entry.to_proto()));
                    // Harmless if the write fails: the next attempt puts it in the same place.
                    segment.note(entry.first, offset, self.settings.stride());
                    after.last = entry.last().seq;
                    after.has_packets |= entry.packet().is_some();
                }
                Job::Settled(seq) => after.settled = after.settled.max(after.last.min(*seq)),
                _ => break,
            }
            taken += 1;
        }
        if after.settled > self.contents.settled {
            tail.push(Record::Settled(after.settled.0));
        }
        let incoming = tail.batched();
        self.make_room(incoming);
        self.commit()?;
        self.write_batch(after)?;
        Ok(taken)
    }

    fn write_batch(&mut self, after: Contents) -> Result<(), Error> {
        let tail = self.tail.as_mut().expect("the batch is in the tail");
        tail.write()?;
        self.manifest.segments.last_mut().expect("the tail has a segment").size = tail.size();
        self.manifest.settled = after.settled;
        self.contents = after;
        Ok(())
    }

    /// Sees to it that the manifest on disk ends in a segment that has room and may grow.
    fn prepare_tail(&mut self) -> Result<(), Error> {
        let full = self.settings.segment_size();
        if self.tail.as_ref().is_none_or(|tail| tail.size() >= full) {
            let (file, salt) = (self.manifest.next_file, self.disk.salt()?);
            let first = self.contents.last.next();
            let origin = self.manifest.origin();
            let head = format::encode(&pb::Segment { origin, salt, first: first.0 });
            let segment = Segment::new(file, salt, first, head.len() as u64);
            self.disk.replace(&segment.path(), &head)?;
            self.tail = Some(Journal::new(self.disk.open(&segment.path())?, salt, segment.size));
            self.manifest.segments.push(segment);
            self.manifest.next_file += 1;
            self.uncommitted = true;
            // Room for all of it now saves a commit while it fills.
            self.make_room(full);
        }
        self.uncommitted |= !self.manifest.growing;
        self.manifest.growing = true;
        self.commit()
    }

    fn truncate(&mut self, last: Seq) -> Result<(), Error> {
        assert!(last >= self.manifest.settled, "a settled entry is never removed");
        if last >= self.contents.last {
            return Ok(());
        }
        let next = last.next();
        let index = self.segment_with(next);
        let segment = &mut self.manifest.segments[index];
        let found = segment.visit(&self.disk, next..=next, |offset, entry| {
            assert_eq!(entry.first, next, "a truncation does not split an entry");
            ControlFlow::Break(offset)
        })?;
        let size = found.break_value().expect("the visit stops at its first entry");
        self.tail = Some(Journal::resume(self.disk.open(&segment.path())?, segment.salt, size));
        segment.truncate(size);
        self.manifest.segments.truncate(index + 1);
        // The manifest ends the log here, whether or not the file has been cut yet.
        self.manifest.growing = false;
        self.contents.last = last;
        self.uncommitted = true;
        Ok(())
    }

    fn settle(&mut self, seq: Seq) {
        self.manifest.settled = self.manifest.settled.max(seq.min(self.contents.last));
    }

    fn snapshot(&mut self, snapshot: Snapshot) -> Result<(), Error> {
        let covered = snapshot.position.seq;
        assert!(covered <= self.contents.last, "a snapshot is of entries that the log holds");
        if covered > self.contents.covered {
            let snapshot_size = self.write_snapshot(snapshot, self.manifest.origin())?;
            self.contents = Contents { covered, snapshot_size, ..self.contents };
            self.adopt_snapshot();
            self.make_room(0);
        }
        Ok(())
    }

    fn install(&mut self, snapshot: Snapshot) -> Result<(), Error> {
        let covered = snapshot.position.seq;
        let manifest = Manifest::empty(self.manifest.identity.clone(), self.manifest.next_file);
        let snapshot_size = self.write_snapshot(snapshot, manifest.origin())?;
        self.start_over(manifest);
        self.contents = Contents { covered, snapshot_size, last: covered, ..self.contents };
        self.adopt_snapshot();
        Ok(())
    }

    /// Writes a snapshot as the next file, and returns its size.
    fn write_snapshot(
        &mut self,
        Snapshot { position, state }: Snapshot,
        origin: Option<pb::Origin>,
    ) -> Result<u64, Error> {
        let bytes = format::encode(&pb::Snapshot { origin, position: position.into(), state });
        self.make_room(bytes.len() as u64);
        self.commit()?;
        self.disk.replace(&Name::Snapshot(self.manifest.next_file).path(), &bytes)?;
        Ok(bytes.len() as u64)
    }

    /// Lists the snapshot that was just written.
    fn adopt_snapshot(&mut self) {
        self.manifest.snapshot = Some(self.manifest.next_file);
        self.manifest.next_file += 1;
        self.settle(self.contents.covered);
        self.uncommitted = true;
    }

    fn replace(&mut self, identity: Identity) -> Result<(), Error> {
        let mut manifest = Manifest::empty(identity, self.manifest.next_file);
        // A log of nothing but lists is of no use to anyone.
        if self.contents.has_packets || self.manifest.snapshot.is_some() {
            let ring = self.manifest.identity.ring.unwrap_or_default();
            manifest.aside = Some(aside::prefix(&self.disk, &format!("ring-{ring}"))?);
        }
        self.start_over(manifest);
        Ok(())
    }

    fn start_over(&mut self, manifest: Manifest) {
        self.manifest = manifest;
        self.contents = Contents::default();
        self.tail = None;
        self.uncommitted = true;
    }

    /// The oldest seq that is retained.
    fn first(&self) -> Seq {
        self.manifest.segments.first().map_or(self.contents.last.next(), |segment| segment.first)
    }

    /// The index of the segment that holds `seq`, which is retained.
    fn segment_with(&self, seq: Seq) -> usize {
        self.manifest.segments.partition_point(|segment| segment.first <= seq) - 1
    }
}
