//! The durable log: it performs RMP's [`Job`]s, and gives back their result after a crash.
//!
//! Every call blocks. The daemon runs it on a thread of its own, and the simulator inline.

mod fill;
mod manifest;
#[cfg(test)]
mod model_tests;
mod name;
mod read;
mod recover;
mod retention;
mod scrub;
mod segment;
mod snapshot;
#[cfg(test)]
mod snapshot_tests;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::ops::ControlFlow;

use self::manifest::Manifest;
pub(super) use self::manifest::PATH as MANIFEST;
pub(super) use self::name::DIR;
pub use self::recover::Replayed;
pub use self::retention::Settings;
use self::scrub::Pass;
use self::segment::{Rotten, Segment};
use self::snapshot::Draft;
use super::journal::{Journal, Record};
use super::{Damage, Disk, Error, aside, format};
use crate::model::Seq;
use crate::protocol::rmp::{Entry, FeatureLevel, Holdings, Identity, Job, Snapshot};
use crate::wire::proto::storage as pb;

/// The size at which a batch takes no more entries. It bounds the write buffer.
const MAX_BATCH: u64 = 16 << 20;

/// A node's identity, snapshot and entries.
pub struct Log<D: Disk> {
    disk: D,
    settings: Settings,
    /// Jobs that have not taken effect. The node bounds this queue, by waiting for [`Synced`].
    queue: VecDeque<Job>,
    submitted: u64,
    manifest: Manifest,
    manifest_size: u64,
    /// Whether the disk has yet to catch up with a change to the manifest.
    uncommitted: bool,
    contents: Contents,
    /// The writing end of the last segment, and of the one that is being put into a hole.
    tail: Option<Journal<D::File>>,
    filling: Option<Journal<D::File>>,
    /// The snapshot that is being written, and the room that the last one needed when it failed.
    draft: Option<Draft<D::File>>,
    room_for_snapshot: u64,
    pass: Pass,
    /// The damage that has been found since the last flush.
    damage: Vec<Damage>,
}

/// What the files that the manifest lists add up to.
#[derive(Clone, Copy, Debug, Default)]
struct Contents {
    /// The last seq of the snapshot, and its level.
    covered: Seq,
    level: FeatureLevel,
    snapshot_size: u64,
    /// The last settled mark that is on disk.
    settled: Seq,
    /// Whether any entry has been [worth keeping](is_worth_keeping).
    has_packets: bool,
}

/// The result of a flush.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Synced {
    /// How many jobs are done since the log was opened.
    pub jobs: u64,
    pub holdings: Holdings,
    /// What the log takes on disk.
    pub bytes: u64,
    /// Whether the log needs a [`Job::Snapshot`], to stay within its limit or to make up for
    /// damage.
    pub wants_snapshot: bool,
    /// A snapshot is partly written, so another flush is due at once.
    pub has_more: bool,
    /// The damage that has been found and cut out since the last flush.
    pub damage: Vec<Damage>,
}

impl<D: Disk> Log<D> {
    /// Queues a job for the next flush.
    pub fn submit(&mut self, job: Job) {
        self.queue.push_back(job);
        self.submitted += 1;
    }

    /// Performs the queued jobs. After an error the unfinished ones stay queued, and the next flush
    /// writes them afresh.
    ///
    /// A flush writes only a small part of a large snapshot, so that it holds up no commit. The
    /// jobs behind a [`Job::Install`] wait until its snapshot is fully written.
    ///
    /// # Panics
    ///
    /// If a job breaks the rules in [`Job`]'s documentation.
    pub fn flush(&mut self) -> Result<Synced, Error> {
        self.commit()?;
        while let Some(job) = self.queue.front().cloned()
            && let taken @ 1.. = self.perform(job).inspect_err(|error| self.yield_room(error))?
        {
            self.queue.drain(..taken);
            self.commit()?;
        }
        if self.queue.is_empty() && self.draft.is_some() {
            self.continue_snapshot()?;
            self.commit()?;
        }
        let holdings = self.holdings();
        Ok(Synced {
            jobs: self.submitted - self.queue.len() as u64,
            has_more: self.draft.is_some(),
            bytes: self.bytes(),
            wants_snapshot: self.wants_snapshot(&holdings),
            holdings,
            damage: std::mem::take(&mut self.damage),
        })
    }

