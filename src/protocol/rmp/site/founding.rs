//! Finds a ring or founds one, and keeps different rings apart (rule 10).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::stability::Stability;
use super::{Event, Rmp};
use crate::model::{Epoch, NodeId, RingId, Time};
use crate::protocol::rmp::levels::PeerLevels;
use crate::protocol::rmp::mode::Event as ModeEvent;
use crate::protocol::rmp::queue::OrderingQueue;
use crate::protocol::rmp::{FeatureLevel, Identity, Job, List, Role, Voter};
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::proto::{decode_address, encode_address, rmp as pb};
use crate::wire::{Destination, Peer};

/// Bounds the table of other nodes without a ring, and the list of rings that were left.
const MAX_MET: usize = 1024;
const MAX_LEFT: usize = 64;

/// How many overlay peers beyond the link are asked for a ring at a time.
const SEEK_FAN_OUT: usize = 6;

// These are multiples of `ring.fail_after`.
/// How long a new node listens for a ring before it may found one.
const LISTEN_FOR: u32 = 2;
const SEEK_EVERY: u32 = 3;
/// How long a silent node is remembered, and a silent ring of which this node has no entry yet.
const MET_LASTS: u32 = 10;

#[derive(Clone, Debug)]
pub(super) struct Founding {
    pub started: Time,
    seek: Retry,
    met: BTreeMap<NodeId, Met>,
    backs: NodeId,
    held: bool,
    /// When a node with entries of this ring was last heard.
    ring_heard: Time,
    /// Whether another node has said that this ring has ordered a user's message.
    used: bool,
}

#[derive(Clone, Debug)]
struct Met {
    peer: Arc<Peer>,
    seek: pb::Seek,
    heard: Time,
}

impl Founding {
    pub fn new(now: Time) -> Self {
        Self {
            started: now,
            seek: Retry::default(),
            met: BTreeMap::new(),
            backs: NodeId(0),
            held: false,
            ring_heard: now,
            used: false,
        }
    }

    /// How many nodes that are willing to vote have met, including this node. Each name counts
    /// once.
    pub fn candidates(&self, own_name: &str) -> usize {
        BTreeSet::from_iter(self.met.values().map(|met| &*met.peer.name).chain([own_name])).len()
    }
}

impl Rmp {
    /// Keeps this node from founding a ring alone, as when its key may be the wrong one.
    pub fn hold_founding(&mut self, held: bool) {
        self.founding.held = held;
    }

    pub(super) fn is_used(&self) -> bool {
        self.log.state().used || self.founding.used
    }

    /// Whether a frame from a node in `ring` is for this site.
    pub(super) fn check_ring(
        &mut self,
        cx: &mut Context,
        peer: &Peer,
        ring: RingId,
        kind: &Kind,
    ) -> bool {
        let (used, outranked) = match kind {
            Kind::Ack(ack) => (Some(ack.used), ack.outranked),
            Kind::Announce(announce) => (Some(announce.used), announce.outranked),
            _ => (None, false),
        };
        let ringless = ring == RingId(0);
        match self.identity.ring {
            Some(own) if own == ring => {}
            None if !ringless && used.is_some() && !outranked => self.enter(ring),
            Some(own) if !ringless => {
                // A ring that has nothing to lose dissolves into a used one, or into the lower id.
                let dissolves =
                    !self.is_used() && !outranked && used.is_some_and(|it| it || ring < own);
                if dissolves && !self.log.is_empty() {
                    self.switch_to(ring, used == Some(true));
                } else if !self.log.is_empty() {
                    self.meet_rival(cx.now, peer, ring, kind, used);
                }
                return false;
            }
            _ => {
                return ringless
                    && matches!(
                        kind,
                        Kind::Seek(_) | Kind::Data(pb::Data { unreliable: true, .. })
                    );
            }
        }
        if let Some(used) = used.filter(|_| !self.retired) {
            self.founding.ring_heard = cx.now;
            self.founding.used |= used;
            // Store this only while the log is empty. Later, the entries show that the ring is
            // used.
            if used && self.log.is_empty() && !self.identity.knows_used_ring {
                self.identity.knows_used_ring = true;
                self.store_identity();
            }
        }
        !self.retired
    }

