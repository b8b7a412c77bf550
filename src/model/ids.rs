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
    /// Names a ring from its founding on. If it was recovered, only the first 24 bits are random,
    /// and the rest say from which two rings before it.
    RingId(u64)
}

impl BootId {
    /// Enough of the id to tell one node's runs apart, where a frame has no room for all of it.
    pub fn short(self) -> u64 {
        self.0 as u64
    }
}

impl RingId {
    /// How many bits stand for a ring in the ids of its successors.
    const TAG: u32 = 20;

    /// The id for a ring that is recovered from this one.
    pub fn successor(self, random: u64) -> Self {
        let [own, parent, _] = self.lineage();
        Self((random << (2 * Self::TAG) | own << Self::TAG | parent).max(1))
    }

    /// Whether this ring was recovered from `other`, directly or by way of one more.
    pub fn succeeds(self, other: Self) -> bool {
        self.lineage()[1..].contains(&other.lineage()[0])
    }

    /// The tags of this ring, of the one before it, and of the one before that.
    fn lineage(self) -> [u64; 3] {
        [u64::BITS - Self::TAG, Self::TAG, 0].map(|shift| self.0 >> shift & ((1 << Self::TAG) - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovered_ring_succeeds_its_ancestors_and_no_other() {
        let first = RingId(0x1234_5678_9abc_def0);
        let (second, sibling) = (first.successor(0xaa_aaaa), first.successor(0xbb_bbbb));
        let third = second.successor(0xcc_cccc);
        assert!(second.succeeds(first) && third.succeeds(second) && third.succeeds(first));
        assert!(!first.succeeds(second) && !second.succeeds(sibling) && !third.succeeds(sibling));
    }
}
