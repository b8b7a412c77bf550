//! One file of entries, and how to find a seq in it.

use std::io::ErrorKind;
use std::ops::{ControlFlow, RangeInclusive};

use super::manifest::Name;
use crate::model::Seq;
use crate::protocol::rmp::Entry;
use crate::storage::format::Place;
use crate::storage::journal::{Record, Records};
use crate::storage::{Damage, Disk, Error, File};

#[derive(Debug)]
pub struct Segment {
    pub file: u64,
    pub salt: u64,
    /// The seq at which its entries start.
    pub first: Seq,
    /// Where its synced records end.
    pub size: u64,
    /// The first seq and the offset of its first entry, and of others a stride apart.
    index: Vec<(Seq, u64)>,
}

impl Segment {
    pub fn new(file: u64, salt: u64, first: Seq, size: u64) -> Self {
        Self { file, salt, first, size, index: Vec::new() }
    }

    pub fn path(&self) -> String {
        Name::Segment(self.file).path()
    }

    /// Takes note of where an entry starts, if that is `stride` past the last one noted.
    pub fn note(&mut self, first: Seq, offset: u64, stride: u64) {
        if self.index.last().is_none_or(|&(_, noted)| offset >= noted + stride) {
            self.index.push((first, offset));
        }
    }

    /// Forgets the records from this offset on.
    pub fn truncate(&mut self, size: u64) {
        self.size = size;
        self.index.retain(|&(_, offset)| offset < size);
    }

    /// Visits each entry that takes any of `seqs`, all of which are in this segment, with its offset.
    pub fn visit<B>(
        &self,
        disk: &impl Disk,
        seqs: RangeInclusive<Seq>,
        mut visit: impl FnMut(u64, Entry) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>, Error> {
        let path = self.path();
        let file = match disk.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::Damaged(Damage::missing(&path)));
            }
            file => file?,
        };
        let noted = self.index.partition_point(|(first, _)| first <= seqs.start());
        let place = Place { salt: self.salt, offset: self.index[noted - 1].1 };
        let mut records = Records::new(&file, place, self.size.min(file.size()?));
        while let Some((offset, record)) = records.next()? {
            let Record::Entry(entry) = record else { continue };
            let entry =
                Entry::from_proto(entry).map_err(|_| Error::Damaged(Damage::at(&path, offset)))?;
            let last = entry.last().seq;
            if last >= *seqs.start() {
                let flow = visit(offset, entry);
                if flow.is_break() || last >= *seqs.end() {
                    return Ok(flow);
                }
            }
        }
        Err(Error::Damaged(Damage::at(&path, records.offset())))
    }
}
