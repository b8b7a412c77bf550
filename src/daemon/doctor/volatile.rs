//! Finds a data directory that will not outlast a reboot, although every sync to it succeeds.

use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::path::Path;

use rustix::fs::{major, minor, statfs};
use tracing::warn;

use crate::api::Finding;

/// The magic numbers by which statfs(2) names file systems.
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const OVERLAYFS: u32 = 0x794c_7630;
const AUFS: u32 = 0x6175_6673;

const FIX: &str = "mount a real disk or a volume there, or set `node.data_dir` to one";

pub fn warn_if_volatile(data_dir: &Path) {
    if let Some(found) = describe(data_dir) {
        warn!("{found}; {FIX}");
    }
}

/// The finding is only advice, since a trial or a listener may have no need to keep anything.
pub fn examine(data_dir: &Path) -> Option<Finding> {
    describe(data_dir).map(|found| Finding::advice("storage", found, FIX))
}

fn describe(data_dir: &Path) -> Option<String> {
    // The field's type depends on the architecture, and every magic number has 32 bits.
    let kind = statfs(data_dir).ok()?.f_type as u32;
    let hazard = hazard(kind, &block_device(data_dir).unwrap_or_default())?;
    Some(format!("the data directory {} is on {hazard}", data_dir.display()))
}

/// The kernel's name for the device that holds `path`, such as `mmcblk0p2`.
fn block_device(path: &Path) -> Option<String> {
    let device = path.metadata().ok()?.dev();
    let link = fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()?;
    Some(link.file_name()?.to_str()?.to_owned())
}

/// How a file system of this kind, on this device, loses data.
fn hazard(kind: u32, device: &str) -> Option<String> {
    const IN_MEMORY: &str = "which is memory, so a reboot loses the messages that it confirmed";
    const LAYERED: &str = "so a reboot in read-only mode, or a new container, brings back an old \
                           copy without the messages that it confirmed";
    match kind {
        TMPFS => Some(format!("tmpfs, {IN_MEMORY}")),
        RAMFS => Some(format!("ramfs, {IN_MEMORY}")),
        OVERLAYFS => Some(format!("overlayfs, {LAYERED}")),
        AUFS => Some(format!("aufs, {LAYERED}")),
        _ if device.starts_with("zram") || device.starts_with("ram") => {
            Some(format!("/dev/{device}, {IN_MEMORY}"))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ordinary_file_system_is_volatile_only_on_a_disk_in_memory() {
        const EXT4: u32 = 0xef53;
        let devices = ["zram1", "ram0", "mmcblk0p2", "nvme0n1p1", ""];
        let found = devices.map(|device| hazard(EXT4, device).is_some());
        assert_eq!(found, [true, true, false, false, false]);
    }
}
