//! The ordering queue: one epoch's Acks, by timestamp.
//!
//! An Ack takes one timestamp, and each packet that it orders takes one of those that follow. The
//! packets themselves wait in the pool until they can be appended to the log.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::pace::{decode_fail_after, micros};
use super::{List, Malformed, Member, PacketId};
use crate::model::{Epoch, NodeId, Position, Seq};
use crate::wire::proto::rmp as pb;

/// The most Acks kept: applied ones for repairs, and the rest until they can be applied.
const CAPACITY: usize = 1024;

/// Orders packets, or a list, and passes the token. The schema describes each field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    pub epoch: Epoch,
    pub timestamp: u64,
    pub from: NodeId,
    pub next: Member,
    pub runs: Vec<Run>,
    pub list: Option<Arc<List>>,
    pub previous: Position,
    pub last: Seq,
    pub settled: Seq,
    pub stored: Vec<u64>,
    pub quiet: u32,
    pub park: bool,
    pub round_trip: Duration,
    pub used: bool,
    pub outranked: bool,
    pub fail_after: Option<Duration>,
    pub need: Option<Duration>,
}

/// Consecutive packets of one sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub first: PacketId,
    pub count: u32,
}

impl Ack {
    /// The most packets that one Ack orders.
    pub const MAX_PACKETS: u64 = 4096;

    /// The packets that it orders, in that order.
    pub fn packets(&self) -> impl Iterator<Item = PacketId> {
        self.runs.iter().flat_map(|&Run { first, count }| {
            (0..count).map(move |n| PacketId { counter: first.counter + u64::from(n), ..first })
        })
    }

    pub fn packet_count(&self) -> u64 {
        self.runs.iter().map(|run| u64::from(run.count)).sum()
    }

    /// The timestamp of the Ack that follows.
    pub fn next_timestamp(&self) -> u64 {
        self.timestamp + 1 + self.packet_count()
    }

    pub fn is_null(&self) -> bool {
        self.runs.is_empty() && self.list.is_none()
    }

    /// The head of the log once this Ack has been applied.
    pub fn end(&self) -> Position {
        Position { epoch: self.epoch, seq: self.last }
    }

    pub fn to_proto(&self) -> pb::Ack {
        let run = |run: &Run| pb::ack::Run { first: run.first.into(), count: run.count };
        pb::Ack {
            epoch: self.epoch.into(),
            timestamp: self.timestamp,
            from: self.from.0,
            next: Some(self.next.into()),
            runs: self.runs.iter().map(run).collect(),
            list: self.list.as_deref().map(List::to_proto),
            previous: self.previous.into(),
            last: self.last.0,
            settled: self.settled.0,
            stored: self.stored.clone(),
            quiet: self.quiet,
            park: self.park,
            round_trip_micros: micros(self.round_trip),
            used: self.used,
            outranked: self.outranked,
            fail_after_micros: self.fail_after.map_or(0, micros),
            need_micros: self.need.map_or(0, micros),
        }
    }

    pub fn from_proto(ack: pb::Ack) -> Result<Self, Malformed> {
        const MALFORMED: Malformed = Malformed("Ack");
        /// Far beyond any honest counter, and far enough from overflow for any sum below.
        const CEILING: u64 = 1 << 62;
        let run = |run: &pb::ack::Run| Run { first: run.first.into(), count: run.count };
        let ack = Self {
            epoch: ack.epoch.into(),
            timestamp: ack.timestamp,
            from: NodeId(ack.from),
            next: ack.next.ok_or(MALFORMED)?.into(),
            runs: ack.runs.iter().map(run).collect(),
            list: ack.list.map(List::from_proto).transpose()?.map(Arc::new),
            previous: ack.previous.into(),
            last: Seq(ack.last),
            settled: Seq(ack.settled),
            stored: ack.stored,
            quiet: ack.quiet,
            park: ack.park,
            round_trip: Duration::from_micros(ack.round_trip_micros.into()),
            used: ack.used,
            outranked: ack.outranked,
            fail_after: decode_fail_after(ack.fail_after_micros),
            need: decode_fail_after(ack.need_micros),
        };
        // Only a list opens an epoch, and a list comes alone.
        let well_formed = ack.epoch.counter > 0
            && ack.timestamp < CEILING
            && ack.runs.iter().all(|run| run.first.counter < CEILING)
            && ack.packet_count() <= Self::MAX_PACKETS
            && match ack.list {
                Some(_) => {
                    ack.runs.is_empty()
                        && ack.previous.epoch <= ack.epoch
                        && ack.last == ack.previous.seq.next()
                }
                None => ack.previous.epoch == ack.epoch && ack.last >= ack.previous.seq,
            };
        if well_formed { Ok(ack) } else { Err(MALFORMED) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct OrderingQueue {
    acks: BTreeMap<u64, Arc<Ack>>,
    /// The timestamp after the last Ack that was applied to the log, or 0.
    applied: u64,
}

impl OrderingQueue {
    /// Adds an Ack, and says whether it is later than all the others.
    pub fn insert(&mut self, ack: Arc<Ack>) -> bool {
        let latest = self.latest().is_none_or(|latest| ack.timestamp > latest.timestamp);
        self.acks.entry(ack.timestamp).or_insert(ack);
        if self.acks.len() > CAPACITY {
            self.acks.pop_first();
        }
        latest
    }

    pub fn latest(&self) -> Option<&Arc<Ack>> {
        self.acks.values().next_back()
    }

    /// The Acks that are not yet applied, earliest first.
    pub fn pending(&self) -> impl Iterator<Item = &Arc<Ack>> {
        self.acks.range(self.applied..).map(|(_, ack)| ack)
    }

    /// Notes that the log holds all that `ack` and the Acks before it ordered.
    pub fn mark_applied(&mut self, ack: &Ack) {
        self.applied = ack.next_timestamp();
    }

    /// The first timestamp that is not known to be applied.
    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Whether every Ack in the queue has been applied, so that no slot is empty.
    pub fn is_consistent(&self) -> bool {
        self.pending().next().is_none()
    }

    pub fn between(&self, timestamps: Range<u64>) -> impl Iterator<Item = &Arc<Ack>> {
        self.acks.range(timestamps.start..timestamps.end.max(timestamps.start)).map(|(_, ack)| ack)
    }
}
