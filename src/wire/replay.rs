//! Accepting each of a sender's counters at most once.

use std::collections::VecDeque;

/// Multicast and unicast share a counter but wait in different socket buffers, so under load one
/// overtakes the other by thousands of datagrams. This allows for 16,384.
const WORDS: u64 = 256;

/// A sliding bitmap, as in RFC 6479. It grows with use, so that a quiet peer costs little.
pub struct Window {
    /// Counters below this are refused.
    floor: u64,
    /// The first word holds the floor's bit.
    seen: VecDeque<u64>,
}

impl Window {
    pub fn new(floor: u64) -> Self {
        Self { floor, seen: VecDeque::new() }
    }

    /// Whether `counter` is too old to tell if it has been seen.
    pub fn has_passed(&self, counter: u64) -> bool {
        counter < self.floor
    }

    /// Records `counter`, and returns whether it is certainly new.
    pub fn insert(&mut self, counter: u64) -> bool {
        if self.has_passed(counter) {
            return false;
        }
        let word = counter / 64;
        let excess = (word - self.floor / 64).saturating_sub(WORDS);
        if excess > 0 {
            self.seen.drain(..excess.min(self.seen.len() as u64) as usize);
            self.floor = (word - WORDS) * 64;
        }
        let index = (word - self.floor / 64) as usize;
        if index >= self.seen.len() {
            self.seen.resize(index + 1, 0);
        }
        let bit = 1 << (counter % 64);
        let new = self.seen[index] & bit == 0;
        self.seen[index] |= bit;
        new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::Rng;

    #[test]
    fn accepts_nothing_twice_and_everything_recent_once() {
        let mut rng = Rng::seed_from_u64(1);
        let floor = 1000;
        let (mut window, mut seen, mut highest) = (Window::new(floor), BTreeSet::new(), floor);
        for _ in 0..100_000 {
            let counter = match rng.random_range(0..10_000) {
                0 => highest + rng.random_range(0..40_000),
                1..5000 => highest + rng.random_range(0..5),
                _ => highest.saturating_sub(rng.random_range(0..20_000)),
            };
            highest = highest.max(counter);
            let new = counter >= floor && seen.insert(counter);
            let accepted = window.insert(counter);
            assert!(accepted == new || (new && highest - counter > WORDS * 64), "{counter}");
        }
        assert!(window.insert(u64::MAX) && !window.insert(u64::MAX));
        assert_eq!(window.seen.len() as u64, WORDS + 1);
    }
}
