//! Brings rules' states into line with what a node did to the actuators while it had no quorum.

use std::collections::BTreeSet;

use super::evaluator::Evaluator;
use super::judgement::Trigger;
use crate::governance::rules::{Rule, Rules};
use crate::model::{Seq, Time};
use crate::state::ledger::{Cause, Decision, OfflineRecord, Order, Phase, Replicas, RuleState};

/// Takes on the state that a node left `rule` in. If that node found the rule stale, its inputs are
/// added to `doubted`.
pub fn adopt(
    evaluator: &mut Evaluator,
    now: Time,
    seq: Option<Seq>,
    rule: &Rule,
    record: &OfflineRecord,
    doubted: &mut BTreeSet<String>,
) {
    let Decision { state: theirs, order, .. } = &record.decision;
    if !evaluator.concerns(rule, seq) {
        return;
    }
    let (ours, review) = (evaluator.state(&rule.name), evaluator.new_trigger(now, Cause::Review));
    if record.unfinished {
        // The order is kept only if it is still current. The rule may have changed phase since, and
        // an actuator must not get an old order after a newer one.
        let (value, last) = (rule.value_in(ours.phase), evaluator.last_order(&rule.name));
        let is_current = |it: &Order| Some(&it.value) == value && last.is_none_or(|id| id == it.id);
        let order = order.clone().filter(|it| it.each || is_current(it));
        let order =
            order.or_else(|| evaluator.order(rule, ours.phase, review).filter(|it| !it.each));
        return evaluator.announce(rule, (ours.phase, ours.holding), order, review, None);
    }
    if theirs.phase == Phase::Stale {
        doubted.extend(rule.inputs.iter().cloned());
    }
    let is_news = ours.phase != theirs.phase || rule.each;
    let trigger = if is_news { Trigger { cause: Cause::Offline, ..review } } else { review };
    evaluator.announce(rule, (theirs.phase, false), None, trigger, order.as_ref().map(|it| it.id));
    // The actuator's state is in doubt in two cases. With replicas, several nodes may have acted,
    // and no one knows which was last. Or the node decided on other values than the log has, as a
    // replica does that was dropped from the members. A stale rule waits for its next reading.
    let is_in_doubt = evaluator.replicas() == Replicas::Replicated
        || (theirs.phase != Phase::Stale && order.iter().any(|it| contradicts(evaluator, it)));
    if is_in_doubt && !evaluator.is_offline() && !rule.each {
        evaluator.evaluate(rule, review, None);
        let RuleState { phase, holding, .. } = evaluator.state(&rule.name);
        if phase == theirs.phase
            && let Some(order) = evaluator.order(rule, phase, review)
        {
            evaluator.announce(rule, (phase, holding), Some(order), review, None);
        }
    }
}

/// Whether any input has another value here than it had for the order.
fn contradicts(evaluator: &Evaluator, order: &Order) -> bool {
    order.inputs.iter().any(|(name, theirs)| evaluator.value(name).is_some_and(|it| it != theirs))
}

/// Gives each rule's present value again, for when no one knows how the actuators were left.
pub fn repeat_orders(evaluator: &mut Evaluator, now: Time, rules: &Rules) {
    let review = evaluator.new_trigger(now, Cause::Review);
    let mut rules = Vec::from_iter(rules.list.iter().filter(|it| evaluator.concerns(it, None)));
    // Idle rules go first, so that they do not undo an active rule's order to the same actuator.
    rules.sort_by_key(|it| matches!(evaluator.state(&it.name).phase, Phase::Active | Phase::Stale));
    for rule in rules.into_iter().filter(|it| !it.each && it.clear_value.is_some()) {
        let RuleState { phase, holding, .. } = evaluator.state(&rule.name);
        let order = evaluator.order(rule, phase, review);
        evaluator.announce(rule, (phase, holding), order, review, None);
    }
}

/// The node ran a rule that is not in the log yet. Its state is kept, so that the rule starts from
/// how the actuator was left.
pub fn adopt_ahead_of_rule(evaluator: &mut Evaluator, seq: Option<Seq>, record: &OfflineRecord) {
    let OfflineRecord { decision: theirs, unfinished } = record;
    if evaluator.is_offline() || evaluator.is_decided(&theirs.rule, seq) {
        return;
    }
    let order = theirs.order.clone().filter(|_| *unfinished);
    evaluator.announce_unknown(&theirs.rule, theirs.state, order);
}
