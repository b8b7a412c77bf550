//! Putting entries from peers into the holes of a log.

use super::Log;
use crate::model::Seq;
use crate::protocol::rmp::Entry;
use crate::storage::journal::Record;
use crate::storage::{Disk, Error};

impl<D: Disk> Log<D> {
    /// Writes entries from a peer into a hole. Old entries must never hold up new ones, so on a
    /// failure they are dropped and no error is returned.
    pub(super) fn fill(&mut self, entries: &[Entry]) {
        let Some((first, last)) = entries.first().zip(entries.last()) else { return };
        let (first, last) = (first.first, last.last().seq);
        let fits = self.holdings().holes().any(|it| it.contains(&first) && it.contains(&last));
        if !fits || last > self.manifest.settled {
            return;
        }
        if let Err(error) = self.write_into_hole(entries, first, last) {
            tracing::warn!("older entries from a peer were not kept: {error}");
            self.filling = None;
        }
    }

    fn write_into_hole(&mut self, entries: &[Entry], first: Seq, last: Seq) -> Result<(), Error> {
        let incoming = entries.iter().map(|entry| entry.weight() as u64).sum();
        let full = self.settings.segment_size();
        let older = self.manifest.reaching(first).min(self.covered_segments());
        if !self.make_room_within(incoming, older) {
            self.give_up_through(last);
            return Ok(());
        }
        self.commit()?;
        if self.disk.free()? < incoming + 2 * full {
            return Err(Error::Io(std::io::ErrorKind::StorageFull.into()));
        }

        let mut index = self.manifest.reaching(first);
        let before = index.checked_sub(1).map(|before| &self.manifest.segments[before]);
        let open = self.filling.take().zip(before).filter(|(journal, before)| {
            journal.ends(before.salt, before.size)
                && before.size < full
                && before.last.next() == first
        });
        let (mut segment, mut journal, replaced) = match open {
            Some((journal, before)) => (before.clone(), journal, 1),
            None => self.create_segment(first).map(|(segment, journal)| (segment, journal, 0))?,
        };
        // If the write fails, the next commit removes any new file, since the manifest does not
        // list it.
        self.uncommitted = true;
        journal.begin();
        for entry in entries {
            let offset = journal.push(Record::Entry(entry.to_proto()));
            segment.note(entry.first, offset, self.settings.stride());
        }
        journal.write()?;
        (segment.last, segment.size) = (last, journal.size());
        index -= replaced;
        self.manifest.segments.splice(index..index + replaced, [segment]);
        self.filling = Some(journal);
        self.contents.has_packets |= entries.iter().any(|entry| entry.packet().is_some());
        Ok(())
    }

    /// Marks the entries through `last` as trimmed, so that they are not fetched again. That
    /// deletes all older segments, so the snapshot must cover them.
    fn give_up_through(&mut self, last: Seq) {
        let older = self.manifest.reaching(last);
        if older <= self.covered_segments() && last <= self.contents.covered {
            self.manifest.segments.drain(..older);
            self.manifest.trimmed = last;
            self.uncommitted = true;
        }
    }
}
