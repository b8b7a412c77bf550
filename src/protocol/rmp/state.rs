//! RMP's own part of the replicated state: what the entries up to some position add up to.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;

use super::levels::{FeatureLevel, Rise};
use super::packet::PublishId;
use super::snapshot::{FIRST_SECTION, Record, RecordKey};
use super::{Body, Entry, List, Malformed, Packet, PacketId, Repeat, Sender};
use crate::model::{Epoch, Position, Seq};
use crate::wire::proto::log as pb;

// Every node must compute the same state, so these three are part of the format.
/// How many of the latest publish ids are remembered.
pub const PUBLISH_ID_WINDOW: usize = 16_384;
const MAX_SENDERS: usize = 4096;
const MAX_EPOCHS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub position: Position,
    /// The latest list, and its seq.
    pub list: Arc<List>,
    pub list_seq: Seq,
    /// Whether the ring has something to lose, and so never dissolves (rule 10).
    pub used: bool,
    pub rise: Rise,
    /// The seq of the list with which the ring was last recovered, or 0.
    pub recovered: Seq,
    /// The level of this node, above which the state cannot rise.
    pub ceiling: FeatureLevel,
    /// The first position of each recent epoch, oldest first.
    epochs: VecDeque<Position>,
    senders: BTreeMap<Sender, LastOrdered>,
    /// No sender that was dropped from `senders` had a packet ordered after this.
    forgotten: Seq,
    published: BTreeMap<PublishId, Seq>,
    publish_order: VecDeque<PublishId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct LastOrdered {
    counter: u64,
    seq: Seq,
}

impl State {
    pub fn new(ceiling: FeatureLevel) -> Self {
        Self { ceiling, ..Self::default() }
    }

    /// Adds the entry that follows [`position`](Self::position).
    pub fn apply(&mut self, entry: &Entry) {
        assert_eq!(entry.first, self.position.seq.next(), "the log has no holes");
        if entry.epoch != self.position.epoch {
            if self.epochs.len() == MAX_EPOCHS {
                self.epochs.pop_front();
            }
            self.epochs.push_back(Position { epoch: entry.epoch, seq: entry.first });
        }
        self.position = entry.last();
        match &entry.body {
            Body::List(list) => {
                self.used |= list.recovered;
                self.recovered = if list.recovered { entry.first } else { self.recovered };
                self.list = list.clone();
                self.list_seq = entry.first;
            }
            Body::Packet { id, packet, repeats } => {
                if repeats.is_empty() {
                    self.raise(packet.raises_level, entry.first);
                }
                self.used |= !packet.provisional;
                self.record_sender(*id, entry.first);
                self.record_ids(packet, entry.first);
            }
        }
    }

    /// Applies a rise of the feature level. A ring that was recovered from a node that had missed a
    /// rise goes through that rise again. The second rise counts on every node, even on a node that
    /// has replayed the first rise from old entries.
    fn raise(&mut self, level: FeatureLevel, seq: Seq) {
        let rise = Rise { level, seq }.capped(self.ceiling);
        let is_again = self.recovered > self.rise.seq && rise.level == level;
        if rise.level > self.rise.level || (level > FeatureLevel::FIRST && is_again) {
            self.rise = rise;
        }
    }

    fn record_sender(&mut self, id: PacketId, seq: Seq) {
        let is_new =
            self.senders.insert(id.sender, LastOrdered { counter: id.counter, seq }).is_none();
        if !is_new || self.senders.len() <= MAX_SENDERS {
            return;
        }
        // At the first feature level, all senders share one limit. An outbox outlives any number of
        // runs of its node, so the streams of runs are evicted first, and enough outboxes leave
        // them no room. At later levels, each of the two kinds has its own limit.
        let is_shared = self.rise.level == FeatureLevel::FIRST;
        let competes = |sender: &Sender| is_shared || sender.is_outbox() == id.sender.is_outbox();
        let rivals = self.senders.iter().filter(|(sender, _)| competes(sender));
        if rivals.clone().count() > MAX_SENDERS
            && let Some((&sender, &last)) =
                rivals.min_by_key(|(it, last)| (it.is_outbox(), last.seq))
        {
            self.senders.remove(&sender);
            if is_shared || !sender.is_outbox() {
                self.forgotten = self.forgotten.max(last.seq);
            }
        }
    }

    fn record_ids(&mut self, packet: &Packet, first: Seq) {
        for &(index, id) in &packet.ids {
            self.published.entry(id).or_insert_with(|| {
                self.publish_order.push_back(id);
                first + index.into()
            });
        }
        let excess = self.publish_order.len().saturating_sub(PUBLISH_ID_WINDOW);
        for id in self.publish_order.drain(..excess) {
            self.published.remove(&id);
        }
    }

    /// The messages of `packet` that would repeat a publish id, were it the next entry.
    pub fn repeats(&self, packet: &Packet) -> Vec<Repeat> {
        let mut own = BTreeMap::new();
        let repeat = |&(index, id): &(u32, PublishId)| {
            let seq = self.position.seq.next() + index.into();
            let original = *self.published.get(&id).unwrap_or_else(|| own.entry(id).or_insert(seq));
            (original != seq).then_some(Repeat { index, original })
        };
        packet.ids.iter().filter_map(repeat).collect()
    }

    /// The counter of the sender's last packet in the log, or 0.
    pub fn counter(&self, sender: Sender) -> u64 {
        self.senders.get(&sender).map_or(0, |last| last.counter)
    }

