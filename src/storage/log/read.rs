//! Reading entries back.

use std::ops::ControlFlow;

use super::Log;
use super::segment::Rotten;
use crate::model::Seq;
use crate::protocol::rmp::{Entry, Job};
use crate::storage::{Disk, Error};

/// The log as it will be once the queued jobs are done.
struct View<'a> {
    /// The last seq to take from the segments.
    written: Seq,
    queued: Vec<&'a Entry>,
}

impl<D: Disk> Log<D> {
    /// The entries that take any seq from `from` to `through`, including those that are only
    /// queued.
    ///
    /// Returns entries up to a total weight of `max_bytes`, but at least one if the log holds
    /// `from`. Reading stops at a hole, and any damage that it finds becomes a hole.
    pub fn read(&mut self, from: Seq, through: Seq, max_bytes: usize) -> Result<Vec<Entry>, Error> {
        let (mut entries, mut weight) = (Vec::new(), 0);
        let mut take = |entry: Entry| {
            weight += entry.weight();
            if weight <= max_bytes || entries.is_empty() {
                entries.push(entry);
            }
            if weight < max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let (mut next, written) = (from.max(Seq(1)), through.min(self.view().written));
        let mut flow = ControlFlow::Continue(());
        while flow.is_continue() && next <= written {
            let index = self.manifest.reaching(next);
            let segment = self.manifest.segments.get(index).filter(|it| it.first <= next);
            let Some(segment) = segment else { break };
            let visited =
                segment.visit(&self.disk, next..=segment.last.min(written), |_, entry| {
                    next = entry.last().seq.next();
                    take(entry)
                })?;
            match visited {
                Ok(last) => flow = last,
                Err(Rotten) => self.cut_out_damage(index)?,
            }
        }
        for entry in self.view().queued {
            let is_next = (entry.first..=entry.last().seq).contains(&next) && next <= through;
            if is_next && flow.is_continue() {
                (next, flow) = (entry.last().seq.next(), take(entry.clone()));
            }
        }
        Ok(entries)
    }

    fn view(&self) -> View<'_> {
        let mut view = View { written: self.manifest.last, queued: Vec::new() };
        let mut settled = self.manifest.settled;
        for job in &self.queue {
            match job {
                Job::Append(entry) => view.queued.push(entry),
                Job::Truncate(position) => view.truncate(position.seq),
                Job::Settled(seq) => settled = settled.max(*seq),
                Job::Snapshot(snapshot) => settled = settled.max(snapshot.position.seq),
                Job::Install(snapshot) => {
                    view.truncate(settled);
                    settled = snapshot.position.seq;
                }
                Job::Replace(_) => {
                    settled = Seq(0);
                    view.truncate(settled);
                }
                Job::Identity(_) | Job::Fill(_) | Job::Scrub => {}
            }
        }
        view
    }
}

impl View<'_> {
    fn truncate(&mut self, last: Seq) {
        self.written = self.written.min(last);
        self.queued.retain(|entry| entry.first <= last);
    }
}
