//! The sending side of transfers.
//!
//! A transfer goes in rounds: a burst of the lowest offsets that anyone lacks, then a poll. The next
//! round waits until every receiver has answered, and a receiver answers only when it has read the
//! burst and its disk has room. So no buffer overflows, and what several receivers lost is sent
//! again only once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::catalog::Catalog;
use super::effects::Effects;
use super::job::Ticket;
use super::manifest::Fingerprint;
use super::{ArtifactName, Manifest, Work, ranges};
use crate::model::{Backoff, NodeId, Ranges, Rng, Time};
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Piece, Poll, Want};
use crate::wire::{Destination, Peer};

/// How many transfers run at once to the group, and how many to single nodes.
const MAX_TRANSFERS: usize = 6;

const MAX_RECEIVERS: usize = 1024;

/// How many receivers one poll asks, so that their answers fit the socket's buffer.
const MAX_ASKED: usize = 64;

/// The bytes of a frame that are not a piece's data.
const PIECE_OVERHEAD: usize = 24;

/// The most pieces in a round. Linux charges a socket about 2.3 KiB for a full datagram, so these
/// leave room for the ring's in a buffer of 208 KiB.
const MAX_BURST: usize = 64;
const MIN_BURST: usize = 16;

/// The most bytes in a round, which binds where datagrams are large.
const MAX_BURST_BYTES: usize = 96 << 10;

/// The most chunks that one round draws on, and how many more are read for the next.
const ROUND_CHUNKS: usize = 4;
const READ_AHEAD: usize = 2;

/// How long a new transfer to the group waits for the other receivers to speak.
const GATHER: Duration = Duration::from_millis(10);

/// The pause between rounds while the ring is busy. Rounds then also use the smallest burst.
const YIELD: Duration = Duration::from_millis(10);

const FIRST_ROUND_TRIP: Duration = Duration::from_millis(10);
const POLL_AGAIN_MIN: Duration = Duration::from_millis(3);
const POLL_AGAIN_MAX: Duration = Duration::from_millis(200);

/// How long a round waits for a receiver before going on without it.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub struct Server {
    piece_len: usize,
    transfers: BTreeMap<(Fingerprint, Destination), Transfer>,
}

#[derive(Debug)]
struct Transfer {
    manifest: Arc<Manifest>,
    fingerprint: Fingerprint,
    to: Destination,
    ticket: Ticket,
    phase: Phase,
    /// What each receiver last said it lacks.
    receivers: BTreeMap<NodeId, Ranges>,
    /// Chunks with their proofs; `None` while being read.
    chunks: BTreeMap<u64, Option<Bytes>>,
    round_number: u32,
    burst: usize,
    round_trip: Duration,
    /// Whether this node or a receiver has found the ring busy since the last round began.
    ring_busy: bool,
}

#[derive(Debug)]
enum Phase {
    Resting { until: Time },
    Reading,
    Polling(Round),
}

#[derive(Debug)]
struct Round {
    began: Time,
    sent: Ranges,
    /// Receivers that have not answered, and those of them that the last poll named.
    silent: BTreeSet<NodeId>,
    asked: BTreeSet<NodeId>,
    answered: bool,
    /// Whether any receiver lost most of the burst.
    congested: bool,
    poll_at: Time,
    poll_again: Backoff,
}

/// How a poll names a node.
pub fn poll_tag(node: NodeId) -> u32 {
    node.0 as u32
}

impl Server {
    pub fn new(frame_room: usize) -> Self {
        let piece_len = frame_room.saturating_sub(PIECE_OVERHEAD).clamp(1, MAX_BURST_BYTES / 2);
        Self { piece_len, transfers: BTreeMap::new() }
    }

