//! What a governor asks of the units, and what it counts.

use std::collections::BTreeSet;

use crate::model::Seq;
use crate::state::ledger::{Id, Pending};

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Answer with [`handle_acted`](super::Governor::handle_acted), unless it is cancelled.
    Act(Attempt),
    /// Ends an attempt at once.
    Cancel(Id),
    /// What has become of a client's reading.
    Detected(Id, Detected),
    /// From now on, these are the detection units to poll.
    Poll(BTreeSet<String>),
}

/// One try at carrying out an order.
#[derive(Clone, Debug, PartialEq)]
pub struct Attempt {
    pub id: Id,
    pub pending: Pending,
    /// It may begin only before [`lease_ends`](super::Governor::lease_ends).
    pub leased: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detected {
    Committed(Seq),
    /// It is in the outbox, for want of a quorum.
    Queued,
    /// It is within `min_change` of the last one.
    Unchanged,
    /// There is no quorum, and the outbox is full.
    Refused,
    /// The node lost track of it.
    Unknown,
}

/// Counts since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub readings_taken: u64,
    pub readings_unchanged: u64,
    pub readings_malformed: u64,
    pub readings_dropped: u64,
    pub rule_errors: u64,
    pub decisions: u64,
    pub actions_done: u64,
    pub actions_failed: u64,
    pub actions_superseded: u64,
    pub actions_abandoned: u64,
    pub terms: u64,
}
