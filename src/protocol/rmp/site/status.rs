//! What a site says about itself.

use std::sync::Arc;
use std::time::Duration;

use super::Rmp;
use crate::model::{Epoch, NodeId, RingId, Seq, Time};
use crate::protocol::rmp::{FeatureLevel, List, Stats};

/// How long after an entry the ring still counts as busy.
const BUSY_FOR: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub struct Status {
    pub ring: Option<RingId>,
    pub quorum: bool,
    pub voter: bool,
    /// The counter of the latest entry's epoch.
    pub epoch: u64,
    pub committed: Seq,
    pub head: Seq,
    /// The oldest seq that is retained.
    pub first: Seq,
    /// Whether older entries are still being fetched from peers.
    pub backfilling: bool,
    /// Whether the node has yet to take over the vote that it had under an earlier id.
    pub replacing: bool,
    pub feature_level: FeatureLevel,
    pub list: Arc<List>,
    /// The voters that are out of the ring or, without a ring, that do not answer.
    pub missing: Vec<String>,
    /// Who was last given the token.
    pub token: Option<NodeId>,
    pub outbox_messages: u64,
    pub outbox_bytes: u64,
}

/// Something that an operator should know, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("no ring yet: {met} of the {expect} nodes that `ring.expect` asks for have met")]
    Founding { met: usize, expect: usize },
    #[error("no ring heard; check the network and the key, or set `ring.expect` to found one")]
    NoRing,
    #[error(
        "this node has been in a ring but has no log now, so it waits for that ring and founds no \
         other; if no other node has the log either, run `redy ring recover` on one"
    )]
    AwaitsRing,
    #[error(
        "no quorum: {needed} of the voters {} must be running and in touch, and nothing is heard \
         from {}; if too many are gone for good, see `redy ring recover`",
        voters.join(", "),
        missing.join(", ")
    )]
    NoQuorum { needed: usize, voters: Vec<String>, missing: Vec<String> },
    #[error(
        "no quorum: the token moves, but new entries are not stored by {}; check the disks there",
        .0.join(", ")
    )]
    NotStoring(Vec<String>),
    #[error(
        "no quorum while the ring forms or this node catches up; if that lasts, run `redy doctor`, \
         and check `network.mtu` and `ring.fail_after` on each voter"
    )]
    Unsettled,
    #[error(
        "this node stays out of the ring, because full datagrams do not get to most voters and \
         back; run `redy doctor`, and check `network.mtu`"
    )]
    LargeLost,
    #[error(
        "full datagrams take {0:.1?} to most voters and back, which is too long for \
         `ring.fail_after`; mend the links, or set it to {1:?} on every voter"
    )]
    SlowLinks(Duration, Duration),
    #[error(
        "the ring goes by the {ring:?} that most of its members need, and not by this node's \
         `ring.fail_after` of {own:?}; give every voter the same"
    )]
    OtherPace { ring: Duration, own: Duration },
    #[error("voters out of the ring: {}; start them, or see `redy ring forget`", .0.join(", "))]
    Absent(Vec<String>),
    #[error(
        "{node} is in another ring ({ring}), and the two never mix; run `redy ring adopt` on each \
         node of the ring that is to give up its log"
    )]
    OtherRing { ring: RingId, node: Arc<str> },
    #[error(
        "STOPPED: {node} is in another ring ({ring}), which is larger or was recovered from this \
         one, so only that one confirms messages; this node keeps its log and takes `--queue`; run \
         `redy ring adopt` on each node of this ring to join that one"
    )]
    Outranked { ring: RingId, node: Arc<str> },
    #[error(
        "this node has a new id, and takes over the vote of the earlier {0} once the ring has a \
         quorum without that one; do not wipe or remove another node until this warning has gone"
    )]
    Replacing(Arc<str>),
    #[error(
        "older entries are still being fetched from other nodes; do not wipe or remove another \
         node until this warning has gone"
    )]
    Backfilling,
    #[error(
        "the ring's feature level rose while this node ran an earlier release, so it is fetching \
         the state again; if that lasts, check that it reaches a node that was upgraded in time"
    )]
    IncompleteState,
    #[error("{0} gets no vote, because its release lacks the ring's feature level; upgrade it")]
    OutdatedApplicant(Arc<str>),
    #[error("a running voter is also named {0}, so this node only listens; change `node.name`")]
    NameTaken(Arc<str>),
    #[error(
        "this node cannot join the ring, because unicast does not flow both ways with {}; check \
         firewalls and `network.advertise`",
        .0.join(", ")
    )]
    Unreachable(Vec<String>),
    #[error("the disk is {0} bytes behind the log; check the card, and that it is not full")]
    SlowDisk(usize),
}

