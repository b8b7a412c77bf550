//! The status of an artifact on one node, and across the fleet.

use std::fmt;

use super::manifest::{decode_version, encode_version};
use super::{ArtifactName, Content, Refusal};
use crate::model::{MAX_NAME, NodeId, printable};
use crate::wire::proto::artifacts::{Report, report};

/// The longest reason for a refusal that is taken from another node, in characters.
const MAX_REASON: usize = 160;

/// The status of one artifact on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The version that it holds complete, and its content unless it is a tombstone.
    pub held: Option<(u64, Option<Content>)>,
    pub fetching: Option<Progress>,
    /// A newer version that it does not take, and why.
    pub refused: Option<(u64, String)>,
}

/// How far a transfer is, in bytes of content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub version: u64,
    pub received: u64,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeStatus {
    pub id: NodeId,
    pub name: String,
    pub status: Status,
}

/// What a survey has found so far.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rollout {
    /// This node and all that have answered lately, by name.
    pub nodes: Vec<NodeStatus>,
    /// The last rounds found no new node, so the list is very likely whole.
    pub settled: bool,
}

/// Something that an operator should put right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Warning {
    Refused { name: ArtifactName, version: u64, refusal: Refusal },
    CannotStore { name: ArtifactName, version: u64, error: String },
    Damaged { name: ArtifactName, version: u64 },
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { name, version, refusal } => {
                write!(f, "artifact {name} version {version} is refused: {refusal}")
            }
            Self::CannotStore { name, version, error } => write!(
                f,
                "artifact {name} version {version} cannot be stored: {error}; check the disk and \
                 its free space, and it will be tried again"
            ),
            Self::Damaged { name, version } => write!(
                f,
                "artifact {name} version {version} is damaged on disk; put it again if no other \
                 node has it"
            ),
        }
    }
}

impl From<NodeStatus> for Report {
    fn from(NodeStatus { id, name, status }: NodeStatus) -> Self {
        let progress =
            |Progress { version, received, size }| report::Progress { version, received, size };
        Self {
            node: id.0,
            node_name: name,
            held: status.held.map(|(version, content)| encode_version(version, content)),
            fetching: status.fetching.map(progress),
            refused: status.refused.map(|(version, reason)| report::Refused { version, reason }),
        }
    }
}

impl From<Report> for NodeStatus {
    fn from(report: Report) -> Self {
        let progress = |report::Progress { version, received, size }| Progress {
            version,
            received: received.min(size),
            size,
        };
        let status = Status {
            held: report.held.as_ref().and_then(decode_version),
            fetching: report.fetching.map(progress),
            refused: report
                .refused
                .map(|refused| (refused.version, printable(&refused.reason, MAX_REASON))),
        };
        Self { id: NodeId(report.node), name: printable(&report.node_name, MAX_NAME), status }
    }
}
