//! Which parts of the log a disk holds.

use std::ops::RangeInclusive;

use crate::model::Seq;

pub type Span = RangeInclusive<Seq>;

/// The seqs that a disk holds. A log may have holes: where it has skipped to a peer's snapshot, and
/// where stored entries are corrupt.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// The entries through this seq were deleted to make room, and are not to be backfilled.
    pub trimmed: Seq,
    /// The seqs in each file, or intact part of a file. The spans ascend, and none is empty.
    pub spans: Vec<Span>,
    /// Where the log ends. What follows is on its way to the disk.
    pub last: Seq,
}

impl Holdings {
    /// The oldest seq on disk or, if the disk holds none, the next seq to be written.
    pub fn first(&self) -> Seq {
        self.spans.first().map_or(self.last.next(), |span| *span.start())
    }

    /// The missing spans after `trimmed`, oldest first.
    pub fn holes(&self) -> impl Iterator<Item = Span> {
        let ends = [self.trimmed].into_iter().chain(self.spans.iter().map(|span| *span.end()));
        let starts = self.spans.iter().map(|span| *span.start()).chain([self.last.next()]);
        let between = ends.zip(starts).map(|(end, start)| end.next()..=start.previous());
        between.filter(|hole| !hole.is_empty())
    }

    /// If the entry at `seq` is missing, the last seq of the gap that it is in.
    pub fn missing_through(&self, seq: Seq) -> Option<Seq> {
        let next = self.spans.iter().find(|span| *span.end() >= seq);
        let next = next.map_or(self.last.next(), |span| *span.start());
        (next > seq).then(|| next.previous())
    }

    /// The newest span of `wanted` seqs that a single file holds.
    pub fn newest_of(&self, wanted: &[Span]) -> Option<Span> {
        let shared = self.spans.iter().flat_map(|held| wanted.iter().map(|it| overlap(held, it)));
        shared.filter(|span| !span.is_empty()).max_by_key(|span| *span.end())
    }

    /// The log keeps the entries through `kept`, and goes on after `last`.
    pub fn skip(&mut self, kept: Seq, last: Seq) {
        self.spans.iter_mut().for_each(|span| *span = overlap(span, &(Seq(0)..=kept)));
        self.spans.retain(|span| !span.is_empty());
        self.last = last;
    }
}

/// The seqs that are in both, which may be none.
pub fn overlap(one: &Span, other: &Span) -> Span {
    *one.start().max(other.start())..=*one.end().min(other.end())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spans<const N: usize>(pairs: [(u64, u64); N]) -> Vec<Span> {
        pairs.map(|(first, last)| Seq(first)..=Seq(last)).into()
    }

    #[test]
    fn holes_lie_between_what_is_trimmed_what_is_held_and_the_end() {
        let held = spans([(10, 19), (20, 29), (40, 49)]);
        let holdings = Holdings { trimmed: Seq(4), spans: held, last: Seq(60) };
        assert_eq!(Vec::from_iter(holdings.holes()), spans([(5, 9), (30, 39), (50, 60)]));
        let missing = [1, 10, 30, 49, 50, 61].map(|seq| holdings.missing_through(Seq(seq)));
        assert_eq!(missing, [Some(9), None, Some(39), None, Some(60), None].map(|it| it.map(Seq)));
        assert_eq!(holdings.newest_of(&spans([(1, 25), (30, 39)])), Some(Seq(20)..=Seq(25)));
        assert_eq!(holdings.newest_of(&spans([(50, 99)])), None);
    }
}
