//! What a node reports about itself.
//!
//! Missing fields read as their defaults and unknown ones are skipped, so that any client can read
//! any daemon.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::subsystem::SubsystemStatus;

/// A node's view of itself and its cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The node itself.
    pub node: NodeStatus,
    /// The ring that orders its log.
    pub ring: RingStatus,
    /// Its sample of the fleet.
    pub peers: Vec<PeerStatus>,
    /// The artifacts that are complete and verified on it.
    pub artifacts: Vec<ArtifactStatus>,
    /// The subsystem that it belongs to, if any.
    pub subsystem: Option<SubsystemStatus>,
    /// What it has queued and the ring has not yet committed.
    pub outbox: OutboxStatus,
    /// What an operator should look into.
    pub warnings: Vec<String>,
}

/// Who a node is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its `node.name`.
    pub name: String,
    /// A random id, which lasts as long as its data directory.
    pub id: String,
    /// Where peers reach it, unless its interface has no address.
    pub address: Option<SocketAddr>,
    /// The release of redy that it runs.
    pub version: String,
    /// The feature level of that release. Release 0.1.0 does not say, and has level 1.
    pub feature_level: u32,
}

/// The ring, as one node sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RingStatus {
    /// Whether the node is in touch with a majority of the voters, and so can publish.
    pub quorum: bool,
    /// The node's part in the ring.
    pub role: Role,
    /// Rises each time the ring reforms.
    pub epoch: u64,
    /// The highest seq that the node knows to be committed.
    pub committed: u64,
    /// The names of the voters that pass the token.
    pub members: Vec<String>,
    /// The names of all voters.
    pub voters: Vec<String>,
    /// The ring's id, once the node has founded or joined one.
    pub id: Option<String>,
    /// The highest seq in the node's log.
    pub head: u64,
    /// The oldest seq that the node retains.
    pub first: u64,
    /// The name of the token site, if the node knows it.
    pub token: Option<String>,
    /// The names of the voters that are out of the ring or, if there is none, that do not answer.
    pub missing: Vec<String>,
    /// Whether the node is still fetching older entries from its peers.
    pub backfilling: bool,
    /// Whether the node has yet to take over the vote that it had under an earlier id.
    pub replacing: bool,
    /// The feature level that the log has reached, as far as the node's state has it.
    pub feature_level: u32,
}

/// A node's part in the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Stores the log and counts towards a majority.
    Voter,
    /// Follows the log and publishes, without a vote. A role from a later release reads as this.
    #[default]
    #[serde(other)]
    Listener,
}

/// A node in another's sample of the fleet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its `node.name`.
    pub name: String,
    /// Where it is reached.
    pub address: SocketAddr,
    /// How many shuffles old the news of it is.
    pub age: u32,
}

/// One version of a distributed file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ArtifactStatus {
    /// The name that it was put under.
    pub name: String,
    /// Rises with each put.
    pub version: u64,
    /// In bytes.
    pub size: u64,
    /// The hash of the content, in hexadecimal.
    pub hash: String,
}

/// Messages published with `queue` that still wait on a node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct OutboxStatus {
    /// How many there are.
    pub messages: u64,
    /// The space that they take.
    pub bytes: u64,
}
