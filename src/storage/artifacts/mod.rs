//! `artifacts/`: the content of artifacts, and a record for each name.
//!
//! | File | Holds |
//! |---|---|
//! | `<hash of the name>.record` | Which version is current, and which is being received |
//! | `<manifest's id>.data` | The content, byte for byte |
//! | `<manifest's id>.tree` | Its hash tree, if it has more than one chunk |
//! | `staged-<number>.*` | Content that a client is putting |
//!
//! Files are named by hashes, so no artifact's name becomes part of a path. The record's format
//! version covers the files that it refers to. Replacing the record is the one step that makes a
//! version current; a file that no record refers to is removed at the next start.

mod content;
mod reader;
mod room;
mod staging;
mod store;
#[cfg(test)]
mod tests;

pub use reader::Reader;
pub use staging::StageError;
pub use store::Store;

const DIR: &str = "artifacts";
