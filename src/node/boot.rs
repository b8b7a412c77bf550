//! What a node is built from.

use std::net::SocketAddr;
use std::time::Duration;

use crate::governance;
use crate::model::{BootId, Rng};
use crate::protocol::{artifacts, cyclon, rmp, trickle};
use crate::state::Machines;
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
    /// The pause between two steps of the check of the stored log.
    pub scrub_pause: Duration,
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
    pub machines: Machines,
    pub holdings: rmp::Holdings,
    pub outbox: Option<rmp::StoredOutbox>,
}
