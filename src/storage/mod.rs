//! What a node keeps on disk.

pub mod artifacts;
mod aside;
pub mod copy_mark;
pub mod disk;
mod error;
pub mod format;
mod journal;
pub mod log;
pub mod outbox;
pub mod peers;
mod real_disk;
mod stores;

pub use disk::{Disk, File};
pub use error::{Damage, Error};
pub use log::{Log, Replayed, Settings, Synced};
pub use outbox::Outbox;
pub use real_disk::{Changed, LockError, RealDisk, RealFile};
pub use stores::{RingStores, Stores};
