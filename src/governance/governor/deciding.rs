//! Runs the engines, and logs what they decide.

use super::Governor;
use crate::governance::complaints::Subject;
use crate::governance::engine::Output;
use crate::governance::principal_term::PrincipalTerm;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Event, Input, RuleText};

impl Governor {
    /// Compiles the rules in force, so that a takeover need not.
    pub(super) fn prepare_rules(&mut self, now: Time, rules: &RuleText) {
        self.complaints.resolve_rules();
        if let Err(flaw) = self.library.compile(rules) {
            let text = format!("this node cannot read the rules in force ({flaw}); upgrade it");
            self.complaints.raise(now, Subject::Rules, &text);
        }
    }

    /// Puts this node's own rules in force, if they are newer and it is the one that decides.
    pub(super) fn drive_rules(&mut self, cx: &Context, log: &SharedLog) {
        if !std::mem::take(&mut self.has_new_rules) {
            return;
        }
        if let Some(reign) = &mut self.reign {
            reign.propose(&self.library, &mut self.pen);
        }
        let in_force = self.subsystem(log).inputs.latest_rules();
        if let Some(rules) = self.offline.as_ref().and_then(|_| self.library.proposal(in_force)) {
            self.decide_offline(cx.now, &Input::Rules(rules));
            self.is_duty_stale = true;
        }
    }

    /// Returns whether the principal has given an order.
    pub(super) fn drive_decisions(&mut self, cx: &mut Context, log: &SharedLog) -> bool {
        if let Some(offline) = &mut self.offline {
            offline.record_again(&mut self.pen);
            offline.engine.advance(cx.now);
            offline.engine.next_due().inspect(|&due| cx.wake_at(due));
            self.record_offline(cx.now);
        }
        let is_current = self.quorum.since().is_some() && !self.is_returning(log);
        let mut has_ordered = self.log_outputs(cx.now);
        while self.pen.has_room()
            && self.reign.as_mut().is_some_and(|reign| reign.step(cx.now, &mut self.library))
        {
            has_ordered |= self.log_outputs(cx.now);
        }
        let is_caught_up =
            is_current && self.reign.as_ref().is_none_or(PrincipalTerm::is_up_to_date);
        let holds = if is_caught_up { std::mem::take(&mut self.offline_holds) } else { Vec::new() };
        let Some(reign) = &mut self.reign else { return false };
        holds.iter().for_each(|(rule, since)| reign.engine.backdate_hold(rule, *since));
        // Time must not overtake readings that are on their way, such as those from a takeover.
        if is_caught_up && reign.lease.has_waited(cx) {
            reign.engine.advance(cx.now);
            reign.engine.next_due().inspect(|&due| cx.wake_at(due));
            has_ordered |= self.log_outputs(cx.now);
        }
        self.reign.iter_mut().for_each(|reign| reign.checkpoint(&mut self.pen));
        has_ordered
    }

    pub(super) fn decide_offline(&mut self, now: Time, input: &Input) {
        if let Some(offline) = &mut self.offline {
            offline.engine.take(now, None, input, &mut self.library);
        }
        self.record_offline(now);
    }

    fn record_offline(&mut self, now: Time) {
        let outputs = self.offline.as_mut().map(|offline| offline.engine.take_outputs());
        for output in outputs.unwrap_or_default() {
            if let (Some(Event::Decision(decision)), Some(offline)) =
                (self.report(now, output), &mut self.offline)
            {
                offline.record(now, decision, &mut self.pen);
            }
        }
    }

    /// Returns whether there was an order among them.
    fn log_outputs(&mut self, now: Time) -> bool {
        let Some(reign) = &mut self.reign else { return false };
        let (term, orders) = (reign.term, self.stats.decisions);
        for output in reign.engine.take_outputs() {
            if let Some(event) = self.report(now, output) {
                self.pen.write(Some(term), event);
            }
        }
        self.stats.decisions > orders
    }

    /// Counts an output, and returns it as the log would have it.
    fn report(&mut self, now: Time, output: Output) -> Option<Event> {
        match output {
            Output::Decision(decision) => {
                self.stats.decisions += u64::from(decision.order.is_some());
                return Some(Event::Decision(decision));
            }
            Output::Stale { unit, after } => return Some(Event::Stale { unit, after }),
            Output::Fault { rule, error: None } => self.complaints.resolve(&Subject::Rule(rule)),
            Output::Fault { rule, error: Some(error) } => {
                self.stats.rule_errors += 1;
                let text =
                    format!("the rule {rule:?} cannot be evaluated: {error}; check the sensor");
                self.complaints.raise(now, Subject::Rule(rule), &text);
            }
        }
        None
    }
}
