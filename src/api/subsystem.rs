//! What a node reports about its subsystem, and about a reading that it was given.

use serde::{Deserialize, Serialize};

/// A group of nodes that share detection and action units.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SubsystemStatus {
    /// Its `subsystem.name`.
    pub name: String,
    /// The name of the node that the log last named to decide for it.
    pub principal: Option<String>,
    /// The names of the principal and its replicas.
    pub members: Vec<String>,
    /// Whether this node has been without a quorum for long enough to go on without one.
    pub offline: bool,
    /// The version of the artifact that the rules in force are from, unless they are from a file.
    pub rules_version: Option<u64>,
    /// The rules in force.
    pub rules: Vec<RuleStatus>,
    /// This node's detection units.
    pub detections: Vec<DetectionStatus>,
    /// This node's action units.
    pub actions: Vec<ActionStatus>,
}

/// Every subsystem that the log names, whether or not this node belongs to it.
#[derive(Debug, Serialize)]
pub struct SubsystemList {
    pub subsystems: Vec<SubsystemSummary>,
}

#[derive(Debug, Serialize)]
pub struct SubsystemSummary {
    pub name: String,
    pub principal: Option<String>,
    pub members: Vec<String>,
    /// Those of which the log has a decision.
    pub rules: Vec<RuleStatus>,
}

/// One of a subsystem's rules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RuleStatus {
    /// Its `name`.
    pub name: String,
    /// Where it stands.
    pub state: RulePhase,
}

/// Where a rule stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RulePhase {
    /// `when` is true, and `hold` has yet to pass.
    Holding,
    /// It has started, and has not ended.
    Active,
    /// An input is stale, or was never seen.
    Stale,
    /// It waits for `when`. A phase from a later release reads as this.
    #[default]
    #[serde(other)]
    Idle,
}

/// A sensor.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DetectionStatus {
    /// The name by which rules refer to it.
    pub name: String,
    /// Its latest reading in the log.
    pub value: Option<serde_json::Value>,
    /// Whether it has since been silent for its `stale_after`.
    pub stale: bool,
}

/// An actuator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ActionStatus {
    /// The name by which rules refer to it.
    pub name: String,
    /// How many orders it has yet to carry out.
    pub waiting: u64,
    /// Why this node's last attempt failed, if it did.
    pub error: Option<String>,
}

/// What became of a reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Detection {
    /// Its place in the log, if it is committed.
    pub seq: Option<u64>,
    /// The node has no quorum, and keeps it in the outbox.
    pub queued: bool,
    /// It is within the unit's `min_change` of the last one, and so is not logged.
    pub unchanged: bool,
}
