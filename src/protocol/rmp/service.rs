//! What RMP's users ask of it, and what it answers.

use std::sync::Arc;
use std::time::Duration;

use super::{Batch, Body, Entry, Packet, PacketId, Repeat};
use crate::model::{Cursor, Qos, RingId, Seq};

/// A client's stream of submissions. Once one submission is refused, so are all later ones. So the
/// published messages are always a prefix of the submitted ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublisherId(pub u64);

/// Names a submission until its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(super) u64);

/// Messages to publish.
#[derive(Clone, Debug)]
pub struct Submission {
    pub publisher: PublisherId,
    pub qos: Qos,
    /// Not empty.
    pub batch: Batch,
    /// Confirms once the messages are in this node's outbox, with or without a quorum.
    pub queue: bool,
    /// How long to wait for a quorum and a confirmation, together.
    pub timeout: Duration,
}

/// What became of a submission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Confirmed(Receipt),
    /// Certainly not published.
    Refused(Refusal),
    /// Sent but not confirmed. It may or may not be published.
    Unknown(UnknownReason),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The first message's seq; the others follow it. Unreliable and queued messages have none.
    pub first: Option<Seq>,
    /// Messages whose publish id was already in the log. Their seq is the original's.
    pub repeats: Vec<Repeat>,
    /// The level reached. It is below the requested `k:N` if the ring has fewer than N members.
    pub qos: Qos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The node was without a quorum until the timeout.
    #[error("this node has no quorum; check `redy status`, then retry or publish with --queue")]
    NoQuorum,
    /// Earlier messages filled the sender's window until the timeout.
    #[error("the ring is too busy to take more; retry, or raise --timeout")]
    Busy,
    /// The outbox is at its limit.
    #[error(
        "the outbox is full; it empties when this node reaches a quorum, or raise `storage.outbox`"
    )]
    OutboxFull,
    /// The outbox holds messages that the disk fails to take.
    #[error("the outbox cannot be written; check that the node's disk has room and is healthy")]
    DiskFailing,
    /// The same publisher's earlier submission was refused.
    #[error("an earlier message of this stream was refused")]
    EarlierRefused,
    /// The node stopped, or changed rings, before it sent the messages.
    #[error("the node is stopping or restarting; retry")]
    Stopping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnknownReason {
    /// The timeout passed. The node keeps offering the messages.
    #[error("not confirmed in time, and may still be published; retry with the same --id")]
    TimedOut,
    /// The node stopped, changed rings, was forgotten by the ring, or caught up by a snapshot,
    /// which does not give the messages' seqs. The node no longer offers the messages.
    #[error("the node lost track of it, and it may have been published; retry with the same --id")]
    Abandoned,
}

/// Where a subscription begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// With whatever is delivered next.
    Now,
    /// At this seq.
    From(Seq),
    /// After the event that had this cursor.
    After(Cursor),
}

/// What a subscriber is given next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The part of an entry from seq `from` on. The cursor of its message at seq s is
    /// (`ring`, the entry's epoch, s).
    Entry { ring: RingId, entry: Entry, from: Seq },
    /// Messages that arrived before they were ordered, if they ever are. They have no seq, and
    /// leave the subscriber at `cursor`.
    Early { id: PacketId, packet: Arc<Packet>, cursor: Cursor },
    /// These seqs are no longer on this node.
    Gap { from: Seq, to: Seq, cursor: Cursor },
    /// These seqs were delivered but then dropped from the log, and will be used again.
    Retracted { from: Seq, to: Seq, cursor: Cursor },
}

impl Delivery {
    /// The packet that holds its messages, if it has any.
    pub fn packet(&self) -> Option<&Arc<Packet>> {
        match self {
            Self::Entry { entry, .. } => entry.packet(),
            Self::Early { packet, .. } => Some(packet),
            Self::Gap { .. } | Self::Retracted { .. } => None,
        }
    }

    /// The id of the packet that holds the delivery's messages, if it has any.
    pub fn packet_id(&self) -> Option<PacketId> {
        match *self {
            Self::Entry { entry: Entry { body: Body::Packet { id, .. }, .. }, .. }
            | Self::Early { id, .. } => Some(id),
            _ => None,
        }
    }
}

/// An operator's order about the ring.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Takes this node out of the roster. It listens until it is restarted.
    Leave,
    /// Takes a voter that is not running out of the roster.
    Forget { name: String },
    /// Founds a new ring from this node's log, with this node as its only voter.
    Recover,
    /// Sets this node's log aside, and joins the other ring that it hears.
    Adopt,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    /// The roster cannot change without a majority of it.
    #[error("this node has no quorum; the warnings of `redy status` say why")]
    NoQuorum,
    /// `leave` on a listener.
    #[error("this node is not a voter, so it has nothing to leave")]
    NotAVoter,
    /// The remaining members would be no majority of the remaining voters, or there would be none.
    #[error("the ring cannot do without this node; start or add another voter first")]
    Indispensable,
    /// `forget` with a name that is not in the roster.
    #[error("no voter is named {name:?}; the voters are {}", voters.join(", "))]
    UnknownVoter { name: String, voters: Vec<String> },
    /// `forget` on a member of the ring, which would only join again.
    #[error("{name:?} is running; stop it first, or run `redy ring leave` on it")]
    StillRunning { name: String },
    /// `recover` or `adopt` on a node whose ring works.
    #[error("this node's ring has a quorum, so there is nothing to recover")]
    HasQuorum,
    /// `recover` on a node without a log.
    #[error("this node has no log to recover from; set `ring.expect` to found a ring")]
    NoLog,
    /// `adopt` with no other ring in earshot.
    #[error("this node hears no other ring; run `redy ring recover` on one survivor first")]
    NoOtherRing,
    /// Only one command runs at a time.
    #[error("another ring command is in progress on this node; retry when it has finished")]
    Busy,
    /// The change was not committed in time. It may still be.
    #[error("the ring did not confirm the change in time; check `redy status`")]
    TimedOut,
}
