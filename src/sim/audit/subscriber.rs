//! Checks what one subscriber is given.

use std::collections::{BTreeMap, BTreeSet};

use super::history::History;
use super::{Violation, submission_in};
use crate::model::{Cursor, Epoch, Filter, Position, Qos, RingId, Seq};
use crate::protocol::rmp::{Delivery, Entry, Packet, Start};

#[derive(Debug)]
pub struct Subscriber {
    filter: Filter,
    /// A subscriber that is not reading falls behind.
    pub reading: bool,
    cursor: Option<Cursor>,
    /// Nothing through this seq may be retracted.
    safe: Seq,
    /// The submissions delivered from the log, with their seqs, and those delivered early, on
    /// arrival.
    ordered: BTreeMap<usize, Seq>,
    early: BTreeSet<usize>,
    /// Every submission ever delivered, including on earlier connections, and those since
    /// retracted.
    ever: BTreeSet<usize>,
}

impl Subscriber {
    pub fn new(filter: &str) -> Self {
        let filter = filter.parse().expect("the filter is valid");
        let (reading, cursor, safe, ordered, early, ever) = Default::default();
        Self { filter, reading, cursor, safe, ordered, early, ever }
    }

    /// Begins a new connection. A cursor does not record early deliveries, so those may come again.
    pub fn connect(&mut self) -> (Filter, Start) {
        self.early.clear();
        (self.filter.clone(), self.cursor.map_or(Start::From(Seq(1)), Start::After))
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
        self.enter(ring);
        if delivery.packet().is_some_and(|packet| !self.wants(packet)) {
            return Err(Violation::Unsolicited);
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
                self.skip_to(history, cursor)?;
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

    /// The router has moved the cursor here. If the cursor stopped on an entry that the subscriber
    /// does not want, no delivery has reported the move, so the skipped entries are checked now.
    pub fn reach(&mut self, history: &mut History, cursor: Cursor) -> Result<(), Violation> {
        let Cursor { ring, position } = cursor;
        let is_unwanted = |entry: &Entry| entry.packet().is_some_and(|it| !self.wants(it));
        if position.seq > self.position().seq
            && history.entry_below(position, position.seq).is_some_and(is_unwanted)
        {
            self.enter(ring);
            self.skip_to(history, cursor)?;
            self.cursor = Some(cursor);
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
        let position = previous.ok_or(Violation::OutOfOrder { seq: from })?;
        self.skip_to(history, Cursor { ring, position })?;
        if is_final(entry) {
            self.finalise(history, ring, entry.last())?;
        }
        let Some(packet) = entry.packet() else { return Ok(()) };
        let submission = submission_in(packet)?;
        if self.has(submission) {
            return Err(Violation::Duplicate { submission });
        }
        self.ordered.insert(submission, entry.first);
        self.ever.insert(submission);
        Ok(())
    }

    /// Checks that each entry between the cursor and `target` is unwanted, or has come on arrival.
    fn skip_to(&mut self, history: &mut History, target: Cursor) -> Result<(), Violation> {
        let (here, Cursor { ring, mut position }) = (self.position(), target);
        let mut last_final = None;
        while position.seq > here.seq {
            let skipped = Violation::OutOfOrder { seq: position.seq };
            let entry = history.entry_below(position, position.seq).ok_or(skipped.clone())?;
            let packet = entry.packet().ok_or(skipped.clone())?;
            if !self.wants(packet) {
                last_final = last_final.or(is_final(entry).then(|| entry.last()));
            } else if !submission_in(packet).is_ok_and(|it| self.early.contains(&it)) {
                return Err(skipped);
            }
            position = history.previous(entry).ok_or(skipped)?;
        }
        let follows =
            position == here || (position.seq == here.seq && position.epoch == Epoch::default());
        if !follows {
            return Err(Violation::OutOfOrder { seq: position.seq });
        }
        last_final.map_or(Ok(()), |position| self.finalise(history, ring, position))
    }

    fn finalise(
        &mut self,
        history: &mut History,
        ring: RingId,
        position: Position,
    ) -> Result<(), Violation> {
        self.safe = position.seq;
        history.finalise(ring, position)
    }

    /// Resets `safe` on a change of ring, since what is final in one ring need not be in another.
    fn enter(&mut self, ring: RingId) {
        if self.cursor.is_some_and(|cursor| cursor.ring != ring) {
            self.safe = Seq(0);
        }
    }

    /// Decides by the filter alone, so that it shares no mistake with the router's trie. No
    /// simulated subscriber asks for the daemon's own messages.
    fn wants(&self, packet: &Packet) -> bool {
        let matches = |topic| str::from_utf8(topic).is_ok_and(|topic| self.filter.matches(topic));
        !packet.system && packet.messages().is_ok_and(|all| all.iter().any(|it| matches(it.topic)))
    }
}

/// Whether a node delivers the entry only once it is committed.
fn is_final(entry: &Entry) -> bool {
    entry.packet().is_none_or(|packet| matches!(packet.qos, Qos::Majority | Qos::All))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::protocol::rmp::{Body, PacketId};
    use crate::sim::audit::batch;
    use crate::sim::publication::Publication;

    /// A history with one packet for each topic, and the deliveries of all of them.
    fn log(topics: &[&str]) -> (History, Vec<Delivery>) {
        let (mut history, mut head) = (History::default(), Position::default());
        let deliveries = topics.iter().enumerate().map(|(submission, topic)| {
            let batch = batch(submission, topic, Publication::PLAIN);
            let packet = Arc::new(Packet::new("n0", Qos::Majority, Seq(0), batch));
            let body = Body::Packet { id: PacketId::default(), packet, repeats: Vec::new() };
            let entry = Entry { epoch: head.epoch, first: head.seq.next(), body };
            history.appended(std::mem::replace(&mut head, entry.last()), &entry).unwrap();
            Delivery::Entry { ring: RingId(1), from: entry.first, entry }
        });
        let deliveries = deliveries.collect();
        (history, deliveries)
    }

    #[test]
    fn a_subscriber_must_get_just_the_packets_that_it_wants() {
        let (mut history, log) = log(&["a", "b", "a", "b"]);
        let mut give = |filter, indices: &[usize]| {
            let mut subscriber = Subscriber::new(filter);
            indices.iter().try_for_each(|&index| subscriber.take(&mut history, log[index].clone()))
        };
        assert_eq!(give("b", &[1, 3]), Ok(()));
        assert_eq!(give("b", &[3]), Err(Violation::OutOfOrder { seq: Seq(2) }));
        assert_eq!(give("b", &[0]), Err(Violation::Unsolicited));
    }
}
