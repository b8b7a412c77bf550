//! Evaluates rules over a stream of inputs.
//!
//! The principal runs one over the log. A node without a quorum runs another over what it reads
//! itself, and `redy check --replay` runs one over a recording.

mod adoption;
mod judgement;
mod replacement;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::Settings;
use super::rule_cache::RuleCache;
use super::rules::{Rule, Rules, Values};
use crate::model::{Seq, Time};
use crate::state::ledger::{
    Cause, Datum, Decision, Id, Input, Order, Phase, Reading, Remote, Replicas, RuleState,
    Subsystem,
};

#[derive(Debug)]
pub struct Engine {
    rules: Arc<Rules>,
    tracks: BTreeMap<String, Track>,
    values: Values,
    /// The units that can go stale, with their limits and when each was last heard.
    watched: BTreeMap<String, (Duration, Time)>,
    /// Units that a node without a quorum has found stale, though they have a value here.
    doubted: BTreeSet<String>,
    /// No timer is due sooner.
    next_due: Option<Time>,
    /// The latest input from the log.
    after: Seq,
    pub company: Replicas,
    /// It evaluates only the rules that act without a quorum.
    offline: bool,
    /// The source of ids for what no reading caused.
    entropy: Id,
    pub(super) outputs: Vec<Output>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Decision(Decision),
    Stale {
        unit: String,
        after: Seq,
    },
    /// A rule cannot be evaluated over the values that it has, or can be again.
    Fault {
        rule: String,
        error: Option<String>,
    },
}

/// What the engine knows of one rule.
#[derive(Clone, Copy, Debug, Default)]
struct Track {
    state: RuleState,
    holding_since: Option<Time>,
    failing_since: Option<Time>,
    /// An earlier principal has spoken for it about the inputs through this one.
    inherited: Seq,
    /// Its latest order, unless a node without a quorum has acted since.
    last_order: Option<Id>,
}

/// Why rules are being evaluated.
#[derive(Clone, Copy, Debug)]
struct Trigger {
    now: Time,
    cause: Cause,
    /// Orders take their ids from it, so evaluating a reading twice gives the same order twice.
    id: Id,
    /// Whether an `each` rule fires on it.
    is_event: bool,
}

/// What an engine begins with, besides the ledger.
pub struct Start<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    /// When this node saw each rule begin to hold.
    pub holding_since: &'a BTreeMap<String, Time>,
    pub company: Replicas,
    pub offline: bool,
    pub entropy: Id,
}

impl Engine {
    /// Carries on from where the log has got to.
    pub fn resume(subsystem: &Subsystem, library: &mut RuleCache, start: Start) -> Self {
        let Start { now, settings, holding_since, company, offline, entropy } = start;
        let track = |(name, &state): (&String, &RuleState)| {
            let since = state.holding.then(|| holding_since.get(name).copied().unwrap_or(now));
            let track =
                Track { state, holding_since: since, inherited: state.after, ..Track::default() };
            (name.clone(), track)
        };
        // Readings within `min_change` leave no trace in the log, so each unit gets a fresh start.
        let limits = settings.detections.iter();
        let watched = limits.filter_map(|(unit, it)| Some((unit.clone(), (it.stale_after?, now))));
        let rules = subsystem.inputs.rules.as_ref().and_then(|text| library.compile(text).ok());
        let mut engine = Self {
            rules: rules.unwrap_or_default(),
            tracks: subsystem.states.iter().map(track).collect(),
            values: Values::default(),
            watched: watched.collect(),
            doubted: BTreeSet::new(),
            next_due: Some(now),
            after: Seq(0),
            company,
            offline,
            entropy,
            outputs: Vec::new(),
        };
        for (name, fact) in subsystem.inputs.values.iter().filter(|(_, fact)| !fact.stale) {
            engine.values.set(name, Some(fact.value.clone()));
        }
        for (seq, input) in subsystem.inputs.backlog() {
            engine.take(now, Some(*seq), input, library);
        }
        // Its predecessor may have stopped between two rules.
        engine.review(now);
        engine
    }

    /// Evaluates every rule over the values as they stand.
    pub fn review(&mut self, now: Time) {
        let review = self.prompt(now, Cause::Review);
        self.evaluate_all(review, None);
    }

    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    pub fn after(&self) -> Seq {
        self.after
    }

    pub fn state(&self, rule: &str) -> RuleState {
        self.tracks.get(rule).map(|track| track.state).unwrap_or_default()
    }

    /// The unit's value, unless that is stale.
    pub fn value(&self, unit: &str) -> Option<&Datum> {
        self.values.get(unit)
    }

    pub fn knows(&self, unit: &str) -> bool {
        self.value(unit).is_some()
    }