impl Rmp {
    pub fn status(&self, now: Time) -> Status {
        let Epoch { counter: epoch, .. } = self.log.head().epoch;
        Status {
            ring: self.identity.ring,
            quorum: self.has_quorum(now),
            voter: self.is_voter(),
            epoch,
            committed: self.log.committed(),
            head: self.log.head().seq,
            first: self.journal.holdings().first(),
            backfilling: self.is_backfilling(now),
            replacing: self.is_replacing(now),
            feature_level: self.ring_level(),
            list: self.list().clone(),
            missing: self.missing_voters(now),
            token: self.queue.latest().filter(|_| self.hears_token(now)).map(|ack| ack.next.id),
            outbox_messages: self.outbox().messages(),
            outbox_bytes: self.outbox().bytes() as u64,
        }
    }

    pub fn warnings(&self, now: Time) -> Vec<Warning> {
        let backlog = self.journal.backlog();
        let absent = self.missing_voters(now);
        let ring = match self.settings.expect {
            _ if self.log.is_empty() && self.identity.knows_used_ring => Some(Warning::AwaitsRing),
            Some(expect) if self.log.is_empty() => Some(Warning::Founding {
                met: self.founding.candidates(&self.settings.name),
                expect,
            }),
            None if self.log.is_empty() => Some(Warning::NoRing),
            _ if !self.can_commit(now) => Some(self.why_no_quorum(now)),
            _ => (!absent.is_empty()).then_some(Warning::Absent(absent)),
        };
        let name = || self.settings.name.clone();
        let unreachable = Some(self.unreachable_members(now)).filter(|names| !names.is_empty());
        let warnings = [
            ring,
            self.pace_warning(now),
            self.rival_warning(),
            self.is_name_taken(now).then(|| Warning::NameTaken(name())),
            self.is_replacing(now).then(|| Warning::Replacing(name())),
            self.is_backfilling(now).then_some(Warning::Backfilling),
            self.is_state_incomplete(now).then_some(Warning::IncompleteState),
            self.outdated_applicant(now).map(Warning::OutdatedApplicant),
            unreachable.map(Warning::Unreachable),
            (backlog > self.settings.limits.backlog / 2).then_some(Warning::SlowDisk(backlog)),
        ];
        warnings.into_iter().flatten().collect()
    }

    /// Whether this node still lacks entries or state. It may be able to publish well before it has
    /// the whole log.
    fn is_backfilling(&self, now: Time) -> bool {
        self.backfill.is_busy(&self.log, &self.journal)
            || (self.can_commit(now) && !self.quorum.has_caught_up)
            || self.is_state_incomplete(now)
    }

    /// A warning, if another used ring is within reach.
    pub fn rival_warning(&self) -> Option<Warning> {
        let rival = self.rivalry.rivals.foremost()?;
        let (ring, node) = (rival.ring, rival.node.clone());
        Some(match rival.outranks() {
            true => Warning::Outranked { ring, node },
            false => Warning::OtherRing { ring, node },
        })
    }

    fn pace_warning(&self, now: Time) -> Option<Warning> {
        let (ring, own) = (self.settings.fail_after, self.pace.configured());
        match self.pace.full_round_trip() {
            Some(took) if self.pace.is_stretched() => {
                Some(Warning::SlowLinks(took, self.pace.need()))
            }
            None if self.is_unfit() && self.ring_is_alive(now) => Some(Warning::LargeLost),
            _ => (ring != own && self.is_voter()).then_some(Warning::OtherPace { ring, own }),
        }
    }

    pub fn stats(&self) -> Stats {
        let published = self.publishing.published().clone();
        Stats { published, batches_sent: self.server.batches_sent(), ..self.stats.clone() }
    }

    /// Whether messages are being ordered, so that other traffic should make way.
    pub fn is_busy(&self, now: Time) -> bool {
        self.token.appended.is_some_and(|appended| now.since(appended) < BUSY_FOR)
    }
}
