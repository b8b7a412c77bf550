//! Deciding without a quorum, for the rules that say `offline = "act"`.
//!
//! Each decision goes into the outbox. That keeps it across a crash, and later tells the principal
//! what state the actuator was left in.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::actor::Actor;
use super::engine::{Engine, Output};
use super::library::Library;
use super::pen::Pen;
use crate::model::Time;
use crate::protocol::Context;
use crate::protocol::ledger::{
    Cause, Completion, Decision, Event, Input, OfflineRecord, Orders, Pending, Phase, Subsystem,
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
        let (unrecorded, unsynced) = Default::default();
        Self { engine, orders, recorded: phases.collect(), unrecorded, unsynced }
    }

    /// Goes through what an earlier spell without a quorum has left in the outbox.
    pub fn restore(
        &mut self,
        now: Time,
        queued: impl Iterator<Item = Event>,
        library: &mut Library,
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
                Event::Action(completion) => self.orders.finish(&completion.action, completion.id),
                _ => {}
            }
        }
        // The outbox has all that was decided then, and the last word on those rules.
        self.engine.outputs = outputs;
        // The rules may have changed since, or the last reading may not have been evaluated.
        self.engine.review(now);
    }

    /// Notes a decision of the engine's, unless it is only about a hold.
    pub fn record(&mut self, now: Time, decision: Decision, pen: &mut Pen) {
        let before = self.recorded.insert(decision.rule.clone(), decision.state.phase);
        if decision.order.is_some() || before.unwrap_or_default() != decision.state.phase {
            self.unrecorded.remove(&decision.rule);
            let record = OfflineRecord { decision: decision.clone(), unfinished: false };
            if !pen.queue(Event::Offline(record), 0) {
                self.unrecorded.insert(decision.rule.clone(), decision.clone());
            }
            self.unsynced.push_back((pen.queued, now + SYNC_PATIENCE, decision));
        }
    }

    /// Makes orders of the decisions that a crash would no longer lose.
    pub fn release(&mut self, cx: &mut Context, pen: &Pen) {
        while self
            .unsynced
            .front()
            .is_some_and(|(count, latest, _)| *count <= pen.stored || cx.due(*latest))
            && let Some((.., decision)) = self.unsynced.pop_front()
        {
            self.orders.apply(None, &decision);
        }
    }

    pub fn complete(&mut self, completion: Completion, pen: &mut Pen) {
        self.orders.finish(&completion.action, completion.id);
        // If there is no room, the worst that can follow is a repeat.
        pen.queue(Event::Action(completion), 0);
    }

    /// What the principal has yet to be told, now that the quorum is back.
    pub fn finish(mut self) -> impl Iterator<Item = OfflineRecord> {
        self.unsynced.iter().for_each(|(.., decision)| self.orders.apply(None, decision));
        let unfinished = |Pending { rule, order, .. }: &Pending| Decision {
            rule: rule.clone(),
            state: self.engine.state(rule),
            order: Some(order.clone()),
            cause: Cause::Offline,
            reading: None,
            replaces: None,
        };
        let unfinished: Vec<_> = self.orders.iter().map(unfinished).collect();
        let record = |unfinished| move |decision| OfflineRecord { decision, unfinished };
        let unrecorded = self.unrecorded.into_values().map(record(false));
        unrecorded.chain(unfinished.into_iter().map(record(true)))
    }
}
