//! Follows what a node did with an actuator while it had no quorum.

use super::{Engine, Output, Trigger};
use crate::model::{Seq, Time};
use crate::state::ledger::{Cause, Decision, OfflineRecord, Order, Phase, Replicas, RuleState};

impl Engine {
    pub(super) fn adopt(&mut self, now: Time, seq: Option<Seq>, record: &OfflineRecord) {
        let (rules, Decision { rule, state: theirs, order, .. }) =
            (self.rules.clone(), &record.decision);
        let Some(rule) = rules.get(rule) else { return self.adopt_ahead_of_rule(seq, record) };
        if !self.concerns(rule, seq) {
            return;
        }
        let (ours, review) = (self.state(&rule.name), self.prompt(now, Cause::Review));
        if record.unfinished {
            // The rule may have moved on since, and an old id must not follow a newer one.
            let (value, last) = (rule.value_in(ours.phase), self.track(rule).last_order);
            let is_current =
                |it: &Order| Some(&it.value) == value && last.is_none_or(|id| id == it.id);
            let order = order.clone().filter(|it| it.each || is_current(it));
            let order =
                order.or_else(|| self.order(rule, ours.phase, review).filter(|it| !it.each));
            return self.announce(rule, (ours.phase, ours.holding), order, review, None);
        }
        if theirs.phase == Phase::Stale {
            self.doubted.extend(rule.inputs.iter().cloned());
        }
        let is_news = ours.phase != theirs.phase || rule.each;
        let trigger = if is_news { Trigger { cause: Cause::Offline, ..review } } else { review };
        self.announce(rule, (theirs.phase, false), None, trigger, order.as_ref().map(|it| it.id));
        // Others may have acted too, and no one knows who was last. Or the node has decided on
        // other values than the log has, as a replica does that is no longer counted. A stale
        // rule is left for its next reading to revive.
        let is_in_doubt = self.company == Replicas::Replicated
            || (theirs.phase != Phase::Stale && order.iter().any(|it| self.contradicts(it)));
        if is_in_doubt && !self.offline && !rule.each {
            self.evaluate(rule, review, None);
            let RuleState { phase, holding, .. } = self.state(&rule.name);
            if phase == theirs.phase
                && let Some(order) = self.order(rule, phase, review)
            {
                self.announce(rule, (phase, holding), Some(order), review, None);
            }
        }
    }

    /// Whether any input has another value here than it had for the order.
    fn contradicts(&self, order: &Order) -> bool {
        order.inputs.iter().any(|(name, theirs)| self.value(name).is_some_and(|it| it != theirs))
    }

    /// Gives each rule's present value again, for when no one knows how the actuators were left.
    pub fn repeat_orders(&mut self, now: Time) {
        let (all, review) = (self.rules.clone(), self.prompt(now, Cause::Review));
        let mut rules = Vec::from_iter(all.list.iter().filter(|it| self.concerns(it, None)));
        // Where rules share an actuator, one that is at rest must not have the last word.
        rules.sort_by_key(|it| matches!(self.state(&it.name).phase, Phase::Active | Phase::Stale));
        for rule in rules.into_iter().filter(|it| !it.each && it.clear_value.is_some()) {
            let RuleState { phase, holding, .. } = self.state(&rule.name);
            self.announce(rule, (phase, holding), self.order(rule, phase, review), review, None);
        }
    }

    /// The node ran rules that the log is yet to get. They must find the actuator as it was left.
    fn adopt_ahead_of_rule(&mut self, seq: Option<Seq>, record: &OfflineRecord) {
        let OfflineRecord { decision: theirs, unfinished } = record;
        if self.offline || self.is_spoken_for(&theirs.rule, seq) {
            return;
        }
        let track = self.tracks.entry(theirs.rule.clone()).or_default();
        let after = self.after.max(track.inherited);
        track.state = RuleState { holding: false, after, ..theirs.state };
        self.outputs.push(Output::Decision(Decision {
            rule: theirs.rule.clone(),
            state: track.state,
            order: theirs.order.clone().filter(|_| *unfinished),
            cause: Cause::Offline,
            reading: None,
            replaces: None,
        }));
    }
}
