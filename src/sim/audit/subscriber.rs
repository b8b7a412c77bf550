//! Checks what one subscriber is given.

use std::collections::{BTreeMap, BTreeSet};

use super::history::History;
use super::{Violation, submission_in};
use crate::model::{Cursor, Epoch, Position, Qos, RingId, Seq};
use crate::protocol::rmp::{Delivery, Entry, Start};

#[derive(Debug, Default)]
pub struct Subscriber {
    /// A subscriber that is not reading falls behind.
    pub reading: bool,
    cursor: Option<Cursor>,
    /// Nothing through this seq may be retracted.
    safe: Seq,
    /// The submissions that it has had from the log, with their seqs, and on arrival.
    ordered: BTreeMap<usize, Seq>,
    early: BTreeSet<usize>,
    /// Also those from earlier connections, and those since retracted.
    ever: BTreeSet<usize>,
}

impl Subscriber {
    /// Begins a new connection. A cursor does not say what came on arrival, so that may come again.
    pub fn connect(&mut self) -> Start {
        self.early.clear();
        self.cursor.map_or(Start::From(Seq(1)), Start::After)
    }

    pub fn position(&self) -> Position {
        self.cursor.map(|cursor| cursor.position).unwrap_or_default()
    }

    pub fn has(&self, submission: usize) -> bool {
        self.ordered.contains_key(&submission) || self.early.contains(&submission)
    }

    pub fn ever_had(&self, submission: usize) -> bool {
        self.ever.contains(&submission)
    }

    pub fn take(&mut self, history: &mut History, delivery: Delivery) -> Result<(), Violation> {
        let (Delivery::Entry { ring, .. }
        | Delivery::Early { cursor: Cursor { ring, .. }, .. }
        | Delivery::Gap { cursor: Cursor { ring, .. }, .. }
        | Delivery::Retracted { cursor: Cursor { ring, .. }, .. }) = delivery;
        // What one ring has promised binds no other.
        if self.cursor.is_some_and(|cursor| cursor.ring != ring) {
            self.safe = Seq(0);
        }
        match delivery {
            Delivery::Entry { ring, entry, from } => {
                self.take_entry(history, ring, &entry, from)?;
                self.cursor = Some(Cursor { ring, position: entry.last() });
            }
            Delivery::Early { packet, cursor, .. } => {
                let submission = submission_in(&packet)?;
                if self.has(submission) {
                    return Err(Violation::Duplicate { submission });
                }
                self.early.insert(submission);
                self.ever.insert(submission);
                self.skip_to(history, cursor.position)?;
                self.cursor = Some(cursor);
            }
            Delivery::Gap { to, cursor, .. } => {
                history.finalise(ring, Position { seq: to, ..cursor.position })?;
                self.cursor = Some(cursor);
            }
            Delivery::Retracted { from, cursor, .. } => {
                if from <= self.safe {
                    return Err(Violation::Disagreement { seq: from });
                }
                self.ordered.retain(|_, seq| *seq < from);
                self.cursor = Some(cursor);
            }
        }
        Ok(())
    }

    fn take_entry(
        &mut self,
        history: &mut History,
        ring: RingId,
        entry: &Entry,
        from: Seq,
    ) -> Result<(), Violation> {
        let previous = history.previous(entry).filter(|_| from == entry.first);
        self.skip_to(history, previous.ok_or(Violation::OutOfOrder { seq: from })?)?;
        if entry.packet().is_none_or(|packet| matches!(packet.qos, Qos::Majority | Qos::All)) {
            history.finalise(ring, entry.last())?;
            self.safe = entry.last().seq;
        }
        let Some(packet) = entry.packet().filter(|packet| !packet.system) else { return Ok(()) };
        let submission = submission_in(packet)?;
        if self.has(submission) {
            return Err(Violation::Duplicate { submission });
        }
        self.ordered.insert(submission, entry.first);
        self.ever.insert(submission);
        Ok(())
    }

    /// Checks that all between the cursor and `target` has already come on arrival.
    fn skip_to(&self, history: &History, mut target: Position) -> Result<(), Violation> {
        let here = self.position();
        while target.seq > here.seq {
            let entry = history.entry_below(target, target.seq);
            let had = |entry: &&Entry| {
                entry
                    .packet()
                    .and_then(|packet| submission_in(packet).ok())
                    .is_some_and(|it| self.early.contains(&it))
            };
            let previous = entry.filter(had).and_then(|entry| history.previous(entry));
            target = previous.ok_or(Violation::OutOfOrder { seq: target.seq })?;
        }
        let follows =
            target == here || (target.seq == here.seq && target.epoch == Epoch::default());
        if follows { Ok(()) } else { Err(Violation::OutOfOrder { seq: target.seq }) }
    }
}
