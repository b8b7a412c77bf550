//! Decides when a member is to bid for principal. The log decides who wins.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use crate::model::{NodeId, Seq, Time};
use crate::protocol::{Context, doubled};
use crate::state::ledger::{Claim, Id, Subsystem};
use crate::wire::Destination;
use crate::wire::proto::governance::frame::Kind;
use crate::wire::proto::governance::{Frame, Ping};

/// Two members that cannot hear each other depose each other in turn. Each time, a member waits
/// twice as long before it bids again, up to this many times.
const MAX_DOUBLINGS: u32 = 6;

#[derive(Debug)]
pub struct Election {
    fail_after: Duration,
    /// This node's claim, and the term that it is to replace.
    bid: Option<(Id, Seq)>,
    next_bid: Time,
    /// The last sign that the principal works.
    heard: Time,
    next_ping: Time,
    unanswered: u32,
    /// A random delay that keeps the replicas from all bidding at once.
    hesitation: Duration,
    /// How often this node has been deposed since it last heard from a principal.
    depositions: u32,
}

/// What a member knows of the ring.
#[derive(Clone, Copy)]
pub struct Standing {
    pub me: NodeId,
    /// Since when it has had a quorum, if it has one.
    pub quorum_since: Option<Time>,
    /// How long an answer may take.
    pub patience: Duration,
}

impl Election {
    pub fn new(now: Time, fail_after: Duration) -> Self {
        Self {
            fail_after,
            bid: None,
            next_bid: now,
            heard: now,
            next_ping: now,
            unanswered: 0,
            hesitation: Duration::ZERO,
            depositions: 0,
        }
    }

    /// There is a new principal. `deposed` says that it has replaced this node.
    pub fn handle_appointment(&mut self, cx: &mut Context, deposed: bool) {
        (self.heard, self.next_ping, self.unanswered) = (cx.now, cx.now, 0);
        self.hesitation = cx.jitter(self.fail_after / 10);
        self.depositions = (self.depositions + u32::from(deposed)).min(MAX_DOUBLINGS);
    }

    /// The principal has answered. `works` is false if it lacks a quorum, or a broker, that this
    /// node has.
    pub fn handle_pong(&mut self, now: Time, works: bool) {
        (self.unanswered, self.depositions) = (0, 0);
        self.next_ping = now + if works { self.fail_after } else { self.fail_after / 4 };
        if works {
            self.heard = now;
        }
    }

    /// Whether the ledger shows that this node's bid has won. It returns true only once.
    pub fn has_won(&mut self, subsystem: &Subsystem) -> bool {
        let winner = subsystem.principal.as_ref().map(|principal| principal.claim.id);
        let decided = self.bid.take_if(|(_, replaces)| *replaces != subsystem.term());
        decided.is_some_and(|(id, _)| Some(id) == winner)
    }

    /// Stops waiting for a bid that may never reach the log.
    pub fn withdraw(&mut self) {
        self.bid = None;
    }

    /// Whether this node has been deposed more than once, without ever hearing from a principal.
    pub fn is_deposed_repeatedly(&self) -> bool {
        self.depositions > 1
    }

    /// For a member that is not the principal. Returns the id for a claim, if it is time for one.
    pub fn drive(
        &mut self,
        cx: &mut Context,
        subsystem: &Subsystem,
        standing: Standing,
        sends: &mut VecDeque<(Destination, Frame)>,
    ) -> Option<Id> {
        let other = subsystem.principal.as_ref().map(|principal| &principal.claim);
        let other = other.filter(|claim| claim.node_id.0 != standing.me.0);
        other.inspect(|claim| self.ping(cx, claim, sends));
        let quorum_since = standing.quorum_since.filter(|_| self.bid.is_none())?;
        let silence = doubled(self.fail_after + standing.patience, self.depositions);
        // A node that has just got its quorum back gives the principal a moment to do the same.
        let suspects = (self.heard + silence + self.hesitation).max(quorum_since + self.fail_after);
        if !cx.due(other.map_or(cx.now, |_| suspects).max(self.next_bid)) {
            return None;
        }
        self.next_bid = cx.now + self.fail_after / 3;
        Some(self.bid.insert((Id(cx.rng.random()), subsystem.term())).0)
    }

    fn ping(
        &mut self,
        cx: &mut Context,
        claim: &Claim,
        sends: &mut VecDeque<(Destination, Frame)>,
    ) {
        /// This many pings go out quickly, so that a lost one is not taken for a dead principal.
        /// After that the principal is probably dead, and pings slow down.
        const QUICK_PINGS: u32 = 20;
        if !cx.due(self.next_ping) {
            return;
        }
        self.unanswered = self.unanswered.saturating_add(1);
        let is_quick = self.unanswered < QUICK_PINGS;
        self.next_ping = cx.now + if is_quick { self.fail_after / 15 } else { self.fail_after / 2 };
        cx.wake_at(self.next_ping);
        // Pings alternate between the id and the claim's address. This node may know no address for
        // the id, and the claim's may be out of date.
        let to = match claim.address.filter(|_| self.unanswered.is_multiple_of(2)) {
            Some(address) => Destination::Address(address),
            None => Destination::Node(NodeId(claim.node_id.0)),
        };
        sends.push_back((to, Frame { claim: claim.id.0, kind: Some(Kind::Ping(Ping {})) }));
    }
}
