//! Bugs that tests put into a site, to show that the model checker finds them.

use super::Rmp;
use crate::model::Seq;

/// The first three are those of Callahan and Montgomery's paper, sections 4.1 to 4.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A site in `Getting` never looks at its queue again.
    PerpetualGetting,
    /// A joiner is admitted as often as it is heard, with no proof that it hears the ring.
    OneWayJoin,
    /// A leaving site stops after as many timestamps as there are members, without awaiting their
    /// Acks.
    LeaverCountsTimestamps,
    /// One voter's disk commits an entry.
    CommitWithoutMajority,
    /// An Ack that comes again gives the token again.
    RepeatedToken,
    /// A lost token is never replaced.
    NoReformation,
}

impl Rmp {
    pub fn plant(&mut self, bug: Option<Bug>) {
        self.bug = bug;
    }

    pub(super) fn has_bug(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    /// How many timestamps have been taken after the Ack that ordered `seq`.
    pub(super) fn timestamps_since(&self, seq: Seq) -> u64 {
        let later = self.queue.between(0..u64::MAX).filter(|ack| ack.previous.seq >= seq);
        later.map(|ack| 1 + ack.packet_count()).sum()
    }
}
