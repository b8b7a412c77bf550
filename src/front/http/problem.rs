//! The status and the code under which each failure reaches an HTTP client.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::api::{Problem, ProblemBody};
use crate::front::{ArtifactError, Error};
use crate::governance::{BadReading, Rejection};
use crate::protocol::artifacts::{self, PutError};
use crate::protocol::rmp::{CommandError, Refusal, UnknownReason};
use crate::storage::artifacts::StageError;

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(ProblemBody { error: self })).into_response()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => refusal.into(),
            Error::Unknown(reason) => reason.into(),
            Error::Interrupted => {
                Self::unknown(StatusCode::SERVICE_UNAVAILABLE, "interrupted", error)
            }
            Error::SlowSender => Self::refused(StatusCode::REQUEST_TIMEOUT, "slow_request", error),
            Error::Command(error) => error.into(),
            Error::Reading(rejection) => rejection.into(),
            Error::Artifact(error) => error.into(),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::NoQuorum => "no_quorum",
            Refusal::Busy => "busy",
            Refusal::OutboxFull | Refusal::DiskFailing => "outbox_full",
            Refusal::EarlierRefused => "after_refusal",
            Refusal::Stopping => "stopping",
        };
        Self::refused(StatusCode::SERVICE_UNAVAILABLE, code, refusal)
    }
}

impl From<UnknownReason> for Problem {
    fn from(reason: UnknownReason) -> Self {
        let code = match reason {
            UnknownReason::TimedOut => "timed_out",
            UnknownReason::Abandoned => "abandoned",
        };
        Self::unknown(StatusCode::GATEWAY_TIMEOUT, code, reason)
    }
}

impl From<CommandError> for Problem {
    fn from(error: CommandError) -> Self {
        let (status, code) = match error {
            CommandError::NoQuorum => (StatusCode::SERVICE_UNAVAILABLE, "no_quorum"),
            CommandError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            CommandError::NotAVoter => (StatusCode::CONFLICT, "not_a_voter"),
            CommandError::Indispensable => (StatusCode::CONFLICT, "indispensable"),
            CommandError::UnknownVoter { .. } => (StatusCode::CONFLICT, "unknown_voter"),
            CommandError::StillRunning { .. } => (StatusCode::CONFLICT, "still_running"),
            CommandError::HasQuorum => (StatusCode::CONFLICT, "has_quorum"),
            CommandError::NoLog => (StatusCode::CONFLICT, "no_log"),
            CommandError::NoOtherRing => (StatusCode::CONFLICT, "no_other_ring"),
            CommandError::TimedOut => {
                return Self::unknown(StatusCode::GATEWAY_TIMEOUT, "timed_out", error);
            }
        };
        Self::refused(status, code, error)
    }
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        let (status, code) = match rejection {
            Rejection::NoSubsystem | Rejection::UnknownUnit { .. } => {
                (StatusCode::NOT_FOUND, "unknown_unit")
            }
            Rejection::Malformed {
                cause: BadReading::TooLong | BadReading::Oversized(_), ..
            } => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Rejection::Malformed { .. } => (StatusCode::BAD_REQUEST, "invalid_reading"),
            Rejection::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
        };
        Self::refused(status, code, rejection)
    }
}

impl From<ArtifactError> for Problem {
    fn from(error: ArtifactError) -> Self {
        let (status, code) = match error {
            ArtifactError::Unknown(_) | ArtifactError::Rejected { .. } => {
                (StatusCode::NOT_FOUND, "unknown_artifact")
            }
            ArtifactError::Damaged(_) => (StatusCode::SERVICE_UNAVAILABLE, "damaged"),
            ArtifactError::Incomplete { .. } => (StatusCode::SERVICE_UNAVAILABLE, "incomplete"),
            ArtifactError::TooManyRollouts => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            ArtifactError::Unreadable { .. } => (StatusCode::INTERNAL_SERVER_ERROR, "disk_failed"),
            ArtifactError::Unrecorded(_) => {
                return Self::unknown(StatusCode::INTERNAL_SERVER_ERROR, "disk_failed", error);
            }
            ArtifactError::Put(error) => return error.into(),
            ArtifactError::Stage(error) => return error.into(),
        };
        Self::refused(status, code, error)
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
                artifacts::Refusal::TooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
                artifacts::Refusal::Unsigned => (StatusCode::FORBIDDEN, "unsigned"),
                artifacts::Refusal::BadSignature => (StatusCode::FORBIDDEN, "bad_signature"),
                artifacts::Refusal::TooMany => (StatusCode::CONFLICT, "too_many_artifacts"),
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
