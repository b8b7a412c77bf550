//! What the artifact routes ask of the event loop, and how its refusals reach clients.

use std::fmt;

use axum::http::StatusCode;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{ArtifactStatus, Problem};
use crate::model::artifact::{ArtifactName, InvalidName};
use crate::protocol::artifacts::{Manifest, PutError, Refusal, Rollout, StageId, Staged};
use crate::storage::RealFile;
use crate::storage::artifacts::{Reader, StageError};

/// The header that gives the version of downloaded content.
pub const VERSION_HEADER: &str = "redy-version";

/// Where the answer to an [`ArtifactRequest`] goes.
pub type Reply<T> = oneshot::Sender<Result<T, Problem>>;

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

/// A put, or with nothing staged a removal.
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
    /// The test fails anything longer, so no more need be read.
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

/// What a node would ask of the next version of an artifact.
#[derive(Debug, Serialize, Deserialize)]
pub struct NextVersion {
    pub version: u64,
    pub cluster: String,
    pub max_size: u64,
    pub needs_signature: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ArtifactList {
    pub artifacts: Vec<ArtifactStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Removal {
    pub name: String,
    pub version: u64,
}

impl From<&Manifest> for ArtifactStatus {
    fn from(manifest: &Manifest) -> Self {
        Self {
            name: manifest.name.to_string(),
            version: manifest.version,
            size: manifest.size(),
            hash: manifest.content.map(|content| content.hash.to_string()).unwrap_or_default(),
        }
    }
}

impl Problem {
    pub fn unknown_artifact(name: &ArtifactName) -> Self {
        let message = format!("there is no artifact named {name}; see `redy artifact list`");
        Self::refused(StatusCode::NOT_FOUND, "unknown_artifact", message)
    }

    pub fn damaged_artifact(name: &ArtifactName) -> Self {
        let message = format!(
            "{name} is damaged on this node's disk; try again once it has been fetched anew, or \
             put it again if no other node has it"
        );
        Self::refused(StatusCode::SERVICE_UNAVAILABLE, "damaged", message)
    }

    pub fn unreadable_artifact(name: &ArtifactName, error: &std::io::Error) -> Self {
        let message = format!("cannot read {name}: {error}; check the node's disk");
        Self::refused(StatusCode::INTERNAL_SERVER_ERROR, "disk_failed", message)
    }
}

impl From<InvalidName> for Problem {
    fn from(error: InvalidName) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "invalid_name", error)
    }
}

impl From<PutError> for Problem {
    fn from(error: PutError) -> Self {
        let (status, code) = match &error {
            PutError::NotReady | PutError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            PutError::WrongVersion { .. } => (StatusCode::CONFLICT, "wrong_version"),
            PutError::OutOfVersions => (StatusCode::CONFLICT, "out_of_versions"),
            PutError::SignatureTooLong => return Self::invalid(error),
            PutError::Refused(refusal) => match refusal {
                Refusal::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
                Refusal::Unsigned => (StatusCode::FORBIDDEN, "unsigned"),
                Refusal::BadSignature => (StatusCode::FORBIDDEN, "bad_signature"),
                Refusal::TooMany => (StatusCode::CONFLICT, "too_many_artifacts"),
            },
        };
        Self::refused(status, code, error)
    }
}

impl From<StageError> for Problem {
    fn from(error: StageError) -> Self {
        let (status, code) = match error {
            StageError::TooMany => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            StageError::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            StageError::Gone => (StatusCode::REQUEST_TIMEOUT, "slow_request"),
            StageError::Io(_) => (StatusCode::INTERNAL_SERVER_ERROR, "disk_failed"),
        };
        Self::refused(status, code, error)
    }
}
