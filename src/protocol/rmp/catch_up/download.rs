//! Gets one batch of the log from one peer, piece by piece.

use std::time::Duration;

use prost::Message as _;

use crate::model::{NodeId, Time};
use crate::protocol::rmp::Malformed;
use crate::protocol::rmp::assembly::{Assembly, within_budget};
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp as pb;

/// The most that is sent for one request. It fits a socket's smallest usual buffer.
pub const WINDOW: usize = 96 * 1024;

/// Room for a batch that ends in the largest entry or record, and for a snapshot of the first level.
const MAX_BATCH: usize = 16 << 20;

/// After this many unanswered requests, the download gives up the batch, and the peer,
/// respectively.
const BATCH_ATTEMPTS: u32 = 4;
const PEER_ATTEMPTS: u32 = 7;

#[derive(Clone, Debug)]
pub struct Download {
    pub peer: NodeId,
    retry: Retry,
    asked: Option<Time>,
    batch: Option<Incoming>,
}

#[derive(Clone, Debug)]
struct Incoming {
    id: u64,
    parts: Assembly,
    /// The end of the bytes last requested. Once the last of them arrives, the earlier ones have
    /// arrived or are lost.
    expected: usize,
}

/// What is to be done next.
pub enum Step {
    /// Ask for a batch.
    Begin,
    More(pb::More),
    GiveUp,
}

/// What a piece has brought.
pub enum Gain {
    Nothing,
    Part,
    Whole(Result<Box<pb::CatchUpBatch>, Malformed>),
}

impl Download {
    pub fn new(peer: NodeId) -> Self {
        Self { peer, retry: Retry::default(), asked: None, batch: None }
    }

    /// Whether the peer owes an answer.
    pub fn is_waiting(&self) -> bool {
        self.asked.is_some()
    }

    /// Returns the next step, if one is due. `round_trip` is the time from a request to its first
    /// answer. The peer has at least `patience` to answer.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        round_trip: &RoundTrip,
        patience: Duration,
    ) -> Option<Step> {
        if !self.retry.fire(cx, round_trip.timeout(), patience) {
            return None;
        }
        // Counting attempts is not enough: a link may delay large answers far longer than requests.
        let is_overdue = cx.now.since(*self.asked.get_or_insert(cx.now)) >= patience;
        if is_overdue && self.retry.attempts() > PEER_ATTEMPTS {
            cx.wake_at(cx.now);
            return Some(Step::GiveUp);
        }
        self.batch.take_if(|_| is_overdue && self.retry.attempts() > BATCH_ATTEMPTS);
        let Some(Incoming { id, parts, expected }) = &mut self.batch else {
            return Some(Step::Begin);
        };
        let ranges = parts.holes(parts.size());
        let served = within_budget(&ranges, parts.size(), &mut { WINDOW });
        *expected = served.last().map_or(0, |range| range.end);
        Some(Step::More(pb::More { excerpt: *id, ranges, recalled: false }))
    }

    pub fn handle_piece(
        &mut self,
        now: Time,
        piece: pb::Piece,
        round_trip: &mut RoundTrip,
        patience: Duration,
    ) -> Gain {
        let fragment = piece.fragment.filter(|fragment| fragment.size as usize <= MAX_BATCH);
        let Some(fragment) = fragment else { return Gain::Nothing };
        // The peer keeps only its latest batch, so a new one displaces an unfinished one.
        self.batch.take_if(|incoming| incoming.id != piece.excerpt);
        let size = fragment.size as usize;
        let incoming = self.batch.get_or_insert_with(|| Incoming {
            id: piece.excerpt,
            parts: Assembly::new(size),
            expected: size.min(WINDOW),
        });
        if !incoming.parts.insert(&fragment) {
            return Gain::Nothing;
        }
        if let Some(asked) = self.asked.take() {
            round_trip.sample(now.since(asked).min(round_trip.timeout() * 2).min(patience));
        }
        let end_of_request = fragment.offset as usize + fragment.bytes.len() == incoming.expected;
        self.retry = Retry::at(if end_of_request { now } else { now + round_trip.timeout() });
        if !incoming.parts.is_complete() {
            return Gain::Part;
        }
        Gain::Whole(Box::decode(incoming.parts.take()).map_err(|_| Malformed("batch")))
    }
}
