//! Identifiers and seeds, from the operating system.

use std::net::SocketAddr;

use crate::model::{BootId, NodeId, Rng};
use crate::node::Boot;

/// Never zero, which is how the formats say "no node".
pub fn node_id() -> NodeId {
    NodeId(u64::from_ne_bytes(bytes()).max(1))
}

/// A new run of a node whose datagrams come from `address`.
pub fn boot(address: Option<SocketAddr>) -> Boot {
    let [id, seed] = [bytes(), bytes()].map(u128::from_ne_bytes);
    Boot { id: BootId(id), rng: Rng::new(seed), address }
}

fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // Without randomness a nonce could repeat, so there is no safe way to go on.
    getrandom::fill(&mut bytes).expect("the operating system provides random numbers");
    bytes
}
