//! Follows the Acks: takes them into the ordering queue, and from there into the log.

use std::sync::Arc;
use std::time::Duration;

use super::{Rmp, token};
use crate::model::{Epoch, Position, Time};
use crate::protocol::Context;
use crate::protocol::rmp::mode::Event as ModeEvent;
use crate::protocol::rmp::queue::{Ack, OrderingQueue};
use crate::protocol::rmp::{Body, Entry, Job, List, Packet, PacketId};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;

impl Rmp {
    pub(super) fn handle_ack(&mut self, cx: &mut Context, ack: pb::Ack) {
        let Ok(ack) = Ack::from_proto(ack).map(Arc::new) else { return };
        if ack.epoch < self.identity.promise {
            return self.tell_outdated(cx.now, ack.from);
        }
        if !self.raise_promise(cx, ack.epoch) {
            return;
        }
        let named = ack.next == self.me;
        if !self.queue.insert(ack.clone()) {
            #[cfg(test)]
            if named && self.has_bug(super::Bug::RepeatedToken) {
                return self.step(cx, ModeEvent::Ack { named, consistent: true });
            }
            // A repeated token is ignored (rule 2), but its sender is told to stop repeating it.
            if named {
                self.confirm_token(Destination::Node(ack.from));
            }
            return;
        }
        self.note_successor_heard(cx.now);
        self.note_latest_ack(cx.now, &ack, ack.park);
        if !self.is_member() {
            self.round_trip.sample(ack.round_trip.min(self.settings.heartbeat()));
        }
        self.note_ring_settled(ack.settled);
        self.follow_queue(cx.now);
        if !self.queue.is_consistent() {
            ack.packets().for_each(|id| self.pool.mark_ordered(id));
        }
        self.step(cx, ModeEvent::Ack { named, consistent: self.queue.is_consistent() });
    }

    /// Notes that the token has moved, whether this site or another passed it.
    pub(super) fn note_latest_ack(&mut self, now: Time, ack: &Ack, parked: bool) {
        self.adopt_pace(ack.fail_after);
        if ack.from != self.me.id || self.list().members.len() == 1 {
            self.rivalry.is_told_to_yield = ack.outranked;
        }
        ack.need.inspect(|&need| self.pace.note_need(self.log.list(), ack.from, need));
        self.watch.saw_token(now, parked);
        self.note_witness(now, ack.from);
        if ack.next == self.me {
            self.note_witness(now, self.me.id);
        }
        self.token.note_ack(ack, self.me);
        // A token that waits for the disks says nothing about the network.
        if self.may_order() {
            self.publishing.note_pass(now, self.is_parked(), self.settings.fail_after);
        }
        self.reformation.note_token();
        self.membership.note_ack(ack);
    }

    /// Adopts the ring's `fail_after`, if the frame gave one.
    pub(super) fn adopt_pace(&mut self, fail_after: Option<Duration>) {
        self.settings.fail_after =
            fail_after.map_or(self.settings.fail_after, |it| self.pace.limit(it));
    }

    /// Whether honest nodes can have reached `epoch`. A node that promised an epoch at the top of
    /// the counter's range could never move to a higher one.
    pub(super) fn is_plausible(&self, epoch: Epoch) -> bool {
        epoch.counter.saturating_sub(self.identity.promise.counter) <= u32::MAX.into()
    }

    /// Leaves any lower epoch behind (rule 3). Says whether `epoch` is now the promised one.
    pub(super) fn raise_promise(&mut self, cx: &mut Context, epoch: Epoch) -> bool {
        if epoch <= self.identity.promise || !self.is_plausible(epoch) {
            return epoch == self.identity.promise;
        }
        self.identity.promise = epoch;
        self.queue = OrderingQueue::default();
        self.token = token::Token::default();
        self.stability.forget_reports();
        self.reformation.note_token();
        // The peer that this site is fetching from may be the node that the new ring leaves out.
        self.fetcher.drop_silent_peer();
        self.step(cx, ModeEvent::Promise);
        true
    }

