//! Keeps each rule's state, moves it on as values change and time passes, and gives its orders.

use std::collections::BTreeMap;

use super::judgement::{Transition, Trigger, Verdict, judge, transition};
use super::timers::Timers;
use crate::governance::rules::{Rule, Rules, Values};
use crate::governance::settings::Settings;
use crate::model::{Seq, Time};
use crate::state::ledger::{
    Cause, Datum, Decision, Id, Order, Phase, Replicas, RuleState, Subsystem,
};

#[derive(Debug)]
pub struct Evaluator {
    tracks: BTreeMap<String, Track>,
    values: Values,
    timers: Timers,
    /// The seq of the latest input from the log.
    after: Seq,
    replicas: Replicas,
    /// Whether it evaluates only the rules that act without a quorum.
    offline: bool,
    /// The source of ids for the orders that no reading caused.
    entropy: Id,
    outputs: Vec<Output>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Decision(Decision),
    Stale {
        unit: String,
        after: Seq,
    },
    /// A rule cannot be evaluated over the values that it has, or, without an error, can be again.
    Fault {
        rule: String,
        error: Option<String>,
    },
}

/// What is known of one rule.
#[derive(Clone, Copy, Debug, Default)]
struct Track {
    state: RuleState,
    holding_since: Option<Time>,
    failing_since: Option<Time>,
    /// An earlier principal has evaluated the rule over the inputs up to this seq.
    inherited: Seq,
    /// Its latest order, unless a node without a quorum has acted since.
    last_order: Option<Id>,
}

/// What an engine begins with, besides the ledger.
pub struct Start<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    /// When this node saw each rule begin to hold.
    pub holding_since: &'a BTreeMap<String, Time>,
    pub replicas: Replicas,
    pub offline: bool,
    pub entropy: Id,
}

impl Evaluator {
    /// Starts from the ledger's rule states, and its values from before the backlog.
    pub fn new(subsystem: &Subsystem, start: Start) -> Self {
        let Start { now, settings, holding_since, replicas, offline, entropy } = start;
        let track = |(name, &state): (&String, &RuleState)| {
            let since = state.holding.then(|| holding_since.get(name).copied().unwrap_or(now));
            let track =
                Track { state, holding_since: since, inherited: state.after, ..Track::default() };
            (name.clone(), track)
        };
        let mut values = Values::default();
        for (name, fact) in subsystem.inputs.values.iter().filter(|(_, fact)| !fact.stale) {
            values.set(name, Some(fact.value.clone()));
        }
        Self {
            tracks: subsystem.states.iter().map(track).collect(),
            values,
            timers: Timers::new(now, settings),
            after: Seq(0),
            replicas,
            offline,
            entropy,
            outputs: Vec::new(),
        }
    }

    pub fn after(&self) -> Seq {
        self.after
    }

    pub fn set_after(&mut self, seq: Seq) {
        self.after = seq;
    }

    pub fn replicas(&self) -> Replicas {
        self.replicas
    }

    pub fn set_replicas(&mut self, replicas: Replicas) {
        self.replicas = replicas;
    }

    pub fn is_offline(&self) -> bool {
        self.offline
    }

    pub fn value(&self, name: &str) -> Option<&Datum> {
        self.values.get(name)
    }

    pub fn set_value(&mut self, name: &str, value: Option<Datum>) {
        self.values.set(name, value);
    }

    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub fn timers_mut(&mut self) -> &mut Timers {
        &mut self.timers
    }

    pub fn replace_outputs(&mut self, outputs: Vec<Output>) -> Vec<Output> {
        std::mem::replace(&mut self.outputs, outputs)
    }

    pub fn state(&self, rule: &str) -> RuleState {
        self.tracks.get(rule).map(|track| track.state).unwrap_or_default()
    }

    /// The id of the rule's latest order, unless a node without a quorum has acted since.
    pub fn last_order(&self, rule: &str) -> Option<Id> {
        self.tracks.get(rule)?.last_order
    }

    pub fn forget(&mut self, rule: &str) {
        self.tracks.remove(rule);
    }

    pub fn holds(&self) -> impl Iterator<Item = (String, Time)> {
        self.tracks.iter().filter_map(|(rule, track)| Some((rule.clone(), track.holding_since?)))
    }

    pub fn backdate_hold(&mut self, rule: &str, since: Time) {
        if let Some(ours) = self.tracks.get_mut(rule).and_then(|it| it.holding_since.as_mut()) {
            *ours = since.min(*ours);
            self.timers.wake_by(since);
        }
    }

    /// Whether this engine is the one to evaluate a rule over the input at `seq`.
    pub fn concerns(&self, rule: &Rule, seq: Option<Seq>) -> bool {
        !self.is_decided(&rule.name, seq) && (!self.offline || rule.acts_offline(self.replicas))
    }

    /// Whether an earlier principal has evaluated a rule over the input at `seq`.
    pub fn is_decided(&self, rule: &str, seq: Option<Seq>) -> bool {
        seq.is_some() && seq <= self.tracks.get(rule).map(|track| track.inherited)
    }

    /// A trigger with a new id, for an evaluation that no input has caused.
    pub fn new_trigger(&mut self, now: Time, cause: Cause) -> Trigger {
        self.entropy = self.entropy.derive("next");
        Trigger { now, cause, id: self.entropy, is_event: false }
    }

