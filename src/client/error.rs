//! The client's one error type.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;

use crate::api::{Problem, Verdict};

/// Why a call failed. Its text names the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    code: Cow<'static, str>,
    message: String,
}

/// What a failure means for the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is wrong, such as a topic. Nothing was done, and a retry would fail too.
    Invalid,
    /// No daemon could be reached, or it rejected the token. Nothing was done.
    Unreachable,
    /// The message is certainly not published, or the change not made.
    Refused,
    /// The message may or may not be published, or the change made. Retrying a publish is safe if
    /// it has an [id](crate::PublishOptions::id).
    Unknown,
    /// A call that changes nothing, such as a subscription, did not succeed.
    Failed,
}

const UNREACHABLE: &str = "unreachable";
const DISCONNECTED: &str = "disconnected";

impl Error {
    /// What the failure means for the caller.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause as a word that keeps its meaning in every release, such as `no_quorum`.
    pub fn code(&self) -> &str {
        &self.code
    }

    pub(super) fn unreachable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unreachable, UNREACHABLE, message)
    }

    pub(super) fn disconnected(kind: ErrorKind, message: impl Display) -> Self {
        Self::new(kind, DISCONNECTED, message)
    }

    /// The connection broke after a request was sent.
    pub(super) fn lost() -> Self {
        let message = "the daemon went away before it answered; check that it is running";
        Self::disconnected(ErrorKind::Unknown, message)
    }

    pub(super) fn unresponsive() -> Self {
        let message = "the daemon did not answer in time; check that it is not paused or stuck";
        Self::new(ErrorKind::Unknown, "unresponsive", message)
    }

    pub(super) fn bad_response(fault: impl Display) -> Self {
        let message = format!("cannot read the answer ({fault}); check that this is redy's API");
        Self::new(ErrorKind::Unknown, "bad_response", message)
    }

    /// What was to be sent cannot be read.
    pub(super) fn unreadable(cause: io::Error) -> Self {
        let message = match cause.kind() {
            io::ErrorKind::NotSeekable => {
                "signed content is read twice, so it cannot be a pipe; save it to a file".to_owned()
            }
            _ => format!("cannot read the content: {cause}"),
        };
        Self::new(ErrorKind::Refused, "unreadable", message)
    }

    /// The same failure in a call that changes nothing, and so has no outcome to report.
    pub(super) fn without_effect(mut self) -> Self {
        if matches!(self.kind, ErrorKind::Refused | ErrorKind::Unknown) {
            self.kind = ErrorKind::Failed;
        }
        self
    }

    /// The same failure in opening a stream, when no message has been sent that could be in doubt.
    pub(super) fn before_sending(mut self) -> Self {
        if self.kind == ErrorKind::Unknown {
            self.kind = ErrorKind::Unreachable;
        }
        self
    }

    /// Whether the daemon is stopped or stopping, and so may be back soon.
    pub(super) fn is_daemon_down(&self) -> bool {
        [UNREACHABLE, DISCONNECTED, "stopping"].contains(&self.code())
    }

    fn new(kind: ErrorKind, code: &'static str, message: impl Display) -> Self {
        Self { kind, code: code.into(), message: message.to_string() }
    }

    /// This is not an `impl From`, because that would put `Problem` in the public interface.
    pub(super) fn from_problem(problem: impl Into<Problem>) -> Self {
        let Problem { code, message, outcome, .. } = problem.into();
        let kind = match outcome {
            Verdict::Unknown => ErrorKind::Unknown,
            Verdict::Refused if code.starts_with("invalid_") || code == "unknown_unit" => {
                ErrorKind::Invalid
            }
            Verdict::Refused if code == "unauthorized" => ErrorKind::Unreachable,
            Verdict::Refused => ErrorKind::Refused,
        };
        Self { kind, code, message }
    }

    pub(super) fn invalid(message: impl Display) -> Self {
        Self::from_problem(Problem::invalid(message))
    }
}
