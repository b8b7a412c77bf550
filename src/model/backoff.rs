//! Exponential back-off.

use std::time::Duration;

/// The pause between attempts, which doubles up to a limit.
///
/// It reads no clock, so the protocols and the daemon's tasks can both use it.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    pause: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, pause: first }
    }

    /// The current pause.
    pub fn pause(&self) -> Duration {
        self.pause
    }

    /// Doubles the pause, up to the limit.
    pub fn lengthen(&mut self) {
        self.pause = self.pause.saturating_mul(2).min(self.longest);
    }

    /// Returns the current pause, and lengthens the one after it.
    pub fn next_pause(&mut self) -> Duration {
        let pause = self.pause;
        self.lengthen();
        pause
    }

    /// Goes back to the first pause.
    pub fn reset(&mut self) {
        self.pause = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_up_to_the_limit_until_it_is_reset() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        assert_eq!([(); 5].map(|()| backoff.next_pause().as_secs()), [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!([(); 2].map(|()| backoff.next_pause().as_secs()), [1, 2]);
    }

    #[test]
    fn the_pause_does_not_overflow() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::MAX);
        (0..100).for_each(|_| backoff.lengthen());
        assert_eq!(backoff.pause(), Duration::MAX);
    }
}
