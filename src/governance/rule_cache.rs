//! The rules that this node would put in force, and those that are.

use std::sync::Arc;

use super::{Flaw, Rules};
use crate::state::ledger::RuleText;

#[derive(Debug, Default)]
pub struct RuleCache {
    own: Option<(Arc<RuleText>, Arc<Rules>)>,
    /// The last that came from the log and were not this node's own.
    borrowed: Option<Arc<Rules>>,
}

impl RuleCache {
    /// Makes `rules` this node's own. `version` is the artifact's, or that of its removal.
    pub fn offer(&mut self, version: u64, from_file: bool, rules: Arc<Rules>) {
        let text =
            RuleText { version, from_file, watches: rules.watches(), text: rules.text.clone() };
        self.own = Some((Arc::new(text), rules));
    }

    /// The version under which the rules file is offered, unless an artifact takes its place.
    pub fn file_version(&self) -> Option<u64> {
        self.own.as_ref().map_or(Some(0), |(own, _)| own.from_file.then_some(own.version))
    }

    pub fn has_own(&self) -> bool {
        self.own.is_some()
    }

    /// This node's own rules, if they should replace those in force.
    pub fn proposal(&self, in_force: Option<&Arc<RuleText>>) -> Option<Arc<RuleText>> {
        let (own, _) = self.own.as_ref()?;
        in_force.is_none_or(|it| own.version >= it.version && own != it).then(|| own.clone())
    }

    pub fn find(&self, text: &RuleText) -> Option<Arc<Rules>> {
        let mut compiled = self.own.iter().map(|(_, rules)| rules).chain(&self.borrowed);
        compiled.find(|rules| rules.text == text.text).cloned()
    }

    /// This fails only for rules that a later release has accepted.
    pub fn compile(&mut self, text: &RuleText) -> Result<Arc<Rules>, Flaw> {
        match self.find(text) {
            Some(rules) => Ok(rules),
            None => Ok(self.borrowed.insert(Arc::new(Rules::parse(&text.text, None)?)).clone()),
        }
    }
}
