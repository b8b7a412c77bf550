//! Follows whether commits can happen, and says why when they cannot.

use std::time::Duration;

use super::Rmp;
use super::status::Warning;
use crate::model::{NodeId, Seq, Time};
use crate::protocol::Context;
use crate::protocol::relay::SEARCH_EVERY;
use crate::protocol::rmp::Voter;
use crate::protocol::rmp::sighting::Sighting;

/// How long a site waits for an entry to commit, in multiples of its patience.
const STALLED_AFTER: u32 = 10;

#[derive(Clone, Debug)]
pub(super) struct Quorum {
    pub sighting: Sighting,
    /// While entries wait to be committed: the committed seq, and since when it has not moved.
    waiting: Option<(Seq, Time)>,
    outage: Option<Outage>,
    was_outranked: bool,
    /// Whether this run of the node has ever had both a quorum and all that its ring had settled.
    pub has_caught_up: bool,
}

#[derive(Clone, Copy, Debug)]
struct Outage {
    since: Time,
    logged: bool,
}

impl Quorum {
    pub fn new(now: Time) -> Self {
        let outage = Some(Outage { since: now, logged: false });
        Self {
            sighting: Sighting::default(),
            waiting: None,
            outage,
            was_outranked: false,
            has_caught_up: false,
        }
    }
}

impl Rmp {
    /// Whether the token is known to go round a ring, though that may not be enough to commit.
    pub(super) fn ring_is_alive(&self, now: Time) -> bool {
        self.sighting_ends().is_some_and(|end| now < end)
    }

    fn sighting_ends(&self) -> Option<Time> {
        self.quorum.sighting.next_due().map(|due| due + self.patience())
    }

    pub(super) fn is_stalled(&self, now: Time) -> bool {
        self.stalls_at().is_some_and(|stall| stall <= now)
    }

    fn stalls_at(&self) -> Option<Time> {
        let (_, since) = self.quorum.waiting.filter(|&(seq, _)| seq == self.log.committed())?;
        Some(since + self.patience() * STALLED_AFTER)
    }

    /// A member has passed or taken the token.
    pub(super) fn note_witness(&mut self, now: Time, member: NodeId) {
        let majority = self.list().majority();
        if let Some(seen) = self.quorum.sighting.witness(now, member, majority)
            && self.renew_sighting(seen)
            && self.hears_token(now)
        {
            self.announcer.tree.detach();
        }
    }

    /// Records a sighting if it is the latest, and schedules a search for a route in case the next
    /// sighting is late. Returns whether it was the latest.
    pub(super) fn renew_sighting(&mut self, seen: Time) -> bool {
        let is_latest = self.quorum.sighting.seen() <= Some(seen);
        if is_latest {
            let heartbeat = self.settings.heartbeat();
            self.quorum.sighting.renew(seen, heartbeat);
            self.announcer.tree.search_from(seen + heartbeat + self.patience() / 4);
        }
        is_latest
    }

    pub(super) fn drive_quorum(&mut self, cx: &mut Context) {
        let committed = self.log.committed();
        let known = self.log.head().seq.max(self.stability.ring_settled.unwrap_or_default());
        let awaits_acks = self.hears_token(cx.now) && !self.queue.is_consistent();
        let earlier = self.quorum.waiting.filter(|&(seq, _)| seq == committed);
        self.quorum.waiting =
            (known > committed || awaits_acks).then(|| earlier.unwrap_or((committed, cx.now)));

        self.rivalry.is_told_to_yield &= self.ring_is_alive(cx.now);
        self.log_rivalry();
        if self.can_commit(cx.now) {
            self.sighting_ends().into_iter().chain(self.stalls_at()).for_each(|at| cx.wake_at(at));
            self.reformation.note_success();
            self.quorum.has_caught_up |= known == self.log.head().seq;
            if let Some(Outage { since, logged: true }) = self.quorum.outage.take() {
                tracing::info!("this node has a quorum again, after {:.1?}", cx.now.since(since));
            }
            return;
        }
        if self.quorum.outage.is_none() {
            self.quorum.sighting.void();
            // The token usually comes back sooner than this.
            self.announcer.tree.search_from(cx.now + self.settings.fail_after / 2);
        }
        let outage = *self.quorum.outage.get_or_insert(Outage { since: cx.now, logged: false });
        if self.log.is_empty() {
            self.quorum.outage = Some(Outage { since: cx.now, logged: false });
        } else if !outage.logged && cx.due(outage.since + self.roll_call()) {
            tracing::warn!("{}", self.why_no_quorum(cx.now));
            self.quorum.outage = Some(Outage { logged: true, ..outage });
        }
    }

    fn log_rivalry(&mut self) {
        let is_outranked = self.is_outranked();
        match (std::mem::replace(&mut self.quorum.was_outranked, is_outranked), is_outranked) {
            (false, true) => self.rival_warning().iter().for_each(|it| tracing::error!("{it}")),
            (true, false) => tracing::info!("this ring no longer gives way to another"),
            _ => {}
        }
    }

    /// How long it takes to find out which voters are running. A listener asks them one at a time.
    fn roll_call(&self) -> Duration {
        self.patience() * if self.is_voter() { 1 } else { 3 }
    }

    /// The voters that are out of the ring or, if no ring is alive, the voters that do not answer.
    pub(super) fn missing_voters(&self, now: Time) -> Vec<String> {
        let list = self.list();
        match self.quorum.outage {
            _ if self.ring_is_alive(now) => self.voter_names(|voter| !list.in_ring(voter.id)),
            Some(Outage { since, .. }) if now >= since + self.roll_call() => {
                let turn = self.settings.fail_after * SEARCH_EVERY * (list.voters.len() as u32 + 1);
                let answers =
                    |id| self.heard.get(&id).is_some_and(|&at| at > since.max(now - turn));
                self.voter_names(|voter| voter.id != self.me.id && !answers(voter.id))
            }
            _ => Vec::new(),
        }
    }

    fn voter_names(&self, chosen: impl Fn(&Voter) -> bool) -> Vec<String> {
        let voters = self.list().voters.iter().filter(|voter| chosen(voter));
        let mut names: Vec<_> = voters.map(|voter| voter.name.to_string()).collect();
        names.sort();
        names
    }

    pub(super) fn why_no_quorum(&self, now: Time) -> Warning {
        let (list, missing) = (self.list(), self.missing_voters(now));
        let has_all = self.hears_token(now) && self.queue.is_consistent();
        if list.voters.len() - missing.len() < list.majority() {
            Warning::NoQuorum { needed: list.majority(), voters: list.voter_names(), missing }
        } else if has_all && self.is_stalled(now) {
            let lags = |voter: &Voter| self.stored_by(voter.id) <= self.log.committed();
            Warning::NotStoring(self.voter_names(lags))
        } else {
            Warning::Unsettled
        }
    }
}
