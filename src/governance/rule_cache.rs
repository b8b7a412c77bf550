//! Keeps two sets of rules compiled: this node's own, and those in force if they differ.

use std::sync::Arc;

use super::rules::{Flaw, Rules};
use crate::state::ledger::RuleText;

#[derive(Debug, Default)]
pub struct RuleCache {
    /// From this node's rules file or from the artifact.
    own: Option<(Arc<RuleText>, Arc<Rules>)>,
    /// The latest rules from the log that were not this node's own.
    from_log: Option<Arc<Rules>>,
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
        let mut compiled = self.own.iter().map(|(_, rules)| rules).chain(&self.from_log);
        compiled.find(|rules| rules.text == text.text).cloned()
    }

    /// Rules in the log have been checked, so this fails only if a later release wrote them.
    pub fn compile(&mut self, text: &RuleText) -> Result<Arc<Rules>, Flaw> {
        match self.find(text) {
            Some(rules) => Ok(rules),
            None => Ok(self.from_log.insert(Arc::new(Rules::parse(&text.text, None)?)).clone()),
        }
    }
}
