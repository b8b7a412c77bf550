//! The mark on a data directory whose node was found running elsewhere.
//!
//! Without the mark, a copy that is started again and again would take the original's place as soon
//! as the original rebooted, with promises and outbox counters that are out of date.

use std::io;

use super::Disk;

const PATH: &str = "refused-as-a-copy";

pub fn set(disk: &impl Disk) -> io::Result<()> {
    // An empty file fits on a full disk.
    disk.replace(PATH, &[])
}

pub fn is_set(disk: &impl Disk) -> bool {
    disk.open(PATH).is_ok()
}
