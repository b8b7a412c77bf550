//! Evaluates rules over a stream of inputs.
//!
//! The principal runs one over the log. A node without a quorum runs another over what it reads
//! itself, and `redy check --replay` runs one over a recording.

mod adoption;
mod evaluator;
mod judgement;
mod replacement;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::evaluator::Evaluator;
pub use self::evaluator::{Output, Start};
use self::judgement::Trigger;
use super::rule_cache::RuleCache;
use super::rules::Rules;
use crate::model::{Seq, Time};
use crate::protocol::Context;
use crate::state::ledger::{Cause, Datum, Input, Reading, Remote, Replicas, RuleState, Subsystem};

/// Holds the rules in force, and evaluates those that each input affects.
#[derive(Debug)]
pub struct Engine {
    rules: Arc<Rules>,
    evaluator: Evaluator,
    /// Units that have a value here, but that a node without a quorum has found stale.
    doubted: BTreeSet<String>,
}

impl Engine {
    /// Carries on from where the log has got to.
    pub fn resume(subsystem: &Subsystem, rule_cache: &mut RuleCache, start: Start) -> Self {
        let now = start.now;
        let rules = subsystem.inputs.rules.as_ref().and_then(|text| rule_cache.compile(text).ok());
        let mut engine = Self {
            rules: rules.unwrap_or_default(),
            evaluator: Evaluator::new(subsystem, start),
            doubted: BTreeSet::new(),
        };
        for (seq, input) in subsystem.inputs.backlog() {
            engine.take(now, Some(*seq), input, rule_cache);
        }
        // The previous principal may have evaluated only some of the rules over its last input.
        engine.review(now);
        engine
    }

    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// The seq of the latest input from the log.
    pub fn after(&self) -> Seq {
        self.evaluator.after()
    }

    pub fn replicas(&self) -> Replicas {
        self.evaluator.replicas()
    }

    pub fn set_replicas(&mut self, replicas: Replicas) {
        self.evaluator.set_replicas(replicas);
    }

    /// Whether there is such a rule, and it acts without a quorum.
    pub fn acts_offline(&self, rule: &str) -> bool {
        self.rules.get(rule).is_some_and(|rule| rule.acts_offline(self.replicas()))
    }

    pub fn state(&self, rule: &str) -> RuleState {
        self.evaluator.state(rule)
    }

    /// The unit's value, unless that is stale.
    pub fn value(&self, unit: &str) -> Option<&Datum> {
        self.evaluator.value(unit)
    }

    pub fn knows(&self, unit: &str) -> bool {
        self.value(unit).is_some()
    }

    /// Whether the unit's next reading is needed, however little it has changed.
    pub fn wants(&self, unit: &str) -> bool {
        !self.knows(unit) || self.doubted.contains(unit)
    }

    /// The rules that are holding, and since when.
    pub fn holds(&self) -> impl Iterator<Item = (String, Time)> {
        self.evaluator.holds()
    }

    /// If the rule is holding, counts its hold from `since` at the latest.
    pub fn backdate_hold(&mut self, rule: &str, since: Time) {
        self.evaluator.backdate_hold(rule, since);
    }

    /// Notes a sign of life from a unit, whether or not its reading is logged.
    pub fn hear(&mut self, now: Time, unit: &str) {
        self.evaluator.timers_mut().hear(now, unit);
    }

    /// No timer is due before this.
    pub fn next_due(&self) -> Option<Time> {
        self.evaluator.timers().next_due()
    }

    /// Fires the timers that are due.
    pub fn advance(&mut self, now: Time) {
        self.evaluator.advance(now, &self.rules);
    }

    /// Fires the timers that are due, and asks to be woken for the next.
    pub fn drive(&mut self, cx: &mut Context) {
        self.advance(cx.now);
        if let Some(due) = self.next_due() {
            cx.wake_at(due);
        }
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        self.evaluator.replace_outputs(Vec::new())
    }

    /// Drops the outputs that have not been taken, and puts `outputs` in their place.
    pub fn replace_outputs(&mut self, outputs: Vec<Output>) {
        self.evaluator.replace_outputs(outputs);
    }

    /// Evaluates every rule over the values as they stand.
    pub fn review(&mut self, now: Time) {
        let review = self.evaluator.new_trigger(now, Cause::Review);
        self.evaluator.evaluate_all(&self.rules, review, None);
    }

    /// Gives each rule's present value again, for when no one knows how the actuators were left.
    pub fn repeat_orders(&mut self, now: Time) {
        adoption::repeat_orders(&mut self.evaluator, now, &self.rules);
    }

    /// Takes the next input, which has a `seq` if it is from the log.
    pub fn take(&mut self, now: Time, seq: Option<Seq>, input: &Input, rule_cache: &mut RuleCache) {
        if let Some(seq) = seq {
            self.evaluator.set_after(seq);
        }
        match input {
            Input::Reading(reading) => self.take_reading(now, seq, reading),
            Input::Remote(remote) => self.take_remote(now, seq, remote),
            Input::Rules(text) => {
                if let Ok(rules) = rule_cache.compile(text) {
                    let old = std::mem::replace(&mut self.rules, rules);
                    replacement::replace(&mut self.evaluator, now, seq, &old, &self.rules);
                }
            }
            Input::Offline(record) => match self.rules.get(&record.decision.rule) {
                Some(rule) => {
                    adoption::adopt(&mut self.evaluator, now, seq, rule, record, &mut self.doubted);
                }
                None => adoption::adopt_ahead_of_rule(&mut self.evaluator, seq, record),
            },
        }
    }

    /// Takes a reading's value, and evaluates nothing.
    pub fn set_value(&mut self, now: Time, reading: &Reading) {
        self.evaluator.set_value(&reading.unit, Some(reading.value.clone()));
        self.doubted.remove(&reading.unit);
        self.hear(now, &reading.unit);
    }

    fn take_reading(&mut self, now: Time, seq: Option<Seq>, reading: &Reading) {
        self.set_value(now, reading);
        for rule in self.rules.readers(&reading.unit) {
            let has_fired = reading.offline.is_some_and(|replicas| rule.acts_offline(replicas));
            if has_fired && reading.overtaken {
                continue;
            }
            let is_event = !reading.replayed && !has_fired;
            let trigger = Trigger { now, cause: Cause::Reading, id: reading.id, is_event };
            self.evaluator.evaluate(rule, trigger, seq);
        }
    }

    fn take_remote(&mut self, now: Time, seq: Option<Seq>, Remote { name, active, id }: &Remote) {
        self.evaluator.set_value(name, active.map(Into::into));
        let quiet = self.evaluator.new_trigger(now, Cause::Remote);
        let trigger = id.map_or(quiet, |id| Trigger { id, is_event: true, ..quiet });
        self.rules.readers(name).for_each(|rule| self.evaluator.evaluate(rule, trigger, seq));
    }
}