    /// Whether the unit's next reading is needed, however little it has changed.
    pub fn wants(&self, unit: &str) -> bool {
        !self.knows(unit) || self.doubted.contains(unit)
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    /// Takes the next input, which has a `seq` if it is from the log.
    pub fn take(&mut self, now: Time, seq: Option<Seq>, input: &Input, library: &mut RuleCache) {
        self.after = seq.unwrap_or(self.after);
        match input {
            Input::Reading(reading) => self.take_reading(now, seq, reading),
            Input::Remote(Remote { name, active, id }) => {
                self.values.set(name, active.map(Into::into));
                let quiet = self.prompt(now, Cause::Remote);
                let trigger = id.map_or(quiet, |id| Trigger { id, is_event: true, ..quiet });
                for rule in self.rules.clone().readers(name) {
                    self.evaluate(rule, trigger, seq);
                }
            }
            Input::Rules(text) => {
                if let Ok(rules) = library.compile(text) {
                    self.replace_rules(now, seq, rules);
                }
            }
            Input::Offline(record) => self.adopt(now, seq, record),
        }
    }

    /// Takes a reading's value, and evaluates nothing.
    pub fn set_value(&mut self, now: Time, reading: &Reading) {
        self.values.set(&reading.unit, Some(reading.value.clone()));
        self.doubted.remove(&reading.unit);
        self.hear(now, &reading.unit);
    }

    fn take_reading(&mut self, now: Time, seq: Option<Seq>, reading: &Reading) {
        self.set_value(now, reading);
        for rule in self.rules.clone().readers(&reading.unit) {
            let has_fired = reading.offline.is_some_and(|company| rule.acts_offline(company));
            if has_fired && reading.overtaken {
                continue;
            }
            let is_event = !reading.replayed && !has_fired;
            self.evaluate(
                rule,
                Trigger { now, cause: Cause::Reading, id: reading.id, is_event },
                seq,
            );
        }
    }

    fn evaluate_all(&mut self, trigger: Trigger, seq: Option<Seq>) {
        self.rules.clone().list.iter().for_each(|rule| self.evaluate(rule, trigger, seq));
    }

    /// Whether it falls to this engine to evaluate a rule over the input at `seq`.
    fn concerns(&self, rule: &Rule, seq: Option<Seq>) -> bool {
        !self.is_spoken_for(&rule.name, seq) && (!self.offline || rule.acts_offline(self.company))
    }

    /// Whether an earlier principal has decided for a rule over the input at `seq`.
    fn is_spoken_for(&self, rule: &str, seq: Option<Seq>) -> bool {
        seq.is_some() && seq <= self.tracks.get(rule).map(|track| track.inherited)
    }

    /// A trigger that no input brought.
    fn prompt(&mut self, now: Time, cause: Cause) -> Trigger {
        self.entropy = self.entropy.derive("next");
        Trigger { now, cause, id: self.entropy, is_event: false }
    }

    fn track(&mut self, rule: &Rule) -> &mut Track {
        if !self.tracks.contains_key(&rule.name) {
            self.tracks.insert(rule.name.clone(), Track::default());
        }
        self.tracks.get_mut(&rule.name).expect("it is there now")
    }

    /// What the rule's action unit is to do when the rule enters `phase`, if anything.
    fn order(&self, rule: &Rule, phase: Phase, trigger: Trigger) -> Option<Order> {
        let input = |name: &String| Some((name.clone(), self.values.get(name)?.clone()));
        Some(Order {
            action: rule.action.clone()?,
            value: rule.value_in(phase)?.clone(),
            inputs: rule.inputs.iter().filter_map(input).collect(),
            id: trigger.id.derive(&format!("{}/{}", rule.name, phase as u8)),
            each: rule.each && phase == Phase::Active,
        })
    }

    /// Puts a rule into a phase, holding or not, and says so.
    fn announce(
        &mut self,
        rule: &Rule,
        (phase, holding): (Phase, bool),
        order: Option<Order>,
        trigger: Trigger,
        replaces: Option<Id>,
    ) {
        let after = self.after;
        let track = self.track(rule);
        let after = after.max(track.inherited);
        track.state = RuleState { phase, holding, forward: rule.forward, after };
        track.holding_since = track.holding_since.or(Some(trigger.now)).filter(|_| holding);
        let earlier_order = track.last_order.filter(|_| replaces.is_none());
        track.last_order = order.as_ref().map(|order| order.id).or(earlier_order);
        let (state, since) = (track.state, track.holding_since);
        since.inspect(|&since| self.wake_by(since + rule.hold));
        let Trigger { cause, id, .. } = trigger;
        let reading = (cause == Cause::Reading).then_some(id);
        let rule = rule.name.clone();
        self.outputs.push(Output::Decision(Decision {
            rule,
            state,
            order,
            cause,
            reading,
            replaces,
        }));
    }
}
