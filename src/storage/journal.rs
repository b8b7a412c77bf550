//! Files that grow by batches of records, with one write and one sync for each batch.
//!
//! A batch begins with a mark, and is written only once all earlier batches are synced. So a bad
//! record with a mark after it is damage, and a bad record with no mark after it may be a write
//! that a power cut tore.

use std::io::{self, BufReader, Read};

use super::File;
use super::format::{FRAME_HEADER, Place, body_length};
use crate::wire::proto::storage as pb;
pub use crate::wire::proto::storage::record::Kind as Record;

/// Well above the largest entry. It keeps a damaged length from causing a huge allocation.
const MAX_RECORD: u64 = 16 << 20;

/// How much is read at a time.
const CHUNK: u64 = 64 << 10;

/// Adds the frame that holds `record` to the end of `buffer`.
pub fn encode(record: Record, place: Place, buffer: &mut Vec<u8>) {
    let start = buffer.len();
    place.encode(&pb::Record { kind: Some(record) }, buffer);
    assert!((buffer.len() - start) as u64 <= MAX_RECORD, "a record too large to read back");
}

/// The writing end of a file.
#[derive(Debug)]
pub struct Journal<F> {
    file: F,
    salt: u64,
    /// Where the synced records end.
    synced: u64,
    /// Whether the file may hold anything past `synced`.
    ragged: bool,
    batch: Vec<u8>,
}

impl<F: File> Journal<F> {
    /// Continues a file that is synced, and exactly `size` long.
    pub fn new(file: F, salt: u64, size: u64) -> Self {
        Self { file, salt, synced: size, ragged: false, batch: Vec::new() }
    }

    /// Continues a file that is synced through `end`. What lies past that is still to be cut.
    pub fn resume(file: F, salt: u64, end: u64) -> Self {
        Self { ragged: true, ..Self::new(file, salt, end) }
    }

    /// Where the synced records end.
    pub fn size(&self) -> u64 {
        self.synced
    }

    /// Whether this is the file with that salt, and its synced records end at `size`.
    pub fn ends(&self, salt: u64, size: u64) -> bool {
        (self.salt, self.synced) == (salt, size)
    }

    /// The bytes in the batch.
    pub fn batched(&self) -> u64 {
        self.batch.len() as u64
    }

    /// Starts a batch, in place of any that was not written.
    pub fn begin(&mut self) {
        self.batch.clear();
        self.push(Record::Mark(self.salt));
    }

    /// Adds a record to the batch, and returns the offset that it will have.
    pub fn push(&mut self, record: Record) -> u64 {
        let offset = self.synced + self.batched();
        encode(record, Place { salt: self.salt, offset }, &mut self.batch);
        offset
    }

    /// Makes the batch durable. After an error none of it counts as written.
    pub fn write(&mut self) -> io::Result<()> {
        self.cut()?;
        self.ragged = true;
        self.file.write_at(self.synced, &self.batch)?;
        self.file.sync()?;
        self.ragged = false;
        self.synced += self.batched();
        self.batch.clear();
        Ok(())
    }

    /// Removes what lies past the synced records. This has a sync of its own, or a power cut could
    /// leave old records behind new ones, where they would pass as valid.
    pub fn cut(&mut self) -> io::Result<()> {
        if self.ragged {
            self.file.set_size(self.synced)?;
            self.file.sync()?;
            self.ragged = false;
        }
        Ok(())
    }
}

/// Reads the records in part of a file, up to the first bad one.
pub struct Records<'a, F> {
    input: BufReader<Span<'a, F>>,
    /// The place of the next record.
    place: Place,
    /// Where the batch that is being read began.
    batch: u64,
}

impl<'a, F: File> Records<'a, F> {
    /// Reads from `place`, where a record starts, to `end`.
    pub fn new(file: &'a F, place: Place, end: u64) -> Self {
        let capacity = end.saturating_sub(place.offset).min(CHUNK) as usize;
        let input = BufReader::with_capacity(capacity, Span { file, offset: place.offset, end });
        Self { input, place, batch: place.offset }
    }

    /// Where the records that were read so far end.
    pub fn offset(&self) -> u64 {
        self.place.offset
    }

    /// The next record other than a mark, with its offset. Not to be called again after `None`.
    pub fn next(&mut self) -> io::Result<Option<(u64, Record)>> {
        loop {
            let offset = self.offset();
            match self.read_frame()?.map(|record| record.kind) {
                None => return Ok(None),
                Some(Some(Record::Mark(_))) => self.batch = offset,
                Some(Some(record)) => return Ok(Some((offset, record))),
                Some(None) => {}
            }
        }
    }

    fn read_frame(&mut self) -> io::Result<Option<pb::Record>> {
        let start = self.offset().saturating_add(FRAME_HEADER as u64);
        let Some(room) = self.input.get_ref().end.checked_sub(start) else { return Ok(None) };
        let mut header = [0; FRAME_HEADER];
        self.input.read_exact(&mut header)?;
        let length = body_length(header);
        // No record is empty, so zeros are never taken for one.
        if !(1..=room.min(MAX_RECORD)).contains(&length) {
            return Ok(None);
        }
        let mut body = vec![0; length as usize];
        self.input.read_exact(&mut body)?;
        let record = self.place.decode(header, body);
        if record.is_some() {
            self.place.offset = start + length;
        }
        Ok(record)
    }

    /// Where the batch that was read last begins. A sync of it may have failed or never happened.
    pub fn last_batch(&self) -> u64 {
        self.batch
    }

    /// The offset of the first mark after where reading stopped. If there is one, reading stopped
    /// at damage and not at a torn write.
    pub fn next_mark(&self) -> io::Result<Option<u64>> {
        let &Span { file, end, .. } = self.input.get_ref();
        let salt = self.place.salt;
        let mark_at = |offset| {
            let mut frame = Vec::new();
            encode(Record::Mark(salt), Place { salt, offset }, &mut frame);
            frame
        };
        let width = mark_at(0).len();
        let mut chunk = Vec::new();
        for start in (self.offset()..end).step_by(CHUNK as usize) {
            chunk.resize((end - start).min(CHUNK + width as u64) as usize, 0);
            file.read_at(start, &mut chunk)?;
            let is_mark = |&(bytes, offset): &(&[u8], u64)| {
                bytes.ends_with(&salt.to_le_bytes()) && bytes == mark_at(offset)
            };
            if let Some((_, offset)) = chunk.windows(width).zip(start..).find(is_mark) {
                return Ok(Some(offset));
            }
        }
        Ok(None)
    }
}

/// Copies a range of bytes to the same place in `to`, and syncs `to`.
///
/// Copying a file onto itself makes durable what a failed sync left only in the page cache.
pub fn copy(from: &impl File, to: &impl File, range: std::ops::Range<u64>) -> io::Result<()> {
    let mut chunk = Vec::new();
    for start in range.clone().step_by(CHUNK as usize) {
        chunk.resize((range.end - start).min(CHUNK) as usize, 0);
        from.read_at(start, &mut chunk)?;
        to.write_at(start, &chunk)?;
    }
    to.sync()
}

/// Part of a file, as a stream.
struct Span<'a, F> {
    file: &'a F,
    offset: u64,
    end: u64,
}

impl<F: File> Read for Span<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.end.saturating_sub(self.offset).min(buffer.len() as u64);
        self.file.read_at(self.offset, &mut buffer[..length as usize])?;
        self.offset += length;
        Ok(length as usize)
    }
}
