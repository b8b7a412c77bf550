//! Which nodes have which version of an artifact.

use serde::{Deserialize, Serialize};

/// How far the newest version of an artifact has spread.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Rollout {
    /// The artifact's name.
    pub name: String,
    /// The newest version that any node holds or is fetching.
    pub version: u64,
    /// Whether that version is a removal.
    pub removed: bool,
    /// Whether no more nodes are turning up, and each either has that version or refuses it.
    pub finished: bool,
    /// The nodes that have answered lately, by name.
    pub nodes: Vec<RolloutNode>,
}

/// One node's place in a [`Rollout`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RolloutNode {
    /// Its `node.name`.
    pub name: String,
    /// Its id.
    pub id: String,
    /// How it stands with the newest version.
    pub state: RolloutState,
    /// The version that it holds, if any.
    pub version: Option<u64>,
    /// While it is fetching, the bytes that it has so far.
    pub received: Option<u64>,
    /// While it is fetching, the bytes that there are in all.
    pub size: Option<u64>,
    /// If it refuses, why.
    pub reason: Option<String>,
}

/// How a node stands with the newest version of an artifact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RolloutState {
    /// It has it, complete and verified.
    Current,
    /// It is receiving it.
    Fetching,
    /// Its settings do not allow it.
    Refused,
    /// It has not begun. A state from a later release reads as this.
    #[default]
    #[serde(other)]
    Behind,
}
