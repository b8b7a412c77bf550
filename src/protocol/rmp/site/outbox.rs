//! The outbox: a stream that is kept on disk, so that it outlives crashes and partitions (rule 8).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rand::RngExt;

use super::publishing::Claim;
use super::{Rmp, StoredOutbox};
use crate::model::{Qos, Seq};
use crate::protocol::Context;
use crate::protocol::rmp::stream::Stream;
use crate::protocol::rmp::{OutboxJob, Packet, Refusal, Sender, Submission};

#[derive(Clone, Debug, Default)]
pub(super) struct Outbox {
    pub stream: Option<Stream>,
    /// The stream takes no more packets. A new one starts when it has drained.
    ended: bool,
    pub waiting: VecDeque<(Claim, Submission)>,
    /// Who waits for each job.
    pub claims: BTreeMap<u64, (Claim, Qos)>,
    jobs: VecDeque<OutboxJob>,
    issued: u64,
    /// The jobs that are not synced, with the counter that each adds.
    unsynced: VecDeque<(u64, u64)>,
    /// The disk has been told that it may drop the packets through this counter.
    done: u64,
    /// The counter of the last packet that is the daemon's own.
    last_own: u64,
}

impl Outbox {
    pub fn new(stored: Option<StoredOutbox>) -> Self {
        let Some(stored) = stored else { return Self::default() };
        let first = stored.next - stored.pending.len() as u64;
        let mut stream = Stream::new(Sender::outbox(stored.stream), Seq(stored.opened), first);
        let (mut ended, mut last_own) = (stored.ended, 0);
        for (_, bytes) in stored.pending {
            let Ok(packet) = Packet::decode(bytes) else {
                ended = true;
                break;
            };
            let own = packet.own;
            let counter = stream.push(Arc::new(packet));
            last_own = if own { counter } else { last_own };
            stream.allow_through(counter);
        }
        Self { stream: Some(stream), ended, done: first - 1, last_own, ..Self::default() }
    }

    /// The messages and bytes that are not known to be committed.
    pub fn size(&self) -> (u64, usize) {
        let Some(stream) = &self.stream else { return (0, 0) };
        (stream.packets().map(|packet| u64::from(packet.count)).sum(), stream.bytes())
    }

    /// Whether any of the daemon's own messages are among those.
    pub fn holds_own(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.released() < self.last_own)
    }

    /// How many more bytes it takes.
    pub fn room(&self, limit: usize) -> usize {
        match self.stream.as_ref().map_or(0, Stream::bytes) {
            1.. if self.ended => 0,
            bytes => limit.saturating_sub(bytes),
        }
    }

    fn issue(&mut self, job: OutboxJob) -> u64 {
        self.jobs.push_back(job);
        self.issued += 1;
        self.issued
    }

    fn open(&mut self, stream: u64) {
        self.issue(OutboxJob::Open { stream, opened: 0 });
        self.stream = Some(Stream::new(Sender::outbox(stream), Seq(0), 1));
        (self.ended, self.done, self.last_own) = (false, 0, 0);
    }

    fn release(&mut self) {
        let released = self.stream.as_ref().map_or(0, Stream::released);
        if released > self.done {
            self.done = released;
            self.issue(OutboxJob::Done { through: released });
        }
    }
}

impl Rmp {
    pub(super) fn fill_outbox(&mut self, cx: &mut Context) {
        self.outbox.release();
        while let Some((claim, submission)) = self.outbox.waiting.pop_front() {
            if self.is_refused(claim) {
                self.refuse(claim, Refusal::EarlierRefused);
            } else if let Err(refusal) = self.enqueue(cx, claim, submission) {
                self.refuse(claim, refusal);
            }
        }
    }

    fn enqueue(
        &mut self,
        cx: &mut Context,
        claim: Claim,
        submission: Submission,
    ) -> Result<(), Refusal> {
        let outbox = &mut self.outbox;
        if outbox.stream.as_ref().is_none_or(|stream| outbox.ended && stream.bytes() == 0) {
            outbox.open(cx.rng.random());
        }
        let qos = if submission.qos == Qos::Unreliable { Qos::Reliable } else { submission.qos };
        let packet = Arc::new(Packet::new(&self.settings.name, qos, Seq(0), submission.batch));
        let has_room =
            |stream: &&mut Stream| stream.bytes() + packet.weight() <= self.settings.limits.outbox;
        let stream = outbox
            .stream
            .as_mut()
            .filter(|_| !outbox.ended)
            .filter(has_room)
            .ok_or(Refusal::OutboxFull)?;
        let counter = stream.push(packet.clone());
        let job = outbox.issue(OutboxJob::Push { counter, packet: packet.encoded().clone() });
        outbox.last_own = if packet.own { counter } else { outbox.last_own };
        outbox.unsynced.push_back((job, counter));
        outbox.claims.insert(job, (claim, qos));
        self.stats.published.add(qos, packet.count);
        Ok(())
    }

    pub fn poll_outbox_job(&mut self) -> Option<OutboxJob> {
        self.outbox.jobs.pop_front()
    }

    /// The first `jobs` outbox jobs are on disk.
    pub fn handle_outbox_synced(&mut self, jobs: u64) {
        while let Some(&(job, counter)) =
            self.outbox.unsynced.front().filter(|(job, _)| *job <= jobs)
        {
            self.outbox.unsynced.pop_front();
            // Any sooner, and a crash could give the counter to another packet.
            if let Some(stream) = &mut self.outbox.stream {
                stream.allow_through(counter);
            }
            if let Some((claim, qos)) = self.outbox.claims.remove(&job) {
                self.confirm_without_seq(claim, qos);
            }
        }
    }
}
