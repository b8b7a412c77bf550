//! Nacks, and the answers to them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;

use super::Rmp;
use crate::model::{Epoch, NodeId, Position, Time};
use crate::protocol::rmp::assembly::within_budget;
use crate::protocol::rmp::queue::Ack;
use crate::protocol::rmp::{Packet, PacketId};
use crate::protocol::{Context, Retry};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// The most packets asked for at a time.
const MAX_WANTS: usize = 32;
/// The most bytes, and Acks, sent in answer to one Nack. It fits a socket's smallest usual buffer.
const MAX_ANSWER: usize = 96 * 1024;
const MAX_ACKS: usize = 16;
/// A gap of more timestamps than this is fetched in bulk.
const MAX_GAP: u64 = 256;
/// From this attempt on, a repair is asked for and sent by unicast.
const DIRECT_FROM: u32 = 3;
/// A site soon stops asking for an unordered packet, since the packet's sender resubmits it anyway.
const UNORDERED_ATTEMPTS: u32 = 4;

#[derive(Clone, Debug, Default)]
pub(super) struct Repair {
    /// The timestamp before which Acks are being asked for.
    ack_gap: Option<(u64, Retry)>,
    /// While Acks wait to be applied: the log's head, and since when it has not moved.
    stalled: Option<(Position, Time)>,
    /// Recent answers, so that sites that lost the same datagram share one repair.
    answered: VecDeque<(Time, pb::nack::Want)>,
}

/// A packet that this site lacks some of.
struct Lack {
    id: PacketId,
    /// Whom to ask: the site that ordered the packet, and so has it, or else the node that sent it.
    holder: NodeId,
    ordered: bool,
    all_sent: bool,
}

impl Rmp {
    pub(super) fn drive_repair(&mut self, cx: &mut Context) {
        let pending = self.first_pending();
        // Keep timing the stall while the token is missed. Otherwise frequent lapses of the token
        // could reset the timer before it ever ran out.
        if self.is_backlogged() || pending.is_none() {
            self.repair.stalled = None;
        }
        if !self.hears_token(cx.now) || self.is_backlogged() {
            return;
        }
        if let Some(ack) = pending {
            self.fetch_if_stalled(cx, &ack);
            if !self.log.contains(ack.previous) && !self.nack_acks(cx, &ack) {
                return;
            }
        }
        let mut nacks = BTreeMap::<_, Vec<_>>::new();
        for lack in self.lacks() {
            if let Some((responder, direct, want)) = self.want(cx, &lack) {
                nacks.entry((responder, direct)).or_default().push(want);
            }
        }
        for ((responder, direct), wants) in nacks {
            self.send_nack(responder, pb::Nack { direct, wants, ..pb::Nack::default() });
        }
    }

    /// Nacks reach only what other sites hold in memory. Fetching works from any distance.
    fn fetch_if_stalled(&mut self, cx: &mut Context, ack: &Ack) {
        let head = self.log.head();
        let since =
            self.repair.stalled.filter(|(at, _)| *at == head).map_or(cx.now, |(_, since)| since);
        self.repair.stalled = Some((head, since));
        let patience = (self.round_trip.timeout() * 8).max(self.settings.fail_after / 6);
        if !self.fetcher.is_active() && cx.due(since + patience) {
            self.repair.stalled = None;
            let source = self.any_member(cx, ack.from);
            self.fetcher.start(source);
        }
    }

