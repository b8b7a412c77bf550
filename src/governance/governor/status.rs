//! What a member says about its subsystem.

use std::collections::BTreeMap;

use super::Governor;
use crate::governance::Stats;
use crate::model::Time;
use crate::state::SharedLog;
use crate::state::ledger::{Fact, RuleState};

#[derive(Clone, Debug)]
pub struct Status {
    pub name: String,
    pub principal: Option<String>,
    pub is_principal: bool,
    pub members: Vec<String>,
    /// Whether this node goes on without a quorum.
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

impl Governor {
    pub fn status(&self, log: &SharedLog) -> Status {
        let subsystem = self.subsystem(log);
        let in_force = subsystem.inputs.latest_rules();
        let local = self.offline.as_ref();
        let rules = local.map(|offline| offline.engine.rules().clone());
        let rules = rules.or_else(|| self.library.find(in_force?)).unwrap_or_default();
        let state = |rule: &String| match local {
            Some(offline) => offline.engine.state(rule),
            None => subsystem.states.get(rule).copied().unwrap_or_default(),
        };
        let mut values = subsystem.inputs.latest_values();
        let orders = local.map_or(&subsystem.orders, |offline| &offline.orders);
        let action = |unit: &String| {
            let setback = self.actor.setbacks().find(|(failing, ..)| *failing == unit);
            (
                unit.clone(),
                (orders.waiting_for(unit), setback.map(|(_, error, _)| error.to_owned())),
            )
        };
        let detections = self.settings.detections.keys();
        Status {
            name: self.settings.subsystem.clone(),
            principal: subsystem.principal.as_ref().map(|it| it.claim.node.clone()),
            is_principal: self.reign.is_some(),
            members: subsystem.members.iter().cloned().collect(),
            offline: local.is_some(),
            rules_version: in_force.filter(|it| !it.from_file).map(|it| it.version),
            rules: rules.list.iter().map(|rule| (rule.name.clone(), state(&rule.name))).collect(),
            detections: detections.map(|unit| (unit.clone(), values.remove(unit))).collect(),
            waiting: orders.iter().count(),
            actions: self.settings.actions.iter().map(action).collect(),
        }
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// What an operator should look into.
    pub fn warnings(&self, now: Time, log: &SharedLog) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.complaints.current(now));
        warnings.extend(self.actor.setbacks().map(|(unit, error, failures)| {
            format!("the action unit {unit} fails: {error}; attempt {} will follow", failures + 1)
        }));
        let subsystem = self.subsystem(log);
        let values = subsystem.inputs.latest_values().into_iter();
        let stale =
            values.filter(|(unit, it)| it.stale && self.settings.detections.contains_key(unit));
        warnings.extend(stale.map(|(unit, _)| {
            format!("the detection unit {unit} has been silent for `stale_after`; check the sensor")
        }));
        if self.election.is_estranged() {
            warnings.push(
                "this node and the principal keep replacing each other; let unicast pass between them"
                    .to_owned(),
            );
        }
        let in_force = subsystem.inputs.latest_rules().filter(|it| it.from_file);
        let is_replica =
            subsystem.principal.as_ref().is_some_and(|it| it.claim.node != self.settings.node);
        let own = in_force.filter(|_| is_replica).and_then(|it| self.library.proposal(Some(it)));
        if own.is_some_and(|own| own.from_file) {
            warnings.push(format!(
                "this node's rules file differs from the principal's, and would replace it at a \
                 takeover; make them alike, or put the artifact rules/{}",
                self.settings.subsystem
            ));
        }
        warnings
    }
}
