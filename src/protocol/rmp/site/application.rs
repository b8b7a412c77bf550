//! The interface between a site and the application on top of the log.
//!
//! Before each [`drive`](Rmp::drive), the application takes the parts of a snapshot that have
//! arrived. After each, it applies the settled entries, and then hands over its state if a snapshot
//! is wanted.

use super::Rmp;
use crate::model::{Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::barriers::{Passed, RoundNumber, Situation};
use crate::protocol::rmp::{Entry, FeatureLevel, Part, Sections, Settled};
use crate::wire::Destination;

impl Rmp {
    /// The next packet that has settled. Each comes once, in the order of the log.
    pub fn poll_settled(&mut self) -> Option<Settled> {
        self.log.poll_settled()
    }

    pub fn settled(&self) -> Seq {
        self.log.settled().seq
    }

    /// Whether this node has a quorum, has caught up with its ring at least once in this run, and
    /// is not known to have an incomplete state.
    pub fn is_up_to_date(&self, now: Time) -> bool {
        self.has_quorum(now) && self.quorum.has_caught_up && !self.is_state_incomplete(now)
    }

    /// The payloads of the messages under `$redy/` that are in the log, but not yet settled.
    pub fn unsettled_system_payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.log.after(self.settled()).flat_map(Entry::system_messages).map(|(.., payload)| payload)
    }

    /// The payloads of the messages under `$redy/` that are in the outbox.
    pub fn queued_system_payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.outbox().packets().flat_map(|packet| packet.system_payloads())
    }

    pub fn has_queued_system_messages(&self) -> bool {
        self.outbox().holds_system_messages()
    }

    /// The outbox's free room and its capacity, in bytes.
    pub fn outbox_room(&self) -> (usize, usize) {
        self.outbox().room()
    }

    /// Whether the disk or a peer waits for [`Self::take_snapshot`].
    pub fn wants_snapshot(&self) -> bool {
        let is_wanted = self.journal.wants_snapshot(self.settled()) || self.server.wants_snapshot();
        is_wanted && !self.retired
    }

    /// Takes the application's state, which must include every entry from [`Self::poll_settled`].
    pub fn take_snapshot(&mut self, sections: Sections) {
        self.server.handle_sections(&self.log, &sections);
        self.pass_on_served();
        if self.journal.wants_snapshot(self.settled()) {
            self.journal.push_snapshot(self.log.snapshot(sections, FeatureLevel::LATEST));
        }
    }

    /// The next part of a peer's snapshot. Answer the last with [`Self::accept_snapshot`].
    pub fn poll_snapshot_part(&mut self) -> Option<Part> {
        self.fetcher.poll_part()
    }

    /// Whether a snapshot is still arriving. If not, the parts polled so far can be discarded.
    pub fn is_receiving_snapshot(&self) -> bool {
        self.fetcher.is_receiving_snapshot()
    }

    /// The level that this node has.
    pub fn node_level(&self) -> FeatureLevel {
        self.settings.feature_level
    }

    /// The level of the ring, as far as this node's settled state has it.
    pub fn ring_level(&self) -> FeatureLevel {
        self.log.settled_state().rise.level
    }

    /// Whether this node's state is known to have missed a rise of the feature level. If so, the
    /// node fetches a peer's state.
    pub fn is_state_incomplete(&self, now: Time) -> bool {
        self.peer_with_better_state(now).is_some()
    }

    /// Keeps a release of a lower level from opening the data directory.
    pub(super) fn store_level(&mut self) {
        if self.identity.feature_level < self.ring_level() {
            self.identity.feature_level = self.ring_level();
            tracing::info!("the ring is at feature level {}", self.ring_level());
            self.store_identity();
        }
    }

    /// Asks for a barrier. A round with the returned number, or a later one, begins after this
    /// call.
    pub fn request_barrier(&mut self) -> RoundNumber {
        self.barriers.request()
    }

    /// Whether a barrier is under way, or about to be.
    pub fn is_raising_barrier(&self) -> bool {
        self.barriers.is_busy()
    }

    /// The barrier that passed in the last [`drive`](Self::drive), if any.
    pub fn passed_barrier(&self) -> Option<Passed> {
        self.barriers.passed()
    }

    pub(super) fn drive_barriers(&mut self, cx: &mut Context) {
        if !self.barriers.has_work() {
            return;
        }
        let situation = Situation {
            me: self.me.id,
            log: &self.log,
            promise: self.identity.promise,
            has_quorum: self.has_quorum(cx.now),
            is_member: self.is_member(),
            hears_token: self.hears_token(cx.now),
            upstream: self.announcer.tree.upstream(),
            first_pause: self.round_trip.timeout(),
            longest_pause: self.settings.fail_after / 10,
            limit: self.patience() * 2,
        };
        for (peer, frame) in self.barriers.poll(cx, &situation) {
            self.send(Destination::Node(peer), frame);
        }
    }
}
