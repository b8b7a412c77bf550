//! A principal's right to act.
//!
//! It runs from the start of a barrier that showed no later claim. A successor's claim is committed
//! after that start, and the successor then waits for as long as a lease runs. It is renewed only
//! while there is something to do, so an idle subsystem needs none.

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

/// For the predecessors' leases to run out.
#[derive(Debug)]
enum Wait {
    /// The time at which the claim was seen was read before it arrived, and the process may have
    /// been paused in between. So the wait begins at the next reading of the clock.
    Seen(Time, Duration),
    Until(Time),
}

impl Lease {
    pub fn new(now: Time, length: Duration, wait: Duration) -> Self {
        // Clocks drift, by far less than this.
        let wait =
            if wait.is_zero() { Wait::Until(now) } else { Wait::Seen(now, wait + wait / 50) };
        Self { length, wait, ends: Time::ZERO, asked: None }
    }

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

    /// Extends the lease, if the ring has just passed a barrier.
    pub fn follow(&mut self, log: &mut SharedLog, subsystem: &str) {
        let Some(began) = log.take_lease_barrier() else { return };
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
