//! An estimate of a round trip, after RFC 6298.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct RoundTrip {
    smoothed: Duration,
    variation: Duration,
}

impl Default for RoundTrip {
    /// A guess that suits a LAN. Retries back off quickly where it is too short.
    fn default() -> Self {
        Self { smoothed: Duration::from_millis(2), variation: Duration::from_millis(1) }
    }
}

impl RoundTrip {
    /// The resolution of the daemon's timers.
    const GRANULARITY: Duration = Duration::from_millis(1);

    pub fn sample(&mut self, sample: Duration) {
        self.variation = (self.variation * 3 + self.smoothed.abs_diff(sample)) / 4;
        self.smoothed = (self.smoothed * 7 + sample) / 8;
    }

    pub fn smoothed(self) -> Duration {
        self.smoothed
    }

    /// How long to wait for an answer before asking again.
    pub fn timeout(self) -> Duration {
        self.smoothed + (self.variation * 4).max(Self::GRANULARITY)
    }
}
