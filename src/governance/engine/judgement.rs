//! One rule's transitions.

use super::{Engine, Output, Trigger};
use crate::governance::rules::Rule;
use crate::model::Seq;
use crate::state::ledger::{Cause, Phase, RuleState};

/// What a rule's expressions say.
enum Verdict {
    Matches,
    /// An active rule neither matches nor ends.
    Lingers,
    Rests,
    /// An input is stale, or has never been seen.
    Blind,
    Failed(String),
}

impl Engine {
    pub(super) fn evaluate(&mut self, rule: &Rule, trigger: Trigger, seq: Option<Seq>) {
        if !self.concerns(rule, seq) {
            return;
        }
        let RuleState { phase, holding, forward, .. } = self.track(rule).state;
        let verdict = self.judge(rule, phase);
        let has_given_up = self.note_failure(rule, &verdict, trigger);
        let can_go_stale =
            rule.stale_value.is_some() || (rule.action.is_none() && phase != Phase::Unset);
        // Only its timer ends a hold, since that waits for the readings that are on their way.
        let has_held = rule.hold.is_zero() || trigger.cause == Cause::Hold;

        // The next phase, whether it holds, and whether that phase's value is due.
        let (next, holds, is_due) = match (verdict, phase) {
            (Verdict::Matches, Phase::Active) => (phase, false, rule.each && trigger.is_event),
            (Verdict::Matches, _) if rule.each && !trigger.is_event => (phase, holding, false),
            (Verdict::Matches, _) if !has_held => (phase, true, false),
            (Verdict::Matches, _) => (Phase::Active, false, true),
            (Verdict::Rests, Phase::Active) => (Phase::Idle, false, true),
            (Verdict::Rests, Phase::Stale) => {
                (Phase::Idle, false, rule.clear_value != rule.stale_value)
            }
            // That a rule has nothing to do is news only to other subsystems.
            (Verdict::Rests, Phase::Unset) if rule.forward => (Phase::Idle, false, false),
            (Verdict::Blind, _) if can_go_stale => (Phase::Stale, false, phase != Phase::Stale),
            (Verdict::Failed(_), _) if can_go_stale && has_given_up => {
                (Phase::Stale, false, phase != Phase::Stale)
            }
            _ => (phase, false, false),
        };
        let is_reforwarded = next != Phase::Unset && forward != rule.forward;
        if is_due || (next, holds) != (phase, holding) || is_reforwarded {
            let order = is_due.then(|| self.order(rule, next, trigger)).flatten();
            self.announce(rule, (next, holds), order, trigger, None);
        }
    }

    fn judge(&self, rule: &Rule, phase: Phase) -> Verdict {
        let lacks_input = || rule.inputs.iter().any(|input| !self.knows(input));
        if rule.stale_value.is_some() && lacks_input() {
            return Verdict::Blind;
        }
        // Without a `stale_value` it does what it can: in CEL, `true || unknown` is true.
        let matches = rule.when.test(&self.values);
        let ends = rule.until.as_ref().map(|until| until.test(&self.values));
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
            let value =
                |input| Some(format!("{input} = {:.40}", self.values.get(input)?.to_string()));
            let values: Vec<_> = rule.inputs.iter().map(String::as_str).filter_map(value).collect();
            Verdict::Failed(format!("{error}, with {}", values.join(", ")))
        })
    }

    /// Reports a failure, or the end of one. Returns whether it has lasted as long as an input may
    /// be silent: a sensor that sends only nonsense is as good as dead.
    fn note_failure(
        &mut self,
        rule: &Rule,
        verdict: &Verdict,
        Trigger { now, .. }: Trigger,
    ) -> bool {
        let track = self.track(rule);
        let error = match verdict {
            Verdict::Failed(error) => Some(error.clone()),
            _ if track.failing_since.take().is_some() => None,
            _ => return false,
        };
        let since = error.is_some().then(|| *track.failing_since.get_or_insert(now));
        self.outputs.push(Output::Fault { rule: rule.name.clone(), error });
        since.is_some_and(|since| self.has_failed_too_long(now, rule, since))
    }
}
