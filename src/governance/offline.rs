//! Deciding without a quorum, for the rules that say `offline = "act"`.
//!
//! Each decision goes into the outbox. That keeps it across a crash, and later tells the principal
//! what state the actuator was left in. The readings behind a decision go in ahead of it. Otherwise
//! the principal would evaluate the rule over older readings, and undo the decision.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::actor::Actor;
use super::engine::{Engine, Output};
use super::proposer::Proposer;
use super::report::Report;
use super::rule_cache::RuleCache;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::ledger::{
    Cause, Completion, Decision, Event, Input, OfflineRecord, Orders, Pending, Phase, Reading,
    Subsystem,
};

/// An order waits at most this long for its record to be synced, in case the disk has failed.
const SYNC_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Offline {
    engine: Engine,
    orders: Orders,
    /// The phase of each rule as the outbox has it, or else as the ledger does.
    recorded: BTreeMap<String, Phase>,
    /// Each rule's latest decision, if the outbox had no room for it.
    unrecorded: BTreeMap<String, Decision>,
    /// A copy of each unit's latest reading, if that is this node's to log and is only in memory.
    unqueued: BTreeMap<String, Reading>,
    /// Decisions whose orders wait for a sync. With each is the number of messages that the outbox
    /// must have stored, and the time at which it goes ahead regardless.
    unsynced: VecDeque<(u64, Time, Decision)>,
}