    /// Handles a receiver's request. If too many transfers are running it is ignored, and the
    /// receiver asks again or tries another source.
    pub fn handle_want(
        &mut self,
        now: Time,
        rng: &mut Rng,
        from: &Peer,
        want: &Want,
        catalog: &Catalog,
        effects: &mut Effects,
    ) {
        let to =
            if want.multicast { Destination::Group } else { Destination::Address(from.address) };
        let key = (want.fingerprint, to);
        if !self.transfers.contains_key(&key) {
            let alike = self
                .transfers
                .keys()
                .filter(|(_, to)| (*to == Destination::Group) == want.multicast);
            if want.missing.is_empty() || alike.count() >= MAX_TRANSFERS || effects.has_backlog() {
                return;
            }
            let Some(manifest) = catalog.find(want.fingerprint) else { return };
            let transfer = Transfer {
                manifest: manifest.clone(),
                fingerprint: want.fingerprint,
                to,
                ticket: effects.new_ticket(),
                phase: Phase::Resting { until: if want.multicast { now + GATHER } else { now } },
                receivers: BTreeMap::new(),
                chunks: BTreeMap::new(),
                round_number: rng.random(),
                burst: MAX_BURST,
                round_trip: FIRST_ROUND_TRIP,
                ring_busy: false,
            };
            self.transfers.insert(key, transfer);
        }
        self.transfers.entry(key).and_modify(|transfer| transfer.handle_want(now, from.id, want));
    }

    /// A chunk has been read. A transfer whose read failed ends.
    pub fn handle_read(&mut self, ticket: Ticket, index: u64, span: Option<Bytes>) {
        self.transfers.retain(|_, transfer| transfer.ticket != ticket || span.is_some());
        if let Some(transfer) =
            self.transfers.values_mut().find(|transfer| transfer.ticket == ticket)
        {
            transfer.chunks.insert(index, span);
        }
    }

    /// Ends the transfers of an artifact, because its version here has changed or is damaged.
    pub fn stop_serving(&mut self, name: &ArtifactName) {
        self.transfers.retain(|_, transfer| transfer.manifest.name != *name);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let timeout = |transfer: &Transfer| match &transfer.phase {
            Phase::Resting { until } => Some(*until),
            Phase::Reading => None,
            Phase::Polling(round) => Some(round.poll_at),
        };
        self.transfers.values().filter_map(timeout).min()
    }

    /// Does whatever is due.
    pub fn advance(&mut self, now: Time, ring_busy: bool, effects: &mut Effects) {
        self.transfers.retain(|_, transfer| {
            transfer.ring_busy |= ring_busy;
            transfer.advance(now, self.piece_len, effects);
            !transfer.receivers.is_empty()
        });
    }
}

impl Transfer {
    fn handle_want(&mut self, now: Time, from: NodeId, want: &Want) {
        let missing = ranges::decode(&want.missing, self.manifest.layout().stream_len());
        let known = self.receivers.contains_key(&from);
        if !known && self.receivers.len() == MAX_RECEIVERS {
            return;
        }
        self.ring_busy |= want.ring_busy;
        let answers = want.round == Some(self.round_number);
        match &mut self.phase {
            Phase::Polling(round) if answers || missing.is_empty() => {
                let is_first = round.hear(now, from, &missing);
                if is_first && answers {
                    self.round_trip = (self.round_trip * 3 + now.since(round.began)) / 4;
                }
            }
            // The request may have been sent before the burst arrived, so poll this receiver.
            Phase::Polling(round) if !known => _ = round.silent.insert(from),
            _ => {}
        }
        if missing.is_empty() {
            self.receivers.remove(&from);
        } else if answers || !known {
            self.receivers.insert(from, missing);
        }
    }

    fn advance(&mut self, now: Time, piece_len: usize, effects: &mut Effects) {
        if let Phase::Polling(round) = &self.phase
            && (round.silent.is_empty() || round.began + PATIENCE <= now)
        {
            self.receivers.retain(|id, _| !round.silent.contains(id));
            let burst = if round.congested { self.burst / 2 } else { self.burst + 4 };
            self.burst = burst.clamp(MIN_BURST, MAX_BURST);
            self.phase = Phase::Resting { until: if self.ring_busy { now + YIELD } else { now } };
        }
        if matches!(self.phase, Phase::Resting { until } if until <= now) {
            self.phase = Phase::Reading;
        }
        if matches!(self.phase, Phase::Reading) && !self.receivers.is_empty() {
            self.begin_round(now, piece_len, effects);
        }
        if let Phase::Polling(round) = &mut self.phase
            && let Some(asked) = round.ask(now)
        {
            let poll = Poll {
                fingerprint: self.fingerprint,
                multicast: self.to == Destination::Group,
                round: self.round_number,
                lowest: round.sent.first().unwrap_or(0),
                asked,
            };
            effects.send(self.to, Kind::Poll(poll));
        }
    }

