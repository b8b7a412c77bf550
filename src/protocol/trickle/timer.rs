//! The timer of RFC 6206, section 4.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;

use crate::model::{Rng, Time};

/// The parameters of section 4.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Settings {
    /// Imin, the shortest interval.
    pub interval_min: Duration,
    /// Imax, as a number of doublings of Imin.
    pub doublings: u32,
    /// k: hearing this many consistent transmissions in an interval suppresses our own. Zero
    /// stands for infinity, and turns suppression off (section 6.5).
    pub redundancy: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { interval_min: Duration::from_millis(100), doublings: 10, redundancy: 1 }
    }
}

/// Picks t. The daemon does so at random, and the model checker in every way.
pub trait Draw {
    fn draw(&mut self, range: Range<Duration>) -> Duration;
}

impl Draw for Rng {
    fn draw(&mut self, range: Range<Duration>) -> Duration {
        self.random_range(range)
    }
}

/// Says when to transmit. The rules are numbered as in section 4.2.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Trickle {
    settings: Settings,
    /// I, as a number of doublings of Imin.
    doublings: u32,
    /// t, until it has passed.
    transmit_at: Option<Time>,
    ends_at: Time,
    /// c. It stops at k, since higher values all behave alike.
    heard: u32,
}

impl Trickle {
    /// Rule 1 allows any first interval from Imin to Imax. A node that has just started is the
    /// likeliest to be out of date, so it takes Imin.
    pub fn new(settings: Settings, now: Time, draw: &mut impl Draw) -> Self {
        let mut trickle =
            Self { settings, doublings: 0, transmit_at: None, ends_at: now, heard: 0 };
        trickle.begin_interval(now, draw);
        trickle
    }

    /// I, the length of the current interval.
    pub fn interval(&self) -> Duration {
        // An empty interval would have no second half to draw t from.
        let shortest = self.settings.interval_min.max(Duration::from_nanos(2));
        shortest.saturating_mul(2u32.saturating_pow(self.doublings))
    }

    /// t, unless it has passed.
    pub fn transmit_at(&self) -> Option<Time> {
        self.transmit_at
    }

    /// When the current interval ends.
    pub fn ends_at(&self) -> Time {
        self.ends_at
    }

    /// c, up to k.
    pub fn heard(&self) -> u32 {
        self.heard
    }

    /// Whether c has reached k, so that this interval's transmission is suppressed.
    pub fn is_saturated(&self) -> bool {
        self.settings.redundancy > 0 && self.heard >= self.settings.redundancy
    }

    /// Whether I has reached Imax.
    pub fn is_at_rest(&self) -> bool {
        self.doublings == self.settings.doublings
    }

    /// Rule 3: a consistent transmission increments c.
    pub fn hear_consistent(&mut self) {
        self.heard = self.heard.saturating_add(1).min(self.settings.redundancy);
    }

    /// Rule 6: an inconsistent transmission, or an external event, starts an interval of Imin. If
    /// I is Imin already nothing happens, so a stream of them cannot put t off for ever.
    pub fn reset(&mut self, now: Time, draw: &mut impl Draw) {
        if self.doublings > 0 {
            self.restart(now, draw);
        }
    }

    /// Starts an interval of Imin whatever I is, as some accounts of Trickle have rule 6.
    pub fn restart(&mut self, now: Time, draw: &mut impl Draw) {
        self.doublings = 0;
        self.begin_interval(now, draw);
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.transmit_at.unwrap_or(self.ends_at)
    }

    /// Advances to `now`, and returns whether to transmit.
    #[must_use]
    pub fn handle_timeout(&mut self, now: Time, draw: &mut impl Draw) -> bool {
        // Rule 4: at t, transmit if and only if c is less than k.
        let transmit = self.transmit_at.take_if(|at| *at <= now).is_some() && !self.is_saturated();
        // Rule 5: when the interval expires, double it, up to Imax. The next one starts now rather
        // than at the old one's end, so a process that was paused does not catch up in a burst.
        if self.ends_at <= now {
            self.doublings = self.doublings.saturating_add(1).min(self.settings.doublings);
            self.begin_interval(now, draw);
        }
        transmit
    }

    /// Rule 2: an interval begins with c at 0 and t drawn from [I/2, I).
    fn begin_interval(&mut self, now: Time, draw: &mut impl Draw) {
        let interval = self.interval();
        self.heard = 0;
        self.transmit_at = Some(now + draw.draw(interval / 2..interval));
        self.ends_at = now + interval;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const MIN: Duration = Duration::from_millis(100);

    fn start(redundancy: u32) -> (Trickle, Rng) {
        let mut rng = Rng::seed_from_u64(1);
        let settings = Settings { interval_min: MIN, doublings: 3, redundancy };
        (Trickle::new(settings, Time::ZERO, &mut rng), rng)
    }

    /// Runs to the start of the next interval, and returns whether the timer transmitted.
    fn finish_interval(trickle: &mut Trickle, rng: &mut Rng) -> bool {
        let transmitted = trickle.handle_timeout(trickle.poll_timeout(), rng);
        assert!(!trickle.handle_timeout(trickle.poll_timeout(), rng), "twice in one interval");
        transmitted
    }

    #[test]
    fn rule_1_the_first_interval_is_the_minimum() {
        let (trickle, _) = start(1);
        assert_eq!((trickle.interval(), trickle.ends_at), (MIN, Time::ZERO + MIN));
    }

    #[test]
    fn rule_2_an_interval_clears_the_counter_and_puts_t_in_its_second_half() {
        let (mut trickle, mut rng) = start(1);
        for _ in 0..1000 {
            let begins_at = trickle.ends_at;
            trickle.hear_consistent();
            finish_interval(&mut trickle, &mut rng);
            let t = trickle.poll_timeout().since(begins_at);
            assert!((trickle.interval() / 2..trickle.interval()).contains(&t));
            assert_eq!(trickle.heard, 0);
        }
    }

    #[test]
    fn rule_3_a_consistent_transmission_increments_the_counter() {
        let (mut trickle, _) = start(5);
        trickle.hear_consistent();
        trickle.hear_consistent();
        assert_eq!(trickle.heard, 2);
    }

    #[test]
    fn rule_4_it_transmits_only_while_the_counter_is_below_k() {
        for (k, heard, transmits) in [(2, 1, true), (2, 2, false), (2, 3, false), (0, 9, true)] {
            let (mut trickle, mut rng) = start(k);
            (0..heard).for_each(|_| trickle.hear_consistent());
            assert!(!trickle.handle_timeout(Time::ZERO + MIN / 4, &mut rng), "before t");
            assert_eq!(finish_interval(&mut trickle, &mut rng), transmits, "k {k}, c {heard}");
        }
    }

    #[test]
    fn rule_5_the_interval_doubles_up_to_the_maximum() {
        let (mut trickle, mut rng) = start(1);
        for factor in [2, 4, 8, 8] {
            finish_interval(&mut trickle, &mut rng);
            assert_eq!(trickle.interval(), MIN * factor);
        }
    }

    #[test]
    fn rule_6_an_inconsistency_resets_the_interval_unless_it_is_the_minimum() {
        let (mut trickle, mut rng) = start(1);
        let before = trickle.clone();
        trickle.reset(Time::ZERO + MIN / 4, &mut rng);
        assert_eq!(trickle, before);

        finish_interval(&mut trickle, &mut rng);
        trickle.hear_consistent();
        let now = Time::ZERO + MIN + MIN / 4;
        trickle.reset(now, &mut rng);
        assert_eq!((trickle.interval(), trickle.ends_at, trickle.heard), (MIN, now + MIN, 0));
    }
}
