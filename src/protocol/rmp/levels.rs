//! Feature levels, which let nodes of different releases share a log.
//!
//! Each node has the level of its release. The log records the ring's level, and the replicated
//! state depends on that level. A node of a lower level skips the commands that it does not know,
//! so its state stays at its own level. This module detects when this node's state has missed
//! commands in that way, and tracks which voters run too old a release.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use crate::model::{NodeId, Seq, Time};
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp as pb;

/// How long a peer's report of the ring's level is valid, in multiples of `ring.fail_after`.
const WORD_LASTS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeatureLevel(pub u32);

impl FeatureLevel {
    /// Release 0.1.0.
    pub const FIRST: Self = Self(1);
    /// Commands, snapshots in sections, and a table of outboxes apart from that of other senders.
    pub const MACHINES: Self = Self(2);
    /// The level of this release.
    pub const LATEST: Self = Self::MACHINES;

    /// Reads a level from the wire. Release 0.1.0 sends none, so 0 means the first level.
    pub fn decode(level: u32) -> Self {
        Self(level).max(Self::FIRST)
    }
}

impl Default for FeatureLevel {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The level of a replicated state, and the seq of the entry that raised the state to that level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rise {
    pub level: FeatureLevel,
    pub seq: Seq,
}

impl Rise {
    /// This rise as seen by a node whose own level is `ceiling`.
    pub fn capped(self, ceiling: FeatureLevel) -> Self {
        match self.level.min(ceiling) {
            FeatureLevel::FIRST => Self::default(),
            level => Self { level, ..self },
        }
    }
}

/// What the other nodes of the ring have said of levels.
#[derive(Clone, Debug)]
pub struct PeerLevels {
    own: FeatureLevel,
    best: Option<Word>,
    /// Voters that, when last heard, ran a release too old for a member of the ring.
    outdated: BTreeSet<NodeId>,
    refetch: Retry,
}

/// What a peer has said of its state.
#[derive(Clone, Copy, Debug)]
struct Word {
    rise: Rise,
    settled: Seq,
    from: NodeId,
    lapses: Time,
}

impl Word {
    /// Whether this report shows that a state with `rise`, as of `seq`, has skipped commands: the
    /// peer had a higher level by `seq`, or reached the same level at an earlier seq.
    fn outdoes(self, rise: Rise, seq: Seq) -> bool {
        match self.rise.level.cmp(&rise.level) {
            Ordering::Greater => self.rise.seq <= seq,
            Ordering::Equal => self.rise.seq < rise.seq && rise.seq <= self.settled,
            Ordering::Less => false,
        }
    }
}

impl PeerLevels {
    pub fn new(own: FeatureLevel) -> Self {
        Self { own, best: None, outdated: BTreeSet::new(), refetch: Retry::default() }
    }

    /// The levels that this node reports to peers, given its state's `rise` and `settled` mark.
    pub fn encode(&self, Rise { level, seq }: Rise, settled: Seq) -> Option<pb::Levels> {
        let levels =
            pb::Levels { node: self.own.0, ring: level.0, since: seq.0, settled: settled.0 };
        (self.own > FeatureLevel::FIRST).then_some(levels)
    }

    pub fn note_rise(&mut self, now: Time, from: NodeId, said: pb::Levels, fail_after: Duration) {
        let rise = Rise { level: FeatureLevel::decode(said.ring), seq: Seq(said.since) };
        let (rise, settled) = (rise.capped(self.own), Seq(said.settled));
        let word = Word { rise, settled, from, lapses: now + fail_after * WORD_LASTS };
        let is_outdone = |best: Word| best.lapses > now && best.outdoes(rise, Seq(u64::MAX));
        if !self.best.is_some_and(is_outdone) {
            self.best = Some(word);
        }
    }

    pub fn note_voter(&mut self, voter: NodeId, is_outdated: bool) {
        if is_outdated {
            self.outdated.insert(voter);
        } else {
            self.outdated.remove(&voter);
        }
    }

    pub fn outdated_voters(&self) -> impl Iterator<Item = NodeId> {
        self.outdated.iter().copied()
    }

    /// A peer with a better state, if its report shows that a state with `rise`, as of `seq`, has
    /// missed a rise of the level.
    pub fn better_peer(&self, now: Time, rise: Rise, seq: Seq) -> Option<NodeId> {
        self.best.filter(|best| now < best.lapses && best.outdoes(rise, seq)).map(|best| best.from)
    }

    /// Whether it is time to ask such a peer for its state, or to ask again.
    pub fn is_refetch_due(&mut self, cx: &mut Context, fail_after: Duration) -> bool {
        self.refetch.fire(cx, fail_after, fail_after * WORD_LASTS / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const PEER: NodeId = NodeId(7);

    fn told(own: u32, ring: u32, since: u64) -> PeerLevels {
        let mut levels = PeerLevels::new(FeatureLevel(own));
        levels.note_rise(
            Time::ZERO,
            PEER,
            pb::Levels { node: ring, ring, since, settled: 80 },
            SECOND,
        );
        levels
    }

    #[test]
    fn a_state_is_incomplete_only_once_it_is_past_the_rise() {
        let better = |seq| told(2, 2, 50).better_peer(Time::ZERO, Rise::default(), Seq(seq));
        assert_eq!([49, 50].map(better), [None, Some(PEER)]);
    }

    #[test]
    fn a_state_that_rose_later_than_a_peers_is_incomplete() {
        let rise = |seq| Rise { level: FeatureLevel(2), seq: Seq(seq) };
        let better = |seq| told(2, 2, 50).better_peer(Time::ZERO, rise(seq), Seq(99));
        // The peer has not settled seq 81, where a recovered ring may have risen again.
        assert_eq!([50, 51, 81].map(better), [None, Some(PEER), None]);
    }

    #[test]
    fn a_node_wants_no_state_above_its_own_level() {
        let own = Rise { level: FeatureLevel(2), seq: Seq(10) };
        assert_eq!(told(2, 3, 50).better_peer(Time::ZERO, own, Seq(99)), None);
    }

    #[test]
    fn the_word_of_a_peer_that_has_gone_lapses() {
        let later = Time::ZERO + SECOND * WORD_LASTS;
        assert_eq!(told(2, 2, 50).better_peer(later, Rise::default(), Seq(99)), None);
    }
}
