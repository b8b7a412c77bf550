//! Monotonic time as a value, so that the protocols read no clock.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use rand::RngExt;

use super::Rng;

/// Nanoseconds since an origin that the caller chooses. Unrelated to the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The origin.
    pub const ZERO: Self = Self(0);

    /// How long after `earlier` this is, or zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    /// Stops at the origin.
    fn sub(self, duration: Duration) -> Self {
        Self::ZERO + self.since(Self::ZERO + duration)
    }
}

/// A random duration of at most `limit`.
pub fn up_to(rng: &mut Rng, limit: Duration) -> Duration {
    Duration::from_nanos(rng.random_range(0..=limit.as_nanos() as u64))
}
