//! The packets of `publish --queue` that the ring has yet to commit.
//!
//! They are few enough to be held in memory too, so one file will do: it grows by batches, and is
//! replaced by a shorter one once most of it is no longer needed.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use bytes::Bytes;

use super::format::{self, Found, Place};
use super::journal::{self, Journal, Record, Records};
use super::{Damage, Disk, Error, aside};
use crate::protocol::rmp::OutboxJob;
use crate::wire::proto::storage as pb;

const PATH: &str = "outbox";

/// The file is rewritten once it is this much longer than twice its pending packets.
const SLACK: u64 = 256 << 10;

/// An upper bound on the bytes that a packet's records add to the packet itself.
const OVERHEAD: u64 = 64;

/// A stream of packets, as far as it is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stream {
    pub id: u64,
    pub opened: u64,
    /// The counter that the next packet takes.
    pub next: u64,
    /// The packets that are not known to be done, with their counters. They end just before `next`.
    pub pending: VecDeque<(u64, Bytes)>,
    /// Packets from `next` on were lost, and the ring may have seen them. The pending ones can
    /// still be sent, but further ones need a new stream. This lasts across restarts.
    pub ended: bool,
}

impl Stream {
    /// The counter of the last packet that is done.
    fn done(&self) -> u64 {
        self.next - 1 - self.pending.len() as u64
    }

    fn push(&mut self, packet: Bytes) {
        self.pending.push_back((self.next, packet));
        self.next += 1;
    }

    /// Drops the packets through this counter, and returns what they weighed.
    fn release(&mut self, through: u64) -> u64 {
        let count = self.pending.partition_point(|&(counter, _)| counter <= through);
        self.pending.drain(..count).map(|(_, packet)| weight(&packet)).sum()
    }
}

fn weight(packet: &Bytes) -> u64 {
    packet.len() as u64 + OVERHEAD
}

/// What was found in an outbox.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opened {
    /// `None` if the outbox was never used, or if nothing of it can be read.
    pub stream: Option<Stream>,
    /// If there is damage, queued packets may have been lost.
    pub damage: Option<Damage>,
}

/// A durable queue of packets. It has no file until it is first used.
pub struct Outbox<D: Disk> {
    disk: D,
    submitted: u64,
    /// The stream with every submitted job applied, whether or not the job is flushed.
    stream: Option<Stream>,
    /// The total weight of the pending packets.
    weight: u64,
    /// `None` if the file has to be written from scratch.
    stored: Option<Stored<D::File>>,
}

/// The open file, and how much of the stream has been written to it.
struct Stored<F> {
    journal: Journal<F>,
    next: u64,
    done: u64,
}

impl<D: Disk> Outbox<D> {
    /// Reads the outbox. All that it returns is durable.
    pub fn open(disk: D) -> Result<(Self, Opened), Error> {
        let found = format::open(&disk, PATH)?;
        let mut outbox = Self { disk, submitted: 0, stream: None, weight: 0, stored: None };
        let damage = match found {
            Ok(found) if has_sound_counters(&found.head) => outbox.recover(found)?,
            Ok(_) => Some(Damage::at(PATH, 0)),
            Err(damage) => damage.offset.is_some().then_some(damage),
        };
        if damage.is_some() {
            let prefix = aside::damage_prefix(&outbox.disk, "queue")?;
            match outbox.stream {
                Some(_) => aside::copy(&outbox.disk, &prefix, PATH)?,
                None => aside::take(&outbox.disk, &prefix, &[PATH.to_owned()])?,
            }
            outbox.flush()?;
        }
        let opened = Opened { stream: outbox.stream.clone(), damage };
        Ok((outbox, opened))
    }

