//! Runs nodes on virtual time, network and disks.

pub mod cyclon;
pub mod disk;
pub mod plot;
pub mod trickle;