    /// Asks for the Acks before `ack`. Returns false if the gap is too wide for that.
    fn nack_acks(&mut self, cx: &mut Context, ack: &Ack) -> bool {
        let from = self.queue.applied();
        if ack.timestamp <= from || ack.timestamp - from > MAX_GAP {
            let latest = self.queue.latest().map_or(ack.from, |latest| latest.from);
            // Listeners all fall behind together, so each picks a random member, to spread the
            // load.
            let source = if self.is_member() { latest } else { self.any_member(cx, latest) };
            self.fetcher.start(source);
            return false;
        }
        let delay = self.nack_delay(cx);
        let gap = self.repair.ack_gap.filter(|(before, _)| *before == ack.timestamp);
        let mut retry = gap.map_or(Retry::at(cx.now + delay), |(_, retry)| retry);
        if let Some((responder, direct)) = self.ask(cx, &mut retry, ack.from, true) {
            let (epoch, acks_to) = (ack.epoch.into(), ack.timestamp);
            let nack = pb::Nack { direct, epoch, acks_from: from, acks_to, ..pb::Nack::default() };
            self.send_nack(responder, nack);
        }
        self.repair.ack_gap = Some((ack.timestamp, retry));
        true
    }

    /// How long to wait before the first Nack. A member asks at once, because the ring waits for
    /// it. A listener waits in case another site asks for the same repair.
    fn nack_delay(&self, cx: &mut Context) -> Duration {
        let timeout = self.round_trip.timeout();
        if self.is_member() { Duration::ZERO } else { timeout / 4 + cx.jitter(timeout) }
    }

    fn lacks(&self) -> Vec<Lack> {
        let state = self.log.state();
        let lacking = |id: &PacketId| {
            !state.has(*id) && self.pool.get(*id).is_none_or(|slot| slot.packet().is_none())
        };
        let ordered = self.queue.pending().flat_map(|ack| {
            let lack = |id| Lack { id, holder: ack.from, ordered: true, all_sent: true };
            ack.packets().filter(lacking).map(lack)
        });
        let mut lacks: Vec<_> = ordered.take(MAX_WANTS).collect();
        if !self.is_member() {
            return lacks;
        }
        // A member also asks for unordered packets, so that it can order them in its turn.
        for (id, slot) in self.pool.iter().filter(|(_, slot)| slot.has_begun()) {
            let neighbour = |counter| PacketId { counter, ..id };
            let followed =
                self.pool.get(neighbour(id.counter + 1)).is_some_and(|next| next.has_begun());
            let skipped =
                (1..id.counter).rev().take(if slot.oldest { 0 } else { 8 }).map(neighbour);
            let skipped = skipped.take_while(|&id| lacking(&id)).map(|id| (id, true));
            for (id, all_sent) in skipped.chain([(id, followed)]) {
                if lacks.len() < MAX_WANTS && lacking(&id) && lacks.iter().all(|lack| lack.id != id)
                {
                    lacks.push(Lack { id, holder: slot.source, ordered: false, all_sent });
                }
            }
        }
        lacks
    }

    fn want(&mut self, cx: &mut Context, lack: &Lack) -> Option<(NodeId, bool, pb::nack::Want)> {
        let slot = self.pool.expect(cx.now, lack.holder, lack.id);
        slot.ordered |= lack.ordered;
        let (ranges, mut retry) = (slot.holes(lack.all_sent), slot.nack);
        if ranges.is_empty() || (!lack.ordered && retry.attempts() >= UNORDERED_ATTEMPTS) {
            return None;
        }
        retry.delay_first(cx.now + self.nack_delay(cx));
        let asked = self.ask(cx, &mut retry, lack.holder, lack.ordered);
        self.pool.expect(cx.now, lack.holder, lack.id).nack = retry;
        asked.map(|(responder, direct)| {
            (responder, direct, pb::nack::Want { id: lack.id.into(), ranges })
        })
    }

    /// If it is time to ask, whom to ask and whether by unicast.
    fn ask(
        &self,
        cx: &mut Context,
        retry: &mut Retry,
        holder: NodeId,
        others_too: bool,
    ) -> Option<(NodeId, bool)> {
        retry.fire(cx, self.repeat_after(), self.settings.fail_after / 10).then(|| {
            let elsewhere = others_too && retry.attempts() > 1;
            let responder = if elsewhere { self.any_member(cx, holder) } else { holder };
            (responder, retry.attempts() >= DIRECT_FROM)
        })
    }

