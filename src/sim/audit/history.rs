//! Every entry that any node has appended, and for each ring its line: the chain of entries that
//! are final.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Violation;
use crate::model::{Epoch, NodeId, Position, Qos, RingId, Seq};
use crate::protocol::rmp::{Body, Entry, List};

#[derive(Debug, Default)]
pub struct History {
    /// Each entry by its last position, with the position that it follows.
    entries: BTreeMap<Position, (Entry, Position)>,
    lists: BTreeMap<Position, Arc<List>>,
    /// Each ring's entries that someone has been told are final, by last seq.
    lines: BTreeMap<RingId, BTreeMap<Seq, Position>>,
    /// The ring whose line has grown last.
    current: RingId,
    /// The highest position that each node has synced.
    synced: BTreeMap<NodeId, Position>,
}

impl History {
    /// Checks that (epoch, seq) names one entry and all before it. Says whether the entry is new.
    pub fn appended(&mut self, previous: Position, entry: &Entry) -> Result<bool, Violation> {
        match self.at(Position { epoch: entry.epoch, seq: entry.first }) {
            Some((known, after)) if known == entry && *after == previous => Ok(false),
            Some(_) => Err(Violation::TwoOrders { epoch: entry.epoch.counter, seq: entry.first }),
            None => {
                if let Body::List(list) = &entry.body {
                    self.lists.insert(entry.last(), list.clone());
                }
                Ok(self.entries.insert(entry.last(), (entry.clone(), previous)).is_none())
            }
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

    /// The entries through `seq` of the log that ends at `head`, oldest first.
    pub fn log_through(&self, head: Position, seq: Seq) -> Vec<&Entry> {
        let before = |entry: &&Entry| Some(&self.entries.get(&self.previous(entry)?)?.0);
        let mut log = Vec::from_iter(std::iter::successors(self.entry_below(head, seq), before));
        log.reverse();
        log
    }

    fn before_epoch(&self, epoch: Epoch) -> Option<Position> {
        let (_, (first, previous)) =
            self.entries.range(Position { epoch, seq: Seq(0) }..).next()?;
        (first.epoch == epoch).then_some(*previous)
    }

    pub fn previous(&self, entry: &Entry) -> Option<Position> {
        self.entries.get(&entry.last()).map(|(_, previous)| *previous)
    }

    /// Someone has been told that the ring's log through `position` will never change.
    pub fn finalise(&mut self, ring: RingId, mut position: Position) -> Result<(), Violation> {
        let line = self.lines.entry(ring).or_default();
        let (end, mut added) = (line.keys().next_back().copied().unwrap_or_default(), Vec::new());
        while position.seq > end {
            added.push((position.seq, position));
            position =
                self.entries.get(&position).ok_or(Violation::Disagreement { seq: position.seq })?.1;
        }
        let known = line.range(position.seq..).next();
        let is_final =
            position.seq == Seq(0) || known.is_some_and(|(_, last)| last.epoch == position.epoch);
        if !is_final || !(added.is_empty() || position.seq == end) {
            return Err(Violation::Disagreement { seq: position.seq });
        }
        self.current = if added.is_empty() { self.current } else { ring };
        line.extend(added);
        Ok(())
    }

    /// The rings in which anything is final.
    pub fn rings(&self) -> impl Iterator<Item = RingId> {
        self.lines.keys().copied()
    }

    /// The ring in which something has become final last.
    pub fn current(&self) -> RingId {
        self.current
    }

    pub fn final_seq(&self) -> Seq {
        self.final_seq_of(self.current)
    }

    pub fn final_seq_of(&self, ring: RingId) -> Seq {
        self.final_entries(ring).next_back().map_or(Seq(0), |entry| entry.last().seq)
    }

    pub fn final_entries(&self, ring: RingId) -> impl DoubleEndedIterator<Item = &Entry> {
        let line = self.lines.get(&ring).into_iter().flat_map(BTreeMap::values);
        line.map(|position| &self.entries[position].0)
    }

    pub fn synced(&mut self, node: NodeId, head: Position) {
        let highest = self.synced.entry(node).or_default();
        *highest = head.max(*highest);
    }

    /// Whether enough voters can have held the entry at `position`, by any list that may count.
    pub fn has_copies(&self, position: Position, qos: Qos) -> bool {
        let has = |id| self.synced.get(&id).is_some_and(|&synced| synced >= position);
        let is_enough = |list: &Arc<List>| {
            let copies = list.voters.iter().filter(|voter| has(voter.id)).count();
            let is_on_ring = list.members.iter().all(|member| has(member.id));
            match qos {
                Qos::K(wanted) => copies >= wanted.into(),
                Qos::Majority => copies >= list.majority(),
                _ => copies >= list.majority() && is_on_ring,
            }
        };
        // An epoch opens with a list, so the last list before the entry is in the same log as the
        // entry.
        let in_force = self.lists.range(..position).next_back();
        let needs_none = !matches!(qos, Qos::K(_) | Qos::Majority | Qos::All);
        needs_none
            || in_force.into_iter().chain(self.lists.range(position..)).any(|(_, it)| is_enough(it))
    }
}
