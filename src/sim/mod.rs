//! Runs nodes on virtual time, network and disks.

pub mod disk;
