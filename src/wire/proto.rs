//! The types generated from `proto/`, and their conversions to and from the model's.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

use crate::model::{Epoch, NodeId, Position, Seq};

#[allow(clippy::all, reason = "generated code")]
#[allow(dead_code, reason = "`fields` reads and writes some of the types")]
mod schemas {
    include!(concat!(env!("OUT_DIR"), "/schemas.rs"));
}

pub use schemas::redy::*;

impl From<Epoch> for Option<log::Epoch> {
    fn from(epoch: Epoch) -> Self {
        Some(log::Epoch { counter: epoch.counter, coordinator: epoch.coordinator.0 })
    }
}

impl From<Option<log::Epoch>> for Epoch {
    fn from(epoch: Option<log::Epoch>) -> Self {
        let log::Epoch { counter, coordinator } = epoch.unwrap_or_default();
        Self { counter, coordinator: NodeId(coordinator) }
    }
}

impl From<Position> for Option<log::Position> {
    fn from(position: Position) -> Self {
        Some(log::Position { epoch: position.epoch.into(), seq: position.seq.0 })
    }
}

impl From<Option<log::Position>> for Position {
    fn from(position: Option<log::Position>) -> Self {
        let log::Position { epoch, seq } = position.unwrap_or_default();
        Self { epoch: epoch.into(), seq: Seq(seq) }
    }
}

/// An address as the schemas carry it: 4 or 16 bytes of IP address, then the port, big-endian.
pub fn encode_address(address: SocketAddr) -> Bytes {
    let mut bytes = match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    bytes.extend(address.port().to_be_bytes());
    bytes.into()
}

/// The inverse of [`encode_address`].
pub fn decode_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, port) = bytes.split_last_chunk()?;
    let ip = <[u8; 4]>::try_from(ip)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from))
        .ok()?;
    Some(SocketAddr::new(ip, u16::from_be_bytes(*port)))
}
