//! Runs nodes on virtual time, network and disks.

mod address;
mod agenda;
pub mod audit;
pub mod cyclon;
pub mod disk;
pub mod fleet;
pub mod plot;
mod publication;
pub mod registers;
pub mod ring;
#[cfg(test)]
mod scenarios;
mod timers;
pub mod trickle;
pub mod world;

pub use address::{address_of, host_at};
pub use agenda::Agenda;
pub use timers::Timers;

/// An index into a simulation's hosts.
pub type HostId = usize;
