//! Where frames go, and where they come from.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::model::{BootId, NodeId};

/// Who a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    /// The multicast group alone, with no unicast copies. For bulk data, which the nodes that miss
    /// it fetch for themselves.
    Link,
    /// The multicast group, with a unicast copy for each node known not to hear it.
    Group,
    /// The multicast group, with a unicast copy for every voter. For rare frames that must get
    /// through; the copies also reveal who does not hear the multicast.
    Voters,
    /// One node, at the best address known for it. Dropped if none is.
    Node(NodeId),
    /// Whoever is at this address.
    Address(SocketAddr),
}

/// A running node that has proved itself by answering a challenge.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub id: NodeId,
    pub boot: BootId,
    pub name: Arc<str>,
    /// Where others reach it: the address that it advertises, or else the one that it sends from.
    pub address: SocketAddr,
}

/// Where a sealed datagram is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Group,
    Address(SocketAddr),
}

/// How a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Multicast,
    Unicast,
}
