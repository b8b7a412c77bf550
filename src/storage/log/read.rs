//! Reading entries back.

use std::ops::ControlFlow;

use super::Log;
use crate::model::Seq;
use crate::protocol::rmp::{Entry, Job};
use crate::storage::{Damage, Disk, Error};

/// Why entries could not be read.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the log now starts at seq {first}; raise storage.retain to keep more of it")]
    NotRetained { first: Seq },
    /// The record has rotted since the log was opened.
    #[error("{}", Error::Damaged(.0.clone()))]
    Damaged(Damage),
    #[error(transparent)]
    Failed(Error),
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        match error {
            Error::Damaged(damage) => Self::Damaged(damage),
            error => Self::Failed(error),
        }
    }
}

/// The log as it will be once the queued jobs are done.
struct View<'a> {
    first: Seq,
    /// The last seq to take from the segments.
    written: Seq,
    queued: Vec<&'a Entry>,
}

impl<D: Disk> Log<D> {
    /// The entries that take any seq from `from` to `through`, including those that are only queued.
    ///
    /// It returns as many as weigh `max_bytes` together, but at least one if the log reaches `from`.
    pub fn read(&self, from: Seq, through: Seq, max_bytes: usize) -> Result<Vec<Entry>, ReadError> {
        let from = from.max(Seq(1));
        let View { first, written, queued } = self.view();
        if from < first {
            return Err(ReadError::NotRetained { first });
        }
        let mut entries = Vec::new();
        if through < from {
            return Ok(entries);
        }
        let mut weight = 0;
        let mut take = |entry: Entry| {
            weight += entry.weight();
            if weight <= max_bytes || entries.is_empty() {
                entries.push(entry);
            }
            if weight < max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        if self.visit(from, through.min(written), &mut take)?.is_continue() {
            let wanted = |entry: &&Entry| entry.last().seq >= from && entry.first <= through;
            let _ = queued.into_iter().filter(wanted).cloned().try_for_each(take);
        }
        Ok(entries)
    }

    /// Visits the entries on disk that take any seq from `from` to `through`.
    fn visit(
        &self,
        mut from: Seq,
        through: Seq,
        mut visit: impl FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Error> {
        while from <= through {
            let index = self.segment_with(from);
            let next = self.manifest.segments.get(index + 1);
            let last = next.map_or(through, |next| next.first.previous().min(through));
            let segment = &self.manifest.segments[index];
            if segment.visit(&self.disk, from..=last, |_, entry| visit(entry))?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            from = last.next();
        }
        Ok(ControlFlow::Continue(()))
    }

    fn view(&self) -> View<'_> {
        let starting_at = |first| View { first, written: Seq(0), queued: Vec::new() };
        let mut view = View { written: self.contents.last, ..starting_at(self.first()) };
        for job in &self.queue {
            match job {
                Job::Append(entry) => view.queued.push(entry),
                Job::Truncate(position) => {
                    view.written = view.written.min(position.seq);
                    view.queued.retain(|entry| entry.first <= position.seq);
                }
                Job::Install(snapshot) => view = starting_at(snapshot.position.seq.next()),
                Job::Replace(_) => view = starting_at(Seq(1)),
                Job::Identity(_) | Job::Settled(_) | Job::Snapshot(_) => {}
            }
        }
        view
    }
}
