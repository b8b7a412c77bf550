//! Runs nodes on virtual time, network and disks.

mod address;
mod agenda;
pub mod audit;
pub mod cyclon;
pub mod disk;
pub mod fleet;
pub mod plot;
pub mod ring;
#[cfg(test)]
mod scenarios;
mod timers;
pub mod trickle;
pub mod world;

pub use address::{address_of, host_at};
pub use agenda::Agenda;
pub use timers::Timers;
