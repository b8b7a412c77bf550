//! Random identifiers.

use std::fmt;

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident($bits:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $bits);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:0digits$x}", self.0, digits = size_of::<$bits>() * 2)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:x}", self.0)
            }
        }
    };
}

random_id! {
    /// Names a node for as long as its data directory stays whole.
    NodeId(u64)
}

random_id! {
    /// Names one run of a node, from start to stop.
    BootId(u128)
}

random_id! {
    /// Names a ring from its founding on. It is a family, a generation and 32 more bits, so that
    /// two ids alone say whether one ring was recovered from the other.
    RingId(u64)
}

impl BootId {
    /// Enough of the id to tell one node's runs apart, where a frame has no room for all of it.
    pub fn short(self) -> u64 {
        self.0 as u64
    }
}

impl RingId {
    const FAMILY_SHIFT: u32 = 40;
    const GENERATION_SHIFT: u32 = 32;

    /// The id for a ring that is recovered from this one.
    pub fn successor(self, random: u32) -> Self {
        let generation = u64::from(self.generation().wrapping_add(1)) << Self::GENERATION_SHIFT;
        Self(self.family() << Self::FAMILY_SHIFT | generation | u64::from(random.max(1)))
    }

    /// Whether this ring has been recovered more often than `other`, from the same first ring.
    pub fn succeeds(self, other: Self) -> bool {
        let later = self.generation().wrapping_sub(other.generation());
        self.family() == other.family() && (1..128).contains(&later)
    }

    fn family(self) -> u64 {
        self.0 >> Self::FAMILY_SHIFT
    }

    fn generation(self) -> u8 {
        (self.0 >> Self::GENERATION_SHIFT) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovered_ring_succeeds_its_ancestors_and_no_other() {
        for first in [RingId(7), RingId(u64::MAX)] {
            let (second, sibling) = (first.successor(1), first.successor(2));
            assert!(second.succeeds(first) && second.successor(0).succeeds(first));
            assert!(!first.succeeds(second) && !second.succeeds(sibling));
            assert!(!second.succeeds(RingId(first.0 ^ 1 << 50)));
        }
    }
}
