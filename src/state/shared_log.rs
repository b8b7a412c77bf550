//! The log together with its machines, as the applications on top see it.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::ledger::Ledger;
use super::machine::{Machine, MachineId};
use super::machines::Machines;
use super::requests::{Answer, Failure, RequestId, Requests};
use super::roll_call::RollCall;
use crate::model::Time;
use crate::protocol::Context;
use crate::protocol::rmp::{Batch, Event, Outcome, Part, Rmp, Submission, Ticket};

/// RMP, and what its settled entries add up to.
///
/// Inputs go to [`rmp_mut`](Self::rmp_mut), but RMP is driven, and its events are polled, only here.
#[derive(Debug)]
pub struct SharedLog {
    rmp: Rmp,
    machines: Machines,
    /// New machines that a peer's snapshot is being restored into, while `machines` go on serving.
    restoring: Option<Machines>,
    requests: Requests,
    roll_call: RollCall,
    system_tickets: BTreeSet<Ticket>,
    system_outcomes: VecDeque<(Ticket, Outcome)>,
    events: VecDeque<Event>,
    /// The time of the last drive.
    driven: Time,
}

impl SharedLog {
    /// The `machines` must already have applied all that `rmp` has settled.
    pub fn new(rmp: Rmp, machines: Machines) -> Self {
        Self {
            rmp,
            machines,
            restoring: None,
            requests: Requests::default(),
            roll_call: RollCall::default(),
            system_tickets: BTreeSet::new(),
            system_outcomes: VecDeque::new(),
            events: VecDeque::new(),
            driven: Time::ZERO,
        }
    }

    pub fn rmp(&self) -> &Rmp {
        &self.rmp
    }

    pub fn rmp_mut(&mut self) -> &mut Rmp {
        &mut self.rmp
    }

    /// Does all that the inputs so far, and the time, call for.
    pub fn drive(&mut self, cx: &mut Context) {
        self.driven = cx.now;
        // Restore first, so that RMP's drive can ask for the next part, or for the entries after
        // the snapshot.
        while let Some(part) = self.rmp.poll_snapshot_part() {
            self.restore(cx, part);
        }
        self.rmp.drive(cx);
        self.restoring.take_if(|_| !self.rmp.is_receiving_snapshot());
        // The remaining steps need the machines to have applied all settled entries.
        self.follow_rmp();
        if self.rmp.wants_snapshot() {
            self.rmp.take_snapshot(self.machines.freeze());
        }
        self.requests.drive_barriers(cx, &mut self.rmp);
        self.roll_call.drive(cx, &mut self.rmp, self.machines.get());
    }

    fn restore(&mut self, cx: &mut Context, Part { records, is_first, is_last }: Part) {
        let machines = if is_first { Some(self.machines.blank()) } else { self.restoring.take() };
        let Some(mut machines) = machines else { return };
        if let Err(error) = records.into_iter().try_for_each(|record| machines.restore(record)) {
            return self.rmp.reject_snapshot(error);
        }
        if !is_last {
            self.restoring = Some(machines);
            return;
        }
        // Apply the settled entries to the old machines first, so that their proposals get replies.
        self.follow_rmp();
        if self.rmp.accept_snapshot(cx, machines.freeze()) {
            self.machines = machines;
            self.roll_call.lose_track();
        }
    }

    /// Hands each outcome to whoever waits for it, and each settled packet to its machine.
    fn follow_rmp(&mut self) {
        while let Some(event) = self.rmp.poll_event() {
            match event {
                Event::Outcome { ticket, outcome } if self.system_tickets.remove(&ticket) => {
                    self.system_outcomes.push_back((ticket, outcome));
                }
                Event::Outcome { ticket, outcome } if self.requests.is_waiting_for(ticket) => {
                    self.requests.handle_outcome(&mut self.rmp, ticket, outcome);
                }
                Event::Outcome { ticket, outcome } if self.roll_call.is_waiting_for(ticket) => {
                    self.roll_call.handle_outcome(&mut self.rmp, &outcome);
                }
                event => self.events.push_back(event),
            }
        }
        while let Some(settled) = self.rmp.poll_settled() {
            self.machines.apply(&settled, |seq, reply| self.requests.handle_reply(seq, reply));
            self.roll_call.observe(self.driven, &settled.entry);
        }
        self.requests.note_applied();
        if self.rmp.is_closed() {
            self.requests.close();
        }
    }

