//! Deciding without a quorum, for the rules that say `offline = "act"`.
//!
//! Each decision goes into the outbox. That keeps it across a crash, and later tells the principal
//! what state the actuator was left in. The readings that it rests on go in ahead of it, or else
//! the rule would be evaluated again over older ones, and the decision undone.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::actor::Actor;
use super::engine::{Engine, Output};
use super::proposer::Proposer;
use super::rule_cache::RuleCache;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::ledger::{
    Cause, Completion, Decision, Event, Input, OfflineRecord, Orders, Pending, Phase, Reading,
    Subsystem,
};

/// An order waits for its record to be synced, but not for a disk that has failed.
const SYNC_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Offline {
    pub engine: Engine,
    pub orders: Orders,
    /// The phase of each rule as the outbox has it, or else as the ledger does.
    recorded: BTreeMap<String, Phase>,
    /// Each rule's latest decision, if the outbox had no room for it.
    unrecorded: BTreeMap<String, Decision>,
    /// A copy of each unit's latest reading, if that is this node's to log and is only in memory.
    unqueued: BTreeMap<String, Reading>,
    /// Decisions that wait for the outbox to have stored so many messages, or for a time.
    unsynced: VecDeque<(u64, Time, Decision)>,
}

impl Offline {
    /// Takes over the unfinished orders of the rules that `engine` evaluates.
    pub fn new(engine: Engine, subsystem: &Subsystem, actor: &Actor) -> Self {
        let mut orders = subsystem.orders.clone();
        orders.retain(|pending| {
            let rule = engine.rules().get(&pending.rule);
            rule.is_some_and(|rule| rule.acts_offline(engine.company))
                && !actor.has_concluded(pending)
        });
        let phases = subsystem.states.iter().map(|(rule, state)| (rule.clone(), state.phase));
        let (unrecorded, unqueued, unsynced) = Default::default();
        Self { engine, orders, recorded: phases.collect(), unrecorded, unqueued, unsynced }
    }

    /// Goes through what an earlier spell without a quorum has left in the outbox.
    pub fn restore(
        &mut self,
        now: Time,
        queued: impl Iterator<Item = Event>,
        library: &mut RuleCache,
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
                    self.engine.take(now, None, &Input::Offline(record), library);
                }
                Event::Action(completion) => self.orders.finish_with_earlier(&completion),
                _ => {}
            }
        }
        // The outbox has all that was decided then, and the last word on those rules.
        self.engine.outputs = outputs;
        // The rules may have changed since, or the last reading may not have been evaluated.
        self.engine.review(now);
    }

    /// Notes whether the outbox has taken a reading that is this node's to log.
    pub fn note_reading(&mut self, reading: &Reading, is_queued: bool) {
        if is_queued {
            self.unqueued.remove(&reading.unit);
        } else {
            // The reading itself follows in its turn, so the copy gives the value and is no event.
            let id = reading.id.derive("copy");
            let copy = Reading { id, replayed: true, overtaken: true, ..reading.clone() };
            self.unqueued.insert(reading.unit.clone(), copy);
        }
    }

    /// Notes a decision of the engine's, unless it is only about a hold.
    pub fn record(&mut self, now: Time, decision: Decision, pen: &mut Proposer) {
        let before = self.recorded.insert(decision.rule.clone(), decision.state.phase);
        if decision.order.is_some() || before.unwrap_or_default() != decision.state.phase {
            self.unrecorded.remove(&decision.rule);
            if !self.queue_record(&decision, |event| pen.queue(event, 0)) {
                self.unrecorded.insert(decision.rule.clone(), decision.clone());
            }
            self.unsynced.push_back((pen.queued, now + SYNC_PATIENCE, decision));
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
    pub fn record_again(&mut self, pen: &mut Proposer) {
        for (rule, decision) in std::mem::take(&mut self.unrecorded) {
            if !self.queue_record(&decision, |event| pen.queue(event, 0)) {
                self.unrecorded.insert(rule, decision);
            }
        }
    }

    /// Makes orders of the decisions that a crash would no longer lose.
    pub fn release(&mut self, cx: &mut Context, pen: &Proposer) {
        while self
            .unsynced
            .front()
            .is_some_and(|(count, latest, _)| *count <= pen.stored || cx.due(*latest))
            && let Some((.., decision)) = self.unsynced.pop_front()
        {
            self.orders.apply(None, &decision);
        }
    }

    pub fn complete(&mut self, completion: Completion, pen: &mut Proposer) {
        self.orders.finish(&completion.action, completion.id);
        // If there is no room, the worst that can follow is a repeat.
        pen.queue(Event::Action(completion), 0);
    }

    /// What the principal has yet to be told, now that the quorum is back.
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
