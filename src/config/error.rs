//! What can be wrong with a configuration, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// Each text names the place, the cause and the fix. None quotes a secret.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the {what} {}: {cause}; check the path and its permissions", path.display())]
    Unreadable { what: &'static str, path: PathBuf, cause: io::Error },
    /// A file is not text, or not in its format.
    #[error("{origin}: {problem}")]
    Malformed { origin: Origin, problem: String },
    /// A value is wrong, alone or together with another.
    #[error("{origin}: `{key}`: {problem}")]
    Invalid { origin: Origin, key: String, problem: String },
    #[error("{origin}: `{}` is not a setting; the nearest is `{nearest}`", key.escape_debug())]
    Unknown { origin: Origin, key: String, nearest: String },
}

impl Error {
    pub(super) fn at_line(path: &Path, line: usize, problem: impl Into<String>) -> Self {
        Self::Malformed { origin: Origin::Line(path.to_owned(), line), problem: problem.into() }
    }

    pub(super) fn in_file(path: &Path, problem: impl Into<String>) -> Self {
        Self::Malformed { origin: Origin::File(path.to_owned()), problem: problem.into() }
    }
}

/// Where something was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Default,
    File(PathBuf),
    Line(PathBuf, usize),
    Variable(String),
    Flag(&'static str),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("the defaults"),
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Line(path, line) => write!(f, "{}, line {line}", path.display()),
            Self::Variable(name) => write!(f, "the variable {name}"),
            Self::Flag(name) => write!(f, "the flag {name}"),
        }
    }
}
