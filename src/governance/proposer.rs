//! Gathers a governor's messages, and hands them to the ring or to the outbox.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::effects::{Detected, Effect};
use super::settings::Settings;
use crate::model::{Qos, Seq, Time};
use crate::protocol::rmp::{Batch, Outcome, PublisherId, Submission, Ticket};
use crate::state::SharedLog;
use crate::state::ledger::{Event, Id, Message, Reading};

/// The bytes that may await their commit before a governor takes no more input.
const WINDOW: usize = 256 << 10;
/// What a message may cost the outbox besides its topic and payload.
const OVERHEAD: usize = 512;
/// Nodes that start together may each found a ring. So for this many times `ring.fail_after` after
/// a start, routine messages are provisional: they do not keep a ring from dissolving into another.
const PROVISIONAL_FOR: u32 = 30;

#[derive(Debug)]
pub struct Proposer {
    subsystem: String,
    provisional_until: Time,
    /// Counts down from the largest id, which clients never reach. It changes after a failure, so
    /// that no message is logged as the successor of one that was lost.
    publisher: PublisherId,
    /// Batches that have not been submitted yet.
    drafts: Vec<(Batch, Parcel)>,
    /// Batches that have been submitted, and have no outcome yet.
    open: BTreeMap<Ticket, Parcel>,
    /// The bytes for the ring that are not committed yet.
    in_flight: usize,
    outbox: Outbox,
    /// Messages that go into the outbox as soon as it has room.
    deferred: VecDeque<Event>,
    /// How many messages have been written for the outbox.
    queued: u64,
    /// How many of those the outbox has synced or refused.
    stored: u64,
}

/// What is known of RMP's outbox during one drive.
#[derive(Debug, Default)]
struct Outbox {
    /// The bytes that it will still take, after the drafts.
    room: usize,
    capacity: usize,
    has_system_messages: bool,
}

/// What must be remembered of a batch until its outcome arrives.
#[derive(Debug, Default)]
struct Parcel {
    /// Whether it is for the outbox, rather than for the ring.
    queued: bool,
    messages: u64,
    bytes: usize,
    /// The readings in it that clients wait for.
    pushed: Vec<Id>,
}

impl Proposer {
    pub fn new(now: Time, settings: &Settings) -> Self {
        Self {
            subsystem: settings.subsystem.clone(),
            provisional_until: now + settings.fail_after * PROVISIONAL_FOR,
            publisher: PublisherId(u64::MAX),
            drafts: Vec::new(),
            open: BTreeMap::new(),
            in_flight: 0,
            outbox: Outbox::default(),
            deferred: VecDeque::new(),
            queued: 0,
            stored: 0,
        }
    }

    /// Takes in the outcomes of submissions, and the state of the outbox. Call it first in each
    /// drive. Returns false if a message may never reach the log.
    pub fn follow(&mut self, log: &mut SharedLog, effects: &mut VecDeque<Effect>) -> bool {
        let (room, capacity) = log.rmp().outbox_room();
        let has_system_messages = log.rmp().has_queued_system_messages();
        self.outbox = Outbox { room, capacity, has_system_messages };
        let mut is_whole = true;
        while let Some((ticket, outcome)) = log.poll_system_outcome() {
            let Some(parcel) = self.open.remove(&ticket) else { continue };
            let is_confirmed = matches!(outcome, Outcome::Confirmed(_));
            if parcel.queued {
                self.stored += parcel.messages;
                let detected = if is_confirmed { Detected::Queued } else { Detected::Unknown };
                effects.extend(parcel.pushed.iter().map(|&id| Effect::Detected(id, detected)));
            } else {
                self.in_flight -= parcel.bytes;
            }
            is_whole &= is_confirmed;
        }
        self.publisher.0 -= u64::from(!is_whole);
        is_whole
    }

    pub fn has_room(&self) -> bool {
        self.in_flight < WINDOW
    }

    /// How many messages have been written for the outbox so far.
    pub fn queued(&self) -> u64 {
        self.queued
    }

    /// Whether the outbox has synced or refused the first `count` messages written for it.
    pub fn has_stored(&self, count: u64) -> bool {
        count <= self.stored
    }

    /// Whether some of what this node did offline has yet to reach the log.
    pub fn has_offline_backlog(&self) -> bool {
        self.outbox.has_system_messages
            || self.drafts.iter().any(|(_, parcel)| parcel.queued)
            || !self.deferred.is_empty()
    }

