//! Tells publishers what has become of their submissions.

use std::collections::{BTreeSet, VecDeque};

use crate::model::{Qos, Time};
use crate::protocol::rmp::{Outcome, PublisherId, Receipt, Refusal, Ticket, UnknownReason};

/// Someone who waits for the outcome of a submission.
#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub ticket: Ticket,
    pub publisher: PublisherId,
    pub deadline: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Outcomes {
    ready: VecDeque<(Ticket, Outcome)>,
    /// Publishers that have had a submission refused or abandoned. Their later submissions are
    /// refused, since publishing those would leave a gap in the publisher's messages.
    barred: BTreeSet<PublisherId>,
}

impl Outcomes {
    pub fn poll(&mut self) -> Option<(Ticket, Outcome)> {
        self.ready.pop_front()
    }

    /// Refuses the submission if its publisher is barred. Returns whether the submission may
    /// proceed.
    pub fn admit(&mut self, waiter: Waiter) -> bool {
        let is_barred = self.barred.contains(&waiter.publisher);
        if is_barred {
            self.refuse(waiter, Refusal::EarlierRefused);
        }
        !is_barred
    }

    pub fn forget(&mut self, publisher: PublisherId) {
        self.barred.remove(&publisher);
    }

    pub fn confirm(&mut self, waiter: Waiter, receipt: Receipt) {
        self.ready.push_back((waiter.ticket, Outcome::Confirmed(receipt)));
    }

    pub fn confirm_without_seq(&mut self, waiter: Waiter, qos: Qos) {
        self.confirm(waiter, Receipt { first: None, repeats: Vec::new(), qos });
    }

    pub fn refuse(&mut self, waiter: Waiter, refusal: Refusal) {
        self.barred.insert(waiter.publisher);
        self.ready.push_back((waiter.ticket, Outcome::Refused(refusal)));
    }

    /// The node no longer offers the messages, and cannot tell whether the ring has them.
    pub fn abandon(&mut self, waiter: Waiter) {
        self.barred.insert(waiter.publisher);
        self.ready.push_back((waiter.ticket, Outcome::Unknown(UnknownReason::Abandoned)));
    }

    /// The node goes on offering the messages, so the publisher's later ones may still follow.
    pub fn time_out(&mut self, waiter: Waiter) {
        self.ready.push_back((waiter.ticket, Outcome::Unknown(UnknownReason::TimedOut)));
    }
}
