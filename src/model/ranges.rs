//! Sets of offsets, such as the bytes of a transfer that have yet to arrive.

use std::collections::BTreeMap;
use std::ops::Range;

/// A set of offsets, kept as ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges {
    /// The end of each range, by its start.
    ends: BTreeMap<u64, u64>,
    len: u64,
}

impl Ranges {
    /// How many offsets there are.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn first(&self) -> Option<u64> {
        self.ends.keys().next().copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.ends.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set, last first.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before_end = self.ends.range(..range.end).rev();
        before_end
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .take_while(|part| !part.is_empty())
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    pub fn insert(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        self.remove(range.clone());
        self.len += range.end - range.start;
        let end = self.ends.remove(&range.end).unwrap_or(range.end);
        match self.ends.range_mut(..range.start).next_back() {
            Some((_, previous_end)) if *previous_end == range.start => *previous_end = end,
            _ => _ = self.ends.insert(range.start, end),
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        while let Some((&start, &end)) = self.ends.range(..range.end).next_back() {
            let cut = start.max(range.start)..end.min(range.end);
            if cut.is_empty() {
                return;
            }
            self.len -= cut.end - cut.start;
            self.ends.remove(&start);
            let rest = [(start, cut.start), (cut.end, end)];
            self.ends.extend(rest.into_iter().filter(|(start, end)| start < end));
        }
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_behaves_as_a_set(steps in vec((any::<bool>(), 0..60u64, 0..60u64), 0..30)) {
            let (mut ranges, mut model) = (Ranges::default(), BTreeSet::new());
            for (insert, start, end) in steps {
                let overlaps = (start..end).any(|offset| model.contains(&offset));
                prop_assert_eq!(ranges.overlaps(start..end), overlaps);
                if insert {
                    ranges.insert(start..end);
                    model.extend(start..end);
                } else {
                    ranges.remove(start..end);
                    model.retain(|offset| !(start..end).contains(offset));
                }
                prop_assert!(ranges.iter().flatten().eq(model.iter().copied()));
                prop_assert_eq!(ranges.len(), model.len() as u64);
            }
        }
    }
}
