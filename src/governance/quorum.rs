//! Tracks whether the node has a quorum, and says when it has gone without one for too long.

use std::time::Duration;

use crate::model::Time;
use crate::protocol::Context;

// These are multiples of `ring.fail_after`.
/// How long a member waits for a lost quorum. A reformation takes less.
const OFFLINE_AFTER: u32 = 3;
/// How long it waits for its first quorum. Rejoining the ring takes less.
const OFFLINE_AFTER_START: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub enum QuorumState {
    With { since: Time },
    Without { offline_at: Time },
}

impl QuorumState {
    /// A node that was offline when it stopped may have unfinished orders, so it starts offline.
    pub fn at_start(now: Time, fail_after: Duration, was_offline: bool) -> Self {
        let grace = if was_offline { Duration::ZERO } else { fail_after * OFFLINE_AFTER_START };
        Self::Without { offline_at: now + grace }
    }

    pub fn update(&mut self, now: Time, has_quorum: bool, fail_after: Duration) {
        *self = match (*self, has_quorum) {
            (Self::Without { .. }, true) => Self::With { since: now },
            (Self::With { .. }, false) => {
                Self::Without { offline_at: now + fail_after * OFFLINE_AFTER }
            }
            (unchanged, _) => unchanged,
        };
    }

    /// Since when there has been a quorum, if there is one.
    pub fn since(self) -> Option<Time> {
        match self {
            Self::With { since } => Some(since),
            Self::Without { .. } => None,
        }
    }

    /// Whether the quorum has been gone for long enough that the member should go offline.
    pub fn is_offline_due(self, cx: &mut Context) -> bool {
        matches!(self, Self::Without { offline_at } if cx.due(offline_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rng;

    const FAIL_AFTER: Duration = Duration::from_secs(1);

    fn at(seconds: u32) -> Time {
        Time::ZERO + FAIL_AFTER * seconds
    }

    /// The first whole second at which the member would go offline.
    fn offline_from(quorum: QuorumState) -> Option<u32> {
        let mut rng = Rng::new(0);
        (0..60).find(|&second| quorum.is_offline_due(&mut Context::new(at(second), &mut rng, &[])))
    }

    #[test]
    fn a_node_waits_for_its_first_quorum_unless_it_stopped_offline() {
        assert_eq!(offline_from(QuorumState::at_start(at(0), FAIL_AFTER, false)), Some(10));
        assert_eq!(offline_from(QuorumState::at_start(at(0), FAIL_AFTER, true)), Some(0));
    }

    #[test]
    fn times_count_from_the_change_and_not_from_the_latest_update() {
        let mut quorum = QuorumState::at_start(at(0), FAIL_AFTER, false);
        quorum.update(at(1), true, FAIL_AFTER);
        quorum.update(at(2), true, FAIL_AFTER);
        assert_eq!((quorum.since(), offline_from(quorum)), (Some(at(1)), None));
        quorum.update(at(20), false, FAIL_AFTER);
        quorum.update(at(22), false, FAIL_AFTER);
        assert_eq!((quorum.since(), offline_from(quorum)), (None, Some(23)));
    }
}
