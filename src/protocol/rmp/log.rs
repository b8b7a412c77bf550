//! The log, as far as it is in memory.
//!
//! Three marks trail its head. An entry is *committed* once no failure can drop it, *delivered* once
//! it and all before it have reached their levels, and *settled* when it is both. Everything
//! unsettled is in memory, and only that can be truncated.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::levels::Rise;
use super::state::State;
use super::{Body, Entry, FeatureLevel, List, Packet, PacketId, Sections, Snapshot};
use crate::model::{Position, Seq};

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// The state at the head, and at the settled mark. A truncation rebuilds the first from the
    /// second, which rolls back the senders' counters with it (rule 8).
    latest: State,
    settled: State,
    /// Settled packets that the application has yet to take.
    unapplied: VecDeque<Settled>,
    /// Some settled entries, then all the unsettled ones.
    tail: VecDeque<Entry>,
    /// Where each packet in `tail` begins.
    seqs: BTreeMap<PacketId, Seq>,
    recent_bytes: usize,
    recent_limit: usize,
    unsettled_bytes: usize,
    committed: Seq,
    delivered: Seq,
}

/// A packet that no failure can drop, for the application to apply.
#[derive(Clone, Debug)]
pub struct Settled {
    pub entry: Entry,
    /// The state's latest rise of feature level as of this entry, which may itself be the rise.
    pub rise: Rise,
}

impl Log {
    /// An empty log that keeps about `recent_limit` bytes of settled entries in memory, on a node that
    /// has this `level`.
    pub fn new(recent_limit: usize, level: FeatureLevel) -> Self {
        let state = State::new(level);
        Self { recent_limit, latest: state.clone(), settled: state, ..Self::default() }
    }

    /// Replaces everything by the state of a snapshot.
    pub fn install(&mut self, state: State) {
        *self = Self {
            committed: state.position.seq,
            delivered: state.position.seq,
            latest: state.clone(),
            settled: state,
            recent_limit: self.recent_limit,
            ..Self::default()
        };
    }

    /// Rebuilds the state from a peer's `state`, which is as of a settled position, by applying the
    /// later entries to it. Returns false if those entries are no longer in memory.
    pub fn replace_state(&mut self, mut state: State) -> bool {
        let (from, settled) = (state.position.seq, self.settled().seq);
        let follows = self.after(from).next().map_or(self.head().seq.next(), |entry| entry.first);
        if from > settled || follows != from.next() || !self.contains(state.position) {
            return false;
        }
        self.unapplied.clear();
        for entry in self.tail.range(self.index_after(from)..self.index_after(settled)) {
            settle(entry, &mut state, &mut self.unapplied);
        }
        self.settled = state;
        self.rebuild_latest();
        true
    }

    /// A snapshot at the settled mark, with the application's `sections`, for a node of this
    /// `level`.
    pub fn snapshot(&self, sections: Sections, level: FeatureLevel) -> Snapshot {
        let rise = self.settled.rise.capped(level);
        let state = self.settled.encode(rise);
        Snapshot { position: self.settled(), level: rise.level, state, sections }
    }

    pub fn poll_settled(&mut self) -> Option<Settled> {
        self.unapplied.pop_front()
    }

    pub fn append(&mut self, entry: Entry) {
        self.latest.apply(&entry);
        self.unsettled_bytes += entry.weight();
        if let Body::Packet { id, .. } = entry.body {
            self.seqs.insert(id, entry.first);
        }
        self.tail.push_back(entry);
    }

    /// Drops the entries that reach beyond `keep`.
    pub fn truncate(&mut self, keep: Seq) {
        assert!(keep >= self.committed, "a committed entry is never dropped");
        let kept = self.index_after(keep);
        for entry in self.tail.split_off(kept) {
            self.unsettled_bytes -= entry.weight();
            self.unindex(&entry);
        }
        self.rebuild_latest();
        self.delivered = self.delivered.min(self.head().seq);
    }

    fn rebuild_latest(&mut self) {
        let mut latest = self.settled.clone();
        self.after(self.settled().seq).for_each(|entry| latest.apply(entry));
        self.latest = latest;
    }

