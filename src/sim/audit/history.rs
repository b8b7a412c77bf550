//! Every entry that any node has appended, and the one line through them that is final.

use std::collections::BTreeMap;

use super::Violation;
use crate::model::{Epoch, NodeId, Position, Seq};
use crate::protocol::rmp::{Body, Entry, List};

#[derive(Debug, Default)]
pub struct History {
    /// Each entry by its last position, with the position that it follows.
    entries: BTreeMap<Position, (Entry, Position)>,
    /// The entries that someone has been told are there for good, by last seq.
    line: BTreeMap<Seq, Position>,
    /// The highest position that each node has synced.
    synced: BTreeMap<NodeId, Position>,
}

impl History {
    /// Checks that (epoch, seq) names one entry and all before it. Says whether the entry is new.
    pub fn appended(&mut self, previous: Position, entry: &Entry) -> Result<bool, Violation> {
        match self.at(Position { epoch: entry.epoch, seq: entry.first }) {
            Some((known, after)) if known == entry && *after == previous => Ok(false),
            Some(_) => Err(Violation::TwoOrders { epoch: entry.epoch.counter, seq: entry.first }),
            None => Ok(self.entries.insert(entry.last(), (entry.clone(), previous)).is_none()),
        }
    }

    fn at(&self, position: Position) -> Option<&(Entry, Position)> {
        let (_, found) = self.entries.range(position..).next()?;
        Some(found)
            .filter(|(entry, _)| entry.epoch == position.epoch && entry.first <= position.seq)
    }

    /// The entry at `seq` in the log that ends at `head`.
    pub fn entry_below(&self, mut head: Position, seq: Seq) -> Option<&Entry> {
        loop {
            if let Some((entry, _)) = self.at(Position { epoch: head.epoch, seq }) {
                return Some(entry);
            }
            head = self.before_epoch(head.epoch)?;
        }
    }

    fn before_epoch(&self, epoch: Epoch) -> Option<Position> {
        let (_, (first, previous)) =
            self.entries.range(Position { epoch, seq: Seq(0) }..).next()?;
        (first.epoch == epoch).then_some(*previous)
    }

    pub fn previous(&self, entry: &Entry) -> Option<Position> {
        self.entries.get(&entry.last()).map(|(_, previous)| *previous)
    }

    /// Someone has been told that the log through `position` will never change.
    pub fn finalise(&mut self, mut position: Position) -> Result<(), Violation> {
        let mut added = Vec::new();
        while position.seq > self.final_seq() {
            added.push((position.seq, position));
            position =
                self.entries.get(&position).ok_or(Violation::Disagreement { seq: position.seq })?.1;
        }
        let continues = added.is_empty() || position.seq == self.final_seq();
        if !continues || !self.is_final(position) {
            return Err(Violation::Disagreement { seq: position.seq });
        }
        self.line.extend(added);
        Ok(())
    }

    pub fn is_final(&self, position: Position) -> bool {
        let entry = self.line.range(position.seq..).next();
        position.seq == Seq(0) || entry.is_some_and(|(_, last)| last.epoch == position.epoch)
    }

    pub fn final_seq(&self) -> Seq {
        self.line.keys().next_back().copied().unwrap_or_default()
    }

    pub fn final_entries(&self) -> impl Iterator<Item = &Entry> {
        self.line.values().map(|position| &self.entries[position].0)
    }

    /// The last list that is final, and all that may yet follow it.
    pub fn open_lists(&self) -> impl Iterator<Item = &List> {
        let last = self.final_entries().filter(|entry| entry.packet().is_none()).last();
        let from = last.map(Entry::last).unwrap_or_default();
        self.entries.range(from..).filter_map(|(_, (entry, _))| match &entry.body {
            Body::List(list) => Some(&**list),
            Body::Packet { .. } => None,
        })
    }

    pub fn synced(&mut self, node: NodeId, head: Position) {
        let highest = self.synced.entry(node).or_default();
        *highest = head.max(*highest);
    }

    /// The most disks that can have held the entry at `position`.
    pub fn copies(&self, position: Position) -> usize {
        self.synced.values().filter(|&&synced| synced >= position).count()
    }
}