    /// Sends a burst, unless it has to wait for the disk.
    fn begin_round(&mut self, now: Time, piece_len: usize, effects: &mut Effects) {
        let layout = self.manifest.layout();
        let wanted: Ranges = self.receivers.values().flat_map(Ranges::iter).collect();
        let mut next_chunks = BTreeSet::new();
        for (index, _) in wanted.iter().flat_map(|range| layout.split(range)) {
            next_chunks.insert(index);
            if next_chunks.len() == ROUND_CHUNKS + READ_AHEAD {
                break;
            }
        }
        let Some(&last) = next_chunks.iter().take(ROUND_CHUNKS).next_back() else { return };
        let burst = if self.ring_busy { MIN_BURST } else { self.burst };
        let pieces: Vec<_> = wanted
            .iter()
            .flat_map(|Range { start, end }| {
                (start..end).step_by(piece_len).map(move |at| at..end.min(at + piece_len as u64))
            })
            .take_while(|piece| piece.end <= layout.span(last).end)
            .take(burst.min(MAX_BURST_BYTES / piece_len))
            .collect();

        self.read_only(&next_chunks, effects);
        let Some(data) = pieces.iter().map(|piece| self.data(piece)).collect::<Option<Vec<_>>>()
        else {
            return;
        };
        for (piece, data) in pieces.iter().zip(data) {
            effects.stats.bytes_sent += data.len() as u64;
            let piece = Piece { fingerprint: self.fingerprint, offset: Some(piece.start), data };
            effects.send(self.to, Kind::Piece(piece));
        }
        self.round_number = self.round_number.wrapping_add(1);
        self.ring_busy = false;
        let first_pause = (self.round_trip * 2).clamp(POLL_AGAIN_MIN, POLL_AGAIN_MAX);
        self.phase = Phase::Polling(Round {
            began: now,
            sent: pieces.into_iter().collect(),
            silent: self.receivers.keys().copied().collect(),
            asked: BTreeSet::new(),
            answered: false,
            congested: false,
            poll_at: now,
            poll_again: Backoff::new(first_pause, POLL_AGAIN_MAX),
        });
    }

    /// Submits reads for these chunks, and frees all other chunks.
    fn read_only(&mut self, indices: &BTreeSet<u64>, effects: &mut Effects) {
        self.chunks.retain(|index, span| span.is_none() || indices.contains(index));
        for &index in indices {
            if !self.chunks.contains_key(&index) && self.chunks.len() < ROUND_CHUNKS + READ_AHEAD {
                self.chunks.insert(index, None);
                effects.submit(self.ticket, &self.manifest, Work::Read { index });
            }
        }
    }

    /// A part of the stream, if its chunks have been read.
    fn data(&self, range: &Range<u64>) -> Option<Bytes> {
        let part = |(index, within): (u64, Range<usize>)| {
            Some(self.chunks.get(&index)?.as_ref()?.slice(within))
        };
        let mut parts = self.manifest.layout().split(range.clone()).map(part);
        let first = parts.next()??;
        parts.try_fold(first, |head, tail| Some([head, tail?].concat().into()))
    }
}

impl Round {
    /// Takes an answer, and returns whether it is the first.
    fn hear(&mut self, now: Time, from: NodeId, missing: &Ranges) -> bool {
        if !self.silent.remove(&from) {
            return false;
        }
        self.asked.remove(&from);
        let lost: Ranges = self.sent.iter().flat_map(|sent| missing.within(sent)).collect();
        self.congested |= lost.len() * 2 > self.sent.len();
        // While answers are still coming in, the rest are more likely slow than lost.
        self.poll_at = now + self.poll_again.pause();
        !std::mem::replace(&mut self.answered, true)
    }

    /// Whom to poll now, if anyone.
    fn ask(&mut self, now: Time) -> Option<Vec<u32>> {
        if !self.asked.is_empty() {
            if now < self.poll_at {
                return None;
            }
            self.poll_again.lengthen();
        }
        self.poll_at = now + self.poll_again.pause();
        self.asked = self.silent.iter().copied().take(MAX_ASKED).collect();
        Some(self.asked.iter().copied().map(poll_tag).collect())
    }
}
