//! Puts new rules in force.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Engine;
use crate::governance::rules::{Rule, Rules};
use crate::model::{Seq, Time};
use crate::state::ledger::{Cause, Phase, RuleState};

impl Engine {
    /// A rule keeps its state for as long as it keeps its name and gives the same order. Otherwise
    /// it ends, so that nothing that it has switched on stays on.
    pub(super) fn replace_rules(&mut self, now: Time, seq: Option<Seq>, rules: Arc<Rules>) {
        let old = std::mem::replace(&mut self.rules, rules.clone());
        let mut cleared = BTreeSet::new();
        for rule in &old.list {
            let (RuleState { phase, holding, .. }, successor) =
                (self.state(&rule.name), rules.get(&rule.name));
            let goes_on = successor.is_some_and(|new| {
                let same_value = new.value_in(phase) == rule.value_in(phase);
                matches!(phase, Phase::Idle | Phase::Unset)
                    || (new.action == rule.action && same_value)
            });
            if !goes_on && self.concerns(rule, seq) && (phase != Phase::Unset || holding) {
                cleared.extend(self.end_rule(now, rule, successor));
            }
        }
        // Another rule may still want such a unit on.
        for rule in rules.list.iter().filter(|rule| !rule.each) {
            if rule.action.as_ref().is_some_and(|unit| cleared.contains(unit))
                && self.state(&rule.name).phase == Phase::Active
                && self.concerns(rule, seq)
            {
                self.activate(now, rule);
            }
        }
        let trigger = self.prompt(now, Cause::Rules);
        self.evaluate_all(trigger, seq);
        self.next_due = Some(now);
    }

    /// Returns the action unit that it has given a clear value, if any.
    fn end_rule(&mut self, now: Time, rule: &Rule, successor: Option<&Rule>) -> Option<String> {
        let (phase, trigger) = (self.state(&rule.name).phase, self.prompt(now, Cause::Rules));
        // One that is about to give the same unit another value in place of the clear one.
        let heir = successor.filter(|new| {
            let has_value =
                if phase == Phase::Stale { new.stale_value.is_some() } else { !new.each };
            new.action == rule.action && has_value
        });
        let clears = matches!(phase, Phase::Active | Phase::Stale) && heir.is_none();
        let order = clears.then(|| self.order(rule, Phase::Unset, trigger)).flatten();
        let cleared = order.as_ref().map(|order| order.action.clone());
        self.announce(rule, (Phase::Unset, false), order, trigger, None);
        self.tracks.remove(&rule.name);
        if let Some(heir) = heir.filter(|_| phase == Phase::Active) {
            self.activate(now, heir);
        }
        cleared
    }

    fn activate(&mut self, now: Time, rule: &Rule) {
        let trigger = self.prompt(now, Cause::Rules);
        let order = self.order(rule, Phase::Active, trigger);
        self.announce(rule, (Phase::Active, false), order, trigger, None);
    }
}
