//! Packets that have arrived, in whole or in part, and are not yet in the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::assembly::Assembly;
use super::packet::OVERHEAD;
use super::state::State;
use super::{Packet, PacketId};
use crate::model::{NodeId, Time};
use crate::protocol::Retry;
use crate::wire::proto::rmp as pb;

/// A live sender resubmits far more often than this, so a packet that lies idle for so long has
/// lost its sender.
const LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Pool {
    slots: BTreeMap<PacketId, Slot>,
    bytes: usize,
    limit: usize,
    /// How many slots have been created. Each slot takes the next number, which orders them by age.
    arrivals: u64,
}

#[derive(Clone, Debug)]
pub struct Slot {
    content: Content,
    /// The node that last sent a fragment of the packet.
    pub source: NodeId,
    /// Whether the packet's sender holds no earlier packet.
    pub oldest: bool,
    /// Whether an Ack names the packet.
    pub ordered: bool,
    pub nack: Retry,
    arrival: u64,
    touched: Time,
}

/// The result of inserting a fragment that the pool did not have.
#[derive(Debug)]
pub struct News {
    /// Whether an Ack names its packet.
    pub ordered: bool,
    /// The packet, if it is now whole.
    pub completed: Option<Arc<Packet>>,
}

#[derive(Clone, Debug)]
enum Content {
    /// Known only from an Ack, or from a gap in its sender's counters.
    Missing,
    Partial(Assembly),
    Whole(Arc<Packet>),
}

impl Slot {
    pub fn packet(&self) -> Option<&Arc<Packet>> {
        match &self.content {
            Content::Whole(packet) => Some(packet),
            Content::Missing | Content::Partial(_) => None,
        }
    }

    /// Whether any of the packet has arrived.
    pub fn has_begun(&self) -> bool {
        !matches!(self.content, Content::Missing)
    }

    /// What is missing. Unless `all_sent`, the part that may still be on its way is left out.
    pub fn holes(&self, all_sent: bool) -> Vec<pb::Range> {
        match &self.content {
            Content::Missing if all_sent => vec![pb::Range { start: 0, end: u32::MAX }],
            Content::Partial(parts) if all_sent => parts.holes(parts.size()),
            Content::Partial(parts) => parts.holes(parts.high_water()),
            Content::Missing | Content::Whole(_) => Vec::new(),
        }
    }

    fn weight(&self) -> usize {
        match &self.content {
            Content::Missing => OVERHEAD,
            Content::Partial(parts) => OVERHEAD + parts.size(),
            Content::Whole(packet) => packet.weight(),
        }
    }
}

impl Pool {
    pub fn new(limit: usize) -> Self {
        Self { slots: BTreeMap::new(), bytes: 0, limit, arrivals: 0 }
    }

    /// Stores a fragment. Returns `None` if the fragment added nothing new.
    pub fn insert(&mut self, now: Time, source: NodeId, data: &pb::Data) -> Option<News> {
        let fragment = data.fragment.as_ref()?;
        let size = fragment.size as usize;
        if size > Packet::MAX_SIZE {
            return None;
        }
        let id = data.id.into();
        let slot = self.expect(now, source, id);
        let weight = slot.weight();
        slot.source = source;
        slot.touched = now;
        slot.oldest |= data.oldest;
        if matches!(slot.content, Content::Missing) {
            slot.content = Content::Partial(Assembly::new(size));
        }
        let Content::Partial(parts) = &mut slot.content else { return None };
        let news = parts.insert(fragment);
        if news {
            slot.nack.forgive();
        }
        if parts.is_complete() {
            slot.content = Packet::decode(parts.take())
                .map_or(Content::Missing, |packet| Content::Whole(Arc::new(packet)));
        }
        let (packet, new_weight) = (slot.packet().cloned(), slot.weight());
        let ordered = slot.ordered;
        self.bytes = self.bytes - weight + new_weight;
        self.shed(id);
        news.then_some(News { ordered, completed: packet })
    }

    /// Adds one of this node's own packets.
    pub fn insert_own(
        &mut self,
        now: Time,
        me: NodeId,
        id: PacketId,
        packet: Arc<Packet>,
    ) -> &mut Slot {
        if self.get(id).is_some_and(|slot| slot.packet().is_some()) {
            return self.expect(now, me, id);
        }
        self.remove(id);
        self.bytes += packet.weight() - OVERHEAD;
        self.expect(now, me, id).content = Content::Whole(packet);
        self.shed(id);
        self.expect(now, me, id)
    }

    /// The packet's slot, which is made if there is none.
    pub fn expect(&mut self, now: Time, source: NodeId, id: PacketId) -> &mut Slot {
        self.slots.entry(id).or_insert_with(|| {
            self.bytes += OVERHEAD;
            self.arrivals += 1;
            Slot {
                content: Content::Missing,
                source,
                oldest: false,
                ordered: false,
                nack: Retry::default(),
                arrival: self.arrivals,
                touched: now,
            }
        })
    }

    /// Evicts packets when the pool is over its limit. The latest arrivals go first, since the
    /// oldest are the next to be ordered. An evicted packet comes again when its sender resubmits,
    /// or by a Nack.
    fn shed(&mut self, keep: PacketId) {
        if self.bytes <= self.limit {
            return;
        }
        let others = self.iter().filter(|&(id, _)| id != keep);
        let mut by_worth: Vec<_> =
            others.map(|(id, slot)| (!slot.ordered, slot.arrival, id)).collect();
        by_worth.sort_unstable();
        while self.bytes > self.limit / 8 * 7
            && let Some((.., id)) = by_worth.pop()
        {
            self.remove(id);
        }
    }

    pub fn get(&self, id: PacketId) -> Option<&Slot> {
        self.slots.get(&id)
    }

    pub fn get_mut(&mut self, id: PacketId) -> Option<&mut Slot> {
        self.slots.get_mut(&id)
    }

    pub fn mark_ordered(&mut self, id: PacketId) {
        if let Some(slot) = self.slots.get_mut(&id) {
            slot.ordered = true;
        }
    }

    pub fn remove(&mut self, id: PacketId) {
        if let Some(slot) = self.slots.remove(&id) {
            self.bytes -= slot.weight();
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.slots.retain(|_, slot| {
            let alive = now.since(slot.touched) < LIFETIME;
            if !alive {
                self.bytes -= slot.weight();
            }
            alive
        });
    }

    /// Every slot, in order of sender and counter.
    pub fn iter(&self) -> impl Iterator<Item = (PacketId, &Slot)> {
        self.slots.iter().map(|(&id, slot)| (id, slot))
    }

    /// The packet, if it is whole and may be ordered next.
    pub fn admitted(&self, id: PacketId, state: &State) -> Option<&Arc<Packet>> {
        let slot = self.slots.get(&id)?;
        slot.packet().filter(|packet| state.admits(id, packet, slot.oldest))
    }

    /// Each sender's next packet to order, longest waiting first.
    pub fn orderable(&self, state: &State) -> Vec<PacketId> {
        let admitted = |(id, slot): &(PacketId, &Slot)| {
            slot.packet().is_some_and(|packet| state.admits(*id, packet, slot.oldest))
        };
        let mut next: Vec<_> = self.iter().filter(admitted).collect();
        next.sort_by_key(|(_, slot)| slot.arrival);
        next.into_iter().map(|(id, _)| id).collect()
    }
}
