//! How a command fails, and the exit status that says so.

use std::fmt::Display;
use std::process::ExitCode;

use super::stderr::note;
use crate::client::{self, ErrorKind};
use crate::config;

/// Why a command stopped early. Each text names the cause and the fix.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// Whoever read stdout has had enough. Status 0, and nothing is printed.
    ClosedPipe,
    /// Status 1.
    Failed(String),
    /// Bad usage or configuration. Status 2.
    Usage(String),
    /// Certainly not done. Status 3.
    Refused(String),
    /// It may or may not have been done. Status 4.
    Unknown(String),
}

impl Failure {
    pub fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }

    pub fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    /// A failure of the client's `kind`, in other words than its own.
    pub fn of_kind(kind: ErrorKind, message: String) -> Self {
        match kind {
            ErrorKind::Unreachable | ErrorKind::Failed => Self::Failed(message),
            ErrorKind::Invalid => Self::Usage(message),
            ErrorKind::Refused => Self::Refused(message),
            ErrorKind::Unknown => Self::Unknown(message),
        }
    }

    /// Tells the user, and returns the exit status.
    pub fn report(self) -> ExitCode {
        let (status, label, message) = match self {
            Self::ClosedPipe => return ExitCode::SUCCESS,
            Self::Failed(message) => (1, "error", message),
            Self::Usage(message) => (2, "error", message),
            Self::Refused(message) => (3, "refused", message),
            Self::Unknown(message) => (4, "outcome unknown", message),
        };
        note(format_args!("{label}: {message}"));
        ExitCode::from(status)
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        Self::of_kind(error.kind(), error.to_string())
    }
}

impl From<config::Error> for Failure {
    fn from(error: config::Error) -> Self {
        Self::usage(error)
    }
}
