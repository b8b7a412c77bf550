//! Why a call of a session fails. Each front end puts these into the terms of its own protocol.

use std::io;

use crate::governance::Rejection;
use crate::protocol::artifacts::{ArtifactName, PutError};
use crate::protocol::rmp::{CommandError, Refusal, UnknownReason};
use crate::storage::artifacts::StageError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request has certainly had no effect.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The messages may or may not be published.
    #[error(transparent)]
    Unknown(#[from] UnknownReason),
    /// The event loop took a request that changes something, and never answered.
    #[error("the daemon stopped before it knew the outcome; check once it is back")]
    Interrupted,
    #[error(
        "the message paused half-way while other clients needed its memory; send it again, all at \
         once"
    )]
    SlowSender,
    #[error(transparent)]
    Command(#[from] CommandError),
    #[error(transparent)]
    Reading(#[from] Rejection),
    #[error(transparent)]
    Artifact(#[from] ArtifactError),
}

#[derive(Debug, thiserror::Error)]
pub enum ArtifactError {
    #[error("there is no artifact named {0}; see `redy artifact list`")]
    Unknown(ArtifactName),
    #[error("this node refused version {version} of {name}: {reason}")]
    Rejected { name: ArtifactName, version: u64, reason: String },
    #[error(
        "this node has {received} of the {size} bytes of {name} so far; follow it with \
         `redy artifact status {name} --wait`"
    )]
    Incomplete { name: ArtifactName, received: u64, size: u64 },
    #[error(
        "{0} is damaged on this node's disk; try again once it has been fetched anew, or put it \
         again if no other node has it"
    )]
    Damaged(ArtifactName),
    #[error("cannot read {name}: {cause}; check the node's disk")]
    Unreadable { name: ArtifactName, cause: io::Error },
    /// The outcome is unknown: the record may have been replaced in spite of the error, and would
    /// then count at the next start.
    #[error("cannot record the new version: {0}; check the disk, and try again")]
    Unrecorded(io::Error),
    #[error("this node is following too many rollouts; try again when one has ended")]
    TooManyRollouts,
    #[error(transparent)]
    Put(#[from] PutError),
    #[error(transparent)]
    Stage(#[from] StageError),
}