    fn enter(&mut self, ring: RingId) {
        if self.identity.left.contains(&ring) {
            return self.switch_to(ring, false);
        }
        tracing::info!(%ring, "heard a ring, and is catching up");
        self.identity.ring = Some(ring);
        self.founding.met.clear();
        self.store_identity();
    }

    /// Sets the log aside, and starts again in another ring, which may be `used`.
    pub(super) fn switch_to(&mut self, ring: RingId, used: bool) {
        tracing::warn!(%ring, "setting this node's log aside to join another ring");
        let mut identity = self.identity.clone();
        // The other ring may count on this id for entries that the node no longer has, so it takes
        // a new one (rule 9). Two unused rings have no entries in common, and there the id is kept,
        // because the other ring's first roster may name it.
        let is_either_used = used || self.is_used();
        if is_either_used || identity.left.contains(&ring) {
            // The boot id is random, so it serves as the new node id.
            identity = Identity::fresh(NodeId(self.me.boot.max(1)));
        } else {
            self.remember_leaving(&mut identity);
        }
        identity.knows_used_ring = is_either_used || self.identity.knows_used_ring;
        (identity.ring, identity.feature_level) = (Some(ring), FeatureLevel::FIRST);
        self.close();
        self.journal.push(Job::Replace(identity));
        self.events.push_back(Event::Restart);
    }

    fn remember_leaving(&self, identity: &mut Identity) {
        identity.left.extend(identity.ring);
        identity.left.drain(..identity.left.len().saturating_sub(MAX_LEFT));
    }

    pub(super) fn handle_seek(&mut self, cx: &mut Context, peer: &Arc<Peer>, seek: pb::Seek) {
        if !self.log.is_empty() {
            if seek.direct || self.is_voter() {
                self.greet(cx.now, Destination::Node(peer.id), false);
            }
            return;
        }
        if self.identity.ring.is_some() {
            return;
        }
        let (own, theirs) = (self.founding.backs, NodeId(seek.backs));
        if let Some(address) = decode_address(&seek.backs_address)
            && self.is_candidate()
            && (theirs < own || own == NodeId(0))
            && ![peer.id, self.me.id].contains(&theirs)
        {
            self.send(Destination::Address(address), Kind::Seek(self.seek(true)));
        }
        let met = &mut self.founding.met;
        if seek.candidate && (met.len() < MAX_MET || met.contains_key(&peer.id)) {
            // Only the founder answers, and only to nodes that should back it.
            let asks = seek.direct || !met.contains_key(&peer.id);
            let answers = asks && own == self.me.id && (!seek.founder || own < peer.id);
            met.insert(peer.id, Met { peer: peer.clone(), seek, heard: cx.now });
            if answers {
                self.send(Destination::Node(peer.id), Kind::Seek(self.seek(true)));
            }
        }
    }

    fn is_candidate(&self) -> bool {
        self.settings.role != Role::Listener && !self.identity.knows_used_ring
    }

    fn seek(&self, direct: bool) -> pb::Seek {
        let candidate = self.is_candidate();
        let founder = candidate && self.settings.expect.is_some();
        let backed = self.founding.met.get(&self.founding.backs);
        let backs_address = backed.map(|met| encode_address(met.peer.address)).unwrap_or_default();
        pb::Seek { candidate, founder, backs: self.founding.backs.0, direct, backs_address }
    }

