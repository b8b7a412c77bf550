//! A subscriber's place in the log.
//!
//! Subscribers pull, so the node keeps nothing for them and a slow one holds up no one.

use std::collections::BTreeSet;

use super::arrivals::Arrivals;
use super::catch_up::Backfill;
use super::log::Log;
use super::{Body, Delivery, Entry, Holdings, PacketId, Start};
use crate::model::{Cursor, Epoch, Position, Qos, RingId, Seq};

/// The most that one read returns, give or take an entry.
const READ_BYTES: usize = 256 * 1024;

/// The most unsettled packets that a subscriber gets on arrival. Further ones wait to be ordered.
const MAX_EARLY: usize = 4096;

#[derive(Clone, Debug)]
pub struct Subscription {
    /// The last position delivered. The default epoch means that the epoch is not known.
    cursor: Cursor,
    /// The subscription starts from now, and the node has yet to learn how far the ring has
    /// settled.
    awaits_ring: bool,
    /// The run of the node that `arrivals` refers to, and how many of its arrivals have been
    /// examined.
    boot: u64,
    arrivals: u64,
    /// Packets that were delivered on arrival, and must not be delivered again from the log.
    early: BTreeSet<PacketId>,
    /// The packets that the last read removed from `early`, kept in case that read is taken back.
    passed: Vec<PacketId>,
    /// The last read returned everything that was available.
    is_caught_up: bool,
}

/// What a subscriber can have next.
#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    Deliveries(Vec<Delivery>),
    /// These entries are only on disk. Give some or all of them to [`Subscription::accept`].
    Stored {
        from: Seq,
        through: Seq,
    },
    Nothing,
}

/// The parts of the node's state that a subscription reads.
pub(super) struct Feed<'a> {
    pub ring: RingId,
    pub boot: u64,
    pub log: &'a Log,
    pub holdings: &'a Holdings,
    pub backfill: &'a Backfill,
    pub arrivals: &'a Arrivals,
    /// How far the ring has settled, once this run of the node has heard.
    pub ring_settled: Option<Seq>,
    pub up_to_date: bool,
}

impl Feed<'_> {
    fn position(&self, seq: Seq) -> Position {
        Position { epoch: self.log.state().epoch_at(seq).unwrap_or_default(), seq }
    }
}

impl Subscription {
    pub(super) fn new(start: Start, feed: &Feed) -> Self {
        let at = |position| Cursor { ring: feed.ring, position };
        let cursor = match start {
            Start::Now => at(feed.position(feed.log.delivered())),
            Start::From(seq) => at(Position { epoch: Epoch::default(), seq: seq.previous() }),
            Start::After(cursor) => cursor,
        };
        let (boot, arrivals, awaits_ring) = (feed.boot, feed.arrivals.count(), start == Start::Now);
        let mut subscription = Self {
            cursor,
            awaits_ring,
            boot,
            arrivals,
            early: BTreeSet::new(),
            passed: Vec::new(),
            is_caught_up: false,
        };
        subscription.skip_history(feed);
        subscription
    }

    /// A subscriber that starts from now skips the entries that the ring had already settled, even
    /// if this node has yet to fetch them.
    fn skip_history(&mut self, feed: &Feed) {
        if let Some(settled) = feed.ring_settled.filter(|_| self.awaits_ring) {
            self.awaits_ring = false;
            if settled > self.cursor.position.seq {
                self.cursor.position = Position { epoch: Epoch::default(), seq: settled };
            }
        }
    }

    pub(super) fn read(&mut self, feed: &Feed) -> Read {
        (self.passed, self.is_caught_up) = (Vec::new(), false);
        self.skip_history(feed);
        let delivered = feed.position(feed.log.delivered());
        let mut deliveries: Vec<_> = self.retraction(feed, delivered).into_iter().collect();
        let position = self.cursor.position;
        let checked =
            position.epoch == Epoch::default() || feed.log.state().knows_epoch(position.epoch);
        if checked && position.epoch <= delivered.epoch && position.seq <= delivered.seq {
            self.cursor.ring = feed.ring;
            if deliveries.is_empty() && position.seq.next() < feed.log.recent() {
                return self.read_stored(feed);
            }
            if position.seq.next() >= feed.log.recent() {
                self.read_recent(feed, &mut deliveries);
            }
        }
        if deliveries.is_empty() { Read::Nothing } else { Read::Deliveries(deliveries) }
    }

