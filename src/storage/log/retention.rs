//! Keeping the log within `storage.retain`.

use super::Log;
use crate::model::Seq;
use crate::protocol::rmp::Holdings;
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

    /// How many steps it takes to check a full log.
    pub fn scrub_steps(self) -> u32 {
        self.retain.div_ceil(self.step_bytes()).try_into().unwrap_or(u32::MAX)
    }

    /// How many bytes one step of a scrub, or of writing a snapshot, handles. Steps share a thread
    /// with the syncs, so they are short.
    pub(super) fn step_bytes(self) -> u64 {
        self.segment_size().min(256 << 10)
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
        let segments: u64 = self.manifest.file_sizes().map(|(_, size)| size).sum();
        let draft = self.draft.as_ref().map_or(0, |draft| draft.size());
        segments + self.contents.snapshot_size + draft + self.manifest_size
    }

    /// Drops as many of the oldest segments as it takes for `incoming` more bytes to fit, as far as
    /// the snapshot covers them. The next commit deletes them.
    pub(super) fn make_room(&mut self, incoming: u64) {
        self.make_room_within(incoming, self.covered_segments());
    }

    /// Like [`Self::make_room`], but drops at most `limit` segments. Returns whether that was
    /// enough.
    pub(super) fn make_room_within(&mut self, incoming: u64, limit: usize) -> bool {
        // While the manifest is being replaced, the old and the new copy are both on disk.
        let needed = self.bytes() + incoming + self.manifest_size + SLACK;
        let mut excess = needed.saturating_sub(self.settings.retain);
        if excess == 0 {
            return true;
        }
        let mut files = Vec::from_iter(self.manifest.file_sizes());
        files.sort_unstable();
        let mut count = 0;
        for (last_segment, size) in files {
            if excess > 0 && last_segment < limit {
                (count, excess) = (last_segment + 1, excess.saturating_sub(size));
            }
        }
        if let Some(dropped) = self.manifest.segments.drain(..count).next_back() {
            self.manifest.trimmed = dropped.last;
            self.uncommitted = true;
        }
        excess == 0
    }

    /// Whether a snapshot would make up for damage, or let segments be deleted that take half of
    /// the room. The other half is for what arrives before the snapshot does.
    pub(super) fn wants_snapshot(&self, holdings: &Holdings) -> bool {
        let (manifest, covered) = (&self.manifest, self.contents.covered);
        let retain = self.settings.retain;
        // While the snapshot is being replaced, the old and the new one are both on disk.
        let room = retain.saturating_sub(2 * self.contents.snapshot_size).max(retain / 4);
        let uncovered = &manifest.segments[self.covered_segments()..];
        let is_crowded = uncovered.iter().map(|it| it.size - it.start).sum::<u64>() >= room / 2
            && uncovered.get(1).is_some_and(|second| second.first <= manifest.settled.next());
        // Until there is a new snapshot, a restart could cost the node its id.
        let is_exposed = holdings.holes().any(|hole| *hole.end() > covered)
            || (manifest.snapshot.is_some() && covered == Seq(0));
        (is_crowded || is_exposed) && self.draft.is_none() && self.may_snapshot_fit()
    }

    /// False if the last snapshot filled the disk, and there is still too little room. Trying again
    /// and again would only wear the disk out.
    pub(super) fn may_snapshot_fit(&self) -> bool {
        let needed = self.room_for_snapshot;
        needed == 0 || self.disk.free().is_ok_and(|free| free >= needed)
    }

    /// How many segments, not counting the last, hold nothing after the snapshot.
    pub(super) fn covered_segments(&self) -> usize {
        let count = self.manifest.segments.len();
        self.manifest.reaching(self.contents.covered.next()).min(count.saturating_sub(1))
    }
}