    pub fn holdings(&self) -> Holdings {
        self.manifest.holdings()
    }

    /// Whether the last flush has left jobs undone.
    pub fn has_jobs(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether a read has found damage, which the next flush records and reports.
    pub fn has_found_damage(&self) -> bool {
        !self.damage.is_empty()
    }

    /// Flushes, and records the last settled mark and the exact end of the log. Until the next
    /// append, no damage can then be mistaken for a torn tail.
    pub fn close(mut self) -> Result<(), Error> {
        while self.flush()?.jobs < self.submitted {}
        if self.draft.is_some() {
            self.drop_draft();
        }
        self.uncommitted = self.manifest.growing || self.manifest.settled > self.contents.settled;
        self.manifest.growing = false;
        self.commit()
    }

    /// Performs the job at the front of the queue, and returns how many jobs that has finished.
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
            Job::Install(snapshot) => return self.install(snapshot).map(usize::from),
            Job::Fill(entries) => self.fill(&entries),
            Job::Scrub => self.scrub(),
            Job::Replace(identity) => self.replace(identity)?,
        }
        Ok(1)
    }

    /// Stores the manifest if it has changed, and only then removes what it no longer lists.
    fn commit(&mut self) -> Result<(), Error> {
        if self.uncommitted {
            self.manifest_size = self.manifest.store(&self.disk)?;
            self.contents.settled = self.manifest.settled;
            // Cut the tail first: the sweep may remove its file, which could then not be synced.
            self.tail.as_mut().map(Journal::cut).transpose()?;
            self.manifest.sweep(&self.disk)?;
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
        let (mut last, mut taken) = (self.manifest.last, 0);
        tail.begin();
        for job in &self.queue {
            match job {
                Job::Append(entry) if taken == 0 || tail.batched() < room => {
                    assert_eq!(entry.first, last.next(), "an entry follows the last one");
                    let offset = tail.push(Record::Entry(entry.to_proto()));
                    // Indexing the entry now is harmless if the write fails: the next attempt puts
                    // the entry at the same offset.
                    segment.note(entry.first, offset, self.settings.stride());
                    last = entry.last().seq;
                    after.has_packets |= is_worth_keeping(entry);
                }
                Job::Settled(seq) => after.settled = after.settled.max(last.min(*seq)),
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
        self.write_batch(last, after)?;
        Ok(taken)
    }

    fn write_batch(&mut self, last: Seq, after: Contents) -> Result<(), Error> {
        let tail = self.tail.as_mut().expect("the batch is in the tail");
        tail.write()?;
        let segment = self.manifest.segments.last_mut().expect("the tail has a segment");
        (segment.last, segment.size) = (last, tail.size());
        (self.manifest.last, self.manifest.settled) = (last, after.settled);
        self.contents = after;
        Ok(())
    }

    /// Ensures that the manifest on disk ends in a segment that has room and may grow.
    fn prepare_tail(&mut self) -> Result<(), Error> {
        let full = self.settings.segment_size();
        // A file holds the entries of only one ring, so that its head can name the ring if the
        // manifest is lost.
        let is_open = |(tail, segment): (&Journal<_>, &Segment)| {
            tail.ends(segment.salt, segment.size)
                && segment.size < full
                && (segment.last, segment.origin) == (self.manifest.last, self.manifest.origin())
        };
        if !self.tail.as_ref().zip(self.manifest.segments.last()).is_some_and(is_open) {
            self.tail.as_mut().map(Journal::cut).transpose()?;
            let (segment, journal) = self.create_segment(self.manifest.last.next())?;
            self.manifest.segments.retain(|segment| !segment.seqs().is_empty());
            self.manifest.segments.push(segment);
            self.tail = Some(journal);
            self.uncommitted = true;
            // Making room for the whole segment now saves a commit while the segment fills.
            self.make_room(full);
        }
        self.uncommitted |= !self.manifest.growing;
        self.manifest.growing = true;
        self.commit()
    }

    /// Makes a file for entries from `first` on, which the manifest has yet to list.
    fn create_segment(&mut self, first: Seq) -> Result<(Segment, Journal<D::File>), Error> {
        let (salt, origin) = (self.disk.salt()?, self.manifest.origin());
        let head = format::encode(&pb::Segment { origin, salt, first: first.0 });
        let mut segment = Segment::new(self.manifest.next_file, salt, first, 0, head.len() as u64);
        segment.origin = origin;
        self.disk.replace(&segment.path(), &head)?;
        let journal = Journal::new(self.disk.open(&segment.path())?, salt, segment.size);
        self.manifest.next_file += 1;
        Ok((segment, journal))
    }

    fn truncate(&mut self, last: Seq) -> Result<(), Error> {
        assert!(last >= self.manifest.settled, "a settled entry is never removed");
        if last >= self.manifest.last {
            return Ok(());
        }
        let next = last.next();
        let kept = self.manifest.segments.partition_point(|segment| segment.first <= next);
        if let Some(index) = kept.checked_sub(1) {
            let segment = &mut self.manifest.segments[index];
            let mut end = (segment.last, segment.size);
            if segment.last > last {
                let found = segment.visit(&self.disk, next..=next, |offset, entry| {
                    assert_eq!(entry.first, next, "a truncation does not split an entry");
                    ControlFlow::Break(offset)
                })?;
                match found {
                    Ok(found) => {
                        end = (last, found.break_value().expect("the visit stops at once"))
                    }
                    Err(Rotten) => {
                        return self.cut_out_damage(index).and_then(|()| self.truncate(last));
                    }
                }
            }
            // If the file is missing, there is no tail to cut.
            self.tail = match self.disk.open(&segment.path()) {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                file => Some(Journal::resume(file?, segment.salt, end.1)),
            };
            segment.truncate(end.0, end.1);
        }
        self.manifest.segments.truncate(kept);
        // The manifest ends the log here, whether or not the file has been cut yet.
        (self.manifest.growing, self.manifest.last) = (false, last);
        self.filling = None;
        self.uncommitted = true;
        Ok(())
    }

    fn settle(&mut self, seq: Seq) {
        self.manifest.settled = self.manifest.settled.max(seq.min(self.manifest.last));
    }

    /// Begins a snapshot of this log. If it is large, later flushes go on with it.
    fn snapshot(&mut self, snapshot: Snapshot) -> Result<(), Error> {
        let covered = snapshot.position.seq;
        assert!(covered <= self.manifest.last, "a snapshot is of entries that the log holds");
        if (covered, snapshot.level) > (self.contents.covered, self.contents.level) {
            self.begin_draft(snapshot, self.manifest.origin())?;
            self.continue_snapshot()?;
        }
        Ok(())
    }

    fn continue_snapshot(&mut self) -> Result<(), Error> {
        // Drop a draft that was begun before `recover` changed the ring. It would become the newest
        // file, so a rebuilt manifest would take the old ring's id from it. The log then asks for
        // another snapshot.
        if self.draft.as_ref().is_some_and(|draft| draft.origin != self.manifest.origin()) {
            self.drop_draft();
        }
        if let Some(draft) = self.write_draft()? {
            self.adopt_snapshot(&draft);
            self.make_room(0);
        }
        Ok(())
    }

    /// Writes more of a peer's snapshot. Once the snapshot is complete, moves the log on to it and
    /// returns true.
    fn install(&mut self, snapshot: Snapshot) -> Result<bool, Error> {
        // The old files may still hold unsettled entries that the ring has dropped. A new
        // generation keeps those files out of a manifest that has to be rebuilt.
        let generation = self.manifest.next_file;
        let origin = self.manifest.origin().map(|origin| pb::Origin { generation, ..origin });
        let is_begun =
            |it: &Draft<_>| (it.snapshot.position, it.origin) == (snapshot.position, origin);
        if !self.draft.as_ref().is_some_and(is_begun) {
            if !self.may_snapshot_fit() {
                return Err(Error::Io(ErrorKind::StorageFull.into()));
            }
            self.begin_draft(snapshot, origin)?;
        }
        let Some(draft) = self.write_draft()? else { return Ok(false) };
        self.truncate(self.manifest.settled)?;
        let (manifest, last) = (&mut self.manifest, draft.snapshot.position.seq);
        manifest.segments.retain(|it| self.contents.has_packets && !it.seqs().is_empty());
        (manifest.generation, manifest.growing, manifest.last) = (generation, false, last);
        self.filling = None;
        self.adopt_snapshot(&draft);
        Ok(true)
    }

    fn begin_draft(&mut self, snapshot: Snapshot, origin: Option<pb::Origin>) -> Result<(), Error> {
        self.draft = None;
        let head = snapshot::head(&self.disk, &snapshot, origin)?;
        self.make_room(head.0.len() as u64);
        self.commit()?;
        let draft = Draft::begin(&self.disk, (snapshot, origin), head);
        self.draft = Some(draft.inspect_err(|_| self.drop_draft())?);
        Ok(())
    }

    /// Writes one part of the draft, if there is a draft. Once the draft is complete, renames it to
    /// the file numbered `next_file`, and returns it.
    fn write_draft(&mut self) -> Result<Option<Draft<D::File>>, Error> {
        let step = self.settings.step_bytes();
        if self.draft.as_ref().is_some_and(|draft| draft.snapshot.has_parts()) {
            self.make_room(step);
            self.commit()?;
        }
        let Some(draft) = &mut self.draft else { return Ok(None) };
        let is_whole = draft.write_part(step).and_then(|is_whole| {
            is_whole.then(|| draft.finish(&self.disk, self.manifest.next_file)).transpose()
        });
        match is_whole {
            Ok(whole) => Ok(whole.and_then(|()| self.draft.take())),
            Err(error) => {
                let error = error.into();
                self.yield_room(&error);
                self.drop_draft();
                Err(error)
            }
        }
    }

    /// Drops the draft if `error` says that the disk is full, so that the room goes to entries.
    fn yield_room(&mut self, error: &Error) {
        if let (Error::Io(error), Some(draft)) = (error, &self.draft)
            && error.kind() == ErrorKind::StorageFull
        {
            self.room_for_snapshot = draft.size() + self.settings.step_bytes();
            self.drop_draft();
        }
    }

    fn drop_draft(&mut self) {
        self.draft = None;
        self.disk.remove(snapshot::DRAFT).ok();
    }

    /// Lists the snapshot that was just written.
    fn adopt_snapshot(&mut self, draft: &Draft<D::File>) {
        let Snapshot { position, level, .. } = draft.snapshot;
        let (covered, snapshot_size) = (position.seq, draft.size());
        self.contents = Contents { covered, level, snapshot_size, ..self.contents };
        self.manifest.snapshot = Some(self.manifest.next_file);
        self.manifest.next_file += 1;
        self.settle(covered);
        (self.uncommitted, self.room_for_snapshot) = (true, 0);
    }

    fn replace(&mut self, identity: Identity) -> Result<(), Error> {
        let mut manifest = Manifest::empty(identity, self.manifest.next_file);
        if self.contents.has_packets || self.manifest.snapshot.is_some() {
            let ring = self.manifest.identity.ring.unwrap_or_default();
            manifest.aside = Some(aside::prefix(&self.disk, &format!("ring-{ring}"))?);
        }
        (self.manifest, self.contents) = (manifest, Contents::default());
        (self.tail, self.filling) = (None, None);
        self.drop_draft();
        self.uncommitted = true;
        Ok(())
    }
}

/// Whether this entry makes a log worth setting aside when the log is replaced. Lists do not, and
/// nor does the roll call for a feature level.
fn is_worth_keeping(entry: &Entry) -> bool {
    entry.packet().is_some_and(|packet| !(packet.provisional && packet.machine.is_some()))
}
