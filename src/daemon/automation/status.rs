//! A governor's status, in the API's terms.

use crate::api::{ActionStatus, DetectionStatus, RulePhase, RuleStatus, SubsystemStatus};
use crate::protocol::governance::Status;
use crate::protocol::ledger::{Fact, Phase, RuleState};

pub fn describe(status: Status) -> SubsystemStatus {
    let Status { name, principal, members, offline, rules_version, .. } = status;
    let rule = |(name, RuleState { phase, holding, .. })| {
        let state = match phase {
            _ if holding => RulePhase::Holding,
            Phase::Unset | Phase::Idle => RulePhase::Idle,
            Phase::Active => RulePhase::Active,
            Phase::Stale => RulePhase::Stale,
        };
        RuleStatus { name, state }
    };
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
        rules: status.rules.into_iter().map(rule).collect(),
        detections: status.detections.into_iter().map(detection).collect(),
        actions: status.actions.into_iter().map(action).collect(),
    }
}