    /// Evaluates a rule over the present values, and announces any change.
    pub fn evaluate(&mut self, rule: &Rule, trigger: Trigger, seq: Option<Seq>) {
        if !self.concerns(rule, seq) {
            return;
        }
        let before = self.track(&rule.name).state;
        let verdict = judge(rule, before.phase, &self.values);
        let has_given_up = self.note_failure(trigger.now, rule, &verdict);
        let Transition { phase, holding, is_due } =
            transition(rule, before, &verdict, trigger, has_given_up);
        let is_reforwarded = phase != Phase::Unset && before.forward != rule.forward;
        if is_due || (phase, holding) != (before.phase, before.holding) || is_reforwarded {
            let order = is_due.then(|| self.order(rule, phase, trigger)).flatten();
            self.announce(rule, (phase, holding), order, trigger, None);
        }
    }

    pub fn evaluate_all(&mut self, rules: &Rules, trigger: Trigger, seq: Option<Seq>) {
        rules.list.iter().for_each(|rule| self.evaluate(rule, trigger, seq));
    }

    /// Fires the timers that are due: `stale_after` for units, and then `hold` for rules.
    pub fn advance(&mut self, now: Time, rules: &Rules) {
        if !self.timers.take_due(now) {
            return;
        }
        let fresh = self.timers.stale_deadlines().filter(|(unit, _)| self.value(unit).is_some());
        for (unit, deadline) in Vec::from_iter(fresh.map(|(unit, at)| (unit.clone(), at))) {
            if self.timers.has_come(now, deadline) {
                self.values.set(&unit, None);
                self.outputs.push(Output::Stale { unit: unit.clone(), after: self.after });
                let trigger = self.new_trigger(now, Cause::Stale);
                rules.readers(&unit).for_each(|rule| self.evaluate(rule, trigger, None));
            }
        }
        for rule in &rules.list {
            let Some(&track) = self.tracks.get(&rule.name) else { continue };
            if track.holding_since.is_some_and(|it| self.timers.has_come(now, it + rule.hold)) {
                let trigger = Trigger { is_event: true, ..self.new_trigger(now, Cause::Hold) };
                self.evaluate(rule, trigger, None);
            }
            let can_go_stale = rule.stale_value.is_some() || rule.action.is_none();
            let failing =
                track.failing_since.filter(|_| can_go_stale && track.state.phase != Phase::Stale);
            if failing.is_some_and(|it| self.timers.has_failed_too_long(now, &rule.inputs, it)) {
                let trigger = self.new_trigger(now, Cause::Stale);
                self.evaluate(rule, trigger, None);
            }
        }
    }

    /// What the rule's action unit is to do when the rule enters `phase`, if anything.
    pub fn order(&self, rule: &Rule, phase: Phase, trigger: Trigger) -> Option<Order> {
        let input = |name: &String| Some((name.clone(), self.values.get(name)?.clone()));
        Some(Order {
            action: rule.action.clone()?,
            value: rule.value_in(phase)?.clone(),
            inputs: rule.inputs.iter().filter_map(input).collect(),
            id: trigger.id.derive(&format!("{}/{}", rule.name, phase as u8)),
            each: rule.each && phase == Phase::Active,
        })
    }

    /// Puts a rule into a phase, holding or not, and outputs the decision.
    pub fn announce(
        &mut self,
        rule: &Rule,
        (phase, holding): (Phase, bool),
        order: Option<Order>,
        trigger: Trigger,
        replaces: Option<Id>,
    ) {
        let after = self.after;
        let track = self.track(&rule.name);
        let after = after.max(track.inherited);
        track.state = RuleState { phase, holding, forward: rule.forward, after };
        track.holding_since = track.holding_since.or(Some(trigger.now)).filter(|_| holding);
        let earlier_order = track.last_order.filter(|_| replaces.is_none());
        track.last_order = order.as_ref().map(|order| order.id).or(earlier_order);
        let (state, since) = (track.state, track.holding_since);
        since.inspect(|&since| self.timers.wake_by(since + rule.hold));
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

    /// Announces a state for a rule that is not among those in force.
    pub fn announce_unknown(&mut self, rule: &str, state: RuleState, order: Option<Order>) {
        let after = self.after.max(self.track(rule).inherited);
        let state = RuleState { holding: false, after, ..state };
        self.track(rule).state = state;
        self.outputs.push(Output::Decision(Decision {
            rule: rule.to_owned(),
            state,
            order,
            cause: Cause::Offline,
            reading: None,
            replaces: None,
        }));
    }

    /// Reports a failure, or the end of one. Returns whether it has lasted as long as an input may
    /// be silent: a sensor that sends only nonsense is treated like a dead one.
    fn note_failure(&mut self, now: Time, rule: &Rule, verdict: &Verdict) -> bool {
        let track = self.track(&rule.name);
        let error = match verdict {
            Verdict::Failed(error) => Some(error.clone()),
            _ if track.failing_since.take().is_some() => None,
            _ => return false,
        };
        let since = error.is_some().then(|| *track.failing_since.get_or_insert(now));
        self.outputs.push(Output::Fault { rule: rule.name.clone(), error });
        since.is_some_and(|since| self.timers.has_failed_too_long(now, &rule.inputs, since))
    }

    fn track(&mut self, rule: &str) -> &mut Track {
        if !self.tracks.contains_key(rule) {
            self.tracks.insert(rule.to_owned(), Track::default());
        }
        self.tracks.get_mut(rule).expect("it is there now")
    }
}
