//! How a transfer chooses the node that it fetches from.

use std::time::Duration;

use tracing::debug;

use super::{Fetch, Phase, STALL};
use crate::model::{NodeId, Time};
use crate::protocol::trickle::Neighbour;
use crate::wire::proto::artifacts::Claim;

const MAX_SOURCES: usize = 4;

/// After this many stalls in a row, multicast is suspected rather than the sources.
const STALLS_BEFORE_UNICAST: u32 = 2;

/// How long after its last piece a source counts as serving the link.
const SERVING: Duration = Duration::from_millis(250);

const CLAIM_LASTS: Duration = Duration::from_secs(3);

/// How long a version that no one offers is waited for, before an older one may be taken.
const ABANDON_AFTER: Duration = Duration::from_secs(30);

impl Fetch {
    pub fn add_source(&mut self, now: Time, source: Neighbour) {
        self.abandon_at = None;
        let in_use = self.sources.first();
        if in_use.is_none_or(|in_use| source.on_link && !in_use.on_link) {
            self.switch_to(now, source);
        } else if self.sources.iter().all(|known| known.id != source.id) {
            self.sources.insert(1, source);
            self.sources.truncate(MAX_SOURCES);
        }
    }

    /// A piece came by multicast from `server`. Receivers gather at whoever is serving the link
    /// already, and at the lowest id if several are, so that one copy serves them all.
    pub fn follow(&mut self, now: Time, server: Neighbour) {
        let in_use = self.sources.first().filter(|_| self.is_multicast()).map(|source| source.id);
        if in_use != Some(server.id) {
            if in_use.is_some_and(|in_use| in_use < server.id) && now < self.serving_until {
                return;
            }
            self.unicast_only = false;
            self.switch_to(now, server);
        }
        self.abandon_at = None;
        self.serving_until = now + SERVING;
    }

    /// When several nodes on a link fetch from beyond it, the one that has received most continues,
    /// and the others wait for it.
    pub fn handle_claim(&mut self, now: Time, own: NodeId, from: NodeId, claim: &Claim) {
        // Both nodes compare their last claims, not their current progress, so they pick the same
        // winner.
        if self.claimed.is_none_or(|(_, claimed)| (claim.received, from) > (claimed, own)) {
            self.deferred_until = Some(now + CLAIM_LASTS);
        } else if let Some((renew_at, _)) = &mut self.claimed {
            *renew_at = now;
        }
    }

    fn switch_to(&mut self, now: Time, source: Neighbour) {
        self.sources.retain(|known| known.id != source.id);
        self.sources.insert(0, source);
        self.sources.truncate(MAX_SOURCES);
        self.start_over_with_source(now);
    }

    pub(super) fn drop_source(&mut self, now: Time) -> Option<Neighbour> {
        let source = self.sources.remove(0);
        debug!(artifact = %self.manifest.name, source = %source.id, "the source has stalled");
        self.stalls += 1;
        self.unicast_only |= self.stalls >= STALLS_BEFORE_UNICAST;
        self.start_over_with_source(now);
        if !self.sources.is_empty() {
            return None;
        }
        self.pause();
        self.abandon_at = Some(now + ABANDON_AFTER);
        Some(source)
    }

    fn start_over_with_source(&mut self, now: Time) {
        self.unanswered_round = None;
        if let Phase::Receiving { .. } = self.phase {
            self.phase = Phase::Receiving { ask_at: now, stall_at: now + STALL };
        }
    }
}