    /// Steps back if the log has dropped what the cursor names.
    ///
    /// An epoch's first entry is delivered only once it is committed. So every epoch that a
    /// subscriber has seen stays in the log, and where the next begins is final.
    fn retraction(&mut self, feed: &Feed, delivered: Position) -> Option<Delivery> {
        let Position { epoch, seq: to } = self.cursor.position;
        let state = feed.log.state();
        let from = if epoch == Epoch::default() {
            return None;
        } else if state.knows_epoch(epoch) {
            state.start_of_epoch_after(epoch).filter(|&start| start <= to.min(delivered.seq))?
        } else if feed.up_to_date && (self.cursor.ring != feed.ring || epoch < delivered.epoch) {
            // The cursor is from another ring's history, so everything delivered is retracted.
            Seq(1)
        } else {
            return None;
        };
        self.cursor = Cursor { ring: feed.ring, position: feed.position(from.previous()) };
        Some(Delivery::Retracted { from, to, cursor: self.cursor })
    }

    fn read_stored(&mut self, feed: &Feed) -> Read {
        let from = self.cursor.position.seq.next();
        let (through, trimmed) = (feed.log.recent().previous(), feed.holdings.trimmed);
        let Some(end) = feed.holdings.missing_through(from) else {
            return Read::Stored { from, through };
        };
        // Report no gap for entries that the backfill may still get from peers.
        let is_awaited = feed.backfill.awaits(&(from.max(trimmed.next())..=end.min(through)));
        let to = through.min(if is_awaited { trimmed } else { end });
        if to < from {
            return Read::Nothing;
        }
        self.cursor.position = feed.position(to);
        Read::Deliveries(vec![Delivery::Gap { from, to, cursor: self.cursor }])
    }

    fn read_recent(&mut self, feed: &Feed, deliveries: &mut Vec<Delivery>) {
        let mut bytes = 0;
        for entry in feed.log.after(self.cursor.position.seq) {
            if entry.last().seq > feed.log.delivered() {
                break;
            }
            if bytes >= READ_BYTES && !deliveries.is_empty() {
                return;
            }
            bytes += entry.weight();
            deliveries.extend(self.pass(entry.clone()));
        }
        self.read_arrivals(feed, deliveries);
    }

    /// Adds the packets that are delivered on arrival. Call it only once the subscriber has all
    /// that the log has delivered.
    fn read_arrivals(&mut self, feed: &Feed, deliveries: &mut Vec<Delivery>) {
        if self.boot != feed.boot {
            (self.boot, self.arrivals) = (feed.boot, 0);
        }
        self.passed.extend(self.early.extract_if(.., |&id| feed.log.settled_state().has(id)));
        for (id, packet) in feed.arrivals.after(self.arrivals) {
            let had = |id| feed.log.has_delivered(id) || self.early.contains(&id);
            let in_turn = packet.qos != Qos::Source || {
                let mut earlier = (0..id.counter).rev().map(|counter| PacketId { counter, ..*id });
                earlier
                    .find(|id| !self.early.contains(id))
                    .is_some_and(|id| feed.log.has_delivered(id))
            };
            let due = packet.qos == Qos::Unreliable
                || (in_turn && !had(*id) && self.early.len() < MAX_EARLY && self.early.insert(*id));
            if due {
                deliveries.push(Delivery::Early {
                    id: *id,
                    packet: packet.clone(),
                    cursor: self.cursor,
                });
            }
        }
        self.arrivals = feed.arrivals.count();
        self.is_caught_up = true;
    }

    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    /// Whether another read would give nothing, until the node has news.
    pub fn is_caught_up(&self) -> bool {
        self.is_caught_up
    }

    /// Undoes the end of the last read. The first of `deliveries` must have a packet. Their
    /// messages will come again from the log, so the unreliable ones among them are lost.
    pub fn take_back(&mut self, deliveries: &[Delivery]) {
        if let Some(Delivery::Entry { ring, entry, from }) = deliveries.first() {
            // An epoch begins with a list, so the seq before a message is of the same epoch.
            let position = Position { epoch: entry.epoch, seq: from.previous() };
            self.cursor = Cursor { ring: *ring, position };
            self.early.extend(self.passed.drain(..));
        }
        for delivery in deliveries {
            if let Delivery::Early { id, packet, .. } = delivery
                && packet.qos != Qos::Unreliable
            {
                self.early.remove(id);
            }
        }
    }

    /// Takes the entries that a [`Read::Stored`] asked for.
    pub fn accept(&mut self, entries: Vec<Entry>) -> Vec<Delivery> {
        entries.into_iter().filter_map(|entry| self.pass(entry)).collect()
    }

    /// Moves the cursor past the next entry.
    fn pass(&mut self, entry: Entry) -> Option<Delivery> {
        let from = self.cursor.position.seq.next();
        self.cursor.position = entry.last();
        let had = matches!(&entry.body, Body::Packet { id, .. } if self.early.contains(id));
        (!had).then_some(Delivery::Entry { ring: self.cursor.ring, entry, from })
    }
}