impl Offline {
    /// Takes over the unfinished orders of the rules that `engine` evaluates.
    pub fn new(engine: Engine, subsystem: &Subsystem, actor: &Actor) -> Self {
        let mut orders = subsystem.orders.clone();
        orders.retain(|it| engine.acts_offline(&it.rule) && !actor.has_concluded(it));
        let phases = subsystem.states.iter().map(|(rule, state)| (rule.clone(), state.phase));
        let (unrecorded, unqueued, unsynced) = Default::default();
        Self { engine, orders, recorded: phases.collect(), unrecorded, unqueued, unsynced }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The orders that may be carried out now.
    pub fn orders(&self) -> &Orders {
        &self.orders
    }

    /// Whether any rule acts offline.
    pub fn has_acting_rules(&self) -> bool {
        self.engine.rules().list.iter().any(|rule| rule.acts_offline(self.engine.replicas()))
    }

    /// Replays what the node left in the outbox when it was offline before.
    pub fn restore(
        &mut self,
        now: Time,
        queued: impl Iterator<Item = Event>,
        rule_cache: &mut RuleCache,
    ) {
        let mut outputs = self.engine.take_outputs();
        for event in queued {
            match event {
                Event::Reading(reading) => self.engine.set_value(now, &reading),
                Event::Offline(record) => {
                    let Decision { rule, state, .. } = &record.decision;
                    outputs.retain(|it| !matches!(it, Output::Decision(it) if it.rule == *rule));
                    self.orders.apply(None, &record.decision);
                    if !record.unfinished {
                        self.recorded.insert(rule.clone(), state.phase);
                    }
                    self.engine.take(now, None, &Input::Offline(record), rule_cache);
                }
                Event::Action(completion) => self.orders.finish_with_earlier(&completion),
                _ => {}
            }
        }
        // The replay's own outputs are in the outbox already, so they are dropped. Of those from
        // before it, only the ones for rules that the outbox does not mention remain.
        self.engine.replace_outputs(outputs);
        // The rules may have changed since, or the last reading may not have been evaluated.
        self.engine.review(now);
    }

    /// Gives each rule's present value again, in case the node has acted without a record.
    pub fn repeat_orders(&mut self, now: Time) {
        self.engine.repeat_orders(now);
    }

    pub fn hear_unit(&mut self, now: Time, unit: &str) {
        self.engine.hear(now, unit);
    }

    /// Evaluates an input, and records the decisions that follow.
    pub fn decide(
        &mut self,
        now: Time,
        input: &Input,
        rule_cache: &mut RuleCache,
        proposer: &mut Proposer,
        report: &mut Report,
    ) {
        self.engine.take(now, None, input, rule_cache);
        self.record_outputs(now, proposer, report);
    }

    /// Fires the timers that are due, and records what has not been recorded yet.
    pub fn drive(&mut self, cx: &mut Context, proposer: &mut Proposer, report: &mut Report) {
        self.record_again(proposer);
        self.engine.drive(cx);
        self.record_outputs(cx.now, proposer, report);
    }

    /// Notes whether the outbox has taken a reading that is this node's to log.
    pub fn note_reading(&mut self, reading: &Reading, is_queued: bool) {
        if is_queued {
            self.unqueued.remove(&reading.unit);
        } else {
            // The reading itself is logged later. The copy only carries its value, and is marked
            // so that no `each` rule fires on it.
            let id = reading.id.derive("copy");
            let copy = Reading { id, replayed: true, overtaken: true, ..reading.clone() };
            self.unqueued.insert(reading.unit.clone(), copy);
        }
    }

    fn record_outputs(&mut self, now: Time, proposer: &mut Proposer, report: &mut Report) {
        for output in self.engine.take_outputs() {
            if let Some(Event::Decision(decision)) = report.note_output(now, output) {
                self.record(now, decision, proposer);
            }
        }
    }

    /// Puts a decision into the outbox, unless it only starts or ends a hold.
    fn record(&mut self, now: Time, decision: Decision, proposer: &mut Proposer) {
        let before = self.recorded.insert(decision.rule.clone(), decision.state.phase);
        if decision.order.is_some() || before.unwrap_or_default() != decision.state.phase {
            self.unrecorded.remove(&decision.rule);
            if !self.queue_record(&decision, |event| proposer.queue(event, 0)) {
                self.unrecorded.insert(decision.rule.clone(), decision.clone());
            }
            self.unsynced.push_back((proposer.queued(), now + SYNC_PATIENCE, decision));
        }
    }

    /// Gives `queue` the readings that a decision rests on, and then the decision. Returns whether
    /// it took them all.
    fn queue_record(&mut self, decision: &Decision, mut queue: impl FnMut(Event) -> bool) -> bool {
        let rule = self.engine.rules().get(&decision.rule);
        for unit in rule.iter().flat_map(|rule| &rule.inputs) {
            if self.unqueued.get(unit).is_some_and(|it| !queue(Event::Reading(it.clone()))) {
                return false;
            }
            self.unqueued.remove(unit);
        }
        queue(Event::Offline(OfflineRecord { decision: decision.clone(), unfinished: false }))
    }

    /// Offers the outbox the decisions that it had no room for.
    fn record_again(&mut self, proposer: &mut Proposer) {
        for (rule, decision) in std::mem::take(&mut self.unrecorded) {
            if !self.queue_record(&decision, |event| proposer.queue(event, 0)) {
                self.unrecorded.insert(rule, decision);
            }
        }
    }

    /// Releases the orders of the decisions that are synced, or have waited too long for that.
    pub fn release(&mut self, cx: &mut Context, proposer: &Proposer) {
        while self
            .unsynced
            .front()
            .is_some_and(|(count, latest, _)| proposer.has_stored(*count) || cx.due(*latest))
            && let Some((.., decision)) = self.unsynced.pop_front()
        {
            self.orders.apply(None, &decision);
        }
    }

    pub fn complete(&mut self, completion: Completion, proposer: &mut Proposer) {
        self.orders.finish(&completion.action, completion.id);
        // If the outbox has no room for this, the order is at worst carried out again.
        proposer.queue(Event::Action(completion), 0);
    }

    /// Returns what the principal has yet to be told: unrecorded decisions and unfinished orders.
    pub fn finish(mut self) -> Vec<Event> {
        let mut events = Vec::new();
        for decision in std::mem::take(&mut self.unrecorded).values() {
            self.queue_record(decision, |event| {
                events.push(event);
                true
            });
        }
        self.unsynced.iter().for_each(|(.., decision)| self.orders.apply(None, decision));
        let unfinished = |Pending { rule, order, .. }: &Pending| Decision {
            rule: rule.clone(),
            state: self.engine.state(rule),
            order: Some(order.clone()),
            cause: Cause::Offline,
            reading: None,
            replaces: None,
        };
        let record = |decision| Event::Offline(OfflineRecord { decision, unfinished: true });
        events.extend(self.orders.iter().map(unfinished).map(record));
        events
    }
}
