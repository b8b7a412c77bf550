//! A node's partial view, and the rules by which a shuffle changes it. No timers and no frames.

use std::net::SocketAddr;
use std::sync::Arc;

use rand::seq::SliceRandom;

use crate::model::{NodeId, Rng};
use crate::wire::Peer;

/// What a node knows of one peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub id: NodeId,
    pub name: Arc<str>,
    pub address: SocketAddr,
    /// How many periods ago the peer itself vouched for this entry.
    pub age: u32,
}

impl From<&Peer> for Entry {
    fn from(peer: &Peer) -> Self {
        Self { id: peer.id, name: peer.name.clone(), address: peer.address, age: 0 }
    }
}

/// At most `capacity` peers, each once, and never the owner.
///
/// Only [`View::sample`] is random, so a model checker can put every choice in its place.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct View {
    owner: NodeId,
    capacity: usize,
    /// Sorted by id, so that views of the same peers are equal.
    entries: Vec<Entry>,
}

impl View {
    pub fn new(owner: NodeId, capacity: usize) -> Self {
        Self { owner, capacity, entries: Vec::with_capacity(capacity) }
    }

    pub fn owner(&self) -> NodeId {
        self.owner
    }

    /// In the order of their ids.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The number of free slots.
    pub fn room(&self) -> usize {
        self.capacity - self.entries.len()
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.find(id).is_ok()
    }

    /// Starts a period: ages every entry, and returns the oldest, which is the one to shuffle with.
    pub fn grow_older(&mut self) -> Option<&Entry> {
        for entry in &mut self.entries {
            entry.age = entry.age.saturating_add(1);
        }
        // Ties are broken differently by each owner, or nodes that start together would all pick
        // the same peer.
        self.entries.iter().max_by_key(|entry| (entry.age, entry.id.0 ^ self.owner.0))
    }

    /// Up to `count` distinct entries that are not `excluded`, in random order.
    pub fn sample(&self, rng: &mut Rng, count: usize, excluded: &[NodeId]) -> Vec<&Entry> {
        let mut sample: Vec<_> =
            self.entries.iter().filter(|entry| !excluded.contains(&entry.id)).collect();
        sample.shuffle(rng);
        sample.truncate(count);
        sample
    }

    /// The contacted peer's half of a shuffle, in which it `sent` some of its own entries back.
    pub fn accept_request(&mut self, initiator: Entry, offered: &[Entry], sent: &[NodeId]) {
        self.remove(initiator.id);
        let mut replaceable = replaceable(sent, offered);
        self.merge(&initiator, &mut replaceable);
        offered.iter().for_each(|entry| self.merge(entry, &mut replaceable));
    }

    /// The initiator's half. The link to the contacted peer now points the other way, so that peer
    /// stays only if no one else wants its slot.
    pub fn accept_reply(&mut self, contacted: Entry, received: &[Entry], sent: &[NodeId]) {
        self.remove(contacted.id);
        let mut replaceable = replaceable(sent, received);
        received.iter().for_each(|entry| self.merge(entry, &mut replaceable));
        self.meet(contacted);
    }

    /// Lists a peer if a slot is free. One that is listed already keeps its age: entries for talkative
    /// peers would otherwise never be the oldest, and would come to fill every view.
    pub fn meet(&mut self, peer: Entry) {
        match self.find(peer.id) {
            Ok(slot) => self.entries[slot] = Entry { age: self.entries[slot].age, ..peer },
            Err(slot) if self.room() > 0 && peer.id != self.owner => {
                self.entries.insert(slot, peer)
            }
            Err(_) => {}
        }
    }

    pub fn remove(&mut self, id: NodeId) -> Option<Entry> {
        self.find(id).ok().map(|slot| self.entries.remove(slot))
    }

    /// Puts an entry in a free slot, or else in place of one that was sent the other way.
    fn merge(&mut self, entry: &Entry, replaceable: &mut impl Iterator<Item = NodeId>) {
        if entry.id == self.owner {
            return;
        }
        if let Ok(slot) = self.find(entry.id) {
            // Without the extra period, two nodes could keep a dead peer's entry young for ever,
            // each lowering the age that the other has just raised.
            let age = entry.age.saturating_add(1);
            if age < self.entries[slot].age {
                self.entries[slot] = Entry { age, ..entry.clone() };
            }
        } else if self.room() > 0 || replaceable.any(|id| self.remove(id).is_some()) {
            self.meet(entry.clone());
        }
    }

    fn find(&self, id: NodeId) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&id, |entry| entry.id)
    }
}

/// The entries that were sent, less any that came the other way too: both sides would drop those.
fn replaceable(sent: &[NodeId], received: &[Entry]) -> impl Iterator<Item = NodeId> {
    sent.iter().copied().filter(|&id| received.iter().all(|entry| entry.id != id))
}
