//! The relay: a tree over the overlay, for nodes that do not hear the token.
//!
//! Such a node follows one peer that is nearer to the ring. That *upstream* tells it when the log
//! grows, passes on what it publishes, and vouches that the ring has a quorum. Trickle advertises
//! the log as well, which covers a lost notice or a dead upstream, but Trickle alone goes too quiet
//! to give a route or to say whether there is a quorum.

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
const UPSTREAM_LOST_AFTER: u32 = 8;
const FOLLOWER_LOST_AFTER: u32 = 12;
const ROUTE_STALE_AFTER: u32 = 30;

/// A way to a ring that has a quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub hops: u32,
    /// When the node at the far end heard the token.
    pub seen: Time,
}

/// A question to a peer, which it answers with its route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask {
    pub peer: NodeId,
    pub follow: bool,
}

#[derive(Clone, Debug)]
pub struct Relay {
    fail_after: Duration,
    upstream: Option<Upstream>,
    /// The latest sighting of the token that any upstream has passed on.
    freshest: Option<Time>,
    ask: Retry,
    followers: BTreeMap<NodeId, Time>,
}

#[derive(Clone, Debug)]
struct Upstream {
    id: NodeId,
    route: Route,
    heard: Time,
}

impl Relay {
    pub fn new(fail_after: Duration) -> Self {
        let followers = BTreeMap::new();
        Self { fail_after, upstream: None, freshest: None, ask: Retry::default(), followers }
    }

    pub fn upstream(&self) -> Option<NodeId> {
        self.upstream.as_ref().map(|upstream| upstream.id)
    }

    /// This node's route through its upstream.
    pub fn route(&self) -> Option<Route> {
        self.upstream
            .as_ref()
            .map(|Upstream { route, .. }| Route { hops: route.hops + 1, ..*route })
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

    /// A peer has told this node, which does not hear the token, what route it offers.
    pub fn handle_offer(&mut self, now: Time, peer: NodeId, offer: Option<Route>) {
        let usable = |route: &Route| {
            route.hops < MAX_HOPS && now.since(route.seen) < self.fail_after * ROUTE_STALE_AFTER
        };
        let is_upstream = self.upstream() == Some(peer);
        let Some(route) = offer.filter(usable) else {
            if is_upstream {
                self.detach(now);
            }
            return;
        };
        // A node further down this node's own branch cannot know of a later sighting.
        let better = match &self.upstream {
            Some(upstream) => route.hops < upstream.route.hops,
            None => {
                route.hops == 0
                    || self.freshest.is_none_or(|seen| route.seen > seen + self.fail_after)
            }
        };
        if is_upstream || better {
            self.upstream = Some(Upstream { id: peer, route, heard: now });
            self.freshest = self.freshest.max(Some(route.seen));
            if !is_upstream {
                self.ask = Retry::default();
            } else if self.ask.attempts() > 0 {
                self.ask = Retry::at(now + self.fail_after * RENEW_AFTER);
            }
        }
    }

    /// The node hears the token, or has just lost it and should first see whether it comes back.
    pub fn detach(&mut self, ask_from: Time) {
        self.upstream = None;
        self.ask = Retry::at(ask_from);
    }

    pub fn expire_followers(&mut self, now: Time) {
        let lifetime = self.fail_after * FOLLOWER_LOST_AFTER;
        self.followers.retain(|_, renewed| now.since(*renewed) < lifetime);
    }

    /// Whom a node that does not hear the token should ask now.
    pub fn poll_asks(&mut self, cx: &mut Context, voters: &[NodeId]) -> Vec<Ask> {
        if let Some(upstream) = &self.upstream
            && cx.due(upstream.heard + self.fail_after * UPSTREAM_LOST_AFTER)
        {
            self.detach(cx.now);
        }
        let longest =
            if self.upstream.is_some() { self.fail_after } else { self.fail_after * RENEW_AFTER };
        if !self.ask.fire(cx, self.fail_after / 3, longest) {
            return Vec::new();
        }
        let strangers = match self.route() {
            None => 3,
            // Now and then, look for a shorter way.
            Some(route) => usize::from(route.hops > 1 && cx.rng.random_ratio(1, 4)),
        };
        let neighbours = cx.neighbours.sample(cx.rng, strangers).map(|peer| peer.id);
        let voter = voters.choose(cx.rng).copied().filter(|_| self.upstream.is_none());
        let mut asks: Vec<_> =
            neighbours.chain(voter).map(|peer| Ask { peer, follow: false }).collect();
        asks.extend(self.upstream().map(|peer| Ask { peer, follow: true }));
        asks
    }
}
