//! Runs the engines that evaluate rules on this node, and says which orders it may carry out.
//!
//! A node evaluates rules in two roles. As the principal, it evaluates all of them over the log.
//! Offline, it evaluates those that act offline over its own readings. A principal that has lost
//! its quorum is in both roles, and a replica with a quorum is in neither.

use std::sync::Arc;

use rand::RngExt;

use super::actor::{Actor, Permit};
use super::complaints::Subject;
use super::engine::{Engine, Start};
use super::holds::Holds;
use super::offline::Offline;
use super::principal_term::PrincipalTerm;
use super::proposer::Proposer;
use super::report::Report;
use super::rule_cache::RuleCache;
use super::rules::Rules;
use super::situation::Situation;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::ledger::{Completion, Event, Id, Input, Orders, RuleText};

#[derive(Debug, Default)]
pub struct Decider {
    term: Option<PrincipalTerm>,
    offline: Option<Offline>,
    rule_cache: RuleCache,
    /// This node's own rules have yet to be compared with those in force.
    has_new_rules: bool,
    holds: Holds,
    /// The decisions from just before the node started may be missing from its outbox.
    may_have_acted_unrecorded: bool,
}

impl Decider {
    pub fn new(file_rules: Option<Arc<Rules>>, may_have_acted_unrecorded: bool) -> Self {
        let mut rule_cache = RuleCache::default();
        if let Some(rules) = file_rules {
            rule_cache.offer(0, true, rules);
        }
        Self { rule_cache, may_have_acted_unrecorded, ..Self::default() }
    }

    pub fn inherit(&mut self, earlier: Self) {
        self.rule_cache = earlier.rule_cache;
    }

    pub fn term(&self) -> Option<&PrincipalTerm> {
        self.term.as_ref()
    }

    pub fn term_mut(&mut self) -> Option<&mut PrincipalTerm> {
        self.term.as_mut()
    }

    pub fn offline(&self) -> Option<&Offline> {
        self.offline.as_ref()
    }

    pub fn offline_mut(&mut self) -> Option<&mut Offline> {
        self.offline.as_mut()
    }

    pub fn rule_cache(&self) -> &RuleCache {
        &self.rule_cache
    }

    /// The engine that would evaluate a new reading first, if this node runs one.
    pub fn engine(&self) -> Option<&Engine> {
        self.offline().map(Offline::engine).or(self.term().map(PrincipalTerm::engine))
    }

    /// Call it when this node's claim has won.
    pub fn begin_term(&mut self, cx: &mut Context, situation: Situation) {
        let Situation { settings, subsystem, .. } = situation;
        let principal = subsystem.principal.as_ref().expect("this node's claim has won");
        tracing::info!(subsystem = settings.subsystem, term = %principal.term, "now the principal");
        let engine = self.start_engine(cx, situation, false);
        self.term = Some(PrincipalTerm::new(cx.now, subsystem, principal, engine));
        self.has_new_rules = true;
    }

    pub fn end_term(&mut self) -> Option<PrincipalTerm> {
        self.term.take()
    }

    /// Starts to decide without a quorum. `backlog` is what this node did offline earlier, as far
    /// as that has not reached the log.
    pub fn go_offline(
        &mut self,
        cx: &mut Context,
        situation: Situation,
        actor: &Actor,
        backlog: impl Iterator<Item = Event>,
    ) {
        let mut engine = self.start_engine(cx, situation, true);
        if let Some(rules) = self.rule_cache.proposal(situation.subsystem.inputs.latest_rules()) {
            engine.take(cx.now, None, &Input::Rules(rules), &mut self.rule_cache);
        }
        let offline = self.offline.insert(Offline::new(engine, situation.subsystem, actor));
        offline.restore(cx.now, backlog, &mut self.rule_cache);
        if std::mem::take(&mut self.may_have_acted_unrecorded) {
            offline.repeat_orders(cx.now);
        }
    }

    pub fn end_offline(&mut self) -> Option<Offline> {
        let offline = self.offline.take()?;
        self.holds.keep_offline(offline.engine().holds());
        Some(offline)
    }

    /// Makes `rules` this node's own. [`Self::drive_rules`] puts them in force, if it can.
    pub fn offer_rules(&mut self, version: u64, from_file: bool, rules: Arc<Rules>) {
        self.rule_cache.offer(version, from_file, rules);
        self.has_new_rules = true;
    }

    /// Compiles the rules in force now, so that a takeover loses no time on it.
    pub fn prepare_rules(&mut self, now: Time, rules: &RuleText, report: &mut Report) {
        report.complaints.resolve_rules();
        if let Err(flaw) = self.rule_cache.compile(rules) {
            let text = format!("this node cannot read the rules in force ({flaw}); upgrade it");
            report.complaints.raise(now, Subject::Rules, &text);
        }
    }

