//! The latest sign that the ring has a quorum.
//!
//! A member that is cut off can still pass the token once, so a single Ack proves nothing. A
//! sighting needs two members to have passed or taken the token, or a majority after the quorum was
//! lost. A relayed sighting keeps its original time, so nodes cannot keep it alive by telling one
//! another.

use std::time::Duration;

use crate::model::{MAX_VOTERS, NodeId, Time};

#[derive(Clone, Debug, Default)]
pub struct Sighting {
    /// Who has lately passed or taken the token, and when. The latest is first.
    witnesses: Vec<(NodeId, Time)>,
    seen: Option<Time>,
    /// When the next sighting is due, or `None` once the quorum has been lost.
    next_due: Option<Time>,
}

impl Sighting {
    pub fn seen(&self) -> Option<Time> {
        self.seen
    }

    pub fn next_due(&self) -> Option<Time> {
        self.next_due
    }

    /// Notes that a member has passed or taken the token. Returns the time of the resulting
    /// sighting, if there are enough witnesses.
    pub fn witness(&mut self, now: Time, member: NodeId, majority: usize) -> Option<Time> {
        self.witnesses.retain(|&(id, _)| id != member);
        self.witnesses.insert(0, (member, now));
        self.witnesses.truncate(MAX_VOTERS);
        let suffices = self.next_due.is_some() || self.witnesses.len() >= majority;
        let &(_, seen) = self.witnesses.get(majority.min(2) - 1).filter(|_| suffices)?;
        Some(seen)
    }

    /// Whether a sighting at `seen` is more than `margin` later than this node's.
    pub fn is_outdone_by(&self, seen: Time, margin: Duration) -> bool {
        self.seen.is_none_or(|own| seen > own + margin)
    }

    pub fn renew(&mut self, seen: Time, heartbeat: Duration) {
        (self.seen, self.next_due) = (Some(seen), Some(seen + heartbeat));
    }

    /// Forgets the witnesses when the quorum is lost, so that old evidence cannot restore it.
    pub fn void(&mut self) {
        self.witnesses.clear();
        self.next_due = None;
    }
}
