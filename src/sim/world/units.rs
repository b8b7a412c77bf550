//! Simulated sensors and actuators.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{HostId, Input, World};
use crate::governance::{Attempt, Effect, Origin};
use crate::model::up_to;
use crate::sim::audit::Violation;
use crate::state::ledger::Id;

impl World {
    /// Gives a reading to every running node that has the unit, as an MQTT broker would.
    pub fn broadcast(&mut self, unit: &str, raw: &str) -> Result<(), Violation> {
        self.note(|| format!("{unit} sends {raw}"));
        (0..self.hosts.len())
            .try_for_each(|host| self.give(host, unit, raw, Origin::Source).map(drop))
    }

    /// Gives a reading to one node, unless its process is stopped or paused.
    pub fn give(
        &mut self,
        host: HostId,
        unit: &str,
        raw: &str,
        origin: Origin,
    ) -> Result<Option<Id>, Violation> {
        let taken = self.with_node(host, |node, now| {
            node.handle_reading(now, unit, raw.as_bytes(), origin, String::new()).ok()
        })?;
        Ok(taken.flatten())
    }

    /// Does what a host's governor asks of its units.
    pub(super) fn work_units(&mut self, host: HostId, effect: Effect) -> Result<(), Violation> {
        match effect {
            Effect::Act(attempt) => self.act(host, &attempt)?,
            Effect::Cancel(attempt) => drop(self.audit.actuators.ended(attempt)),
            Effect::Detected(reading, outcome) => self.audit.actuators.detected(reading, outcome),
            Effect::Poll(_) => {}
        }
        Ok(())
    }

    /// An actuator moves at once or not at all, but takes a while to say so.
    fn act(&mut self, host: HostId, attempt: &Attempt) -> Result<(), Violation> {
        let process = self.hosts[host].process.as_ref().expect("it is running");
        let log = (process.ring, process.head);
        let works = !self.rng.random_bool(self.hosts[host].actuator_failures);
        let (seq, order) = (attempt.pending.seq, &attempt.pending.order);
        self.note(|| {
            format!("n{host} gives {} {}, decided at {seq:?}: {works}", order.action, order.value)
        });
        self.audit.acted(self.now, host, log, attempt, works)?;
        let longest =
            *self.hosts[host].actuator_latencies.choose(&mut self.rng).unwrap_or(&Duration::ZERO);
        let latency = up_to(&mut self.rng, longest);
        self.schedule(latency, host, Input::Acted { attempt: attempt.id, works });
        Ok(())
    }
}
