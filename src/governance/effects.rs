//! What a governor asks of the units, and what it tells clients.

use std::collections::BTreeSet;

use crate::model::Seq;
use crate::state::ledger::{Id, Pending};

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Starts an attempt. Answer with `Governor::handle_acted`, unless it is cancelled.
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
    /// If set, the attempt may begin only before `Governor::lease_ends`.
    pub leased: bool,
}

/// What has become of a client's reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detected {
    Committed(Seq),
    /// It is in the outbox, because there is no quorum.
    Queued,
    /// It is within `min_change` of the last one.
    Unchanged,
    /// There is no quorum, and the outbox is full.
    Refused,
    /// The node cannot tell whether it will reach the log.
    Unknown,
}
