//! Takes submissions from this node's clients, and tells them the outcome.
//!
//! A submission becomes a packet only when it can be sent at once. Until then it can be refused,
//! with the certainty that it was not published. Once it is a packet it cannot be withdrawn,
//! because the ring orders a sender's packets without gaps (rule 8).

mod outcomes;
#[cfg(test)]
mod tests;
mod unreliable;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use self::outcomes::{Outcomes, Waiter};
pub use self::unreliable::Burst;
use self::unreliable::Pacer;
use super::log::Log;
use super::outbox::Outbox;
use super::stats::ByLevel;
use super::stream::{Stream, Timing, Transmission};
use super::{
    Body, Entry, Member, OutboxJob, Outcome, Packet, PacketId, PublisherId, Receipt, Refusal,
    Sender, Submission, Ticket,
};
use crate::model::{Qos, Seq, Time};
use crate::protocol::Context;
use crate::wire::proto::rmp as pb;

#[derive(Clone, Debug)]
pub struct Publishing {
    name: Arc<str>,
    me: Member,
    tickets: u64,
    outcomes: Outcomes,
    /// A lower bound on the deadlines of all waiters.
    next_deadline: Option<Time>,
    had_quorum: bool,
    published: ByLevel,

    /// Submissions that wait for a quorum, or for room in the window.
    unsent: VecDeque<(Waiter, Submission)>,
    /// The stream of this run of the node, and who waits for each of its counters.
    stream: Option<Stream>,
    sent: BTreeMap<u64, Waiter>,

    /// Submissions for the outbox, and who waits for each of its jobs to be synced.
    unqueued: VecDeque<(Waiter, Submission)>,
    outbox: Outbox,
    unsynced: BTreeMap<u64, (Waiter, Qos)>,

    unreliable: Pacer,
}

/// What sending depends on, while there is a quorum.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub timing: Timing,
    /// How long the token may be overdue.
    pub patience: Duration,
    pub holds_token: bool,
    pub settled: Seq,
}

impl Publishing {
    pub fn new(name: Arc<str>, me: Member, outbox: Outbox) -> Self {
        Self {
            name,
            me,
            tickets: 0,
            outcomes: Outcomes::default(),
            next_deadline: None,
            had_quorum: false,
            published: ByLevel::default(),
            unsent: VecDeque::new(),
            stream: None,
            sent: BTreeMap::new(),
            unqueued: VecDeque::new(),
            outbox,
            unsynced: BTreeMap::new(),
            unreliable: Pacer::default(),
        }
    }

    pub fn submit(&mut self, now: Time, submission: Submission, is_stopping: bool) -> Ticket {
        self.tickets += 1;
        let (ticket, deadline) = (Ticket(self.tickets), now + submission.timeout);
        let waiter = Waiter { ticket, publisher: submission.publisher, deadline };
        if is_stopping {
            self.outcomes.refuse(waiter, Refusal::Stopping);
        } else if self.outcomes.admit(waiter) {
            self.accept(waiter, submission);
        }
        self.next_deadline = Some(self.next_deadline.map_or(deadline, |next| next.min(deadline)));
        ticket
    }

    fn accept(&mut self, waiter: Waiter, submission: Submission) {
        if submission.queue {
            self.unqueued.push_back((waiter, submission));
        } else if submission.qos == Qos::Unreliable {
            // The complement keeps these ids apart from any stream that is ordered.
            let sender = Sender { node: self.me.id, stream: !self.me.boot };
            let packet = Packet::new(&self.name, Qos::Unreliable, Seq(0), submission.batch);
            self.unreliable.push(waiter, PacketId { sender, counter: waiter.ticket.0 }, packet);
        } else {
            self.unsent.push_back((waiter, submission));
        }
    }

    /// The publisher submits nothing more.
    pub fn end_publisher(&mut self, publisher: PublisherId) {
        self.outcomes.forget(publisher);
    }

