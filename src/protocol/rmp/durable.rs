//! What RMP asks of the disk.

use super::{Entry, FeatureLevel, Snapshot};
use crate::model::{Epoch, NodeId, Position, RingId, Seq};

/// Who a node is, and what it has promised. Valid only together with the log it was stored with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub node: NodeId,
    /// The ring that the log belongs to, once the node has founded or met one.
    pub ring: Option<RingId>,
    /// The node takes no part in a lower epoch (rule 3).
    pub promise: Epoch,
    /// Rings whose logs this node has set aside. It can return to one only under a new id (rule 9).
    pub left: Vec<RingId>,
    /// The node has been in a used ring, so it never founds a ring by itself (rule 10).
    pub knows_used_ring: bool,
    /// The node's subsystem is running in a rival ring that outranks this node's ring (rule 10).
    pub yields_subsystem: bool,
    /// The highest feature level that the node's ring is known to have reached. A release of a
    /// lower level cannot open the log.
    pub feature_level: FeatureLevel,
}

impl Identity {
    /// A node that has never been in a ring.
    pub fn fresh(node: NodeId) -> Self {
        Self {
            node,
            ring: None,
            promise: Epoch::default(),
            left: Vec::new(),
            knows_used_ring: false,
            yields_subsystem: false,
            feature_level: FeatureLevel::FIRST,
        }
    }
}

/// A change to what is on disk.
///
/// Jobs take effect in order: after a crash, the disk holds the effects of some prefix of them that
/// includes every job reported as synced.
#[derive(Clone, Debug)]
pub enum Job {
    /// Replaces the identity.
    Identity(Identity),
    /// Adds the entry that follows the last one.
    Append(Entry),
    /// Removes the entries after this position, which ends an entry and is not below a settled one.
    Truncate(Position),
    /// Notes that the entries through this seq are settled: committed, and delivered at their
    /// level. The mark is written only with the next append, so a crash may lose it.
    Settled(Seq),
    /// Records a snapshot of this log, after which the entries that it covers may be deleted. A large
    /// one is written in the background and counts as done at once, so a crash may lose it.
    Snapshot(Snapshot),
    /// Skips to a peer's snapshot. The settled entries stay, and the next entry follows the
    /// snapshot's position.
    Install(Snapshot),
    /// Puts consecutive settled entries into a hole. They are dropped if they cannot be stored.
    Fill(Vec<Entry>),
    /// Checks a little more of what is stored. It writes nothing unless it finds damage.
    Scrub,
    /// Sets the log aside, and starts an empty one under this identity, in one atomic step.
    Replace(Identity),
}
