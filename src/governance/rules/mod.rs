//! A subsystem's rules, checked and ready to be evaluated.

mod arithmetic;
mod expression;
mod file;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::expression::Expression;
pub use self::file::Flaw;
pub use self::values::Values;
use crate::state::ledger::{Datum, Phase, Replicas};

/// The most bytes in the rules, which have to fit one message.
const MAX_RULES_SIZE: usize = 256 << 10;
/// A longer file has too many in any encoding.
pub const MAX_RULES_FILE: usize = 4 * MAX_RULES_SIZE + 8;

#[derive(Debug, Default)]
pub struct Rules {
    pub(super) text: String,
    pub(super) list: Vec<Rule>,
    /// The index of each rule, by its name.
    names: BTreeMap<String, usize>,
    /// The indices of the rules that refer to each input.
    readers: BTreeMap<String, Vec<usize>>,
}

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
    offline: Option<bool>,
    /// Of both expressions.
    pub inputs: BTreeSet<String>,
}

/// The names that a node's rules may use.
#[derive(Clone, Debug, Default)]
pub struct Units {
    pub detections: BTreeSet<String>,
    pub actions: BTreeSet<String>,
}

impl Rules {
    /// Reads a rules file. With `units`, the rules may name no others.
    pub fn parse(text: &str, units: Option<&Units>) -> Result<Self, Flaw> {
        let list = file::parse(text, units)?;
        let mut readers = BTreeMap::<_, Vec<_>>::new();
        for (index, rule) in list.iter().enumerate() {
            for input in &rule.inputs {
                readers.entry(input.clone()).or_default().push(index);
            }
        }
        let names = list.iter().map(|rule| rule.name.clone()).zip(0..).collect();
        Ok(Self { text: text.to_owned(), list, names, readers })
    }

    pub(super) fn get(&self, name: &str) -> Option<&Rule> {
        self.names.get(name).map(|&index| &self.list[index])
    }

    pub(super) fn readers(&self, input: &str) -> impl Iterator<Item = &Rule> {
        self.readers.get(input).into_iter().flatten().map(|&index| &self.list[index])
    }

    /// The forwarded rules that these refer to.
    pub(super) fn watches(&self) -> BTreeSet<String> {
        self.readers.keys().filter(|input| is_remote(input)).cloned().collect()
    }
}

impl Rule {
    pub fn acts_offline(&self, company: Replicas) -> bool {
        self.offline.unwrap_or(company == Replicas::Alone)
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

fn is_remote(input: &str) -> bool {
    input.starts_with("remote.")
}
