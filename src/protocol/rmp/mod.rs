//! The Reliable Multicasting Protocol: one order for all messages, replicated on a ring of voters.
//!
//! [`Rmp`] is one site. `docs/rmp.md` describes the protocol, and `docs/architecture.md` numbers the
//! safety rules that the comments here cite.

mod arrivals;
mod assembly;
mod backfill;
mod download;
mod durable;
mod entry;
mod holdings;
mod journal;
mod list;
mod log;
pub mod mode;
mod outbox_job;
mod pace;
mod packet;
mod pool;
mod queue;
mod rivals;
mod round_trip;
mod service;
mod settings;
mod sighting;
mod site;
mod state;
mod stream;
mod subscription;
mod tally;
mod watch;
mod window;

pub use durable::{Identity, Job, Snapshot};
pub use entry::{Body, Entry, Malformed, Repeat};
pub use holdings::Holdings;
pub use list::{List, Member, Voter};
pub use outbox_job::OutboxJob;
pub use packet::{Batch, Packet, PacketId, Sender};
pub use service::*;
pub use settings::{Limits, Role, Settings};
#[cfg(test)]
pub use site::Bug;
pub use site::{Boot, Event, ReadId, Replay, Rmp, Stats, Status, StoredOutbox, Ticket};
pub use subscription::{Read, Subscription};
