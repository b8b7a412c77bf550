//! Finding rot before the entries are needed, and cutting it out.

use std::io::ErrorKind;
use std::ops::ControlFlow;

use prost::Message as _;

use super::Log;
use super::manifest;
use super::name::Name;
use super::snapshot::Stored;
use crate::model::Seq;
use crate::protocol::rmp::Record;
use crate::storage::format::{self, Head};
use crate::storage::{Damage, Disk, Error, File, aside};
use crate::wire::proto::storage as pb;

/// One check of the whole log.
#[derive(Debug, Default)]
pub struct Pass {
    /// The steps left in this pass. A pass over a short log takes as many steps as one over a full
    /// log, so a short log is not read more often.
    steps_left: u32,
    /// While part of the snapshot is still to be checked: its file's number, and the offset of that
    /// part.
    snapshot: Option<(u64, u64)>,
    /// The entries after `done` and through `end` are still to be checked.
    done: Seq,
    end: Seq,
}

impl<D: Disk> Log<D> {
    /// Takes one step of the pass. An error is only logged, since a file that cannot be read must
    /// not hold up the jobs behind this one.
    pub(super) fn scrub(&mut self) {
        let is_over = self.pass.steps_left == 0 && self.pass.done >= self.pass.end;
        let checked = match self.pass.snapshot.take() {
            Some((file, offset)) if self.manifest.snapshot == Some(file) => {
                self.scrub_snapshot(file, Some(offset))
            }
            _ if is_over => self.begin_pass(),
            _ => self.scrub_entries(),
        };
        self.pass.steps_left = self.pass.steps_left.saturating_sub(1);
        if let Err(error) = checked {
            tracing::warn!("a part of the log could not be checked: {error}");
        }
    }

    fn begin_pass(&mut self) -> Result<(), Error> {
        let steps_left = self.settings.scrub_steps();
        self.pass = Pass { steps_left, snapshot: None, done: Seq(0), end: self.manifest.last };
        if let Some(damage) = self.check_head::<pb::Manifest>(manifest::PATH)? {
            self.note_damage(damage)?;
        }
        let Some(file) = self.manifest.snapshot else { return Ok(()) };
        self.check_head::<pb::Snapshot>(&Name::Snapshot(file).path())?;
        self.scrub_snapshot(file, None)
    }

    fn scrub_snapshot(&mut self, file: u64, offset: Option<u64>) -> Result<(), Error> {
        let mut budget = self.settings.step_bytes();
        let spend = |record: Record| {
            budget = budget.saturating_sub(record.encoded_len() as u64);
            if budget > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let checked = match Stored::open(&self.disk, file)? {
            Ok(stored) => stored.visit(offset, spend)?,
            Err(damage) => Err(damage),
        };
        match checked {
            Ok(next) => self.pass.snapshot = next.map(|offset| (file, offset)),
            Err(damage) => {
                // Nothing counts as covered now, so the next snapshot is taken whatever its seq.
                self.contents.covered = Seq(0);
                self.note_damage(damage)?;
            }
        }
        Ok(())
    }

    fn scrub_entries(&mut self) -> Result<(), Error> {
        let mut budget = self.settings.step_bytes();
        while budget > 0 && self.pass.done < self.pass.end {
            let index = self.manifest.reaching(self.pass.done.next());
            let segment = self.manifest.segments.get(index).filter(|it| !it.seqs().is_empty());
            let Some(segment) = segment else {
                self.pass.done = self.pass.end;
                break;
            };
            let (from, last) = (segment.first.max(self.pass.done.next()), segment.last);
            // After an error, the next step goes on with the next segment.
            self.pass.done = last;
            let has_head = self.check_head::<pb::Segment>(&segment.path())?.is_none();
            let visited = segment.visit(&self.disk, from..=last, |_, entry| {
                budget = budget.saturating_sub(entry.weight() as u64);
                if budget > 0 {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(entry.last())
                }
            })?;
            match visited {
                Ok(flow) if has_head => {
                    self.pass.done = flow.break_value().map_or(last, |it| it.seq)
                }
                _ => return self.cut_out_damage(index),
            }
        }
        Ok(())
    }

    /// Checks a file's head. Also drops the file from the cache, so that the rest is read from the
    /// medium.
    fn check_head<H: Head>(&self, path: &str) -> Result<Option<Damage>, Error> {
        match self.disk.open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => file?.drop_cache(),
        }
        Ok(format::open::<_, H>(&self.disk, path)?.err())
    }

    /// Replaces a segment that has rotted by its intact parts. What the node needs from the lost
    /// entries is in memory, so the node runs on, and fetches them again.
    pub(super) fn cut_out_damage(&mut self, index: usize) -> Result<(), Error> {
        let segment = &self.manifest.segments[index];
        let checked = segment.check(&self.disk, false, self.settings.stride(), drop)?;
        // An SD card may misread once, and then read correctly. Return an error in that case, so
        // that the caller does not retry for ever.
        let unsteady = || std::io::Error::other(format!("{} reads unsteadily", segment.path()));
        self.note_damage(checked.damage.ok_or_else(unsteady)?)?;
        self.manifest.growing &= index + 1 < self.manifest.segments.len();
        self.manifest.segments.splice(index..=index, checked.intact);
        Ok(())
    }

    fn note_damage(&mut self, damage: Damage) -> Result<(), Error> {
        self.manifest.aside = Some(aside::damage_prefix(&self.disk, "log")?);
        self.uncommitted = true;
        self.damage.push(damage);
        Ok(())
    }
}
