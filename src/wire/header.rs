//! The clear header of a datagram.

use bytes::{Buf, BufMut};

use crate::model::BootId;

/// The magic and the version keep their places in every version of the format.
const MAGIC: [u8; 2] = *b"ry";
pub const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub flags: Flags,
    pub key: KeyId,
    pub boot: BootId,
    /// Numbers the sender's datagrams from 1, across all destinations.
    pub counter: u64,
}

/// Unknown flags are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    pub const UNICAST: Self = Self(0);
    /// Multicast, and copied to those who asked.
    pub const GROUP: Self = Self(1);
    /// Multicast, and copied to every voter too.
    pub const VOTERS: Self = Self(1 | 2);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// Picks the key that opens a datagram. In two parts, so that an operator can be told whether the
/// sender belongs to another cluster or only holds another key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId {
    pub cluster: u16,
    pub key: u32,
}

/// Why a datagram could not be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Junk,
    Truncated,
    UnknownVersion(u8),
    OtherCluster,
    UnknownKey,
    BadTag,
}

impl Header {
    pub const LEN: usize = 34;

    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut rest = &mut bytes[..];
        rest.put_slice(&MAGIC);
        rest.put_u8(VERSION);
        rest.put_u8(self.flags.0);
        rest.put_u16(self.key.cluster);
        rest.put_u32(self.key.key);
        rest.put_u128(self.boot.0);
        rest.put_u64(self.counter);
        bytes
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        let mut rest = datagram.strip_prefix(&MAGIC).ok_or(Rejection::Junk)?;
        match rest.try_get_u8() {
            Ok(VERSION) if datagram.len() >= Self::LEN => Ok(Self {
                flags: Flags(rest.get_u8()),
                key: KeyId { cluster: rest.get_u16(), key: rest.get_u32() },
                boot: BootId(rest.get_u128()),
                counter: rest.get_u64(),
            }),
            Ok(VERSION) | Err(_) => Err(Rejection::Truncated),
            Ok(version) => Err(Rejection::UnknownVersion(version)),
        }
    }
}
