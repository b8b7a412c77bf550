//! Errors, as clients see them.

use std::borrow::Cow;
use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use crate::model::{InvalidFilter, InvalidTopic, MAX_PAYLOAD};
use crate::protocol::rmp::{CommandError, Refusal, UnknownReason};
use crate::wire::proto::api as pb;

/// Why a request failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    #[serde(skip)]
    status: StatusCode,
    /// For programs. A code keeps its meaning in every release.
    pub code: Cow<'static, str>,
    /// For people: the cause and the fix.
    pub message: String,
    pub outcome: Verdict,
}

/// Whether a failed request may have taken effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// It certainly has not.
    Refused,
    #[serde(other)]
    Unknown,
}

/// The JSON that carries a problem.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProblemBody {
    pub error: Problem,
}

impl Problem {
    pub fn refused(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code: code.into(), message: message.to_string(), outcome: Verdict::Refused }
    }

    pub fn unknown(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { outcome: Verdict::Unknown, ..Self::refused(status, code, message) }
    }

    /// The request makes no sense.
    pub fn invalid(message: impl Display) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    /// `what` is too large a payload. Its size is unknown if reading stopped at the limit.
    pub fn too_large(what: impl Display, size: Option<u64>) -> Self {
        let size = size.map(|size| format!("{size} bytes, ")).unwrap_or_default();
        let message = format!(
            "{what} is {size}over the limit of 1 MiB ({MAX_PAYLOAD} bytes); \
             split it, or use `redy artifact put`"
        );
        Self::refused(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
    }

    /// The event loop took a request that changes something, and never answered.
    pub fn interrupted() -> Self {
        let message = "the daemon stopped before it knew the outcome; check once it is back";
        Self::unknown(StatusCode::SERVICE_UNAVAILABLE, "interrupted", message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(ProblemBody { error: self })).into_response()
    }
}

impl From<InvalidTopic> for Problem {
    fn from(error: InvalidTopic) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "invalid_topic", error)
    }
}

impl From<InvalidFilter> for Problem {
    fn from(error: InvalidFilter) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "invalid_filter", error)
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
    fn from(doubt: UnknownReason) -> Self {
        let code = match doubt {
            UnknownReason::TimedOut => "timed_out",
            UnknownReason::Abandoned => "abandoned",
        };
        Self::unknown(StatusCode::GATEWAY_TIMEOUT, code, doubt)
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

impl From<Problem> for pb::Error {
    fn from(Problem { code, message, outcome, .. }: Problem) -> Self {
        Self { code: code.into_owned(), message, refused: outcome == Verdict::Refused }
    }
}

impl From<pb::Error> for Problem {
    fn from(pb::Error { code, message, refused }: pb::Error) -> Self {
        let outcome = if refused { Verdict::Refused } else { Verdict::Unknown };
        Self { status: StatusCode::default(), code: code.into(), message, outcome }
    }
}