    /// RMP's events, other than the outcomes of what was submitted here.
    pub fn poll_event(&mut self) -> Option<Event> {
        // A closing node produces its last outcomes with no drive after them, so collect them here.
        if self.events.is_empty() {
            self.follow_rmp();
        }
        self.events.pop_front()
    }

    /// A machine, as of the log's settled mark. After [`Self::read_barrier`], the machine is up to
    /// date.
    pub fn machine<M: Machine>(&self) -> &M {
        self.machines.get()
    }

    pub fn ledger(&self) -> &Ledger {
        self.machine()
    }

    /// The ledger, for a caller that follows a subsystem. That changes no replicated state.
    pub fn ledger_mut(&mut self) -> &mut Ledger {
        self.machines.get_mut()
    }

    /// Has every node's `machine` apply a command, of at most [`MAX_PAYLOAD`](crate::model::MAX_PAYLOAD)
    /// bytes. Any number may be under way, and each gets one answer.
    pub fn propose(
        &mut self,
        now: Time,
        (machine, command): (MachineId, &[u8]),
        timeout: Duration,
    ) -> RequestId {
        if let Err(failure) = self.check_level(now, machine) {
            return self.requests.refuse(failure);
        }
        let mut batch = Batch::default();
        batch.push_command(machine.0, command, None);
        self.requests.propose(now, &mut self.rmp, batch, timeout)
    }

    /// Waits until this node's `machine` has all that is committed by now, which makes a read of
    /// it linearizable. Any number may be under way, and each gets one answer.
    pub fn read_barrier(&mut self, now: Time, machine: MachineId, timeout: Duration) -> RequestId {
        match self.check_level(now, machine) {
            Ok(()) => self.requests.raise_barrier(now, &mut self.rmp, timeout),
            Err(failure) => self.requests.refuse(failure),
        }
    }

    fn check_level(&self, now: Time, machine: MachineId) -> Result<(), Failure> {
        let needed = self.machines.level_of(machine).expect("the node has this machine");
        if self.rmp.is_state_incomplete(now) {
            Err(Failure::IncompleteState)
        } else if self.rmp.ring_level() < needed {
            let laggards = self.roll_call.laggards(now, &self.rmp, self.ledger(), needed);
            Err(Failure::Level { needed, laggards })
        } else {
            Ok(())
        }
    }

    pub fn poll_answer(&mut self) -> Option<(RequestId, Answer)> {
        self.requests.poll_answer()
    }

    /// Submits messages under `$redy/`. The outcome comes from [`Self::poll_system_outcome`].
    pub fn submit_system(&mut self, now: Time, submission: Submission) -> Ticket {
        let ticket = self.rmp.submit(now, submission);
        self.system_tickets.insert(ticket);
        ticket
    }

    pub fn poll_system_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.system_outcomes.pop_front()
    }

    /// Starts a barrier for a principal's lease, unless one is under way. Returns whether it did.
    pub fn raise_lease_barrier(&mut self) -> bool {
        let is_free = !self.rmp.is_raising_barrier();
        if is_free {
            self.rmp.request_barrier();
        }
        is_free
    }

    /// If a barrier has just passed, the time when it began: the log has all that was committed by
    /// then. Unlike a read, a lease does not wait for the log to settle, but looks at the unsettled
    /// entries too.
    pub fn passed_lease_barrier(&self) -> Option<Time> {
        self.rmp.passed_barrier().map(|passed| passed.began)
    }

    /// A warning, if the ring stays at a lower feature level than this node has.
    pub fn level_warning(&self, now: Time) -> Option<String> {
        let needed = self.rmp.node_level();
        let laggards = self.roll_call.laggards(now, &self.rmp, self.ledger(), needed);
        (!laggards.is_empty() && self.rmp.is_up_to_date(now)).then(|| {
            format!(
                "the ring stays at feature level {} until every voter and every member of a \
                 subsystem has level {needed}; upgrade or start {}",
                self.rmp.ring_level(),
                laggards.join(", ")
            )
        })
    }
}