    pub(super) fn drive_founding(&mut self, cx: &mut Context) {
        if !self.log.is_empty() {
            return;
        }
        let fail_after = self.settings.fail_after;
        // A node with no entries may forget a silent ring, as long as it keeps its promise.
        if self.identity.ring.is_some() && cx.due(self.founding.ring_heard + fail_after * MET_LASTS)
        {
            (self.identity.ring, self.founding.used) = (None, false);
            self.queue = OrderingQueue::default();
            self.step(cx, ModeEvent::RingSilent);
            self.stability = Stability::default();
            self.levels = PeerLevels::new(self.settings.feature_level);
            // A partly fetched snapshot of the old ring must not be installed in the next ring.
            self.fetcher.stop();
            self.reformation.note_token();
        }
        self.founding.met.retain(|_, met| cx.now.since(met.heard) < fail_after * MET_LASTS);
        // Everyone backs the lowest id, so that nodes that start together found one ring.
        let others =
            self.founding.met.iter().filter(|(_, met)| met.seek.founder).map(|(&id, _)| id);
        let backs =
            others.chain(self.seek(false).founder.then_some(self.me.id)).min().unwrap_or_default();
        if std::mem::replace(&mut self.founding.backs, backs) != backs {
            self.founding.seek = Retry::at(cx.now + cx.jitter(fail_after / 30));
        }
        if self.founding.seek.fire(cx, fail_after / 10, fail_after * SEEK_EVERY) {
            self.send(Destination::Group, Kind::Seek(self.seek(false)));
            let founder =
                Some(backs).filter(|id| self.is_candidate() && self.founding.met.contains_key(id));
            let others =
                cx.remote().filter(|&peer| Some(peer) != founder).sample(cx.rng, SEEK_FAN_OUT);
            for peer in others.into_iter().chain(founder) {
                self.send(Destination::Node(peer), Kind::Seek(self.seek(true)));
            }
        }
        let leads = self.identity.ring.is_none() && backs == self.me.id;
        if leads && cx.due(self.founding.started + fail_after * LISTEN_FOR) {
            self.found_if_backed(cx);
        }
    }

    fn found_if_backed(&mut self, cx: &mut Context) {
        let Some(expect) = self.settings.expect else { return };
        let mut list = self.list_of_one(expect);
        for Met { peer, seek, heard } in self.founding.met.values() {
            let fresh = cx.now.since(*heard) <= self.settings.fail_after * (SEEK_EVERY + 1);
            let distinct = list.voters.iter().all(|voter| voter.name != peer.name);
            let has_room = list.voters.len() < self.settings.voters.max(expect);
            if seek.backs == self.me.id.0 && fresh && distinct && has_room {
                list.admit(peer);
            }
        }
        if list.voters.len() >= expect.max(if self.founding.held { 2 } else { 1 }) {
            self.found(cx, list);
        }
    }

    pub(super) fn list_of_one(&self, expect: usize) -> List {
        let voter =
            Voter { id: self.me.id, name: self.settings.name.clone(), address: self.address };
        List { voters: vec![voter], members: vec![self.me], expect, recovered: false }
    }

    /// Starts a ring with a new id, whose log continues this node's.
    pub(super) fn found(&mut self, cx: &mut Context, list: List) {
        // A successor's id makes the old ring give way. A node with none of the old ring's entries
        // has no right to that, so it picks an unrelated id.
        let ring = match self.identity.ring {
            Some(old) if !self.log.is_empty() => old.successor(cx.rng.random()),
            _ => RingId(cx.rng.random_range(1..=u64::MAX)),
        };
        tracing::info!(%ring, voters = ?list.voter_names(), "founding a ring");
        let mut identity = self.identity.clone();
        self.remember_leaving(&mut identity);
        self.identity = Identity { ring: Some(ring), ..identity };
        self.founding.met.clear();
        self.fetcher.stop();
        // The old ring may have got further, but those seqs now mean something else.
        self.stability.ring_settled = None;
        self.levels = PeerLevels::new(self.settings.feature_level);
        // The promise is not yet synced, so after a crash this node could open the same epoch for
        // another ring. Naming the epoch after the ring keeps the two apart (rule 2).
        self.raise_promise(cx, Epoch { coordinator: NodeId(ring.0), ..self.next_epoch() });
        self.store_identity();
        self.open_ring(cx, list);
    }
}