    /// Notes that the entries through `seq` are committed.
    pub fn commit(&mut self, seq: Seq) {
        self.committed = self.committed.max(seq.min(self.head().seq));
        self.settle();
    }

    /// Notes that the entries through `seq` are delivered.
    pub fn deliver(&mut self, seq: Seq) {
        self.delivered = self.delivered.max(seq.min(self.head().seq));
        self.settle();
    }

    fn settle(&mut self) {
        let from = self.index_after(self.settled().seq);
        let to = self.index_after(self.committed.min(self.delivered));
        for entry in self.tail.range(from..to.max(from)) {
            settle(entry, &mut self.settled, &mut self.unapplied);
            self.unsettled_bytes -= entry.weight();
            self.recent_bytes += entry.weight();
        }
        // The last entry always stays, to show how far an Ack has been applied.
        while self.recent_bytes > self.recent_limit && self.tail.len() > 1 {
            let entry = self.tail.pop_front().expect("the tail is not empty");
            self.recent_bytes -= entry.weight();
            self.unindex(&entry);
        }
    }

    fn unindex(&mut self, entry: &Entry) {
        if let Body::Packet { id, .. } = &entry.body {
            self.seqs.remove(id);
        }
    }

    fn index_after(&self, seq: Seq) -> usize {
        /// Nearly every search ends this close to the head, where the entries are still in cache.
        const NEAR: usize = 8;
        let is_before = |entry: &Entry| entry.last().seq <= seq;
        match self.tail.iter().rev().take(NEAR).position(is_before) {
            Some(later) => self.tail.len() - later,
            None => self.tail.partition_point(is_before),
        }
    }

    /// The entries in memory that reach beyond `seq`.
    pub fn after(&self, seq: Seq) -> impl Iterator<Item = &Entry> {
        self.tail.range(self.index_after(seq)..)
    }

    /// The state at the head.
    pub fn state(&self) -> &State {
        &self.latest
    }

    /// The state at the settled mark.
    pub fn settled_state(&self) -> &State {
        &self.settled
    }

    /// The latest list. It counts from when it is appended (rule 7).
    pub fn list(&self) -> &Arc<List> {
        &self.latest.list
    }

    pub fn head(&self) -> Position {
        self.latest.position
    }

    pub fn is_empty(&self) -> bool {
        self.head().seq == Seq(0)
    }

    pub fn committed(&self) -> Seq {
        self.committed
    }

    pub fn delivered(&self) -> Seq {
        self.delivered
    }

    pub fn settled(&self) -> Position {
        self.settled.position
    }

    pub fn unsettled_bytes(&self) -> usize {
        self.unsettled_bytes
    }

    /// The oldest seq that is in memory.
    pub fn recent(&self) -> Seq {
        self.tail.front().map_or(self.head().seq.next(), |entry| entry.first)
    }

    /// Whether this log has the entry at `position`, and so everything before it (rule 2).
    pub fn contains(&self, position: Position) -> bool {
        self.latest.epoch_at(position.seq) == Some(position.epoch)
    }

    /// The id of the last entry, if that is a packet.
    pub fn last_packet(&self) -> Option<PacketId> {
        match self.tail.back()?.body {
            Body::Packet { id, .. } => Some(id),
            Body::List(_) => None,
        }
    }

    /// A packet that is still in memory.
    pub fn packet(&self, id: PacketId) -> Option<&Arc<Packet>> {
        self.after(self.seqs.get(&id)?.previous()).next()?.packet()
    }

    pub fn has_delivered(&self, id: PacketId) -> bool {
        self.settled.has(id) || self.seqs.get(&id).is_some_and(|&seq| seq <= self.delivered)
    }
}

fn settle(entry: &Entry, state: &mut State, unapplied: &mut VecDeque<Settled>) {
    state.apply(entry);
    if entry.packet().is_some() {
        unapplied.push_back(Settled { entry: entry.clone(), rise: state.rise });
    }
}
