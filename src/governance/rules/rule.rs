//! One rule.

use std::collections::BTreeSet;
use std::time::Duration;

use super::expression::Expression;
use crate::state::ledger::{Datum, Phase, Replicas};

/// `docs/rules.md` describes each field.
#[derive(Debug)]
pub struct Rule {
    pub name: String,
    pub when: Expression,
    pub until: Option<Expression>,
    pub hold: Duration,
    pub action: Option<String>,
    pub value: Option<Datum>,
    pub clear_value: Option<Datum>,
    pub stale_value: Option<Datum>,
    pub each: bool,
    pub forward: bool,
    /// Whether it acts offline, if the file says.
    pub(super) offline: Option<bool>,
    /// The names that `when` and `until` refer to.
    pub inputs: BTreeSet<String>,
}

impl Rule {
    pub fn acts_offline(&self, replicas: Replicas) -> bool {
        self.offline.unwrap_or(replicas == Replicas::Alone)
    }

    /// What its action unit is given when it enters a phase.
    pub fn value_in(&self, phase: Phase) -> Option<&Datum> {
        match phase {
            Phase::Active => self.value.as_ref(),
            Phase::Idle | Phase::Unset => self.clear_value.as_ref(),
            Phase::Stale => self.stale_value.as_ref(),
        }
    }
}

/// Whether an input is another subsystem's rule, rather than a detection unit.
pub fn is_remote(input: &str) -> bool {
    input.starts_with("remote.")
}
