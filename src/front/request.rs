//! What sessions ask of the event loop.

use std::fmt;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::error::ArtifactError;
use super::mailbox::Mailbox;
use crate::api::artifacts::NextVersion;
use crate::api::{Diagnosis, Status, SubsystemList};
use crate::governance::{Detected, Rejection};
use crate::model::Filter;
use crate::protocol::artifacts::{ArtifactName, Rollout, StageId, Staged};
use crate::protocol::rmp::{Command, CommandError, Outcome, PublisherId, Start, Submission};
use crate::storage::RealFile;
use crate::storage::artifacts::Reader;

/// The event loop drops a `reply` unanswered only when the daemon is stopping.
#[derive(Debug)]
pub enum Request {
    /// A publisher's submissions arrive in its order.
    Publish {
        submission: Submission,
        reply: oneshot::Sender<Outcome>,
    },
    /// This publisher has had all its outcomes, and will submit no more.
    PublisherEnded(PublisherId),
    /// `reply` is sent once the subscription is registered.
    Subscribe {
        filter: Filter,
        start: Start,
        mailbox: Mailbox,
        reply: oneshot::Sender<()>,
    },
    Status(oneshot::Sender<Status>),
    Subsystems(oneshot::Sender<SubsystemList>),
    Doctor(oneshot::Sender<Diagnosis>),
    /// The reply is in Prometheus's text format.
    Metrics(oneshot::Sender<String>),
    Ring {
        command: Command,
        reply: oneshot::Sender<Result<(), CommandError>>,
    },
    Artifact(ArtifactRequest),
    /// Asks what an artifact's content must pass before it is put, if anything.
    Vetting {
        name: ArtifactName,
        reply: oneshot::Sender<Option<Vetting>>,
    },
    Detect {
        unit: String,
        raw: Bytes,
        reply: oneshot::Sender<Result<Detected, Rejection>>,
    },
}

/// Where the answer to an [`ArtifactRequest`] goes.
pub type Reply<T> = oneshot::Sender<Result<T, ArtifactError>>;

#[derive(Debug)]
pub enum ArtifactRequest {
    NextVersion(ArtifactName, Reply<NextVersion>),
    BeginStage(Reply<StageId>),
    WriteStage(StageId, Bytes, Reply<()>),
    FinishStage(StageId, Reply<Staged>),
    DiscardStage(StageId),
    /// Answered with the version, once it is durable.
    Commit(Change, Reply<u64>),
    Open(ArtifactName, Reply<Reader<RealFile>>),
    /// The chunk with this index failed its proof when it was read.
    Suspect(ArtifactName, u64),
    Survey(ArtifactName, Reply<Rollout>),
}

/// A new version of an artifact. It is a removal if nothing is staged.
#[derive(Clone, Debug)]
pub struct Change {
    pub name: ArtifactName,
    pub staged: Option<Staged>,
    /// The version that it must become. By default it takes the next.
    pub version: Option<u64>,
    pub signature: Option<String>,
}

/// A test of an artifact's whole content.
pub struct Vetting {
    /// Content that is longer than this fails the test, so the rest need not be read.
    pub limit: usize,
    /// It may take long, and its error says what is wrong.
    pub check: Check,
}

type Check = Box<dyn FnOnce(&[u8]) -> Result<(), String> + Send>;

impl fmt::Debug for Vetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vetting").field("limit", &self.limit).finish_non_exhaustive()
    }
}