    /// Another member, or `holder`, at random: the link to any one of them may be broken.
    fn any_member(&self, cx: &mut Context, holder: NodeId) -> NodeId {
        let members = self.list().members.iter().map(|member| member.id);
        // A site that is far behind may know of no member that still lives.
        let latest = self.queue.latest().map(|ack| ack.from).filter(|&id| !self.list().in_ring(id));
        members
            .chain([holder])
            .chain(latest)
            .filter(|&id| id != self.me.id)
            .choose(cx.rng)
            .unwrap_or(holder)
    }

    fn send_nack(&mut self, responder: NodeId, nack: pb::Nack) {
        let to = if nack.direct { Destination::Node(responder) } else { Destination::Group };
        self.send(to, Kind::Nack(pb::Nack { responder: responder.0, ..nack }));
        self.stats.nacks_sent += 1;
    }

    pub(super) fn handle_nack(&mut self, cx: &mut Context, from: NodeId, mut nack: pb::Nack) {
        nack.wants.truncate(MAX_WANTS);
        if self.list().in_ring(from) {
            nack.wants.iter().for_each(|want| self.publishing.note_loss(cx.now, want));
        }
        if NodeId(nack.responder) != self.me.id {
            return self.overhear_nack(cx.now, &nack);
        }
        let to = if nack.direct { Destination::Node(from) } else { Destination::Group };
        if Epoch::from(nack.epoch) == self.identity.promise {
            // A null Ack orders nothing, so it need not be sent again.
            let missed =
                self.queue.between(nack.acks_from..nack.acks_to).filter(|ack| !ack.is_null());
            for ack in missed.take(MAX_ACKS).map(|ack| ack.to_proto()).collect::<Vec<_>>() {
                self.send(to, Kind::Ack(ack));
                self.stats.repairs_sent += 1;
            }
        }
        let mut budget = MAX_ANSWER;
        for want in nack.wants {
            let id = want.id.into();
            let Some(packet) = self.find_packet(id).cloned() else { continue };
            if budget == 0 || (!nack.direct && self.just_answered(cx.now, &want)) {
                continue;
            }
            for range in within_budget(&want.ranges, packet.encoded().len(), &mut budget) {
                self.send_data(
                    to,
                    pb::Data { id: id.into(), ..pb::Data::default() },
                    &packet,
                    range,
                );
            }
            self.stats.repairs_sent += 1;
        }
    }

    /// Delays this site's own Nack, if another site's Nack asks for all that this site lacks of a
    /// packet.
    fn overhear_nack(&mut self, now: Time, nack: &pb::Nack) {
        let until = now + self.round_trip.timeout();
        for want in &nack.wants {
            let Some(slot) = self.pool.get_mut(want.id.into()) else { continue };
            let covered = |hole: &pb::Range| {
                want.ranges.iter().any(|range| range.start <= hole.start && hole.end <= range.end)
            };
            // Only once, in case the answers reach the other site and never this one.
            if slot.nack.attempts() == 0 && slot.holes(true).iter().all(covered) {
                slot.nack.postpone(until);
                self.stats.nacks_suppressed += 1;
            }
        }
    }

    fn just_answered(&mut self, now: Time, want: &pb::nack::Want) -> bool {
        let (answered, lately) = (&mut self.repair.answered, self.round_trip.smoothed() / 2);
        while answered.front().is_some_and(|(at, _)| now.since(*at) > lately) || answered.len() > 64
        {
            answered.pop_front();
        }
        let repeated = answered.iter().any(|(_, earlier)| earlier == want);
        if !repeated {
            answered.push_back((now, want.clone()));
        }
        repeated
    }

    fn find_packet(&self, id: PacketId) -> Option<&Arc<Packet>> {
        let own = || self.publishing.packet(id);
        self.log.packet(id).or_else(|| self.pool.get(id)?.packet()).or_else(own)
    }
}
