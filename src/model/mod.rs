//! The vocabulary that every layer shares. Depends on nothing else in the crate.

pub mod artifact;
#[cfg(feature = "daemon")]
mod backoff;
mod ids;
mod position;
mod qos;
#[cfg(feature = "daemon")]
mod ranges;
mod text;
#[cfg(feature = "daemon")]
mod time;
mod topic;

#[cfg(feature = "daemon")]
pub use backoff::Backoff;
pub use ids::{BootId, NodeId, RingId};
pub use position::{Cursor, Epoch, InvalidCursor, Position, Seq};
pub use qos::{InvalidQos, Qos};
#[cfg(feature = "daemon")]
pub use ranges::Ranges;
pub use text::printable;
#[cfg(feature = "daemon")]
pub use time::{Time, up_to};
pub use topic::{Filter, InvalidFilter, InvalidTopic, OWN_TOPICS, check_topic, is_own_topic};

/// The generator passed into the protocols. Its output depends only on its seed, on any platform.
#[cfg(feature = "daemon")]
pub type Rng = rand_pcg::Pcg64Mcg;

/// The largest payload of one message, in bytes.
pub const MAX_PAYLOAD: usize = 1 << 20;

/// The most voters that a roster holds.
pub const MAX_VOTERS: usize = 32;

/// The longest name of a node, in bytes.
pub const MAX_NAME: usize = 63;
