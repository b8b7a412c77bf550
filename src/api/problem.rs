//! Errors, as clients see them.

use std::borrow::Cow;
use std::fmt::Display;

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use crate::model::artifact::InvalidName;
use crate::model::{InvalidFilter, InvalidTopic, MAX_PAYLOAD};
use crate::wire::proto::api as pb;

/// Why a request failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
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

impl From<InvalidName> for Problem {
    fn from(error: InvalidName) -> Self {
        Self::refused(StatusCode::BAD_REQUEST, "invalid_name", error)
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