    /// The subsystem's messages in the outbox, and then the deferred ones.
    pub fn offline_backlog(&self, log: &SharedLog) -> impl Iterator<Item = Event> {
        let queued = log.rmp().queued_system_payloads().filter_map(Message::decode);
        let events = queued.filter(|it| it.subsystem == self.subsystem).map(|it| it.event);
        events.chain(self.deferred.iter().cloned())
    }

    /// Keeps the last messages of a time offline until the outbox has room. They go through the
    /// outbox, even with a quorum, so that they reach the log after the earlier ones.
    pub fn defer(&mut self, events: Vec<Event>) {
        self.deferred.extend(events);
    }

    /// Moves as many deferred messages to the outbox as it has room for.
    pub fn queue_deferred(&mut self) {
        while self.deferred.front().cloned().is_some_and(|event| self.queue(event, 0)) {
            self.deferred.pop_front();
        }
    }

    /// Adds a message for the ring. A principal gives its `term`.
    pub fn write(&mut self, term: Option<Seq>, event: Event) {
        self.add(Message { event, subsystem: self.subsystem.clone(), term }, None);
    }

    /// Adds a message for the outbox, if that leaves this many sixteenths of it free.
    pub fn queue(&mut self, event: Event, spare_sixteenths: usize) -> bool {
        let reserve = self.outbox.capacity / 16 * spare_sixteenths;
        self.add(Message { event, subsystem: self.subsystem.clone(), term: None }, Some(reserve))
    }

    fn add(&mut self, message: Message, reserve: Option<usize>) -> bool {
        let (topic, payload) = (message.topic(), message.encode());
        let (queued, bytes) = (reserve.is_some(), topic.len() + payload.len());
        match reserve {
            Some(reserve) if self.outbox.room < reserve + bytes + OVERHEAD => return false,
            Some(_) => self.outbox.room -= bytes + OVERHEAD,
            None => self.in_flight += bytes,
        }
        let fits = |(batch, parcel): &(Batch, Parcel)| {
            parcel.queued == queued && batch.has_room(&topic, &payload)
        };
        if !self.drafts.last().is_some_and(fits) {
            self.drafts.push((Batch::default(), Parcel { queued, ..Parcel::default() }));
        }
        let (batch, parcel) = self.drafts.last_mut().expect("there is a draft");
        // A client's reading may be sent, and then queued as well if the quorum goes. The id
        // keeps it from being logged twice.
        let pushed = match message.event {
            Event::Reading(Reading { id, pushed: true, .. }) => Some(id),
            _ => None,
        };
        batch.push(&topic, &payload, pushed.map(|id| format!("{topic}/{id}")).as_deref());
        self.queued += u64::from(queued);
        parcel.messages += 1;
        parcel.bytes += bytes;
        parcel.pushed.extend(pushed);
        true
    }

    /// Submits what it has gathered, and returns whether there was anything.
    pub fn flush(&mut self, now: Time, log: &mut SharedLog) -> bool {
        let has_drafts = !self.drafts.is_empty();
        for (mut batch, parcel) in self.drafts.drain(..) {
            // A reading that a client waits for is never provisional.
            batch.set_provisional(now < self.provisional_until && parcel.pushed.is_empty());
            let (publisher, queue) = (self.publisher, parcel.queued);
            let submission =
                Submission { publisher, qos: Qos::Majority, batch, queue, timeout: Duration::MAX };
            self.open.insert(log.submit_system(now, submission), parcel);
        }
        has_drafts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVENT: Event = Event::Checkpoint { after: Seq(1) };

    fn with_room(room: usize) -> Proposer {
        let outbox = Outbox { room, capacity: 16_000, has_system_messages: false };
        Proposer { outbox, ..Proposer::new(Time::ZERO, &Settings::example()) }
    }

    #[test]
    fn a_message_is_queued_only_if_it_leaves_its_share_of_the_outbox_free() {
        let mut proposer = with_room(8000);
        assert!(!proposer.queue(EVENT, 8) && !proposer.has_offline_backlog());
        assert!(proposer.queue(EVENT, 7) && proposer.has_offline_backlog());
        assert!(!proposer.queue(EVENT, 7));
    }

    #[test]
    fn deferred_messages_wait_for_room_in_the_outbox() {
        let mut proposer = with_room(0);
        proposer.defer(vec![EVENT; 2]);
        assert!(proposer.has_offline_backlog());
        for (room, queued) in [(0, 0), (1000, 1), (16_000, 2)] {
            proposer.outbox.room = room;
            proposer.queue_deferred();
            assert_eq!(proposer.queued(), queued);
        }
    }
}
