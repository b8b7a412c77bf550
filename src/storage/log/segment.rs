//! Consecutive entries in one file: how to find a seq in them, and which of them are intact.

use std::io::{self, ErrorKind};
use std::ops::{ControlFlow, RangeInclusive};

use super::name::Name;
use crate::model::Seq;
use crate::protocol::rmp::Entry;
use crate::storage::format::{self, Place};
use crate::storage::journal::{Record, Records};
use crate::storage::{Damage, Disk, Error, File};
use crate::wire::proto::storage as pb;

/// A segment is a whole file, unless the file is damaged. Then each intact part is a segment.
#[derive(Clone, Debug, Default)]
pub struct Segment {
    pub file: u64,
    pub salt: u64,
    /// The origin that the file's head records.
    pub origin: Option<pb::Origin>,
    /// Its seqs. While it has no entries, `last` is the seq before `first`.
    pub first: Seq,
    pub last: Seq,
    /// Where its records start, or 0 for right after the head, and where the synced ones end.
    pub start: u64,
    pub size: u64,
    /// A sparse index: the first seq and the offset of the first entry, and of later entries a
    /// stride apart.
    index: Vec<(Seq, u64)>,
}

/// What a check of a segment finds, in the order of its file.
pub enum Item {
    Entry(Entry),
    Settled(Seq),
}

/// What is left of a segment that has been checked.
#[derive(Default)]
pub struct Checked {
    pub intact: Vec<Segment>,
    /// The first damage that was found, if any.
    pub damage: Option<Damage>,
    /// Damage follows the last intact entry, so there is no telling where the segment ended.
    pub is_cut_short: bool,
    /// Where the last batch that was read begins.
    pub last_batch: u64,
}

/// A record that was needed has rotted since it was last checked.
pub struct Rotten;

impl Segment {
    /// A segment whose entries, if any, have yet to be indexed.
    pub fn new(file: u64, salt: u64, first: Seq, start: u64, size: u64) -> Self {
        Self { file, salt, first, last: first.previous(), start, size, ..Self::default() }
    }

    pub fn path(&self) -> String {
        Name::Segment(self.file).path()
    }

    pub fn seqs(&self) -> RangeInclusive<Seq> {
        self.first..=self.last
    }

    /// Adds an entry to the index, if it starts at least `stride` bytes after the last indexed
    /// entry.
    pub fn note(&mut self, first: Seq, offset: u64, stride: u64) {
        if self.index.last().is_none_or(|&(_, noted)| offset >= noted + stride) {
            self.index.push((first, offset));
        }
    }

    /// Forgets the entries after `last`, the first of which is at offset `size`.
    pub fn truncate(&mut self, last: Seq, size: u64) {
        (self.last, self.size) = (last, size);
        self.index.retain(|&(_, offset)| offset < size);
    }

    /// Visits each entry that takes any of `seqs`, all of which are in this segment, with its
    /// offset.
    pub fn visit<B>(
        &self,
        disk: &impl Disk,
        seqs: RangeInclusive<Seq>,
        mut visit: impl FnMut(u64, Entry) -> ControlFlow<B>,
    ) -> io::Result<Result<ControlFlow<B>, Rotten>> {
        let file = match disk.open(&self.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Err(Rotten)),
            file => file?,
        };
        let noted = self.index.partition_point(|(first, _)| first <= seqs.start());
        let place = Place { salt: self.salt, offset: self.index[noted - 1].1 };
        let mut records = Records::new(&file, place, self.size.min(file.size()?));
        while let Some((offset, record)) = records.next()? {
            let Record::Entry(entry) = record else { continue };
            let Ok(entry) = Entry::from_proto(entry) else { break };
            let last = entry.last().seq;
            if last >= *seqs.start() {
                let flow = visit(offset, entry);
                if flow.is_break() || last >= *seqs.end() {
                    return Ok(Ok(flow));
                }
            }
        }
        Ok(Err(Rotten))
    }

    /// Reads the whole segment. After damage, reading goes on with the next batch.
    ///
    /// With `growing`, records past `size` belong to the segment too, and may end in a torn write.
    pub fn check(
        &self,
        disk: &impl Disk,
        growing: bool,
        stride: u64,
        mut found: impl FnMut(Item),
    ) -> Result<Checked, Error> {
        let (path, mut checked) = (self.path(), Checked::default());
        let opened = match format::open::<_, pb::Segment>(disk, &path)? {
            Ok(opened) => opened,
            Err(damage) => {
                return Ok(Checked { damage: Some(damage), is_cut_short: true, ..checked });
            }
        };
        let limit = if growing { opened.size } else { opened.size.min(self.size) };
        let (mut start, mut last) = (self.start, self.first.previous());
        loop {
            let place = Place { salt: self.salt, offset: start.max(opened.end) };
            let mut records = Records::new(&opened.file, place, limit);
            let empty = Self::new(self.file, self.salt, last.next(), start, start);
            let mut part = Self { origin: opened.head.origin, ..empty };
            let may_skip = checked.damage.is_some();
            let is_sound = part.read(&mut records, may_skip, stride, &mut found)?;
            let (end, next_mark) = (part.size, records.next_mark()?);
            let is_damaged =
                !is_sound || !(self.size..=opened.size).contains(&end) || next_mark.is_some();
            if is_damaged {
                checked.damage.get_or_insert_with(|| Damage::at(&path, end));
            }
            let is_of_use = !part.seqs().is_empty() || checked.damage.is_none();
            (checked.is_cut_short, checked.last_batch) =
                (is_damaged || !is_of_use, records.last_batch());
            last = part.last;
            checked.intact.extend(is_of_use.then_some(part));
            let Some(offset) = next_mark else { return Ok(checked) };
            start = offset;
        }
    }

    /// Adds records to the segment, up to the first bad record. With `may_skip`, the first entry
    /// may be later than the expected seq. Returns false if the bad record has a valid checksum,
    /// since a torn write cannot explain that.
    fn read(
        &mut self,
        records: &mut Records<impl File>,
        may_skip: bool,
        stride: u64,
        found: &mut impl FnMut(Item),
    ) -> io::Result<bool> {
        while let Some((offset, record)) = records.next()? {
            match record {
                Record::Entry(entry) => {
                    let skips = may_skip && self.seqs().is_empty();
                    let follows = |it: &Entry| {
                        it.first == self.last.next() || (skips && it.first > self.last)
                    };
                    let Some(entry) = Entry::from_proto(entry).ok().filter(follows) else {
                        self.size = offset;
                        return Ok(false);
                    };
                    self.first = if skips { entry.first } else { self.first };
                    self.last = entry.last().seq;
                    self.note(entry.first, offset, stride);
                    found(Item::Entry(entry));
                }
                Record::Settled(seq) => found(Item::Settled(Seq(seq))),
                _ => {}
            }
        }
        self.size = records.offset();
        Ok(true)
    }
}
