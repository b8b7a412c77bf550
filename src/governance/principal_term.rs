//! A principal's term: it evaluates the log's inputs in order, and logs what follows from them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::effects::Attempt;
use super::engine::Engine;
use super::lease::Lease;
use super::proposer::Proposer;
use super::report::Report;
use super::rule_cache::RuleCache;
use super::situation::Situation;
use crate::model::{Seq, Time};
use crate::protocol::Context;
use crate::state::ledger::{Event, Id, Input, Principal, RuleText, Subsystem};

/// After this weight of inputs, the principal logs that it has evaluated them. Until then every
/// node keeps them, and a successor would evaluate them again.
const CHECKPOINT_EVERY: usize = 16 << 10;
/// With this many inputs unread, a principal ends its term and claims another, which starts from
/// the ledger. That bounds its memory.
const MAX_UNREAD: usize = 16_384;

#[derive(Debug)]
pub struct PrincipalTerm {
    /// The seq of the winning claim. Everything that the principal writes carries it.
    seq: Seq,
    claim: Id,
    engine: Engine,
    lease: Lease,
    /// Inputs from the log that have not been evaluated yet.
    unread: VecDeque<(Seq, Input)>,
    /// The weight of the inputs that have been evaluated since the last checkpoint.
    since_checkpoint: usize,
    /// The latest rules that the log has, or has been sent.
    rules: Option<Arc<RuleText>>,
    /// When each replica last pinged this principal, or else was first seen in the list of members.
    heard: BTreeMap<String, Time>,
}

impl PrincipalTerm {
    pub fn new(now: Time, subsystem: &Subsystem, principal: &Principal, engine: Engine) -> Self {
        let [length, wait] =
            [principal.claim.lease_ms, principal.wait_ms].map(Duration::from_millis);
        let has_backlog = subsystem.inputs.backlog().next().is_some();
        Self {
            seq: principal.term,
            claim: principal.claim.id,
            engine,
            lease: Lease::new(now, length, wait),
            unread: VecDeque::new(),
            since_checkpoint: if has_backlog { CHECKPOINT_EVERY } else { 0 },
            rules: subsystem.inputs.latest_rules().cloned(),
            heard: BTreeMap::new(),
        }
    }

    pub fn seq(&self) -> Seq {
        self.seq
    }

