//! A principal's term: it evaluates the log's inputs in order, and logs what follows from them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::engine::Engine;
use super::lease::Lease;
use super::proposer::Proposer;
use super::rule_cache::RuleCache;
use crate::model::{Seq, Time};
use crate::state::ledger::{Event, Id, Input, Principal, RuleText, Subsystem};

/// The weight of inputs after which the log is told that they have been evaluated. Every node keeps
/// them until then, and a successor evaluates them again.
const CHECKPOINT_EVERY: usize = 16 << 10;
/// A principal that is this far behind starts again from the ledger, which bounds its memory.
const MAX_UNREAD: usize = 16_384;

#[derive(Debug)]
pub struct PrincipalTerm {
    pub term: Seq,
    pub claim: Id,
    pub engine: Engine,
    pub lease: Lease,
    unread: VecDeque<(Seq, Input)>,
    /// What has been evaluated since the last checkpoint.
    unmarked: usize,
    /// The latest rules that the log has, or has been sent.
    rules: Option<Arc<RuleText>>,
    /// When each replica last asked after this principal, or else was first seen to be listed.
    replicas: BTreeMap<String, Time>,
}

impl PrincipalTerm {
    pub fn new(now: Time, subsystem: &Subsystem, principal: &Principal, engine: Engine) -> Self {
        let [length, wait] =
            [principal.claim.lease_ms, principal.wait_ms].map(Duration::from_millis);
        let has_backlog = subsystem.inputs.backlog().next().is_some();
        Self {
            term: principal.term,
            claim: principal.claim.id,
            engine,
            lease: Lease::new(now, length, wait),
            unread: VecDeque::new(),
            unmarked: if has_backlog { CHECKPOINT_EVERY } else { 0 },
            rules: subsystem.inputs.latest_rules().cloned(),
            replicas: BTreeMap::new(),
        }
    }

    /// Returns false if it is too far behind.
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

    /// Evaluates the inputs at the next seq, if there are any.
    pub fn step(&mut self, now: Time, library: &mut RuleCache) -> bool {
        let Some(&(next, _)) = self.unread.front() else { return false };
        while self.unread.front().is_some_and(|(seq, _)| *seq == next)
            && let Some((seq, input)) = self.unread.pop_front()
        {
            self.engine.take(now, Some(seq), &input, library);
            // Orders wait until belated inputs are known to have been evaluated.
            self.unmarked += if input.is_belated() { CHECKPOINT_EVERY } else { input.weight() };
        }
        true
    }

    /// Call it only when the engine's outputs have been written.
    pub fn checkpoint(&mut self, pen: &mut Proposer) {
        if self.unmarked >= CHECKPOINT_EVERY {
            self.unmarked = 0;
            pen.write(Some(self.term), Event::Checkpoint { after: self.engine.after() });
        }
    }

    /// Logs this node's rules, if they should replace those in force.
    pub fn propose(&mut self, library: &RuleCache, pen: &mut Proposer) {
        if let Some(rules) = library.proposal(self.rules.as_ref()) {
            pen.write(Some(self.term), Event::Rules(self.rules.insert(rules).clone()));
        }
    }

    pub fn hear_replica(&mut self, now: Time, name: &str) {
        self.replicas.insert(name.to_owned(), now);
    }

    /// The members that have been silent for `limit`. Each is named once in that time.
    pub fn silent_members(
        &mut self,
        now: Time,
        subsystem: &Subsystem,
        limit: Duration,
    ) -> Vec<String> {
        self.replicas.retain(|name, _| subsystem.members.contains(name));
        let me = subsystem.principal.as_ref().map(|principal| &principal.claim.node);
        let mut silent = Vec::new();
        for name in subsystem.members.iter().filter(|&name| Some(name) != me) {
            let heard = self.replicas.get(name).copied();
            if heard.is_none_or(|heard| now.since(heard) >= limit) {
                silent.extend(heard.map(|_| name.clone()));
                self.hear_replica(now, name);
            }
        }
        silent
    }
}
