//! Fills the holes in a log from peers, newest first, while the node takes its usual part.
//!
//! A round asks each peer in turn for all the missing entries that the peer has. Entries that no
//! peer had are asked for again at growing intervals, since a node that has them may be off.

use std::time::Duration;

use rand::seq::SliceRandom;

use super::download::{Download, Gain, Step};
use crate::model::{NodeId, Seq, Time};
use crate::protocol::rmp::holdings::{Span, overlap};
use crate::protocol::rmp::journal::Journal;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::{Entry, Job};
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// The most holes that one request names.
pub const MAX_LACKS: usize = 256;

// These are multiples of `ring.fail_after`.
const FIRST_PAUSE: u32 = 3;
const LONGEST_PAUSE: u32 = 1000;

#[derive(Clone, Debug, Default)]
pub struct Backfill {
    round: Option<Round>,
    next_round: Retry,
    /// The holes that the last complete round asked every peer about. What remains of them is no
    /// longer expected.
    abandoned: Vec<Span>,
    round_trip: RoundTrip,
}

#[derive(Clone, Debug)]
struct Round {
    /// The holes when the round began. Every peer is asked about these.
    holes: Vec<Span>,
    /// The peers that may have more entries. The last in the list is being asked.
    peers: Vec<NodeId>,
    /// Whether the peer that is being asked has supplied any entries.
    has_given: bool,
    stage: Stage,
}

#[derive(Clone, Debug)]
enum Stage {
    Next,
    Asking {
        download: Download,
        began: Time,
    },
    /// The disk `job` is storing the entries from `first` on. The round also pauses until
    /// `rest_ends`, to leave the link to other traffic.
    Storing {
        job: u64,
        first: Seq,
        rest_ends: Time,
    },
}

impl Backfill {
    /// Whether the node still expects to get these entries.
    pub fn awaits(&self, seqs: &Span) -> bool {
        !seqs.is_empty() && self.abandoned.iter().all(|hole| overlap(hole, seqs) != *seqs)
    }

    /// Returns a request for a peer, if one is due.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        (log, journal): (&Log, &Journal),
        peers: impl Iterator<Item = NodeId>,
        patience: Duration,
    ) -> Option<(NodeId, Kind)> {
        let holes = lacks(log, journal);
        if holes.is_empty() || journal.is_skipping() {
            self.round = None;
            return None;
        }
        if self.round.is_none() {
            if holes.iter().any(|hole| self.awaits(hole)) {
                self.next_round = Retry::default();
            }
            if !self.next_round.fire(cx, patience * FIRST_PAUSE, patience * LONGEST_PAUSE) {
                return None;
            }
            self.round = Some(Round::new(cx, holes.clone(), peers));
        }
        let round = self.round.as_mut()?;
        round.follow_disk(cx, journal);
        let Some(&peer) = round.peers.last() else {
            self.abandoned = self.round.take()?.holes;
            cx.wake_at(cx.now);
            return None;
        };
        if matches!(round.stage, Stage::Next) {
            round.stage = Stage::Asking { download: Download::new(peer), began: cx.now };
        }
        let Stage::Asking { download, .. } = &mut round.stage else { return None };
        let request = match download.poll(cx, &self.round_trip, patience)? {
            Step::Begin => Kind::Recall(recall(&holes)),
            Step::More(more) => Kind::More(pb::More { recalled: true, ..more }),
            Step::GiveUp => {
                // A peer that has supplied entries gets another turn, after the others.
                let again = round.has_given.then_some(peer);
                round.next_peer();
                round.peers.splice(..0, again);
                return None;
            }
        };
        Some((peer, request))
    }

    pub fn handle_piece(
        &mut self,
        now: Time,
        (log, journal): (&Log, &mut Journal),
        (peer, piece): (NodeId, pb::Piece),
        patience: Duration,
    ) {
        let Some(round) = &mut self.round else { return };
        let Stage::Asking { download, began } = &mut round.stage else { return };
        if download.peer != peer {
            return;
        }
        let gain = download.handle_piece(now, piece, &mut self.round_trip, patience);
        let Gain::Whole(batch) = gain else { return };
        let entries = batch.map_or(Vec::new(), |it| fitting(*it, log, &lacks(log, journal)));
        let Some(first) = entries.first().map(|entry| entry.first) else {
            return round.next_peer();
        };
        journal.mark_settled(log.settled().seq);
        journal.push(Job::Fill(entries));
        let rest_ends = now + now.since(*began).min(patience);
        round.stage = Stage::Storing { job: journal.issued(), first, rest_ends };
    }

    /// Whether missing entries are arriving, or are still expected.
    pub fn is_busy(&self, log: &Log, journal: &Journal) -> bool {
        self.round.as_ref().is_some_and(|round| round.has_given)
            || lacks(log, journal).iter().any(|hole| self.awaits(hole))
    }
}

impl Round {
    fn new(cx: &mut Context, holes: Vec<Span>, voters: impl Iterator<Item = NodeId>) -> Self {
        let mut peers = Vec::from_iter(voters.chain(cx.neighbours.iter().map(|peer| peer.id)));
        peers.sort_unstable();
        peers.dedup();
        peers.shuffle(cx.rng);
        Self { holes, peers, has_given: false, stage: Stage::Next }
    }

    fn next_peer(&mut self) {
        self.peers.pop();
        (self.has_given, self.stage) = (false, Stage::Next);
    }

    fn follow_disk(&mut self, cx: &mut Context, journal: &Journal) {
        let Stage::Storing { job, first, rest_ends } = self.stage else { return };
        if !journal.has_done(job) || !cx.due(rest_ends) {
            return;
        }
        (self.has_given, self.stage) = (true, Stage::Next);
        // The disk did not store the entries, so fetching them from another peer would not help.
        if journal.holdings().holes().any(|hole| hole.contains(&first)) {
            self.peers.clear();
        }
    }
}

/// The holes among the settled entries, oldest first. Unsettled entries are all in memory.
fn lacks(log: &Log, journal: &Journal) -> Vec<Span> {
    let settled = Seq(0)..=log.settled().seq;
    let holes = journal.holdings().holes().map(|hole| overlap(&hole, &settled));
    holes.filter(|hole| !hole.is_empty()).collect()
}

fn recall(holes: &[Span]) -> pb::Recall {
    let span = |hole: &Span| pb::recall::Span { first: hole.start().0, last: hole.end().0 };
    pb::Recall { lacks: holes.iter().rev().take(MAX_LACKS).map(span).collect() }
}

/// The longest prefix of a batch whose entries are consecutive and fit one hole of this log.
fn fitting(batch: pb::CatchUpBatch, log: &Log, holes: &[Span]) -> Vec<Entry> {
    let mut entries = Vec::<Entry>::new();
    for entry in batch.entries.into_iter().map_while(|entry| Entry::from_proto(entry).ok()) {
        let first = entries.first().unwrap_or(&entry).first;
        let fits = holes.iter().any(|it| it.contains(&first) && it.contains(&entry.last().seq))
            && entries.last().is_none_or(|before| before.last().seq.next() == entry.first)
            && log.state().epoch_at(entry.first).is_none_or(|epoch| epoch == entry.epoch);
        if !fits {
            break;
        }
        entries.push(entry);
    }
    entries
}