    pub fn poll_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.outcomes.poll()
    }

    /// How many messages have been taken on, at each level.
    pub fn published(&self) -> &ByLevel {
        &self.published
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    pub fn poll_outbox_job(&mut self) -> Option<OutboxJob> {
        self.outbox.poll_job()
    }

    pub fn set_disk_failing(&mut self, is_failing: bool) {
        self.outbox.set_failing(is_failing);
    }

    /// The first `jobs` of the outbox are on disk.
    pub fn handle_outbox_synced(&mut self, jobs: u64) {
        self.outbox.handle_synced(jobs);
        for (_, (waiter, qos)) in self.unsynced.extract_if(..=jobs, |_, _| true) {
            self.outcomes.confirm_without_seq(waiter, qos);
        }
    }

    /// One of this node's packets that has been sent, and is not yet settled.
    pub fn packet(&self, id: PacketId) -> Option<&Arc<Packet>> {
        self.streams().find_map(|stream| stream.packet(id))
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.stream.iter().chain(self.outbox.stream())
    }

    fn streams_mut(&mut self) -> impl Iterator<Item = &mut Stream> {
        self.stream.iter_mut().chain(self.outbox.stream_mut())
    }

    /// A member lacks part of a packet, which may be one of this node's.
    pub fn note_loss(&mut self, now: Time, want: &pb::nack::Want) {
        self.streams_mut().for_each(|stream| stream.note_loss(now, want.id.into(), &want.ranges));
    }

    /// The token has moved.
    pub fn note_pass(&mut self, now: Time, is_parked: bool, fail_after: Duration) {
        self.streams_mut().for_each(|stream| stream.note_pass(now, is_parked, fail_after));
    }

    /// Lets go of what the log has settled, and hands new submissions to the outbox.
    pub fn follow_log(&mut self, cx: &mut Context, log: &Log) {
        let (latest, settled) = (log.state(), log.settled_state());
        for stream in self.streams_mut() {
            stream.observe(cx.now, latest.counter(stream.sender), settled.counter(stream.sender));
        }
        if let Some(stream) = &self.stream {
            // If a released packet still has a waiter, the log skipped the packet by a snapshot, so
            // its seq is unknown. If the ring has forgotten the stream, no more of its packets will
            // be ordered. In both cases the waiters are told that the outcome is unknown.
            let is_forgotten = settled.has_forgotten(stream.sender, stream.opened);
            let lost_through = if is_forgotten { u64::MAX } else { stream.released() };
            let lost = self.sent.extract_if(..=lost_through, |_, _| true);
            lost.for_each(|(_, waiter)| self.outcomes.abandon(waiter));
            self.stream.take_if(|_| is_forgotten);
        }
        self.outbox.follow_log(latest);
        while let Some((waiter, submission)) = self.unqueued.pop_front() {
            if self.outcomes.admit(waiter) {
                self.queue(cx, waiter, submission);
            }
        }
    }

    fn queue(
        &mut self,
        cx: &mut Context,
        waiter: Waiter,
        Submission { qos, batch, .. }: Submission,
    ) {
        let qos = if qos == Qos::Unreliable { Qos::Reliable } else { qos };
        let packet = Arc::new(Packet::new(&self.name, qos, Seq(0), batch));
        match self.outbox.push(cx.rng, packet.clone()) {
            Ok(job) => {
                self.unsynced.insert(job, (waiter, qos));
                self.published.add(&packet);
            }
            Err(refusal) => self.outcomes.refuse(waiter, refusal),
        }
    }

    /// The next bytes of an unreliable packet, which needs no quorum.
    pub fn poll_unreliable(&mut self, cx: &mut Context) -> Option<Burst> {
        let (burst, finished) = self.unreliable.poll(cx)?;
        if let Some(waiter) = finished {
            self.published.add(&burst.packet);
            self.outcomes.confirm_without_seq(waiter, Qos::Unreliable);
        }
        Some(burst)
    }

    /// The transmissions that are due, for the ring to order. There are none without a `quorum`.
    pub fn poll_ordered(
        &mut self,
        cx: &mut Context,
        quorum: Option<Conditions>,
    ) -> Vec<Transmission> {
        let had_quorum = mem::replace(&mut self.had_quorum, quorum.is_some());
        let mut due = Vec::new();
        if let Some(Conditions { timing, patience, holds_token, settled }) = quorum {
            if !had_quorum {
                self.streams_mut().for_each(Stream::rewind);
            }
            self.outbox.allow_sending(cx, patience);
            self.fill_stream(cx, settled);
            due.extend(self.streams_mut().flat_map(|stream| stream.poll(cx, timing)));
            // The token site is about to order these packets itself, which frees the window for
            // more.
            if holds_token && !due.is_empty() && self.has_backlog() {
                cx.wake_at(cx.now);
            }
        }
        if self.next_deadline.is_some_and(|deadline| cx.due(deadline)) {
            self.expire(cx);
        }
        due
    }

    fn has_backlog(&self) -> bool {
        !self.unsent.is_empty() || self.streams().any(|stream| !stream.has_room())
    }

    fn fill_stream(&mut self, cx: &mut Context, settled: Seq) {
        while self.stream.as_ref().is_none_or(Stream::has_room)
            && let Some((waiter, Submission { qos, batch, .. })) = self.unsent.pop_front()
        {
            if !self.outcomes.admit(waiter) {
                continue;
            }
            let stream = self.stream.get_or_insert_with(|| {
                Stream::new(Sender { node: self.me.id, stream: cx.rng.random() }, settled, 1)
            });
            let packet = Packet::new(&self.name, qos, stream.opened, batch);
            self.published.add(&packet);
            let counter = stream.push(Arc::new(packet));
            stream.allow_through(counter);
            self.sent.insert(counter, waiter);
        }
    }

    fn expire(&mut self, cx: &mut Context) {
        let is_overdue = |waiter: &Waiter| waiter.deadline <= cx.now;
        let refusal = if self.had_quorum { Refusal::Busy } else { Refusal::NoQuorum };
        self.unsent.retain(|&(waiter, _)| {
            let is_admitted = self.outcomes.admit(waiter);
            if is_admitted && is_overdue(&waiter) {
                self.outcomes.refuse(waiter, refusal);
            }
            is_admitted && !is_overdue(&waiter)
        });
        for (_, waiter) in self.sent.extract_if(.., |_, waiter| is_overdue(waiter)) {
            self.outcomes.time_out(waiter);
        }
        for (_, (waiter, _)) in self.unsynced.extract_if(.., |_, (waiter, _)| is_overdue(waiter)) {
            self.outcomes.time_out(waiter);
        }
        let unsent = self.unsent.iter().map(|(waiter, _)| waiter);
        let unsynced = self.unsynced.values().map(|(waiter, _)| waiter);
        let waiters = unsent.chain(self.sent.values()).chain(unsynced);
        self.next_deadline = waiters.map(|waiter| waiter.deadline).min();
        self.next_deadline.inspect(|&deadline| cx.wake_at(deadline));
    }

    /// Confirms a `Reliable` or `Source` entry, since those levels wait only for the append.
    pub fn note_ordered(&mut self, entry: &Entry) {
        if let Some(qos @ (Qos::Reliable | Qos::Source)) = entry.packet().map(|packet| packet.qos) {
            self.confirm(entry, qos);
        }
    }

    /// Tells the entry's publisher, if it is on this node and still waits, that `qos` is reached.
    pub fn confirm(&mut self, entry: &Entry, qos: Qos) {
        if let Body::Packet { id, repeats, .. } = &entry.body
            && self.stream.as_ref().is_some_and(|stream| stream.sender == id.sender)
            && let Some(waiter) = self.sent.remove(&id.counter)
        {
            let receipt = Receipt { first: Some(entry.first), repeats: repeats.clone(), qos };
            self.outcomes.confirm(waiter, receipt);
        }
    }

    /// Gives every submission its outcome, because the node stops.
    pub fn close(&mut self) {
        self.stream = None;
        let unsynced = mem::take(&mut self.unsynced).into_values().map(|(waiter, _)| waiter);
        for waiter in mem::take(&mut self.sent).into_values().chain(unsynced) {
            self.outcomes.abandon(waiter);
        }
        let unsent = self.unsent.drain(..).chain(self.unqueued.drain(..)).map(|(waiter, _)| waiter);
        for waiter in unsent.chain(self.unreliable.drain()) {
            self.outcomes.refuse(waiter, Refusal::Stopping);
        }
    }
}
