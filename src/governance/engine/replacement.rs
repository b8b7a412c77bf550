//! Puts new rules in force.

use std::collections::BTreeSet;

use super::evaluator::Evaluator;
use crate::governance::rules::{Rule, Rules};
use crate::model::{Seq, Time};
use crate::state::ledger::{Cause, Phase, RuleState};

/// Goes from the `old` rules to `rules`. A rule keeps its state if it keeps its name and gives the
/// same order. Otherwise it ends, so that nothing that it has switched on stays on.
pub fn replace(evaluator: &mut Evaluator, now: Time, seq: Option<Seq>, old: &Rules, rules: &Rules) {
    let mut cleared = BTreeSet::new();
    for rule in &old.list {
        let (RuleState { phase, holding, .. }, successor) =
            (evaluator.state(&rule.name), rules.get(&rule.name));
        let goes_on = successor.is_some_and(|new| {
            let same_value = new.value_in(phase) == rule.value_in(phase);
            matches!(phase, Phase::Idle | Phase::Unset) || (new.action == rule.action && same_value)
        });
        if !goes_on && evaluator.concerns(rule, seq) && (phase != Phase::Unset || holding) {
            cleared.extend(end_rule(evaluator, now, rule, successor));
        }
    }
    // Another rule may still need a unit that has just been given a clear value.
    for rule in rules.list.iter().filter(|rule| !rule.each) {
        if rule.action.as_ref().is_some_and(|unit| cleared.contains(unit))
            && evaluator.state(&rule.name).phase == Phase::Active
            && evaluator.concerns(rule, seq)
        {
            activate(evaluator, now, rule);
        }
    }
    let trigger = evaluator.new_trigger(now, Cause::Rules);
    evaluator.evaluate_all(rules, trigger, seq);
    evaluator.timers_mut().restart_at(now);
}

/// Ends a rule. Returns the action unit that it has given a clear value, if any.
fn end_rule(
    evaluator: &mut Evaluator,
    now: Time,
    rule: &Rule,
    successor: Option<&Rule>,
) -> Option<String> {
    let (phase, trigger) =
        (evaluator.state(&rule.name).phase, evaluator.new_trigger(now, Cause::Rules));
    // No clear value is given if the successor is about to give the same unit a value of its own.
    let heir = successor.filter(|new| {
        let has_value = if phase == Phase::Stale { new.stale_value.is_some() } else { !new.each };
        new.action == rule.action && has_value
    });
    let clears = matches!(phase, Phase::Active | Phase::Stale) && heir.is_none();
    let order = clears.then(|| evaluator.order(rule, Phase::Unset, trigger)).flatten();
    let cleared = order.as_ref().map(|order| order.action.clone());
    evaluator.announce(rule, (Phase::Unset, false), order, trigger, None);
    evaluator.forget(&rule.name);
    if let Some(heir) = heir.filter(|_| phase == Phase::Active) {
        activate(evaluator, now, heir);
    }
    cleared
}

fn activate(evaluator: &mut Evaluator, now: Time, rule: &Rule) {
    let trigger = evaluator.new_trigger(now, Cause::Rules);
    let order = evaluator.order(rule, Phase::Active, trigger);
    evaluator.announce(rule, (Phase::Active, false), order, trigger, None);
}
