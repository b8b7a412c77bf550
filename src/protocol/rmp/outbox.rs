//! The outbox: a stream that is kept on disk, so that it outlives crashes and partitions (rule 8).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::state::State;
use super::stream::Stream;
use super::{Packet, Refusal, Sender};
use crate::model::{Rng, Seq, Time};
use crate::protocol::Context;

/// A change to the stored outbox. As with [`Job`](super::Job), a crash keeps some prefix of them
/// that includes every one reported as synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OutboxJob {
    /// Drops what is stored, and starts a stream whose first counter is 1.
    Open { stream: u64, opened: u64 },
    /// Adds the packet with the next counter. Send the packet only once it is synced: until then, a
    /// crash could give the same counter to another packet.
    Push { counter: u64, packet: Bytes },
    /// Notes that the packets through this counter are no longer needed. A crash may lose it.
    Done { through: u64 },
}

/// What an earlier run has left on disk.
#[derive(Debug)]
pub struct StoredOutbox {
    pub stream: u64,
    pub opened: u64,
    /// The counter that the next packet takes. The pending ones end just before it.
    pub next: u64,
    pub pending: Vec<(u64, Bytes)>,
    /// Later packets were lost, so the stream must take no more.
    pub ended: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Outbox {
    /// The most bytes that the outbox holds.
    limit: usize,
    stream: Option<Stream>,
    /// The stream takes no more packets. A new one starts when it has drained.
    ended: bool,
    jobs: VecDeque<OutboxJob>,
    issued: u64,
    /// The jobs that are not synced, with the counter that each adds.
    unsynced: VecDeque<(u64, u64)>,
    /// The disk has been told that it may drop the packets through this counter.
    done: u64,
    /// The counter of the last packet of system messages.
    last_system: u64,
    /// The last counter that is synced. No later one is sent, since a crash could give it to
    /// another packet.
    synced: u64,
    probation: Probation,
    /// The disk's last attempt to write failed.
    failing: bool,
}

/// A stream from an earlier run waits briefly before it sends, so that a cloned node can be
/// detected first. Otherwise the clone's packets would take the original's counters, and the
/// original's packets would be dropped as duplicates.
#[derive(Clone, Copy, Debug, Default)]
enum Probation {
    /// The wait has not begun. It begins when the node first has a quorum.
    Ahead,
    Until(Time),
    #[default]
    Over,
}

impl Outbox {
    pub fn new(stored: Option<StoredOutbox>, limit: usize) -> Self {
        let empty = Self { limit, ..Self::default() };
        let Some(stored) = stored else { return empty };
        let first = stored.next - stored.pending.len() as u64;
        let mut stream = Stream::new(Sender::outbox(stored.stream), Seq(stored.opened), first);
        let (mut ended, mut last_system) = (stored.ended, 0);
        for (_, bytes) in stored.pending {
            let Ok(packet) = Packet::decode(bytes) else {
                ended = true;
                break;
            };
            let is_system = packet.system;
            let counter = stream.push(Arc::new(packet));
            last_system = if is_system { counter } else { last_system };
        }
        let (done, synced, probation) = (first - 1, stream.last(), Probation::Ahead);
        Self { stream: Some(stream), ended, done, last_system, synced, probation, ..empty }
    }

    pub(super) fn stream(&self) -> Option<&Stream> {
        self.stream.as_ref()
    }

    pub(super) fn stream_mut(&mut self) -> Option<&mut Stream> {
        self.stream.as_mut()
    }

    /// The packets that are not known to be committed.
    pub fn packets(&self) -> impl Iterator<Item = &Arc<Packet>> {
        self.stream.iter().flat_map(Stream::packets)
    }

    /// How many messages the uncommitted packets hold.
    pub fn messages(&self) -> u64 {
        self.packets().map(|packet| u64::from(packet.count)).sum()
    }

    pub fn bytes(&self) -> usize {
        self.stream.as_ref().map_or(0, Stream::bytes)
    }

    pub fn holds_system_messages(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.released() < self.last_system)
    }

    /// The outbox's free room and its capacity, in bytes.
    pub fn room(&self) -> (usize, usize) {
        match self.bytes() {
            1.. if self.ended => (0, self.limit),
            bytes => (self.limit.saturating_sub(bytes), self.limit),
        }
    }

    /// Adds a packet, and returns the number of the job that stores it.
    pub(super) fn push(&mut self, rng: &mut Rng, packet: Arc<Packet>) -> Result<u64, Refusal> {
        if self.failing && !self.unsynced.is_empty() && !packet.system {
            return Err(Refusal::DiskFailing);
        }
        if self.stream.is_none() || (self.ended && self.bytes() == 0) {
            self.open(rng.random());
        }
        let fits = !self.ended && self.bytes() + packet.weight() <= self.limit;
        let stream = self.stream.as_mut().filter(|_| fits).ok_or(Refusal::OutboxFull)?;
        let (is_system, encoded) = (packet.system, packet.encoded().clone());
        let counter = stream.push(packet);
        let job = self.issue(OutboxJob::Push { counter, packet: encoded });
        self.last_system = if is_system { counter } else { self.last_system };
        self.unsynced.push_back((job, counter));
        Ok(job)
    }

    fn open(&mut self, stream: u64) {
        self.issue(OutboxJob::Open { stream, opened: 0 });
        self.stream = Some(Stream::new(Sender::outbox(stream), Seq(0), 1));
        (self.ended, self.done, self.last_system) = (false, 0, 0);
        (self.synced, self.probation) = (0, Probation::Over);
        // A sync of the old stream's jobs says nothing of the new one's counters.
        self.unsynced.iter_mut().for_each(|(_, counter)| *counter = 0);
    }

    /// Allows the synced packets to be sent, once any probation is over. Call it only with a
    /// quorum.
    pub(super) fn allow_sending(&mut self, cx: &mut Context, probation: Duration) {
        let Some(stream) = &mut self.stream else { return };
        if let Probation::Ahead = self.probation {
            self.probation = Probation::Until(cx.now + probation);
        }
        if !matches!(self.probation, Probation::Until(end) if !cx.due(end)) {
            self.probation = Probation::Over;
            stream.allow_through(self.synced);
        }
    }

    /// Has the disk drop what the stream has released.
    pub(super) fn follow_log(&mut self, state: &State) {
        let Some(stream) = &self.stream else { return };
        // If the log has later counters than the outbox, the outbox's file has lost its end. The
        // stream must then end, since the ring would drop new packets that reused those counters.
        self.ended |= state.counter(stream.sender) > stream.last();
        if stream.released() > self.done {
            self.done = stream.released();
            self.issue(OutboxJob::Done { through: self.done });
        }
    }

    fn issue(&mut self, job: OutboxJob) -> u64 {
        self.jobs.push_back(job);
        self.issued += 1;
        self.issued
    }

    pub(super) fn poll_job(&mut self) -> Option<OutboxJob> {
        self.jobs.pop_front()
    }

    pub(super) fn set_failing(&mut self, failing: bool) {
        self.failing = failing;
    }

    /// The first `jobs` jobs are on disk.
    pub(super) fn handle_synced(&mut self, jobs: u64) {
        while let Some(&(_, counter)) = self.unsynced.front().filter(|(job, _)| *job <= jobs) {
            self.unsynced.pop_front();
            self.synced = counter;
        }
    }
}
