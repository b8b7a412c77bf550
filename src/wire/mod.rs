//! Datagrams: framing, sealing, and the types generated from `proto/`.
//!
//! [`Link`] is the whole layer as the protocols see it. `docs/wire.md` describes the format.

mod addressing;
mod copies;
pub mod fields;
#[cfg(test)]
mod format_1_tests;
mod fragments;
mod handshake;
mod header;
mod link;
mod packing;
mod peers;
pub mod proto;
mod replay;
mod report;
mod sealing;

pub use addressing::{Destination, Peer, Target, Via};
pub use link::{Link, Received, Settings, Transmit};
pub use proto::frame::frame::Kind as Frame;
pub use report::{Stats, Warning};
pub use sealing::Key;
#[cfg(any(test, fuzzing))]
pub use {header::Header, packing::unpack, sealing::Keyring, sealing::OVERHEAD};
