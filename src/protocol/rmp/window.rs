//! How many bytes a sender may have sent that are not yet ordered.
//!
//! An Ack queues behind the data sent before it, in switches and in sockets alike. So the time that
//! the token takes for a pass measures those queues, and tells every sender the same.

use std::time::Duration;

use crate::model::Time;

const KIB: u64 = 1024;
const MIN: u64 = 4 * KIB;
const FIRST: u64 = 8 * KIB;
const MAX: u64 = 512 * KIB;
/// The most that the window grows for each window's worth of bytes that gets through.
const STEP: u64 = 16 * KIB;
/// The window's ceiling after a pass of the token that took all of `fail_after`. A pass that takes
/// a tenth of that time allows ten times as much.
const SCALE: u128 = 2 * KIB as u128;
/// Loss never shrinks the window below this. Loss that persists at this size comes from the link,
/// and not from a full queue.
const MIN_AFTER_LOSS: u64 = 32 * KIB;
/// Larger than the usual packet, so that such a packet need not be sent in instalments.
const MAX_BURST: u64 = 64 * KIB;

#[derive(Clone, Debug)]
pub struct Window {
    size: u64,
    /// The largest size that the latest pass of the token allows.
    ceiling: u64,
    shrunk: Time,
}

impl Default for Window {
    fn default() -> Self {
        Self { size: FIRST, ceiling: MAX, shrunk: Time::ZERO }
    }
}

impl Window {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// How much of a packet goes out when the window has any room at all.
    pub fn burst(&self) -> u64 {
        (2 * self.size).min(MAX_BURST)
    }

    /// Grows the window, after `bytes` have got through while it was in use.
    pub fn grow(&mut self, bytes: u64) {
        let gain = bytes * STEP.min(self.size / 2) / self.size;
        self.size = (self.size + gain).min(self.ceiling).max(self.size);
    }

    /// Sets the ceiling from a pass of the token: the slower the pass, the lower the ceiling. So
    /// competing senders end up with the same window. The token stays well within `fail_after` as
    /// long as the link carries [`MIN`] bytes for each sender in that time. No window shrinks below
    /// [`MIN`].
    pub fn note_pass(&mut self, took: Duration, fail_after: Duration) {
        let ceiling = SCALE * fail_after.as_nanos() / took.as_nanos().max(1);
        self.ceiling = u64::try_from(ceiling).unwrap_or(MAX).clamp(MIN, MAX);
        self.size = self.ceiling.clamp(self.size / 2, self.size);
    }

    /// Shrinks the window, at most once a round trip, since a change takes that long to have an
    /// effect.
    pub fn note_loss(&mut self, now: Time, round_trip: Duration) {
        if now.since(self.shrunk) > round_trip {
            self.size = (self.size * 3 / 4).max(MIN_AFTER_LOSS).min(self.size);
            self.shrunk = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FAIL_AFTER: Duration = Duration::from_millis(300);

    /// Lets senders share a link, with a window each in every pass. Returns the slowest pass.
    fn share(windows: &mut [Window], bytes_per_second: f64) -> Duration {
        let pass = |_| {
            let queued: u64 = windows.iter().map(Window::size).sum();
            let took = Duration::from_secs_f64(queued as f64 / bytes_per_second);
            for window in windows.iter_mut() {
                window.note_pass(took, FAIL_AFTER);
                window.grow(window.size());
            }
            took
        };
        (0..200).map(pass).max().unwrap()
    }

    #[test]
    fn the_token_stays_in_time_with_many_senders_or_a_slow_link() {
        for (senders, bytes_per_second) in [(1, 0.1e6), (5, 1e6), (32, 4e6)] {
            let mut windows: Vec<_> = (0..senders).map(|_| Window::default()).collect();
            assert!(share(&mut windows, bytes_per_second) < FAIL_AFTER / 2, "{senders} senders");
        }
    }

    #[test]
    fn a_newcomer_gets_its_share_of_a_link_that_another_has_filled() {
        let mut windows = vec![Window::default()];
        share(&mut windows, 1e9);
        assert_eq!(windows[0].size(), MAX);
        windows.push(Window::default());
        share(&mut windows, 10e6);
        assert_eq!(windows[0].size(), windows[1].size());
    }

    #[test]
    fn loss_shrinks_it_once_a_round_trip_and_only_so_far() {
        let (mut window, round_trip) =
            (Window { size: MAX, ..Window::default() }, FAIL_AFTER / 100);
        (0..5).for_each(|_| window.note_loss(Time::ZERO + FAIL_AFTER, round_trip));
        assert_eq!(window.size(), MAX / 4 * 3);
        (2..50).for_each(|step| window.note_loss(Time::ZERO + FAIL_AFTER * step, round_trip));
        assert_eq!(window.size(), MIN_AFTER_LOSS);
    }
}
