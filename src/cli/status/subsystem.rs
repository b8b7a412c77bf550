//! The lines about a subsystem.

use super::columns;
use crate::api::{ActionStatus, DetectionStatus, RulePhase, RuleStatus, SubsystemStatus};

pub fn describe_subsystem(subsystem: &SubsystemStatus) -> String {
    let SubsystemStatus { name, principal, members, offline, rules_version, .. } = subsystem;
    let replicas = members.iter().filter(|member| Some(*member) != principal.as_ref());
    let replicas = match replicas.cloned().collect::<Vec<_>>().join(" ") {
        none if none.is_empty() => "no replica".to_owned(),
        names => format!("replicas {names}"),
    };
    let principal = principal.as_deref().unwrap_or("none");
    let version = rules_version.map(|it| format!(", rules version {it}")).unwrap_or_default();
    format!(
        "{name}, principal {principal}, {replicas}{version}{}",
        if *offline { ", OFFLINE" } else { "" }
    )
}

pub fn describe_detection(
    DetectionStatus { name, value, stale }: &DetectionStatus,
) -> (&str, String) {
    let value = value
        .as_ref()
        .map_or("never seen".to_owned(), |value| format!("{:.60}", value.to_string()));
    (name, if *stale { format!("STALE, was {value}") } else { value })
}

/// Of many rules, only those that are doing something are named.
pub fn describe_rules(rules: &[RuleStatus]) -> Vec<String> {
    const FEW: usize = 10;
    let named = rules.iter().filter(|rule| rules.len() <= FEW || rule.state != RulePhase::Idle);
    let mut rows = columns(named.map(|RuleStatus { name, state }| {
        let state = match state {
            RulePhase::Idle => "idle",
            RulePhase::Holding => "holding",
            RulePhase::Active => "active",
            RulePhase::Stale => "STALE",
        };
        (&**name, state.to_owned())
    }));
    rows.extend((rows.len() < rules.len()).then(|| format!("{} idle", rules.len() - rows.len())));
    rows
}

pub fn describe_action(ActionStatus { name, waiting, error }: &ActionStatus) -> (&str, String) {
    let state = match (waiting, error) {
        (0, None) => "ready".to_owned(),
        (_, None) => format!("{waiting} waiting"),
        (_, Some(_)) => format!("FAILING, {waiting} waiting"),
    };
    (name, state)
}
