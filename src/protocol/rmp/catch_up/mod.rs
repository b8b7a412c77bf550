//! Moves the log between two nodes in bulk, one batch at a time.
//!
//! A [`Fetcher`] gets what follows this node's log: entries, or a snapshot if the peer no longer has
//! them. A [`Backfill`] gets the older entries that the log lacks. A [`Server`] answers both.

mod backfill;
mod download;
mod fetcher;
mod server;
#[cfg(test)]
mod tests;

pub use self::backfill::Backfill;
pub use self::fetcher::{Fetched, Fetcher};
pub use self::server::{ReadId, Served, Server};