    /// How many nodes are known to have published.
    pub fn publishers(&self) -> usize {
        let nodes = self.senders.keys().filter(|it| !it.is_outbox()).map(|sender| sender.node);
        BTreeSet::from_iter(nodes).len()
    }

    /// Whether the packet is in the log.
    pub fn has(&self, id: PacketId) -> bool {
        id.counter <= self.counter(id.sender)
    }

    /// Whether a stream that was opened at `opened` may have been dropped from the table of
    /// senders. Its packets could then be duplicates, so no more of them are ever ordered.
    pub fn has_forgotten(&self, sender: Sender, opened: Seq) -> bool {
        !sender.is_outbox() && opened < self.forgotten && !self.senders.contains_key(&sender)
    }

    /// Whether the packet may be ordered next (rule 8). `oldest` says that its sender has seen all
    /// its earlier packets committed, which lets an outbox carry on in a ring that is new to it.
    pub fn admits(&self, id: PacketId, packet: &Packet, oldest: bool) -> bool {
        let expected = self.counter(id.sender).saturating_add(1);
        let skips = oldest && id.sender.is_outbox() && id.counter > expected;
        (id.counter == expected || skips) && !self.has_forgotten(id.sender, packet.opened)
    }

    /// The epoch of the entry at `seq`, unless that is beyond the log or too old to be known.
    pub fn epoch_at(&self, seq: Seq) -> Option<Epoch> {
        if seq == Seq(0) {
            return Some(Epoch::default());
        }
        let index = self.epochs.partition_point(|first| first.seq <= seq).checked_sub(1)?;
        (seq <= self.position.seq).then_some(self.epochs[index].epoch)
    }

    /// Where the latest epoch begins.
    pub fn epoch_start(&self) -> Seq {
        self.epochs.back().map_or(Seq(0), |first| first.seq)
    }

    /// Where the first epoch above `epoch` begins.
    pub fn start_of_epoch_after(&self, epoch: Epoch) -> Option<Seq> {
        let index = self.epochs.partition_point(|first| first.epoch <= epoch);
        self.epochs.get(index).map(|first| first.seq)
    }

    /// Whether the log has, or may have had, entries of `epoch`.
    pub fn knows_epoch(&self, epoch: Epoch) -> bool {
        match self.epochs.binary_search_by_key(&epoch, |first| first.epoch) {
            Ok(_) => true,
            Err(index) => index == 0 && self.epochs.len() == MAX_EPOCHS,
        }
    }

    /// Encodes the state with `rise` in place of its own, since the receiver may have a lower
    /// level.
    pub fn encode(&self, rise: Rise) -> Bytes {
        let sender = |(&sender, last): (&Sender, &LastOrdered)| pb::state::Sender {
            id: PacketId { sender, counter: last.counter }.into(),
            seq: last.seq.0,
        };
        let published = |id: &PublishId| pb::state::Published {
            hash: Bytes::copy_from_slice(id),
            seq: self.published[id].0,
        };
        let state = pb::State {
            list: Some(self.list.to_proto()),
            list_seq: self.list_seq.0,
            epochs: self.epochs.iter().filter_map(|&first| first.into()).collect(),
            senders: self.senders.iter().map(sender).collect(),
            forgotten: self.forgotten.0,
            published: self.publish_order.iter().map(published).collect(),
            used: self.used,
            first_section: Bytes::new(),
            level: if rise.level > FeatureLevel::FIRST { rise.level.0 } else { 0 },
            level_seq: rise.seq.0,
            recovered: self.recovered.0,
        };
        state.encode_to_vec().into()
    }

    /// Reads the head of a snapshot, which at the first level holds the application's one record.
    pub fn decode(
        position: Position,
        head: Bytes,
        ceiling: FeatureLevel,
    ) -> Result<(Self, Option<Record>), Malformed> {
        const MALFORMED: Malformed = Malformed("snapshot");
        let stored = pb::State::decode(head).map_err(|_| MALFORMED)?;
        let rise = Rise { level: FeatureLevel::decode(stored.level), seq: Seq(stored.level_seq) };
        let mut state = Self {
            position,
            rise: rise.capped(ceiling),
            recovered: Seq(stored.recovered),
            ceiling,
            list: Arc::new(List::from_proto(stored.list.ok_or(MALFORMED)?)?),
            list_seq: Seq(stored.list_seq),
            used: stored.used,
            epochs: stored.epochs.into_iter().map(|first| Some(first).into()).collect(),
            forgotten: Seq(stored.forgotten),
            ..Self::default()
        };
        for sender in stored.senders {
            let id = PacketId::from(sender.id);
            state
                .senders
                .insert(id.sender, LastOrdered { counter: id.counter, seq: Seq(sender.seq) });
        }
        for published in stored.published {
            let id = published.hash[..].try_into().map_err(|_| MALFORMED)?;
            state.published.insert(id, Seq(published.seq));
            state.publish_order.push_back(id);
        }
        let consistent = state.published.len() == state.publish_order.len()
            && state.epoch_at(state.position.seq) == Some(state.position.epoch);
        let at = Some(RecordKey { section: FIRST_SECTION, key: Bytes::new() });
        let inline =
            Some(Record { at, value: stored.first_section }).filter(|it| !it.value.is_empty());
        if consistent { Ok((state, inline)) } else { Err(MALFORMED) }
    }
}

#[cfg(test)]
mod tests;
