//! Checks which entries a host keeps, and that it remembers having been in a used ring.

use super::Violation;
use crate::model::{NodeId, Seq};
use crate::protocol::rmp::{Body, Entry, Holdings};
use crate::sim::HostId;
use crate::storage::Synced;

#[derive(Debug, Default)]
pub struct Shelf {
    /// The node's id, and how far the log must reach if it starts under that id again.
    id: NodeId,
    kept: Seq,
    /// The entries through this seq have rightly gone for want of room.
    trimmed: Seq,
    /// The log has rotted or has skipped to a snapshot, so it lacks entries until a peer gives
    /// them.
    pub may_have_holes: bool,
    /// The host has stored the log of a used ring, and has not been wiped since.
    pub knows_used_ring: bool,
    /// The host's outbox has lost its end in a way that looks like a torn write, so its guarantees
    /// no longer hold.
    pub has_lying_outbox: bool,
}

impl Shelf {
    /// A process starts with these holdings. Returns whether it has kept its id though
    /// it lacks entries that it had synced.
    pub fn opened(&mut self, id: NodeId, holdings: &Holdings) -> bool {
        let has_shrunk = id == self.id && holdings.last < self.kept;
        (self.id, self.kept, self.trimmed) = (id, holdings.last, holdings.trimmed);
        has_shrunk
    }

    /// The disk has been given a job, after which the log ends at `last`.
    pub fn asked(&mut self, last: Seq) {
        self.kept = self.kept.min(last);
    }

    /// Checks that a flush trimmed the log only when it was full or damaged. The check has a
    /// margin, since entries are deleted in whole files, and to make room for new entries that may
    /// each weigh `largest`.
    pub fn synced(
        &mut self,
        host: HostId,
        synced: &Synced,
        (retain, largest): (u64, u64),
    ) -> Result<(), Violation> {
        let trimmed = synced.holdings.trimmed;
        self.kept = synced.holdings.last;
        self.may_have_holes |= !synced.damage.is_empty();
        let is_full = synced.bytes + 2 * largest >= retain / 2 || !synced.damage.is_empty();
        match std::mem::replace(&mut self.trimmed, trimmed) < trimmed && !is_full {
            true => Err(Violation::Unretained { host, seq: trimmed }),
            false => Ok(()),
        }
    }

    /// A subscriber is told that the entries through `seq` are gone.
    pub fn gap(&self, host: HostId, seq: Seq) -> Result<(), Violation> {
        let is_explained = seq <= self.trimmed || self.may_have_holes;
        is_explained.then_some(()).ok_or(Violation::Unretained { host, seq })
    }

    /// The host has made an entry that no node had before.
    pub fn authored(&self, host: HostId, entry: &Entry) -> Result<(), Violation> {
        let founds =
            matches!(&entry.body, Body::List(it) if entry.first == Seq(1) && !it.recovered);
        if founds && self.knows_used_ring { Err(Violation::Refounded { host }) } else { Ok(()) }
    }
}
