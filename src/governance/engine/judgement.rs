//! What a rule's expressions say, and which phase follows from that. It keeps no state.

use crate::governance::rules::{Rule, Values};
use crate::model::Time;
use crate::state::ledger::{Cause, Id, Phase, RuleState};

/// Why rules are being evaluated.
#[derive(Clone, Copy, Debug)]
pub struct Trigger {
    pub now: Time,
    pub cause: Cause,
    /// Orders take their ids from it, so evaluating a reading twice gives the same order twice.
    pub id: Id,
    /// Whether an `each` rule fires on it.
    pub is_event: bool,
}

/// What a rule's expressions say.
pub enum Verdict {
    /// The rule should be active.
    Matches,
    /// `when` is no longer true, but an active rule stays so until `until` is.
    Lingers,
    /// The rule should be idle.
    Rests,
    /// An input is stale, or has never been seen.
    Blind,
    Failed(String),
}

/// A rule's next state.
pub struct Transition {
    pub phase: Phase,
    pub holding: bool,
    /// Whether the action unit is to be given the value of `phase`.
    pub is_due: bool,
}

pub fn judge(rule: &Rule, phase: Phase, values: &Values) -> Verdict {
    let lacks_input = || rule.inputs.iter().any(|input| values.get(input).is_none());
    if rule.stale_value.is_some() && lacks_input() {
        return Verdict::Blind;
    }
    // Without a `stale_value`, a missing input need not matter: in CEL, `true || unknown` is true.
    let matches = rule.when.test(values);
    let ends = rule.until.as_ref().map(|until| until.test(values));
    // A rule that would end at once does not start, or it would flap.
    let verdict = match ends.filter(|ends| phase == Phase::Active || *ends == Ok(true)) {
        Some(Ok(true)) => Ok(Verdict::Rests),
        Some(Ok(false)) if matches == Ok(true) => Ok(Verdict::Matches),
        Some(Ok(false)) => Ok(Verdict::Lingers),
        Some(Err(error)) => Err(error),
        None => matches.map(|truth| if truth { Verdict::Matches } else { Verdict::Rests }),
    };
    verdict.unwrap_or_else(|error| {
        if lacks_input() {
            return Verdict::Blind;
        }
        let value = |input| Some(format!("{input} = {:.40}", values.get(input)?.to_string()));
        let quoted: Vec<_> = rule.inputs.iter().map(String::as_str).filter_map(value).collect();
        Verdict::Failed(format!("{error}, with {}", quoted.join(", ")))
    })
}

/// `has_given_up` says that the rule has been failing for too long.
pub fn transition(
    rule: &Rule,
    RuleState { phase, holding, .. }: RuleState,
    verdict: &Verdict,
    trigger: Trigger,
    has_given_up: bool,
) -> Transition {
    let can_go_stale =
        rule.stale_value.is_some() || (rule.action.is_none() && phase != Phase::Unset);
    // Only the timer ends a hold, because timers wait for readings that are still on their way.
    let has_held = rule.hold.is_zero() || trigger.cause == Cause::Hold;

    let (phase, holding, is_due) = match (verdict, phase) {
        (Verdict::Matches, Phase::Active) => (phase, false, rule.each && trigger.is_event),
        (Verdict::Matches, _) if rule.each && !trigger.is_event => (phase, holding, false),
        (Verdict::Matches, _) if !has_held => (phase, true, false),
        (Verdict::Matches, _) => (Phase::Active, false, true),
        (Verdict::Rests, Phase::Active) => (Phase::Idle, false, true),
        (Verdict::Rests, Phase::Stale) => {
            (Phase::Idle, false, rule.clear_value != rule.stale_value)
        }
        // A rule that has never been active becomes idle only if other subsystems need to know.
        (Verdict::Rests, Phase::Unset) if rule.forward => (Phase::Idle, false, false),
        (Verdict::Blind, _) if can_go_stale => (Phase::Stale, false, phase != Phase::Stale),
        (Verdict::Failed(_), _) if can_go_stale && has_given_up => {
            (Phase::Stale, false, phase != Phase::Stale)
        }
        _ => (phase, false, false),
    };
    Transition { phase, holding, is_due }
}