    /// The log has a new decision for `rule`.
    pub fn note_hold(&mut self, now: Time, rule: String, is_holding: bool) {
        self.holds.note(now, rule, is_holding);
    }

    /// The subsystem's state has been replaced, as by a snapshot.
    pub fn reset(&mut self, now: Time, situation: Situation, report: &mut Report) {
        self.holds.forget_logged();
        if let Some(rules) = situation.subsystem.inputs.latest_rules() {
            self.prepare_rules(now, rules, report);
        }
    }

    /// Notes that a unit is alive, whether or not its reading will be logged.
    pub fn hear(&mut self, now: Time, unit: &str) {
        self.term.iter_mut().for_each(|term| term.hear_unit(now, unit));
        self.offline.iter_mut().for_each(|offline| offline.hear_unit(now, unit));
    }

    /// Gives an input to the rules that act offline, if this node is offline.
    pub fn decide_offline(
        &mut self,
        now: Time,
        input: &Input,
        proposer: &mut Proposer,
        report: &mut Report,
    ) {
        if let Some(offline) = &mut self.offline {
            offline.decide(now, input, &mut self.rule_cache, proposer, report);
        }
    }

    /// Puts this node's own rules in force, if they are newer and it evaluates rules. Returns
    /// whether the rules that it evaluates offline have changed.
    pub fn drive_rules(
        &mut self,
        now: Time,
        situation: Situation,
        proposer: &mut Proposer,
        report: &mut Report,
    ) -> bool {
        if !std::mem::take(&mut self.has_new_rules) {
            return false;
        }
        if let Some(term) = &mut self.term {
            term.propose_rules(&self.rule_cache, proposer);
        }
        let newer = self.rule_cache.proposal(situation.subsystem.inputs.latest_rules());
        let Some(rules) = newer.filter(|_| self.offline.is_some()) else { return false };
        self.decide_offline(now, &Input::Rules(rules), proposer, report);
        true
    }

    /// Evaluates new inputs, fires timers, and writes the decisions. Returns whether the principal
    /// has given an order.
    pub fn drive(
        &mut self,
        cx: &mut Context,
        situation: Situation,
        proposer: &mut Proposer,
        report: &mut Report,
    ) -> bool {
        if let Some(offline) = &mut self.offline {
            offline.drive(cx, proposer, report);
        }
        let is_log_current = situation.has_quorum() && !proposer.has_offline_backlog();
        let Some(term) = &mut self.term else {
            if is_log_current {
                // Only a principal could have used them.
                self.holds.take_offline();
            }
            return false;
        };
        let mut has_ordered = term.evaluate(cx.now, &mut self.rule_cache, proposer, report);
        // A timer must not fire ahead of readings that are still on their way.
        if is_log_current && term.is_up_to_date() {
            term.backdate_holds(self.holds.take_offline());
            has_ordered |= term.fire_timers(cx, proposer, report);
        }
        term.checkpoint(proposer);
        has_ordered
    }

    /// The orders that are this node's to carry out, and on what terms. A replica has none, unless
    /// it is offline.
    pub fn orders<'a>(
        &'a mut self,
        cx: &mut Context,
        situation: Situation<'a>,
        proposer: &Proposer,
    ) -> Option<(&'a Orders, Permit)> {
        if let Some(offline) = &mut self.offline {
            offline.release(cx, proposer);
            return Some((offline.orders(), Permit::Offline));
        }
        let lease = self.term.as_mut()?.lease_mut();
        // What a node did offline may supersede the orders in the log, so that is evaluated first.
        let is_settled = situation.has_quorum()
            && !proposer.has_offline_backlog()
            && !situation.subsystem.inputs.has_belated();
        let permit = match is_settled && lease.has_waited(cx) {
            true if lease.is_held(cx) => Permit::Leased,
            true => Permit::Pending,
            false => Permit::Closed,
        };
        Some((&situation.subsystem.orders, permit))
    }

    /// Records how an order has ended.
    pub fn complete(&mut self, completion: Completion, proposer: &mut Proposer) {
        match &mut self.offline {
            Some(offline) => offline.complete(completion, proposer),
            None => proposer.write(self.term().map(PrincipalTerm::seq), Event::Action(completion)),
        }
    }

    fn start_engine(&mut self, cx: &mut Context, situation: Situation, offline: bool) -> Engine {
        let start = Start {
            now: cx.now,
            settings: situation.settings,
            holding_since: self.holds.logged(),
            replicas: situation.replicas(),
            offline,
            entropy: Id(cx.rng.random()),
        };
        Engine::resume(situation.subsystem, &mut self.rule_cache, start)
    }
}
