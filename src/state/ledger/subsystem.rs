//! What the log says about one subsystem.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::{
    Claim, Completion, Decision, ITEM_WEIGHT, Inputs, Orders, Outcome, Phase, Reading, RuleState,
};
use crate::model::Seq;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Subsystem {
    pub members: BTreeSet<String>,
    pub principal: Option<Principal>,
    pub inputs: Inputs,
    pub states: BTreeMap<String, RuleState>,
    pub orders: Orders,
    /// The other subsystems' rules that its latest rules refer to.
    pub(super) watches: BTreeSet<String>,
    /// The longest lease that any principal, past or present, may still hold.
    pub(super) longest_lease_ms: u64,
    /// The seq of its latest message.
    pub(super) touched: Seq,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Principal {
    pub claim: Claim,
    /// The seq of that claim.
    pub term: Seq,
    /// How long it must wait for its predecessors' leases to run out.
    pub wait_ms: u64,
}

impl Subsystem {
    /// The state of a subsystem that is not in the log yet.
    pub fn unknown() -> &'static Self {
        static UNKNOWN: LazyLock<Subsystem> = LazyLock::new(Subsystem::default);
        &UNKNOWN
    }

    pub fn term(&self) -> Seq {
        self.principal.as_ref().map_or(Seq(0), |principal| principal.term)
    }

    /// Whether `node` is to log the readings from its source for `unit`. The principal does, and so
    /// does any member if the principal has no source for the unit.
    pub fn is_reader(&self, node: &str, unit: &str) -> bool {
        let principal = self.principal.as_ref().map(|principal| &principal.claim);
        principal.is_some_and(|claim| claim.node == node || !claim.reads.contains(unit))
    }

    pub(super) fn accepts(&self, sender: &str, reading: &Reading) -> bool {
        reading.pushed || self.is_reader(sender, &reading.unit)
    }

    pub(super) fn appoint(&mut self, term: Seq, claim: Claim) {
        let wait_ms = self.longest_lease_ms;
        self.longest_lease_ms = wait_ms.max(claim.lease_ms);
        self.members.insert(claim.node.clone());
        self.principal = Some(Principal { claim, term, wait_ms });
    }

    /// Returns the rule's state before the decision.
    pub(super) fn decide(&mut self, seq: Seq, decision: &Decision) -> RuleState {
        // The input itself stays in the backlog, since other rules' decisions on it may follow.
        self.inputs.settle(decision.state.after.previous());
        self.orders.apply(Some(seq), decision);
        let before = match decision.state {
            RuleState { phase: Phase::Unset, holding: false, .. } => {
                self.states.remove(&decision.rule)
            }
            state => self.states.insert(decision.rule.clone(), state),
        };
        before.unwrap_or_default()
    }

    pub(super) fn complete(&mut self, completion: &Completion, by_principal: bool) {
        self.orders.finish(&completion.action, completion.id);
        // A principal acts only after all earlier leases have run out, so only its own is left.
        if let Some(principal) = &self.principal
            && by_principal
            && completion.outcome == Outcome::Done
        {
            self.longest_lease_ms = principal.claim.lease_ms;
        }
    }

    pub(super) fn weight(&self) -> usize {
        let reads = self.principal.iter().flat_map(|principal| &principal.claim.reads);
        let names = self.members.iter().chain(self.states.keys()).chain(&self.watches).chain(reads);
        let names: usize = names.map(|name| ITEM_WEIGHT + name.len()).sum();
        4 * ITEM_WEIGHT + names + self.inputs.weight() + self.orders.weight()
    }
}
