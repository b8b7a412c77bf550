//! Who has stored what, and so what is committed and may be delivered (rules 4 and 5).

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Rmp;
use crate::model::{Epoch, NodeId, Qos, Seq};
use crate::protocol::Context;
use crate::protocol::rmp::{Body, Entry, List};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

#[derive(Clone, Debug, Default)]
pub(super) struct Stability {
    /// The highest seq that each other voter has reported storing, in the promised epoch.
    reports: BTreeMap<NodeId, Seq>,
    /// What this site has reported in that epoch.
    reported: Seq,
    /// The last entry whose delivery waits for disks.
    awaited: Seq,
    /// How far some other node has settled this same log.
    settled_elsewhere: Seq,
    /// Whether the node that settled that far may have had later lists than this site has.
    lists_missing: bool,
    /// The highest settled mark that this site has heard of, whether or not its log has got there.
    pub ring_settled: Option<Seq>,
}

impl Stability {
    pub fn forget_reports(&mut self) {
        self.reports.clear();
        self.reported = Seq(0);
    }

    /// Takes in the reports that an Ack passes on, which are in the order of `list`'s roster.
    pub fn merge_reports(&mut self, list: &List, stored: &[u64]) {
        for (voter, &seq) in list.voters.iter().zip(stored) {
            self.record(voter.id, Seq(seq));
        }
    }

    fn record(&mut self, voter: NodeId, stored: Seq) {
        let known = self.reports.entry(voter).or_default();
        *known = stored.max(*known);
    }

    pub fn note_entry(&mut self, entry: &Entry) {
        if entry.awaits_disks() {
            self.awaited = entry.last().seq;
        }
    }
}

impl Rmp {
    pub(super) fn handle_report(&mut self, cx: &mut Context, from: NodeId, report: pb::Report) {
        if Epoch::from(report.epoch) != self.identity.promise {
            return;
        }
        if self.list().is_voter(from) {
            self.stability.record(from, Seq(report.stored));
        }
        if let Some(timestamp) = report.token {
            self.handle_token_report(cx, from, timestamp, report.progress);
        }
    }

    /// How far a voter is known to have stored the promised epoch's log.
    pub(super) fn stored_by(&self, voter: NodeId) -> Seq {
        if voter != self.me.id {
            return self.stability.reports.get(&voter).copied().unwrap_or_default();
        }
        let stored = self.journal.stored();
        if stored.epoch == self.identity.promise { stored.seq } else { Seq(0) }
    }

    pub(super) fn report(&self) -> pb::Report {
        let stored = self.stored_by(self.me.id).0;
        pb::Report { epoch: self.identity.promise.into(), stored, token: None, progress: 0 }
    }

    pub(super) fn reports_for_ack(&mut self) -> Vec<u64> {
        self.stability.reported = self.stored_by(self.me.id);
        self.list().voters.iter().map(|voter| self.stored_by(voter.id).0).collect()
    }

    /// Whether a delivery may be waiting for this site's report. Call this before `advance_marks`
    /// counts this site's disk: an entry that needs this disk then looks settled here, but stays
    /// unsettled at the other sites until they get the report.
    pub(super) fn owes_report(&self) -> bool {
        let news = self.stored_by(self.me.id).min(self.stability.awaited);
        news > self.stability.reported.max(self.log.settled().seq) && self.is_voter()
    }

    /// Sends a report alone, unless an Ack has just carried it.
    pub(super) fn report_stored(&mut self) {
        let stored = self.stored_by(self.me.id);
        if std::mem::replace(&mut self.stability.reported, stored) < stored {
            self.send(Destination::Group, Kind::Report(self.report()));
        }
    }

    pub(super) fn note_ring_settled(&mut self, seq: Seq) {
        self.stability.ring_settled = self.stability.ring_settled.max(Some(seq));
    }

    /// Notes that a peer whose log agrees with this site's through `seq` has settled that far.
    /// `whole_log` says that this site has all the entries that the peer had.
    pub(super) fn learn_settled(&mut self, seq: Seq, whole_log: bool) {
        self.log.commit(seq);
        self.stability.lists_missing = !whole_log;
        self.stability.settled_elsewhere = self.stability.settled_elsewhere.max(seq);
    }

    pub(super) fn advance_marks(&mut self) {
        if self.log.settled() == self.log.head() {
            return;
        }
        self.commit();
        while let Some(entry) = self.next_to_deliver()
            && let Some(qos) = self.level_reached(&entry)
        {
            if let Some(packet) = entry.packet() {
                self.stats.delivered.add(packet);
            }
            self.publishing.confirm(&entry, qos);
            self.log.deliver(entry.last().seq);
        }
    }

    fn next_to_deliver(&self) -> Option<Entry> {
        self.log.after(self.log.delivered()).next().cloned()
    }

    /// Commits by rule 5. An entry of an older epoch can still be dropped even if a majority has
    /// it, so it commits only together with a later entry of the current epoch.
    fn commit(&mut self) {
        let (head, list) = (self.log.head(), self.list());
        if head.epoch != self.identity.promise {
            return;
        }
        let mut stored: Vec<_> = list.voters.iter().map(|voter| self.stored_by(voter.id)).collect();
        stored.sort_unstable_by(|a, b| b.cmp(a));
        #[cfg(test)]
        if self.has_bug(super::Bug::CommitWithoutMajority) {
            stored = vec![stored[0]; stored.len()];
        }
        let by_majority = stored[list.majority() - 1].min(head.seq);
        if by_majority >= self.log.state().epoch_start() {
            self.log.commit(by_majority);
        }
    }

    /// The level at which the entry can be delivered now, if it can.
    fn level_reached(&self, entry: &Entry) -> Option<Qos> {
        let (list, last) = (self.list(), entry.last().seq);
        let settled = last <= self.stability.settled_elsewhere;
        let committed = last <= self.log.committed();
        // Reports are about the promised epoch, so they count only once this log has reached that
        // epoch.
        let current = self.log.head().epoch == self.identity.promise;
        let has = |id| current && self.stored_by(id) >= last;
        let on_whole_ring = || list.members.iter().all(|member| has(member.id));
        match entry.packet().map_or(Qos::Majority, |packet| packet.qos) {
            qos @ (Qos::Unreliable | Qos::Reliable | Qos::Source | Qos::Total) => Some(qos),
            Qos::Majority => committed.then_some(Qos::Majority),
            Qos::All => (settled || (committed && on_whole_ring())).then_some(Qos::All),
            Qos::K(wanted) => {
                let copies = list.voters.iter().filter(|voter| has(voter.id)).count();
                let enough = copies >= wanted.into() || on_whole_ring();
                let reached = if enough && (committed || usize::from(wanted) < list.majority()) {
                    copies
                } else if settled {
                    copies.max(self.smallest_ring_since(entry))
                } else {
                    return None;
                };
                Some(Qos::K(wanted.min(reached as u8)))
            }
        }
    }

    /// The fewest copies with which another node can have delivered the entry.
    fn smallest_ring_since(&self, entry: &Entry) -> usize {
        let later = self.log.after(self.log.settled().seq).filter_map(|later| match &later.body {
            Body::List(list) if later.first > entry.first => Some(list),
            _ => None,
        });
        let lists = later.chain([&self.log.settled_state().list]);
        let copies = |list: &Arc<List>| {
            if self.stability.lists_missing { list.majority() } else { list.members.len() }
        };
        lists.map(copies).min().unwrap_or(1)
    }
}
