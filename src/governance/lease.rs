//! A principal's right to act.
//!
//! A lease runs from the start of a barrier that showed no later claim. So any successor's claim is
//! committed after that start, and the successor waits for the length of a lease before it acts. A
//! lease is renewed only while there are orders, so an idle subsystem causes no traffic.

use std::time::Duration;

use crate::model::Time;
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Event, Message};

#[derive(Debug)]
pub struct Lease {
    length: Duration,
    wait: Wait,
    ends: Time,
    asked: Option<Time>,
}

/// A new principal's wait for its predecessors' leases to run out.
#[derive(Debug)]
enum Wait {
    /// The wait has not begun. The clock was read before the claim arrived, and the process may
    /// have been paused in between, so the wait counts from the next reading of the clock.
    Seen(Time, Duration),
    Until(Time),
}

impl Lease {
    pub fn new(now: Time, length: Duration, wait: Duration) -> Self {
        // The extra 2% allows for clocks that run at different rates.
        let wait =
            if wait.is_zero() { Wait::Until(now) } else { Wait::Seen(now, wait + wait / 50) };
        Self { length, wait, ends: Time::ZERO, asked: None }
    }

    /// Whether the predecessors' leases have run out.
    pub fn has_waited(&mut self, cx: &mut Context) -> bool {
        if let Wait::Seen(seen, wait) = self.wait
            && cx.due(seen + Duration::from_micros(1))
        {
            self.wait = Wait::Until(cx.now + wait);
        }
        matches!(self.wait, Wait::Until(time) if cx.due(time))
    }

    pub fn ends(&self) -> Time {
        self.ends
    }

    pub fn is_held(&self, cx: &mut Context) -> bool {
        !cx.due(self.ends)
    }

    /// Extends the lease, if the ring has just passed a barrier.
    pub fn follow(&mut self, log: &SharedLog, subsystem: &str) {
        let Some(began) = log.passed_lease_barrier() else { return };
        let is_rival = |message: Message| {
            matches!(message.event, Event::Principal(_)) && message.subsystem == subsystem
        };
        if !log
            .rmp()
            .unsettled_system_payloads()
            .any(|payload| Message::decode(payload).is_some_and(is_rival))
        {
            self.ends = self.ends.max(began + self.length);
        }
    }

    /// Asks for a barrier once a third of the lease has gone, and returns whether it did.
    pub fn renew(&mut self, cx: &mut Context, log: &mut SharedLog) -> bool {
        let paced = self.asked.map_or(Time::ZERO, |asked| asked + self.length / 40);
        let asks =
            cx.due((self.ends - self.length * 2 / 3).max(paced)) && log.raise_lease_barrier();
        if asks {
            self.asked = Some(cx.now);
        }
        asks
    }
}
