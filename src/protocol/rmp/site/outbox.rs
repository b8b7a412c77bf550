//! The outbox: a stream that is kept on disk, so that it outlives crashes and partitions (rule 8).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::publishing::Claim;
use super::{Rmp, StoredOutbox};
use crate::model::{Qos, Seq, Time};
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
    last_system: u64,
    /// The last counter that is synced. Any sooner, a crash could give it to another packet.
    synced: u64,
    probation: Probation,
    /// The disk's last attempt to write failed.
    failing: bool,
}

/// A stream from an earlier run waits a moment, in which a cloned node is found out. Its packets
/// would take the original's counters, and the original's would then be dropped as repeats.
#[derive(Clone, Copy, Debug, Default)]
enum Probation {
    /// It begins with the first quorum.
    Ahead,
    Until(Time),
    #[default]
    Over,
}

impl Outbox {
    pub fn new(stored: Option<StoredOutbox>) -> Self {
        let Some(stored) = stored else { return Self::default() };
        let first = stored.next - stored.pending.len() as u64;
        let mut stream = Stream::new(Sender::outbox(stored.stream), Seq(stored.opened), first);
        let (mut ended, mut last_system) = (stored.ended, 0);
        for (_, bytes) in stored.pending {
            let Ok(packet) = Packet::decode(bytes) else {
                ended = true;
                break;
            };
            let own = packet.system;
            let counter = stream.push(Arc::new(packet));
            last_system = if own { counter } else { last_system };
        }
        let (done, synced, probation) = (first - 1, stream.last(), Probation::Ahead);
        Self {
            stream: Some(stream),
            ended,
            done,
            last_system,
            synced,
            probation,
            ..Self::default()
        }
    }

    /// The messages and bytes that are not known to be committed.
    pub fn size(&self) -> (u64, usize) {
        let Some(stream) = &self.stream else { return (0, 0) };
        (stream.packets().map(|packet| u64::from(packet.count)).sum(), stream.bytes())
    }

    /// Whether any of the daemon's own messages are among those.
    pub fn holds_system_messages(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.released() < self.last_system)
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
        (self.ended, self.done, self.last_system) = (false, 0, 0);
        (self.synced, self.probation) = (0, Probation::Over);
        // A sync of the old stream's jobs says nothing of the new one's counters.
        self.unsynced.iter_mut().for_each(|(_, counter)| *counter = 0);
    }

    /// Lets what is synced be sent, now that there is a quorum.
    pub fn allow(&mut self, cx: &mut Context, probation: Duration) {
        let Some(stream) = &mut self.stream else { return };
        if let Probation::Ahead = self.probation {
            self.probation = Probation::Until(cx.now + probation);
        }
        if !matches!(self.probation, Probation::Until(end) if !cx.due(end)) {
            self.probation = Probation::Over;
            stream.allow_through(self.synced);
        }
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
        // The file has lost its end, and the ring would drop what took those counters again.
        let is_behind = |stream: &Stream| self.log.state().counter(stream.sender) > stream.last();
        self.outbox.ended |= self.outbox.stream.as_ref().is_some_and(is_behind);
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
        if outbox.failing && !outbox.unsynced.is_empty() && !submission.batch.is_system() {
            return Err(Refusal::DiskFailing);
        }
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
        outbox.last_system = if packet.system { counter } else { outbox.last_system };
        outbox.unsynced.push_back((job, counter));
        outbox.claims.insert(job, (claim, qos));
        self.stats.published.add(qos, packet.count);
        Ok(())
    }

    pub fn poll_outbox_job(&mut self) -> Option<OutboxJob> {
        self.outbox.jobs.pop_front()
    }

    /// Says whether writes to the disk fail. The outbox then refuses to fall further behind.
    pub fn set_disk_failing(&mut self, failing: bool) {
        self.outbox.failing = failing;
    }

    /// The first `jobs` outbox jobs are on disk.
    pub fn handle_outbox_synced(&mut self, jobs: u64) {
        while let Some(&(job, counter)) =
            self.outbox.unsynced.front().filter(|(job, _)| *job <= jobs)
        {
            self.outbox.unsynced.pop_front();
            self.outbox.synced = counter;
            if let Some((claim, qos)) = self.outbox.claims.remove(&job) {
                self.confirm_without_seq(claim, qos);
            }
        }
    }
}
