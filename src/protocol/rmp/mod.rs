//! The Reliable Multicasting Protocol: one order for all messages, replicated on a ring of voters.

mod durable;
mod entry;
mod list;
mod outbox_job;
mod packet;
mod service;

pub use durable::{Identity, Job, Snapshot};
pub use entry::{Body, Entry, Malformed, Repeat};
pub use list::{List, Member, Voter};
pub use outbox_job::OutboxJob;
pub use packet::{Batch, Message, Packet, PacketId, Sender};
pub use service::*;
