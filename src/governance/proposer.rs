//! Gathers a governor's messages, and hands them to the ring or to the outbox.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{Detected, Effect};
use crate::model::{Qos, Seq, Time};
use crate::protocol::rmp::{Batch, Outcome, PublisherId, Submission, Ticket};
use crate::state::SharedLog;
use crate::state::ledger::{Event, Id, Message, Reading};

/// The bytes that may await their commit before a governor takes no more input.
const WINDOW: usize = 256 << 10;
/// What a message may cost the outbox besides its topic and payload.
const OVERHEAD: usize = 512;

#[derive(Debug)]
pub struct Proposer {
    subsystem: String,
    /// Counts down from the top, which clients never reach. After a failure it takes the next, so
    /// that nothing of the old stream follows the hole.
    publisher: PublisherId,
    drafts: Vec<(Batch, Parcel)>,
    open: BTreeMap<Ticket, Parcel>,
    in_flight: usize,
    /// What the outbox will still take, and takes in all.
    outbox: (usize, usize),
    /// How many messages have been written for the outbox, and how many of those it has dealt with.
    pub queued: u64,
    pub stored: u64,
}

/// What is known of a batch until its outcome.
#[derive(Debug, Default)]
struct Parcel {
    queued: bool,
    messages: u64,
    bytes: usize,
    /// The readings in it that clients wait for.
    pushed: Vec<Id>,
}

impl Proposer {
    pub fn new(subsystem: String) -> Self {
        let (drafts, open) = Default::default();
        Self {
            subsystem,
            publisher: PublisherId(u64::MAX),
            drafts,
            open,
            in_flight: 0,
            outbox: (0, 0),
            queued: 0,
            stored: 0,
        }
    }

    /// Takes note of outcomes. Returns false if something may not reach the log.
    pub fn follow(&mut self, log: &mut SharedLog, effects: &mut VecDeque<Effect>) -> bool {
        self.outbox = log.rmp().outbox_room();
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

    /// Whether it holds anything for the outbox.
    pub fn is_queueing(&self) -> bool {
        self.drafts.iter().any(|(_, parcel)| parcel.queued)
    }

    /// Adds a message for the ring. A principal gives its `term`.
    pub fn write(&mut self, term: Option<Seq>, event: Event) {
        self.add(Message { event, subsystem: self.subsystem.clone(), term }, None);
    }

    /// Adds a message for the outbox, if that leaves this many sixteenths of it free.
    pub fn queue(&mut self, event: Event, spare_sixteenths: usize) -> bool {
        let reserve = self.outbox.1 / 16 * spare_sixteenths;
        self.add(Message { event, subsystem: self.subsystem.clone(), term: None }, Some(reserve))
    }

    fn add(&mut self, message: Message, reserve: Option<usize>) -> bool {
        let (topic, payload) = (message.topic(), message.encode());
        let (queued, bytes) = (reserve.is_some(), topic.len() + payload.len());
        match reserve {
            Some(reserve) if self.outbox.0 < reserve + bytes + OVERHEAD => return false,
            Some(_) => self.outbox.0 -= bytes + OVERHEAD,
            None => self.in_flight += bytes,
        }
        let fits = |(batch, parcel): &(Batch, Parcel)| {
            parcel.queued == queued && batch.has_room(&topic, &payload)
        };
        if !self.drafts.last().is_some_and(fits) {
            self.drafts.push((Batch::default(), Parcel { queued, ..Parcel::default() }));
        }
        let (batch, parcel) = self.drafts.last_mut().expect("there is a draft");
        // A client's reading may be sent, and then queued as well if the quorum goes.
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

    /// Submits what it has gathered, and returns whether there was anything. With `provisional`,
    /// only what a client waits for keeps the ring from dissolving.
    pub fn flush(&mut self, now: Time, log: &mut SharedLog, provisional: bool) -> bool {
        let has_drafts = !self.drafts.is_empty();
        for (mut batch, parcel) in self.drafts.drain(..) {
            batch.set_provisional(provisional && parcel.pushed.is_empty());
            let (publisher, queue) = (self.publisher, parcel.queued);
            let submission =
                Submission { publisher, qos: Qos::Majority, batch, queue, timeout: Duration::MAX };
            self.open.insert(log.submit_system(now, submission), parcel);
        }
        has_drafts
    }
}
