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
    /// Names a ring from its founding on.
    RingId(u64)
}

impl BootId {
    /// Enough of the id to tell one node's runs apart, where a frame has no room for all of it.
    pub fn short(self) -> u64 {
        self.0 as u64
    }
}