    pub fn claim(&self) -> Id {
        self.claim
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    pub fn lease_mut(&mut self) -> &mut Lease {
        &mut self.lease
    }

    /// Whether an attempt may run on after the lease has ended. Most may not, because a successor
    /// could act at the same time. A rule that acts offline has given that guarantee up.
    pub fn may_outlast_lease(&self, attempt: &Attempt) -> bool {
        !attempt.leased || self.engine.acts_offline(&attempt.pending.rule)
    }

    /// Takes an input from the log. Returns false if too many are unread.
    pub fn push(&mut self, seq: Seq, input: Input) -> bool {
        self.unread.push_back((seq, input));
        self.unread.len() <= MAX_UNREAD
    }

    /// Whether it keeps up well enough for this node to log more readings.
    pub fn has_room(&self) -> bool {
        self.unread.len() < MAX_UNREAD / 8
    }

    pub fn is_up_to_date(&self) -> bool {
        self.unread.is_empty()
    }

    pub fn hear_unit(&mut self, now: Time, unit: &str) {
        self.engine.hear(now, unit);
    }

    /// Evaluates unread inputs while the proposer has room for the decisions. Returns whether it
    /// has given an order.
    pub fn evaluate(
        &mut self,
        now: Time,
        rule_cache: &mut RuleCache,
        proposer: &mut Proposer,
        report: &mut Report,
    ) -> bool {
        let mut has_ordered = self.write_outputs(now, proposer, report);
        while proposer.has_room() && self.step(now, rule_cache) {
            has_ordered |= self.write_outputs(now, proposer, report);
        }
        has_ordered
    }

    /// Counts each of these holds from the time at which it began offline.
    pub fn backdate_holds(&mut self, holds: Vec<(String, Time)>) {
        holds.iter().for_each(|(rule, since)| self.engine.backdate_hold(rule, *since));
    }

    /// Fires the timers that are due. Returns whether it has given an order.
    pub fn fire_timers(
        &mut self,
        cx: &mut Context,
        proposer: &mut Proposer,
        report: &mut Report,
    ) -> bool {
        // Just after a takeover, the readings that the predecessor missed are still on their way.
        if !self.lease.has_waited(cx) {
            return false;
        }
        self.engine.drive(cx);
        self.write_outputs(cx.now, proposer, report)
    }

    /// Returns whether there was an order among the engine's outputs.
    fn write_outputs(&mut self, now: Time, proposer: &mut Proposer, report: &mut Report) -> bool {
        let mut has_ordered = false;
        for output in self.engine.take_outputs() {
            if let Some(event) = report.note_output(now, output) {
                has_ordered |= matches!(&event, Event::Decision(it) if it.order.is_some());
                proposer.write(Some(self.seq), event);
            }
        }
        has_ordered
    }

    /// Evaluates the inputs at the next seq. Returns false if there are none.
    fn step(&mut self, now: Time, rule_cache: &mut RuleCache) -> bool {
        let Some(&(next, _)) = self.unread.front() else { return false };
        while self.unread.front().is_some_and(|(seq, _)| *seq == next)
            && let Some((seq, input)) = self.unread.pop_front()
        {
            self.engine.take(now, Some(seq), &input, rule_cache);
            // Orders wait until the log shows a belated input as evaluated, so checkpoint at once.
            self.since_checkpoint +=
                if input.is_belated() { CHECKPOINT_EVERY } else { input.weight() };
        }
        true
    }

    /// Logs how far it has evaluated, if that is due. The engine's outputs must have been written.
    pub fn checkpoint(&mut self, proposer: &mut Proposer) {
        if self.since_checkpoint >= CHECKPOINT_EVERY {
            self.since_checkpoint = 0;
            proposer.write(Some(self.seq), Event::Checkpoint { after: self.engine.after() });
        }
    }

    /// Logs this node's rules, if they should replace those in force.
    pub fn propose_rules(&mut self, rule_cache: &RuleCache, proposer: &mut Proposer) {
        if let Some(rules) = rule_cache.proposal(self.rules.as_ref()) {
            proposer.write(Some(self.seq), Event::Rules(self.rules.insert(rules).clone()));
        }
    }

    pub fn hear_replica(&mut self, now: Time, name: &str) {
        self.heard.insert(name.to_owned(), now);
    }

    /// Follows the list of members, and drops the replicas that have been silent for too long.
    pub fn review_members(&mut self, now: Time, situation: Situation, proposer: &mut Proposer) {
        let Situation { settings, subsystem, .. } = situation;
        self.engine.set_replicas(situation.replicas());
        // This needs no timer: a node is driven at least once in each of Cyclon's periods.
        if situation.has_quorum() && subsystem.members.len() > 1 {
            for node in self.silent_members(now, subsystem, settings.forget_after) {
                proposer.write(Some(self.seq), Event::Member { node, gone: true });
            }
        }
    }

    /// The members that have been silent for `limit`. Each is returned at most once in that time.
    fn silent_members(&mut self, now: Time, subsystem: &Subsystem, limit: Duration) -> Vec<String> {
        self.heard.retain(|name, _| subsystem.members.contains(name));
        let me = subsystem.principal.as_ref().map(|principal| &principal.claim.node);
        let mut silent = Vec::new();
        for name in subsystem.members.iter().filter(|&name| Some(name) != me) {
            let heard = self.heard.get(name).copied();
            if heard.is_none_or(|heard| now.since(heard) >= limit) {
                silent.extend(heard.map(|_| name.clone()));
                self.hear_replica(now, name);
            }
        }
        silent
    }
}
