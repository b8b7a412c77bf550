//! Keeping the log within `storage.retain`.

use super::Log;
use crate::storage::Disk;

/// How a log is stored.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The bytes that the log may take on disk.
    pub retain: u64,
}

impl Settings {
    /// The size at which a segment is full. Its last entry may end past that.
    pub(super) fn segment_size(self) -> u64 {
        (self.retain / 16).clamp(1 << 10, 128 << 20)
    }

    /// The most that a read scans to find its first entry.
    pub(super) fn stride(self) -> u64 {
        (self.segment_size() / 512).max(1 << 10)
    }
}

/// Room for the head of a new file, and for what it adds to the manifest.
const SLACK: u64 = 256;

impl<D: Disk> Log<D> {
    /// The bytes that the log takes on disk.
    pub(super) fn bytes(&self) -> u64 {
        let segments: u64 = self.manifest.segments.iter().map(|segment| segment.size).sum();
        segments + self.contents.snapshot_size + self.manifest_size
    }

    /// Drops as many of the oldest segments as it takes for `incoming` more bytes to fit, as far as
    /// the snapshot covers them. The next commit deletes them.
    pub(super) fn make_room(&mut self, incoming: u64) {
        // While the manifest is being replaced there are two of it.
        let needed = self.bytes() + incoming + self.manifest_size + SLACK;
        let mut excess = needed.saturating_sub(self.settings.retain);
        let covered = self.covered_segments();
        let mut count = 0;
        while excess > 0 && count < covered {
            excess = excess.saturating_sub(self.manifest.segments[count].size);
            count += 1;
        }
        self.manifest.segments.drain(..count);
        self.uncommitted |= count > 0;
    }

    /// Whether half of the room is taken by segments that cannot be deleted, and a snapshot would
    /// change that. The other half is for what arrives before the snapshot does.
    pub(super) fn wants_snapshot(&self) -> bool {
        let retain = self.settings.retain;
        // While the snapshot is being replaced there are two of it.
        let room = retain.saturating_sub(2 * self.contents.snapshot_size).max(retain / 4);
        let uncovered = &self.manifest.segments[self.covered_segments()..];
        uncovered.iter().map(|segment| segment.size).sum::<u64>() >= room / 2
            && uncovered.get(1).is_some_and(|second| second.first <= self.manifest.settled.next())
    }

    /// How many segments, not counting the last, hold nothing after the snapshot.
    fn covered_segments(&self) -> usize {
        let later = self.manifest.segments.get(1..).unwrap_or_default();
        later.partition_point(|segment| segment.first <= self.contents.covered.next())
    }
}
