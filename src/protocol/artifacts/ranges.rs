//! How a receiver writes the offsets that it lacks in a frame.

use std::ops::Range;

use crate::model::Ranges;

/// The most ranges that a receiver reports at once.
const MAX_REPORTED: usize = 32;

/// The first ranges, as pairs of the distance from the previous one and the length.
pub fn encode(ranges: &Ranges) -> Vec<u64> {
    let mut previous_end = 0;
    let pair =
        |Range { start, end }| [start - std::mem::replace(&mut previous_end, end), end - start];
    ranges.iter().take(MAX_REPORTED).flat_map(pair).collect()
}

/// The inverse of [`encode`], without whatever is at or beyond `limit`.
pub fn decode(pairs: &[u64], limit: u64) -> Ranges {
    let mut offset = 0u64;
    let mut advance = |distance| {
        offset = offset.saturating_add(distance).min(limit);
        offset
    };
    let pairs = pairs.as_chunks().0.iter().take(MAX_REPORTED);
    pairs.map(|&[gap, length]| advance(gap)..advance(length)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn decoding_undoes_encoding(offsets in vec(0..60u64, 0..120)) {
            let ranges = offsets.into_iter().map(|offset| offset..offset + 1).collect();
            prop_assert_eq!(decode(&encode(&ranges), 60), ranges);
        }
    }
}
