//! The log together with its machines, as the applications on top see it.

use super::ledger::Ledger;
use crate::model::Time;
use crate::protocol::Context;
use crate::protocol::rmp::{Event, Outcome, Rmp, Submission, Ticket};

/// RMP, and what its settled entries add up to.
#[derive(Debug)]
pub struct SharedLog {
    rmp: Rmp,
}

impl SharedLog {
    pub fn new(rmp: Rmp) -> Self {
        Self { rmp }
    }

    pub fn rmp(&self) -> &Rmp {
        &self.rmp
    }

    pub fn rmp_mut(&mut self) -> &mut Rmp {
        &mut self.rmp
    }

    pub fn drive(&mut self, cx: &mut Context) {
        self.rmp.drive(cx);
    }

    /// RMP's events, other than those that the machines have dealt with.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.rmp.poll_event()
    }

    pub fn ledger(&self) -> &Ledger {
        self.rmp.ledger()
    }

    /// For following a subsystem.
    pub fn ledger_mut(&mut self) -> &mut Ledger {
        self.rmp.ledger_mut()
    }

    /// Submits the daemon's own messages. The outcome comes from [`Self::poll_system_outcome`].
    pub fn submit_system(&mut self, now: Time, submission: Submission) -> Ticket {
        self.rmp.submit(now, submission)
    }

    pub fn poll_system_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.rmp.poll_own_outcome()
    }

    /// Starts a barrier for a principal's lease, unless one is under way. Returns whether it did.
    pub fn raise_lease_barrier(&mut self) -> bool {
        self.rmp.raise_barrier()
    }

    /// If such a barrier has just passed: a time by which nothing was committed that the log lacks.
    pub fn take_lease_barrier(&mut self) -> Option<Time> {
        self.rmp.take_barrier()
    }
}
