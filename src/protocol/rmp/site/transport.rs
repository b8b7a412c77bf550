//! Carries packets in `Data` frames: to the ring directly, or along the relay's tree.

use std::ops::Range;
use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::Rmp;
use crate::model::{NodeId, Qos, Time};
use crate::protocol::Context;
use crate::protocol::relay::MAX_HOPS;
use crate::protocol::rmp::assembly::fragments;
use crate::protocol::rmp::pool::Pool;
use crate::protocol::rmp::publishing::Burst;
use crate::protocol::rmp::stream::{Timing, Transmission};
use crate::protocol::rmp::{Packet, PacketId};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// After this many timeouts in a row, a sender suspects that the ring cannot hear it.
const DETOUR_AFTER: u32 = 5;

#[derive(Clone, Debug)]
pub(super) struct Transport {
    /// Unreliable packets that have arrived in part. They have their own pool, so that they never
    /// take room from packets that are to be ordered.
    unreliable: Pool,
}

impl Transport {
    pub fn new() -> Self {
        Self { unreliable: Pool::new(2 * Packet::MAX_SIZE) }
    }

    pub fn expire(&mut self, now: Time) {
        self.unreliable.expire(now);
    }
}

impl Rmp {
    pub(super) fn handle_data(&mut self, cx: &mut Context, from: NodeId, data: pb::Data) {
        let id = PacketId::from(data.id);
        if data.unreliable {
            return self.handle_unreliable(cx.now, from, data);
        }
        if self.log.settled_state().has(id) || id.counter > u64::MAX / 2 {
            return;
        }
        if let Some(hops) = data.hops.checked_sub(1) {
            if self.hears_token(cx.now) {
                self.send(Destination::Group, Kind::Data(pb::Data { hops: 0, ..data.clone() }));
            } else if let Some(upstream) = self.announcer.tree.upstream() {
                self.send(
                    Destination::Node(upstream),
                    Kind::Data(pb::Data { hops, ..data.clone() }),
                );
            }
            self.stats.relayed += 1;
        }
        if self.log.state().has(id) {
            return;
        }
        self.wake_token(cx.now, self.settings.fail_after / 8);
        let Some(news) = self.pool.insert(cx.now, from, &data) else { return };
        self.token.headway += u64::from(news.ordered);
        if let Some(packet) = news.completed.filter(|packet| packet.qos != Qos::Unreliable) {
            self.arrivals.offer(id, &packet);
        }
    }

    fn handle_unreliable(&mut self, now: Time, from: NodeId, data: pb::Data) {
        let id = PacketId::from(data.id);
        if id.sender.node == self.me.id || self.arrivals.just_had(id) {
            return;
        }
        // Forward only new fragments. While the tree changes it can have cycles, in which
        // duplicates would multiply at each hop.
        let Some(news) = self.transport.unreliable.insert(now, from, &data) else { return };
        if let Some(hops) = data.hops.checked_sub(1) {
            for to in self.branches(now, Some(from)) {
                self.send(to, Kind::Data(pb::Data { hops, ..data.clone() }));
            }
        }
        if let Some(packet) = news.completed {
            self.transport.unreliable.remove(id);
            if packet.qos == Qos::Unreliable {
                self.deliver_unreliable(id, &packet);
            }
        }
    }

    fn deliver_unreliable(&mut self, id: PacketId, packet: &Arc<Packet>) {
        self.arrivals.offer(id, packet);
        self.stats.delivered.add(packet);
    }

    /// Where an unreliable frame goes next, so that it reaches the whole relay tree. The tree's
    /// root is the multicast group.
    fn branches(&self, now: Time, from: Option<NodeId>) -> Vec<Destination> {
        let tree = &self.announcer.tree;
        let rising = from.is_none_or(|from| tree.is_follower(from));
        let up = match tree.upstream() {
            Some(upstream) if !self.hears_token(now) => Destination::Node(upstream),
            _ => Destination::Group,
        };
        let down =
            tree.followers().filter(|&follower| Some(follower) != from).map(Destination::Node);
        down.chain(rising.then_some(up)).collect()
    }

    pub(super) fn send_unreliable(&mut self, now: Time, Burst { id, packet, range }: Burst) {
        let header =
            pb::Data { id: id.into(), unreliable: true, hops: 2 * MAX_HOPS, ..pb::Data::default() };
        for to in self.branches(now, None) {
            self.send_data(to, header.clone(), &packet, range.clone());
        }
        if range.end == packet.encoded().len() {
            self.deliver_unreliable(id, &packet);
        }
    }

    pub(super) fn timing(&self, now: Time) -> Timing {
        let fail_after = self.settings.fail_after;
        if self.hears_token(now) {
            let hop = self.round_trip.timeout();
            let longest = (fail_after / 4).max(hop * 2);
            let instalment = if self.is_parked() { hop } else { longest };
            Timing { hop, longest, instalment, hears_token: true }
        } else {
            let hop = fail_after / 4;
            Timing { hop, longest: fail_after * 2, instalment: hop, hears_token: false }
        }
    }

    /// Sends some of one of this node's own packets.
    pub(super) fn transmit(&mut self, cx: &mut Context, transmission: Transmission) {
        let Transmission { id, packet, mut range, oldest, timeouts, probe } = transmission;
        if range.end == packet.encoded().len() {
            if self.pool.get(id).is_none_or(|slot| slot.packet().is_none()) {
                self.arrivals.offer(id, &packet);
            }
            self.pool.insert_own(cx.now, self.me.id, id, packet.clone()).oldest = oldest;
        }
        if probe {
            range.start = range.end.saturating_sub(self.fragment_room);
        }
        self.wake_token(cx.now, self.settings.fail_after / 8);
        let header = pb::Data { id: id.into(), oldest, ..pb::Data::default() };
        let through = if self.hears_token(cx.now) {
            let to = if probe && timeouts > 1 { Destination::Voters } else { Destination::Group };
            self.send_data(to, header.clone(), &packet, range.clone());
            let unheard = timeouts >= DETOUR_AFTER && !self.is_member();
            unheard.then(|| cx.neighbours.choose(cx.rng)).flatten().map(|peer| peer.id)
        } else {
            self.announcer.tree.upstream()
        };
        if let Some(peer) = through {
            self.send_data(
                Destination::Node(peer),
                pb::Data { hops: MAX_HOPS, ..header },
                &packet,
                range,
            );
        }
    }

    pub(super) fn send_data(
        &mut self,
        to: Destination,
        header: pb::Data,
        packet: &Packet,
        range: Range<usize>,
    ) {
        for fragment in fragments(packet.encoded(), range, self.fragment_room) {
            self.send(to, Kind::Data(pb::Data { fragment: Some(fragment), ..header.clone() }));
        }
    }
}