    /// Applies Acks to the log until one has an empty slot, or does not follow the log's head.
    pub(super) fn follow_queue(&mut self, now: Time) {
        while let Some(ack) = self.first_pending()
            && self.apply(now, &ack)
        {
            self.queue.mark_applied(&ack);
            self.learn_settled(ack.settled.min(ack.last), true);
            if self.log.head() == ack.end() {
                self.stability.merge_reports(self.log.list(), &ack.stored);
            }
        }
    }

    pub(super) fn first_pending(&self) -> Option<Arc<Ack>> {
        self.queue.pending().next().cloned()
    }

    /// Appends as much of `ack` as possible, and says whether the log now has all that the Ack
    /// ordered.
    fn apply(&mut self, now: Time, ack: &Ack) -> bool {
        if self.log.contains(ack.end()) {
            return true;
        }
        if !self.log.contains(ack.previous) || self.is_backlogged() {
            return false;
        }
        if let Some(list) = &ack.list {
            if self.truncate(ack.previous) {
                self.append_list(now, list.clone());
            }
        } else if let Some(done) = self.packets_applied(ack) {
            for id in ack.packets().skip(done) {
                let Some(packet) = self.pool.get(id).and_then(|slot| slot.packet()) else { break };
                self.append_packet(now, id, packet.clone());
            }
        }
        self.log.contains(ack.end())
    }

    /// How many of the packets of `ack` are already in the log. The log must contain
    /// `ack.previous`.
    fn packets_applied(&self, ack: &Ack) -> Option<usize> {
        if self.log.head() == ack.previous {
            return Some(0);
        }
        let last = self.log.last_packet()?;
        ack.packets().position(|id| id == last).map(|index| index + 1)
    }

    /// Whether appending must pause because of memory. Either the disk is too far behind, or a
    /// replacement state is arriving, and new entries would evict those that must be applied to
    /// that state. A voter never holds the ring up for the second reason, and fetches the state
    /// again if it has to.
    pub(super) fn is_backlogged(&self) -> bool {
        self.journal.backlog() > self.settings.limits.backlog
            || (self.fetcher.is_replacing_state() && !self.is_voter())
    }

    pub(super) fn append_packet(&mut self, now: Time, id: PacketId, packet: Arc<Packet>) {
        let repeats = self.log.state().repeats(&packet);
        self.append_next(now, Body::Packet { id, packet, repeats });
    }

    pub(super) fn append_list(&mut self, now: Time, list: Arc<List>) {
        // Slow links may stretch the ring's `fail_after`, but should not lengthen the time for
        // which a dropped voter is barred.
        let fail_after = self.settings.fail_after.min(self.pace.configured());
        self.membership.note_drops(now, self.log.list(), &list, fail_after);
        self.append_next(now, Body::List(list));
    }

    fn append_next(&mut self, now: Time, body: Body) {
        self.append(
            now,
            Entry { epoch: self.identity.promise, first: self.log.head().seq.next(), body },
        );
    }

    pub(super) fn append(&mut self, now: Time, entry: Entry) {
        match &entry.body {
            Body::Packet { id, .. } => self.pool.remove(*id),
            Body::List(list) => self.note_new_list(now, list, entry.first),
        }
        self.publishing.note_ordered(&entry);
        self.stability.note_entry(&entry);
        self.token.appended = Some(now);
        self.token.headway += 1;
        self.journal.mark_settled(self.log.settled().seq);
        self.journal.push(Job::Append(entry.clone()));
        self.log.append(entry);
    }

    /// Drops the entries after `keep`, which is in the log. Returns false, and drops nothing, if
    /// that would drop a committed entry or split an entry. No correct peer asks for either.
    pub(super) fn truncate(&mut self, keep: Position) -> bool {
        let Some(next) = self.log.after(keep.seq).next() else { return keep == self.log.head() };
        if keep.seq < self.log.committed() || next.first != keep.seq.next() {
            self.stats.conflicts += 1;
            return false;
        }
        self.stats.truncations += 1;
        self.log.truncate(keep.seq);
        self.journal.push(Job::Truncate(keep));
        true
    }
}
