//! A governor's status and the ledger's subsystems, in the API's terms.

use crate::api::{
    ActionStatus, DetectionStatus, RulePhase, RuleStatus, SubsystemList, SubsystemStatus,
    SubsystemSummary,
};
use crate::governance::Status;
use crate::state::ledger::{Fact, Ledger, Phase, RuleState, Subsystem};

pub fn describe(status: Status) -> SubsystemStatus {
    let Status { name, principal, members, offline, rules_version, .. } = status;
    let detection = |(name, fact): (String, Option<Fact>)| DetectionStatus {
        name,
        stale: fact.as_ref().is_some_and(|fact| fact.stale),
        value: fact.map(|fact| fact.value.json().clone()),
    };
    let action = |(name, (waiting, error))| ActionStatus { name, waiting: waiting as u64, error };
    SubsystemStatus {
        name,
        principal,
        members,
        offline,
        rules_version,
        rules: status.rules.into_iter().map(|(name, it)| describe_rule(name, it)).collect(),
        detections: status.detections.into_iter().map(detection).collect(),
        actions: status.actions.into_iter().map(action).collect(),
    }
}

pub fn summarise(ledger: &Ledger) -> SubsystemList {
    let summary = |(name, subsystem): (&String, &Subsystem)| SubsystemSummary {
        name: name.clone(),
        principal: subsystem.principal.as_ref().map(|principal| principal.claim.node.clone()),
        members: subsystem.members.iter().cloned().collect(),
        rules: subsystem.states.iter().map(|(name, it)| describe_rule(name.clone(), *it)).collect(),
    };
    SubsystemList { subsystems: ledger.subsystems().map(summary).collect() }
}

fn describe_rule(name: String, RuleState { phase, holding, .. }: RuleState) -> RuleStatus {
    let state = match phase {
        _ if holding => RulePhase::Holding,
        Phase::Unset | Phase::Idle => RulePhase::Idle,
        Phase::Active => RulePhase::Active,
        Phase::Stale => RulePhase::Stale,
    };
    RuleStatus { name, state }
}
