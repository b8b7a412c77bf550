//! What a node keeps on disk.

pub mod disk;
mod real_disk;

pub use disk::{Disk, File};
pub use real_disk::{LockError, RealDisk};
