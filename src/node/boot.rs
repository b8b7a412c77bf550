//! What a node is built from.

use std::net::SocketAddr;

use crate::model::{BootId, Rng, Seq};
use crate::protocol::{artifacts, cyclon, governance, rmp, trickle};
use crate::wire;

#[derive(Clone, Debug)]
pub struct Settings {
    pub link: wire::Settings,
    pub cyclon: cyclon::Settings,
    pub trickle: trickle::Settings,
    pub artifacts: artifacts::Policy,
    /// Holds the node's name.
    pub rmp: rmp::Settings,
    pub governance: Option<governance::Settings>,
}

/// What is new to each run of a node.
pub struct Boot {
    /// Random, and never used again.
    pub id: BootId,
    pub rng: Rng,
    /// The address that its datagrams come from, if it has one yet.
    pub address: Option<SocketAddr>,
}

/// What earlier runs left on disk.
pub struct Recovered {
    pub ring: StoredRing,
    pub artifacts: Vec<artifacts::Record>,
}

/// What the log and the outbox hold.
pub struct StoredRing {
    pub identity: rmp::Identity,
    pub log: rmp::Replay,
    /// The oldest seq that is retained.
    pub first: Seq,
    pub outbox: Option<rmp::StoredOutbox>,
}
