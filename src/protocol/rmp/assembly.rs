//! Cuts bytes into fragments that fit a datagram, and puts them together again.
//!
//! Fragments are byte ranges and not numbered parts, so any node can repair any other's packet,
//! whatever their MTUs.

use std::ops::Range;

use bytes::Bytes;

use crate::model::Ranges;
use crate::wire::proto::rmp as pb;

/// The fragments that cover `range` of `whole`, each with at most `room` bytes.
pub fn fragments(
    whole: &Bytes,
    range: Range<usize>,
    room: usize,
) -> impl Iterator<Item = pb::Fragment> + use<'_> {
    let end = range.end.min(whole.len());
    (range.start..end).step_by(room).map(move |start| pb::Fragment {
        size: whole.len() as u32,
        offset: start as u32,
        bytes: whole.slice(start..end.min(start + room)),
    })
}

/// The requested `ranges` of something `size` bytes long, cut short once they use up `budget`.
pub fn within_budget(ranges: &[pb::Range], size: usize, budget: &mut usize) -> Vec<Range<usize>> {
    let clip = |range: &pb::Range| {
        let start = range.start as usize;
        let length = (range.end as usize).min(size).saturating_sub(start).min(*budget);
        *budget -= length;
        start..start + length
    };
    ranges.iter().map(clip).filter(|range| !range.is_empty()).collect()
}

/// A byte string that is being reassembled from its fragments.
#[derive(Clone, Debug)]
pub struct Assembly {
    size: usize,
    /// Grows as fragments arrive, which saves filling it with zeros first.
    buffer: Vec<u8>,
    missing: Ranges,
}

impl Assembly {
    /// The most holes that one request names.
    const MAX_HOLES: usize = 32;

    pub fn new(size: usize) -> Self {
        let missing = std::iter::once(0..size as u64).collect();
        Self { size, buffer: Vec::with_capacity(size), missing }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Takes in a fragment, and says whether any of it was new.
    pub fn insert(&mut self, fragment: &pb::Fragment) -> bool {
        let start = fragment.offset as usize;
        let end = start.saturating_add(fragment.bytes.len());
        let range = start as u64..end as u64;
        let belongs = fragment.size as usize == self.size && end <= self.size;
        if !belongs || !self.missing.overlaps(range.clone()) {
            return false;
        }
        self.buffer.resize(self.buffer.len().max(start), 0);
        let (within, beyond) = fragment.bytes.split_at(self.buffer.len().min(end) - start);
        self.buffer[start..][..within.len()].copy_from_slice(within);
        self.buffer.extend_from_slice(beyond);
        self.missing.remove(range);
        true
    }

    pub fn is_complete(&self) -> bool {
        self.size > 0 && self.missing.is_empty()
    }

    /// The end of the furthest fragment. What is missing before it was lost, not merely unsent.
    pub fn high_water(&self) -> usize {
        self.buffer.len()
    }

    /// The first few ranges before `end` that have not arrived.
    pub fn holes(&self, end: usize) -> Vec<pb::Range> {
        self.missing
            .iter()
            .map(|hole| pb::Range {
                start: hole.start as u32,
                end: hole.end.min(end as u64) as u32,
            })
            .filter(|hole| hole.start < hole.end)
            .take(Self::MAX_HOLES)
            .collect()
    }

    /// Takes the bytes out, and leaves the assembly empty.
    pub fn take(&mut self) -> Bytes {
        std::mem::replace(self, Self::new(0)).buffer.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn holes_are_what_has_not_arrived() {
        let whole = Bytes::from(vec![7; 100]);
        let mut assembly = Assembly::new(100);
        for range in [10..20, 40..60] {
            fragments(&whole, range, 10).for_each(|fragment| assert!(assembly.insert(&fragment)));
        }
        let holes = |end| -> Vec<_> {
            assembly.holes(end).iter().map(|hole| (hole.start, hole.end)).collect()
        };
        assert_eq!(holes(assembly.high_water()), [(0, 10), (20, 40)]);
        assert_eq!(holes(100), [(0, 10), (20, 40), (60, 100)]);
    }

    #[test]
    fn a_fragment_of_something_else_is_ignored() {
        let mut assembly = Assembly::new(4);
        let bytes = Bytes::from_static(b"abcd");
        assert!(!assembly.insert(&pb::Fragment { size: 5, offset: 0, bytes: bytes.clone() }));
        assert!(!assembly.insert(&pb::Fragment { size: 4, offset: u32::MAX, bytes }));
    }

    proptest! {
        #[test]
        fn overlapping_fragments_and_repairs_give_the_whole(
            whole in prop::collection::vec(any::<u8>(), 1..200),
            arrivals in prop::collection::vec((0..200usize, 1..40usize), 0..20),
        ) {
            let whole = Bytes::from(whole);
            let mut assembly = Assembly::new(whole.len());
            for (start, length) in arrivals {
                for fragment in fragments(&whole, start..start + length, 16) {
                    assembly.insert(&fragment);
                }
            }
            for hole in within_budget(&assembly.holes(whole.len()), whole.len(), &mut 200) {
                for fragment in fragments(&whole, hole, 7) {
                    prop_assert!(assembly.insert(&fragment));
                }
            }
            prop_assert!(assembly.is_complete());
            prop_assert_eq!(assembly.take(), whole);
        }
    }
}
