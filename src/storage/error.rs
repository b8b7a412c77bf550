//! What can go wrong with stored state.

use std::{fmt, io};

use crate::protocol::rmp::Malformed;

/// Why the log or the outbox could not be opened or flushed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A flush that fails in this way can be tried again.
    #[error("cannot use the data directory: {0}; check that its disk has room and is healthy")]
    Io(#[from] io::Error),
    #[error(
        "{path} in the data directory has format version {version}, which this release cannot \
         read; run the release that wrote it, or a later one"
    )]
    UnknownVersion { path: String, version: u32 },
    /// The snapshot's checksums are valid, so the disk is not at fault.
    #[error(
        "the log's snapshot cannot be understood ({0}); run the release that wrote it, or empty \
         the data directory to fetch the log from other nodes"
    )]
    Snapshot(Malformed),
}

/// A file that does not hold what was synced to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// Relative to the data directory.
    pub path: String,
    /// Where the first damage is, or `None` if the file is missing.
    pub offset: Option<u64>,
}

impl Damage {
    pub(super) fn at(path: &str, offset: u64) -> Self {
        Self { path: path.to_owned(), offset: Some(offset) }
    }

    pub(super) fn missing(path: &str) -> Self {
        Self { path: path.to_owned(), offset: None }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.offset {
            Some(0) => write!(f, "{} is damaged", self.path),
            Some(offset) => write!(f, "{} is damaged at byte {offset}", self.path),
            None => write!(f, "{} is missing", self.path),
        }
    }
}
