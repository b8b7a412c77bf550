//! The relay: a tree over the overlay, for nodes that do not hear the token.
//!
//! Such a node follows one peer that is nearer to the ring. That *upstream* tells the node when the
//! log grows or the token moves, and forwards what the node publishes. Trickle advertises the log
//! as well, which covers a lost notice, but Trickle alone goes too quiet to give a route or to say
//! whether there is a quorum.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Context, Retry};
use crate::model::{NodeId, Time};

/// The longest path, which also ends any loop that forms while the tree changes.
pub const MAX_HOPS: u32 = 16;

/// Bounds what one node sends for each entry, and makes a large fleet's tree grow in depth.
const MAX_FOLLOWERS: usize = 16;

// These are multiples of `ring.fail_after`.
const RENEW_AFTER: u32 = 5;
const FOLLOWER_LOST_AFTER: u32 = 12;
/// The longest pause in a search for a route.
pub const SEARCH_EVERY: u32 = 5;

/// How many overlay peers a search asks at a time.
const SEARCH_FAN_OUT: usize = 3;

/// A request to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask {
    pub peer: NodeId,
    /// Whether the peer is to answer with its route.
    pub answer: bool,
    pub follow: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Relay {
    upstream: Option<Upstream>,
    search: Retry,
    /// Which voter the search asks next.
    turn: usize,
    followers: BTreeMap<NodeId, Time>,
}

#[derive(Clone, Debug)]
struct Upstream {
    id: NodeId,
    /// The length of the upstream's own route: 0 if the upstream hears the token itself.
    hops: u32,
    /// When the upstream was last told that this node follows it.
    followed: Option<Time>,
}

impl Relay {
    pub fn upstream(&self) -> Option<NodeId> {
        self.upstream.as_ref().map(|upstream| upstream.id)
    }

    /// The length of this node's route through its upstream.
    pub fn hops(&self) -> Option<u32> {
        self.upstream.as_ref().map(|upstream| upstream.hops + 1)
    }

    pub fn followers(&self) -> impl Iterator<Item = NodeId> {
        self.followers.keys().copied()
    }

    pub fn is_follower(&self, peer: NodeId) -> bool {
        self.followers.contains_key(&peer)
    }

    pub fn has_room_for(&self, peer: NodeId) -> bool {
        self.followers.len() < MAX_FOLLOWERS || self.is_follower(peer)
    }

    pub fn handle_follow(&mut self, now: Time, peer: NodeId) {
        if self.has_room_for(peer) {
            self.followers.insert(peer, now);
        }
    }

    /// Handles a peer's offer of a route of `hops`. `is_news` says that the peer's sighting of the
    /// token is later than this node's. Returns whether the peer is now the upstream.
    pub fn handle_offer(&mut self, peer: NodeId, hops: u32, is_news: bool) -> bool {
        if let Some(upstream) = self.upstream.as_mut().filter(|upstream| upstream.id == peer) {
            upstream.hops = hops;
            return true;
        }
        // Neither test can pick a descendant of this node, which would make a loop: a descendant
        // has a longer route, and no later sighting.
        let is_shorter = hops < self.upstream.as_ref().map_or(1, |upstream| upstream.hops);
        let is_better = is_shorter || (is_news && self.search.attempts() > 0);
        if is_better {
            self.upstream = Some(Upstream { id: peer, hops, followed: None });
        }
        is_better
    }

    /// A peer has no route to offer.
    pub fn handle_refusal(&mut self, peer: NodeId) {
        if self.upstream.take_if(|upstream| upstream.id == peer).is_some() {
            self.search = Retry::default();
        }
    }

    pub fn detach(&mut self) {
        self.upstream = None;
    }

    /// Ends any search for a route, and starts one at `time` unless this is called again first.
    pub fn search_from(&mut self, time: Time) {
        self.search = Retry::at(time);
    }

    pub fn expire_followers(&mut self, now: Time, fail_after: Duration) {
        let lifetime = fail_after * FOLLOWER_LOST_AFTER;
        self.followers.retain(|_, renewed| now.since(*renewed) < lifetime);
    }

    /// Whom the search asks now.
    pub fn poll_search(
        &mut self,
        cx: &mut Context,
        fail_after: Duration,
        voters: impl Iterator<Item = NodeId>,
    ) -> Vec<Ask> {
        if !self.search.fire(cx, fail_after / 8, fail_after * SEARCH_EVERY) {
            return Vec::new();
        }
        let ask = |peer, follow| Ask { peer, answer: true, follow };
        let mut asks = Vec::from_iter(self.upstream().map(|peer| ask(peer, true)));
        let voters: Vec<_> = voters.collect();
        if self.search.attempts() == 1 {
            self.turn = cx.rng.random_range(0..voters.len().max(1));
            // One lost notice is no reason to change the tree.
            if !asks.is_empty() {
                return asks;
            }
        }
        // Asking the voters in turn also shows which of them are running.
        self.turn = (self.turn + 1) % voters.len().max(1);
        let neighbours = cx.neighbours.sample(cx.rng, SEARCH_FAN_OUT).map(|peer| peer.id);
        asks.extend(neighbours.chain(voters.get(self.turn).copied()).map(|peer| ask(peer, false)));
        asks
    }

    /// The requests that are due to keep this node in the tree, while it does not hear the token.
    pub fn poll_renewal(&mut self, cx: &mut Context, fail_after: Duration) -> Vec<Ask> {
        let Some(upstream) = &mut self.upstream else { return Vec::new() };
        if upstream.followed.is_some_and(|at| !cx.due(at + fail_after * RENEW_AFTER)) {
            return Vec::new();
        }
        // Ask a new upstream for an answer, so that it can refuse if it has no room left.
        let answer = upstream.followed.replace(cx.now).is_none();
        cx.wake_at(cx.now + fail_after * RENEW_AFTER);
        // Now and then, look for a shorter way.
        let looks = upstream.hops > 0 && cx.rng.random_ratio(1, 4);
        let stranger = cx.neighbours.choose(cx.rng).filter(|_| looks);
        let stranger = stranger.map(|peer| Ask { peer: peer.id, answer: true, follow: false });
        stranger.into_iter().chain([Ask { peer: upstream.id, answer, follow: true }]).collect()
    }
}