    fn recover(&mut self, found: Found<D::File, pb::Outbox>) -> Result<Option<Damage>, Error> {
        let pb::Outbox { salt, stream: id, opened, first, packets, ended } = found.head;
        let mut stream = Stream { id, opened, next: first, pending: VecDeque::new(), ended };
        let mut records = Records::new(&found.file, Place { salt, offset: found.end }, found.size);
        while let Some((_, record)) = records.next()? {
            match record {
                Record::Packet(packet) => {
                    self.weight += weight(&packet);
                    stream.push(packet);
                }
                Record::Done(through) => self.weight -= stream.release(through),
                _ => {}
            }
        }
        let (last_batch, end) = (records.last_batch(), records.offset());
        let damaged = stream.next < first + packets || records.next_mark()?.is_some();
        if damaged {
            stream.ended = true;
        } else {
            self.disk.sync_dir("")?;
            journal::copy(&found.file, &found.file, last_batch..end)?;
            let mut journal = Journal::resume(found.file, salt, end);
            journal.cut()?;
            self.stored = Some(Stored { journal, next: stream.next, done: stream.done() });
        }
        self.stream = Some(stream);
        Ok(damaged.then(|| Damage::at(PATH, end)))
    }

    /// Queues a job for the next flush.
    ///
    /// # Panics
    ///
    /// If it pushes a packet that is not the next of a stream that can be continued.
    pub fn submit(&mut self, job: OutboxJob) {
        self.submitted += 1;
        match job {
            OutboxJob::Open { stream: id, opened } => {
                let pending = VecDeque::new();
                self.stream = Some(Stream { id, opened, next: 1, pending, ended: false });
                (self.weight, self.stored) = (0, None);
            }
            OutboxJob::Push { counter, packet } => {
                let stream = self.stream.as_mut().expect("a stream is opened before it is used");
                assert!(counter == stream.next && !stream.ended, "a packet continues its stream");
                self.weight += weight(&packet);
                stream.push(packet);
            }
            OutboxJob::Done { through } => {
                self.weight -= self.stream.as_mut().map_or(0, |stream| stream.release(through));
            }
        }
    }

    /// Performs every queued job, and returns how many are done since the outbox was opened. After
    /// an error, the next flush writes the unfinished ones afresh.
    pub fn flush(&mut self) -> Result<u64, Error> {
        self.store(false)?;
        Ok(self.submitted)
    }

    /// Flushes, and records which packets are done, so that a restart does not offer them again.
    pub fn close(mut self) -> Result<(), Error> {
        self.store(true)
    }

    fn store(&mut self, closing: bool) -> Result<(), Error> {
        let Some(stream) = &self.stream else { return Ok(()) };
        // Appending will not do if a packet that the file lacks is already gone from memory.
        self.stored.take_if(|stored| {
            stored.next <= stream.done() || stored.journal.size() > 2 * self.weight + SLACK
        });
        let Some(Stored { journal, next, done }) = &mut self.stored else {
            self.stored = Some(rewrite(&self.disk, stream)?);
            return Ok(());
        };
        if *next < stream.next || (closing && *done < stream.done()) {
            journal.begin();
            if *done < stream.done() {
                journal.push(Record::Done(stream.done()));
            }
            for (_, packet) in stream.pending.range((*next - 1 - stream.done()) as usize..) {
                journal.push(Record::Packet(packet.clone()));
            }
            journal.write()?;
            (*next, *done) = (stream.next, stream.done());
        }
        Ok(())
    }
}

/// Counters start at 1, and never come near overflowing.
fn has_sound_counters(head: &pb::Outbox) -> bool {
    head.first >= 1 && head.first.saturating_add(head.packets) < u64::MAX / 2
}

/// Replaces the file by one that holds only the pending packets.
fn rewrite<D: Disk>(disk: &D, stream: &Stream) -> Result<Stored<D::File>, Error> {
    let salt = disk.salt()?;
    let mut bytes = format::encode(&pb::Outbox {
        salt,
        stream: stream.id,
        opened: stream.opened,
        first: stream.done() + 1,
        packets: stream.pending.len() as u64,
        ended: stream.ended,
    });
    for (_, packet) in &stream.pending {
        let place = Place { salt, offset: bytes.len() as u64 };
        journal::encode(Record::Packet(packet.clone()), place, &mut bytes);
    }
    disk.replace(PATH, &bytes)?;
    let journal = Journal::new(disk.open(PATH)?, salt, bytes.len() as u64);
    Ok(Stored { journal, next: stream.next, done: stream.done() })
}
