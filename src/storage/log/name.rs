//! The names of the log's files.

use std::io;

use crate::storage::Disk;

pub const DIR: &str = "log";

/// A file of the log other than the manifest. No two have the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Segment(u64),
    Snapshot(u64),
}

impl Name {
    pub fn parse(name: &str) -> Option<Self> {
        let (number, kind) = name.split_once('.')?;
        let number = number.parse().ok()?;
        let parsed = if kind == "segment" { Self::Segment(number) } else { Self::Snapshot(number) };
        (parsed.path() == format!("{DIR}/{name}")).then_some(parsed)
    }

    /// The log's files that are on the disk, oldest first.
    pub fn list(disk: &impl Disk) -> io::Result<Vec<Self>> {
        Ok(disk.list(DIR)?.iter().filter_map(|name| Self::parse(name)).collect())
    }

    pub fn number(self) -> u64 {
        let (Self::Segment(number) | Self::Snapshot(number)) = self;
        number
    }

    pub fn path(self) -> String {
        match self {
            Self::Segment(number) => format!("{DIR}/{number:012}.segment"),
            Self::Snapshot(number) => format!("{DIR}/{number:012}.snapshot"),
        }
    }
}
