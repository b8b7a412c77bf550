//! What a member says about its subsystem.

use std::collections::BTreeMap;

use super::actor::Actor;
use super::decider::Decider;
use super::rule_cache::RuleCache;
use super::situation::Situation;
use crate::state::ledger::{Fact, RuleState};

#[derive(Clone, Debug)]
pub struct Status {
    pub name: String,
    pub principal: Option<String>,
    pub is_principal: bool,
    pub members: Vec<String>,
    /// Whether this node has had no quorum for so long that it decides by itself.
    pub offline: bool,
    /// The version of the artifact that the rules in force are from, if they are from one.
    pub rules_version: Option<u64>,
    pub rules: Vec<(String, RuleState)>,
    /// Each detection unit, with its latest value in the log.
    pub detections: BTreeMap<String, Option<Fact>>,
    /// How many orders wait, for any unit.
    pub waiting: usize,
    /// Each action unit, with the number of orders that wait and why its last attempt failed.
    pub actions: BTreeMap<String, (usize, Option<String>)>,
}

impl Status {
    pub(super) fn new(situation: Situation, decider: &Decider, actor: &Actor) -> Self {
        let Situation { settings, subsystem, .. } = situation;
        let (in_force, offline) = (subsystem.inputs.latest_rules(), decider.offline());
        let rules = offline.map(|offline| offline.engine().rules().clone());
        let rules = rules.or_else(|| decider.rule_cache().find(in_force?)).unwrap_or_default();
        let state = |rule: &String| match offline {
            Some(offline) => offline.engine().state(rule),
            None => subsystem.states.get(rule).copied().unwrap_or_default(),
        };
        let mut values = subsystem.inputs.latest_values();
        let orders = offline.map_or(&subsystem.orders, |offline| offline.orders());
        let action = |unit: &String| {
            (unit.clone(), (orders.waiting_for(unit), actor.last_error(unit).map(str::to_owned)))
        };
        let detections = settings.detections.keys();
        Self {
            name: settings.subsystem.clone(),
            principal: situation.principal().map(|claim| claim.node.clone()),
            is_principal: decider.term().is_some(),
            members: subsystem.members.iter().cloned().collect(),
            offline: offline.is_some(),
            rules_version: in_force.filter(|it| !it.from_file).map(|it| it.version),
            rules: rules.list.iter().map(|rule| (rule.name.clone(), state(&rule.name))).collect(),
            detections: detections.map(|unit| (unit.clone(), values.remove(unit))).collect(),
            waiting: orders.iter().count(),
            actions: settings.actions.iter().map(action).collect(),
        }
    }
}

/// A warning for each of this node's detection units that the log has as stale.
pub fn stale_units(situation: Situation) -> impl Iterator<Item = String> {
    let values = situation.subsystem.inputs.latest_values().into_iter();
    let detections = &situation.settings.detections;
    values.filter(|(unit, it)| it.stale && detections.contains_key(unit)).map(|(unit, _)| {
        format!("the detection unit {unit} has been silent for `stale_after`; check the sensor")
    })
}

/// A warning, if this node is a replica whose rules file would replace the principal's.
pub fn differing_rules(situation: Situation, rule_cache: &RuleCache) -> Option<String> {
    let in_force = situation.subsystem.inputs.latest_rules().filter(|it| it.from_file)?;
    let is_replica = situation.principal().is_some() && !situation.is_named_principal();
    let differs = is_replica && rule_cache.proposal(Some(in_force))?.from_file;
    differs.then(|| {
        format!(
            "this node's rules file differs from the principal's, and would replace it at a \
             takeover; make them alike, or put the artifact rules/{}",
            situation.settings.subsystem
        )
    })
}
