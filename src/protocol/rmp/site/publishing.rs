//! Takes submissions from this node's clients, and tells them the outcome.
//!
//! A submission becomes a packet only when it can be sent at once. Until then it can still be
//! refused with certainty; from then on the ring needs it, to keep the sender's order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::{Event, Rmp};
use crate::model::{Qos, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::stream::Stream;
use crate::protocol::rmp::{
    Body, Entry, Outcome, Packet, PacketId, PublisherId, Receipt, Refusal, Sender, Submission,
    UnknownReason,
};
use crate::wire::proto::rmp as pb;

/// Nothing acknowledges unreliable packets, so only this pace keeps them from drowning the ring.
const UNRELIABLE_BURST: usize = 48 * 1024;
const UNRELIABLE_PAUSE: Duration = Duration::from_millis(1);

/// Names a submission until its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

/// Someone who waits for an outcome.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    ticket: Ticket,
    publisher: PublisherId,
    pub deadline: Time,
    /// The messages are the daemon's own.
    own: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Publishing {
    tickets: u64,
    waiting: VecDeque<(Claim, Submission)>,
    /// This boot's stream, and who waits for each of its counters.
    stream: Option<Stream>,
    claims: BTreeMap<u64, Claim>,
    unreliable: Unreliable,
    /// No claim's deadline is earlier.
    next_deadline: Option<Time>,
    refused: BTreeSet<PublisherId>,
    had_quorum: bool,
}

#[derive(Clone, Debug, Default)]
struct Unreliable {
    waiting: VecDeque<(Claim, PacketId, Arc<Packet>)>,
    /// How much of the first has been sent.
    sent: usize,
    burst: usize,
    burst_began: Time,
}

impl Rmp {
    pub fn submit(&mut self, now: Time, submission: Submission) -> Ticket {
        self.publishing.tickets += 1;
        let ticket = Ticket(self.publishing.tickets);
        let Submission { publisher, timeout, ref batch, .. } = submission;
        let claim = Claim { ticket, publisher, deadline: now + timeout, own: batch.is_system() };
        if self.retired || self.membership.stopping {
            self.refuse(claim, Refusal::Stopping);
        } else if self.publishing.refused.contains(&claim.publisher) {
            self.refuse(claim, Refusal::EarlierRefused);
        } else if submission.queue {
            self.outbox.waiting.push_back((claim, submission));
        } else if submission.qos == Qos::Unreliable {
            // The complement keeps these ids apart from any stream that is ordered.
            let id = PacketId {
                sender: Sender { node: self.me.id, stream: !self.me.boot },
                counter: ticket.0,
            };
            let packet =
                Packet::new(&self.settings.name, Qos::Unreliable, Seq(0), submission.batch);
            self.publishing.unreliable.waiting.push_back((claim, id, Arc::new(packet)));
        } else {
            self.publishing.waiting.push_back((claim, submission));
        }
        let next = &mut self.publishing.next_deadline;
        *next = Some(next.map_or(claim.deadline, |next| next.min(claim.deadline)));
        ticket
    }

    /// The publisher submits nothing more.
    pub fn end_publisher(&mut self, publisher: PublisherId) {
        self.publishing.refused.remove(&publisher);
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.publishing.stream.iter().chain(&self.outbox.stream)
    }

    fn streams_mut(&mut self) -> impl Iterator<Item = &mut Stream> {
        self.publishing.stream.iter_mut().chain(&mut self.outbox.stream)
    }

    pub(super) fn note_loss(&mut self, now: Time, want: &pb::nack::Want) {
        self.streams_mut().for_each(|stream| stream.note_loss(now, want.id.into(), &want.ranges));
    }

    pub(super) fn note_pass(&mut self, now: Time) {
        // A token that waits for the disks says nothing about the network.
        if self.may_order() {
            let (parked, fail_after) = (self.is_parked(), self.settings.fail_after);
            self.streams_mut().for_each(|stream| stream.note_pass(now, parked, fail_after));
        }
    }

    pub(super) fn drive_publishing(&mut self, cx: &mut Context) {
        self.observe_streams(cx.now);
        self.fill_outbox(cx);
        self.send_unreliable_packets(cx);
        let quorum = self.has_quorum(cx.now);
        if quorum && !self.publishing.had_quorum {
            self.streams_mut().for_each(Stream::rewind);
        }
        self.publishing.had_quorum = quorum;
        if quorum {
            self.outbox.allow(cx, self.patience());
            self.fill_stream(cx);
            let timing = self.timing(cx.now);
            let due: Vec<_> =
                self.streams_mut().flat_map(|stream| stream.poll(cx, timing)).collect();
            // A site that orders its own packets has room for more as soon as it has done so.
            if self.mode == Mode::TokenSite && !due.is_empty() && self.has_unsent() {
                cx.wake_at(cx.now);
            }
            due.into_iter().for_each(|transmission| self.transmit(cx, transmission));
        }
        if self.publishing.next_deadline.is_some_and(|deadline| cx.due(deadline)) {
            self.expire_claims(cx, quorum);
        }
    }

    fn has_unsent(&self) -> bool {
        !self.publishing.waiting.is_empty() || self.streams().any(|stream| !stream.has_room())
    }

    fn observe_streams(&mut self, now: Time) {
        let (latest, settled) = (self.log.state(), self.log.settled_state());
        for stream in self.publishing.stream.iter_mut().chain(&mut self.outbox.stream) {
            stream.observe(now, latest.counter(stream.sender), settled.counter(stream.sender));
        }
        let Some(stream) = &self.publishing.stream else { return };
        // A snapshot shows that a packet was ordered, but not where; and a forgotten stream is dead.
        let forgotten = settled.has_forgotten(stream.sender, stream.opened);
        let lost_through = if forgotten { u64::MAX } else { stream.released() };
        while let Some(claim) =
            self.publishing.claims.first_entry().filter(|claim| *claim.key() <= lost_through)
        {
            let claim = claim.remove();
            self.abandon(claim);
        }
        if forgotten {
            self.publishing.stream = None;
        }
    }

    fn fill_stream(&mut self, cx: &mut Context) {
        while self.publishing.stream.as_ref().is_none_or(Stream::has_room)
            && let Some((claim, submission)) = self.publishing.waiting.pop_front()
        {
            if self.publishing.refused.contains(&claim.publisher) {
                self.refuse(claim, Refusal::EarlierRefused);
                continue;
            }
            let stream = self.publishing.stream.get_or_insert_with(|| {
                Stream::new(
                    Sender { node: self.me.id, stream: cx.rng.random() },
                    self.log.settled().seq,
                    1,
                )
            });
            self.stats.published.add(submission.qos, submission.batch.count());
            let packet =
                Packet::new(&self.settings.name, submission.qos, stream.opened, submission.batch);
            let counter = stream.push(Arc::new(packet));
            stream.allow_through(counter);
            self.publishing.claims.insert(counter, claim);
        }
    }

    fn send_unreliable_packets(&mut self, cx: &mut Context) {
        while let Some((claim, id, packet)) = self.publishing.unreliable.waiting.front().cloned() {
            let pace = &mut self.publishing.unreliable;
            if cx.now >= pace.burst_began + UNRELIABLE_PAUSE {
                (pace.burst, pace.burst_began) = (0, cx.now);
            } else if pace.burst >= UNRELIABLE_BURST {
                return cx.wake_at(pace.burst_began + UNRELIABLE_PAUSE);
            }
            let range = pace.sent..packet.encoded().len().min(pace.sent + UNRELIABLE_BURST);
            pace.burst += range.len();
            pace.sent = range.end % packet.encoded().len();
            if pace.sent == 0 {
                pace.waiting.pop_front();
                self.stats.published.add(Qos::Unreliable, packet.count);
                self.confirm_without_seq(claim, Qos::Unreliable);
            }
            self.send_unreliable(cx.now, id, &packet, range);
        }
    }

    fn expire_claims(&mut self, cx: &mut Context, quorum: bool) {
        for (claim, submission) in std::mem::take(&mut self.publishing.waiting) {
            if self.publishing.refused.contains(&claim.publisher) {
                self.refuse(claim, Refusal::EarlierRefused);
            } else if claim.deadline <= cx.now {
                self.refuse(claim, if quorum { Refusal::Busy } else { Refusal::NoQuorum });
            } else {
                self.publishing.waiting.push_back((claim, submission));
            }
        }
        let overdue = |claim: &mut Claim| claim.deadline <= cx.now;
        let mut expired: Vec<_> =
            self.publishing.claims.extract_if(.., |_, claim| overdue(claim)).collect();
        expired.extend(
            self.outbox
                .claims
                .extract_if(.., |_, (claim, _)| overdue(claim))
                .map(|(job, (claim, _))| (job, claim)),
        );
        for (_, claim) in expired {
            self.conclude(claim, Outcome::Unknown(UnknownReason::TimedOut));
        }
        let waiting = self.publishing.waiting.iter().map(|(claim, _)| claim);
        let sent = self
            .publishing
            .claims
            .values()
            .chain(self.outbox.claims.values().map(|(claim, _)| claim));
        self.publishing.next_deadline = waiting.chain(sent).map(|claim| claim.deadline).min();
        self.publishing.next_deadline.inspect(|&deadline| cx.wake_at(deadline));
    }

    /// Confirms the levels that do not wait for earlier entries.
    pub(super) fn confirm_ordered(&mut self, entry: &Entry) {
        if let Some(packet) =
            entry.packet().filter(|packet| matches!(packet.qos, Qos::Reliable | Qos::Source))
        {
            self.confirm(entry, packet.qos);
        }
    }

    /// Tells the publisher, if the entry is this boot's and it has not yet been told.
    pub(super) fn confirm(&mut self, entry: &Entry, qos: Qos) {
        if let Body::Packet { id, repeats, .. } = &entry.body
            && self.publishing.stream.as_ref().is_some_and(|stream| stream.sender == id.sender)
            && let Some(claim) = self.publishing.claims.remove(&id.counter)
        {
            let receipt = Receipt { first: Some(entry.first), repeats: repeats.clone(), qos };
            self.conclude(claim, Outcome::Confirmed(receipt));
        }
    }

    pub(super) fn confirm_without_seq(&mut self, claim: Claim, qos: Qos) {
        self.conclude(claim, Outcome::Confirmed(Receipt { first: None, repeats: Vec::new(), qos }));
    }

    pub(super) fn is_refused(&self, claim: Claim) -> bool {
        self.publishing.refused.contains(&claim.publisher)
    }

    pub(super) fn refuse(&mut self, claim: Claim, refusal: Refusal) {
        self.publishing.refused.insert(claim.publisher);
        self.conclude(claim, Outcome::Refused(refusal));
    }

    fn abandon(&mut self, claim: Claim) {
        self.publishing.refused.insert(claim.publisher);
        self.conclude(claim, Outcome::Unknown(UnknownReason::Abandoned));
    }

    fn conclude(&mut self, claim: Claim, outcome: Outcome) {
        if claim.own {
            self.own_outcomes.push_back((claim.ticket, outcome));
        } else {
            self.events.push_back(Event::Outcome { ticket: claim.ticket, outcome });
        }
    }

    pub(super) fn abandon_submissions(&mut self) {
        let Publishing { waiting, claims, unreliable, .. } = std::mem::take(&mut self.publishing);
        let queued = std::mem::take(&mut self.outbox.claims).into_values().map(|(claim, _)| claim);
        claims.into_values().chain(queued).for_each(|claim| self.abandon(claim));
        let unsent = waiting
            .into_iter()
            .chain(std::mem::take(&mut self.outbox.waiting))
            .map(|(claim, _)| claim);
        let unsent = unsent.chain(unreliable.waiting.into_iter().map(|(claim, ..)| claim));
        unsent.for_each(|claim| self.refuse(claim, Refusal::Stopping));
    }
}
