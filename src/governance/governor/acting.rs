//! Decides when orders may be carried out, and logs how each has ended.

use super::Governor;
use crate::governance::Attempt;
use crate::governance::actor::Permit;
use crate::governance::principal_term::PrincipalTerm;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Event, Id, Outcome};

impl Governor {
    /// When this node's lease runs out, or ran out.
    pub fn lease_ends(&self) -> Time {
        self.reign.as_ref().map_or(Time::ZERO, |reign| reign.lease.ends())
    }

    /// The end of an attempt, with the cause if it failed.
    pub fn handle_acted(&mut self, now: Time, attempt: Id, result: Result<(), String>) {
        self.stats.actions_failed += u64::from(result.is_err());
        self.actor.handle_result(now, attempt, result);
    }

    /// Returns whether it has asked RMP for a barrier.
    pub(super) fn drive_actions(
        &mut self,
        cx: &mut Context,
        log: &mut SharedLog,
        has_ordered: bool,
    ) -> bool {
        self.log_completions();
        let has_quorum = self.quorum.since().is_some();
        let subsystem = self.subsystem(log);
        let has_orders = !subsystem.orders.is_empty();
        // What a node did offline may have overtaken the orders in the log.
        let is_open = has_quorum && !self.is_returning(log) && !subsystem.inputs.has_belated();

        let mut reign = self.reign.take();
        let is_leased = |reign: &PrincipalTerm, cx: &mut Context| !cx.due(reign.lease.ends());
        if let Some(reign) = reign.as_ref().filter(|reign| has_orders && !is_leased(reign, cx)) {
            self.cancel_attempts(reign);
        }
        if let Some(offline) = &mut self.offline {
            offline.release(cx, &self.pen);
            self.actor.drive(cx, &offline.orders, Permit::Offline, &mut self.effects);
        } else if let Some(reign) = &mut reign {
            let permit = match is_open && reign.lease.has_waited(cx) {
                true if is_leased(reign, cx) => Permit::Leased,
                true => Permit::Pending,
                false => Permit::Closed,
            };
            self.actor.drive(cx, &subsystem.orders, permit, &mut self.effects);
        }
        self.reign = reign;
        self.log_completions();

        // The lease is renewed while the decision is being committed, and so costs it no time.
        let needs_lease = has_quorum && (has_orders || has_ordered);
        needs_lease && self.reign.as_mut().is_some_and(|reign| reign.lease.renew(cx, log))
    }

    /// A successor may act soon, so nothing may be left running. A rule that acts offline has given
    /// that guarantee up, and its attempts may finish.
    pub(super) fn cancel_attempts(&mut self, PrincipalTerm { engine, .. }: &PrincipalTerm) {
        let may_finish = |Attempt { pending, leased, .. }: &Attempt| {
            let rule = engine.rules().get(&pending.rule);
            !leased || rule.is_some_and(|rule| rule.acts_offline(engine.company))
        };
        self.actor.cancel(may_finish, &mut self.effects);
    }

    fn log_completions(&mut self) {
        for completion in self.actor.take_completions() {
            *match completion.outcome {
                Outcome::Done => &mut self.stats.actions_done,
                Outcome::Superseded => &mut self.stats.actions_superseded,
                Outcome::Abandoned => &mut self.stats.actions_abandoned,
            } += 1;
            match &mut self.offline {
                Some(offline) => offline.complete(completion, &mut self.pen),
                None => {
                    self.pen.write(self.reign.as_ref().map(|it| it.term), Event::Action(completion))
                }
            }
        }
    }
}
