//! What the outbox asks of the disk.

use bytes::Bytes;

/// A change to the stored outbox. As with [`Job`](super::Job), a crash keeps some prefix of them
/// that includes every one reported as synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OutboxJob {
    /// Drops what is stored, and starts a stream whose first counter is 1.
    Open { stream: u64, opened: u64 },
    /// Adds the packet with the next counter. Send it only once it is synced: until then a crash may
    /// give its counter to another.
    Push { counter: u64, packet: Bytes },
    /// Notes that the packets through this counter are no longer needed. A crash may lose it.
    Done { through: u64 },
}
