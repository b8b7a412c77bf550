//! Keeps artifacts from taking the room that the log needs.

use std::io::{self, ErrorKind};

use bytesize::ByteSize;

use crate::storage::{Disk, File, log};

/// Content up to this size is never refused for the sake of the log, so that rules always get in.
const SMALL: u64 = 256 << 10;

#[derive(Debug, Default)]
pub struct Room {
    /// How many bytes the log and the outbox may grow to, together.
    pub promised: u64,
    /// How many bytes must stay free, as measured when the latest transfer began.
    floor: u64,
}

impl Room {
    /// Works out what must stay free: all that the log may still take or, if the disk does not have
    /// that much, half of what is free.
    pub fn measure(&mut self, disk: &impl Disk) -> io::Result<()> {
        let size = |name: &String| disk.open(&format!("{}/{name}", log::DIR))?.size();
        // The log may delete a file meanwhile.
        let taken: u64 = disk.list(log::DIR)?.iter().flat_map(size).sum();
        let (wanted, free) = (self.promised.saturating_sub(taken), disk.free()?);
        self.floor = if wanted <= free { wanted } else { free / 2 };
        Ok(())
    }

    /// Measures and checks, for a transfer whose size is known when it begins.
    pub fn admit(&mut self, disk: &impl Disk, size: u64, more: u64) -> io::Result<()> {
        if size > SMALL {
            self.measure(disk)?;
        }
        self.check(disk, size, more)
    }

    /// Fails unless `more` bytes may be written for content whose whole size is `size`.
    pub fn check(&self, disk: &impl Disk, size: u64, more: u64) -> io::Result<()> {
        if size <= SMALL || disk.free()? >= self.floor.saturating_add(more) {
            return Ok(());
        }
        let cause = format!(
            "it does not fit beside the {} that are kept free for the log, which \
             `storage.retain` sets",
            ByteSize(self.floor)
        );
        Err(io::Error::new(ErrorKind::StorageFull, cause))
    }
}
