//! The Reliable Multicasting Protocol: one order for all messages, replicated on a ring of voters.
//!
//! [`Rmp`] is one site. `docs/rmp.md` describes the protocol, and `docs/architecture.md` numbers the
//! safety rules that the comments here cite.

mod announcer;
mod arrivals;
mod assembly;
mod barriers;
mod catch_up;
mod durable;
mod entry;
mod holdings;
mod journal;
mod levels;
mod list;
mod log;
mod malformed;
pub mod mode;
mod outbox;
mod pace;
mod packet;
mod pool;
mod publishing;
mod queue;
mod rivals;
mod round_trip;
mod service;
mod settings;
mod sighting;
mod site;
mod snapshot;
mod state;
mod stats;
mod stream;
mod subscription;
mod tally;
mod watch;
mod window;

pub use barriers::RoundNumber;
pub use catch_up::ReadId;
pub use durable::{Identity, Job};
pub use entry::{Body, Entry, Repeat};
pub use holdings::Holdings;
pub use levels::FeatureLevel;
pub use list::{List, Member, Voter};
pub use log::Settled;
pub use malformed::Malformed;
pub use outbox::{Outbox, OutboxJob, StoredOutbox};
pub use packet::{Batch, Message, Packet, PacketId, Sender};
pub use service::*;
pub use settings::{Limits, Role, Settings};
#[cfg(test)]
pub use site::Bug;
pub use site::{Boot, Event, Replay, Rmp, Status};
pub use snapshot::{FIRST_SECTION, Part, Record, RecordKey, Section, Sections, Snapshot};
pub use stats::Stats;
pub use subscription::{Read, Subscription};
