//! A subsystem's rules, checked and ready to be evaluated.

mod arithmetic;
mod expression;
mod file;
mod rule;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};

pub use self::file::{Flaw, MAX_RULES_FILE, Units};
pub use self::rule::Rule;
use self::rule::is_remote;
pub use self::values::Values;

#[derive(Debug, Default)]
pub struct Rules {
    pub(super) text: String,
    pub(super) list: Vec<Rule>,
    /// The index of each rule, by its name.
    names: BTreeMap<String, usize>,
    /// The indices of the rules that refer to each input.
    readers: BTreeMap<String, Vec<usize>>,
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

    /// The rules of other subsystems that these rules refer to.
    pub(super) fn watches(&self) -> BTreeSet<String> {
        self.readers.keys().filter(|input| is_remote(input)).cloned().collect()
    }
}
