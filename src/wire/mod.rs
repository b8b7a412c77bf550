//! Datagrams: framing, sealing, and the types generated from `proto/`.

mod addressing;
pub mod proto;

pub use addressing::{Destination, Peer};
