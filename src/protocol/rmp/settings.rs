//! RMP's settings, and the timers that follow from them.

use std::sync::Arc;
use std::time::Duration;

use super::levels::FeatureLevel;

/// Whether a node wants a vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Votes while the roster is below [`Settings::voters`].
    Auto,
    Voter,
    Listener,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub name: Arc<str>,
    pub role: Role,
    /// The size of roster that `auto` nodes fill.
    pub voters: usize,
    /// How many nodes must meet to found a ring. Without it, this node only joins one.
    pub expect: Option<usize>,
    /// How long the token may be overdue before it is missed.
    pub fail_after: Duration,
    /// How long a voter may be silent before a listener replaces it, and before it is dropped from
    /// the roster even without a replacement.
    pub replace_after: Duration,
    pub forget_after: Duration,
    pub limits: Limits,
    /// This release's feature level. The simulator lowers it, to imitate an earlier release.
    pub feature_level: FeatureLevel,
}

impl Settings {
    /// How long an idle site keeps the token. A message that has to be ordered wakes the site
    /// sooner, so the heartbeat only sets how soon an idle ring notices a failure.
    pub(super) fn heartbeat(&self) -> Duration {
        self.fail_after * 2
    }
}

/// Bounds on memory, in bytes. The simulator shrinks them, to reach them with little traffic.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Settled entries kept for repairs and for subscribers that are nearly up to date.
    pub recent: usize,
    /// The token site orders no more while this much is unsettled.
    pub unsettled: usize,
    /// A site appends no more while this much waits for its disk, and leaves the ring at half of it.
    pub backlog: usize,
    /// Packets that have arrived but are not in the log.
    pub pool: usize,
    /// One answer to a node that is catching up.
    pub batch: usize,
    /// Queued messages that are not yet committed.
    pub outbox: usize,
}

impl Default for Limits {
    fn default() -> Self {
        const MIB: usize = 1 << 20;
        Self {
            recent: 4 * MIB,
            unsettled: 6 * MIB,
            // More than twice `unsettled`, so only a disk that the others are not waiting for can
            // fall far enough behind to cost its site a place in the ring.
            backlog: 20 * MIB,
            pool: 12 * MIB,
            batch: MIB / 2,
            outbox: 16 * MIB,
        }
    }
}
