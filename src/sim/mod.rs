//! Runs nodes on virtual time, network and disks.

pub mod audit;
pub mod cyclon;
pub mod disk;
pub mod fleet;
pub mod plot;
pub mod ring;
#[cfg(test)]
mod scenarios;
pub mod trickle;
pub mod world;
