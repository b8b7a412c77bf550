//! What a protocol is given for one step: the time, randomness, and a way to ask for a wake-up.

use std::time::Duration;

use super::trickle::Neighbour;
use crate::model::{NodeId, Rng, Time, up_to};

/// The inputs of one step of a protocol.
///
/// Testing a deadline with [`due`](Self::due) also asks to be woken at it, so a protocol cannot
/// wait for a timer that it forgot to report.
pub struct Context<'a> {
    pub now: Time,
    pub rng: &'a mut Rng,
    pub neighbours: &'a [Neighbour],
    wake: Option<Time>,
}

impl<'a> Context<'a> {
    pub fn new(now: Time, rng: &'a mut Rng, neighbours: &'a [Neighbour]) -> Self {
        Self { now, rng, neighbours, wake: None }
    }

    /// Whether `deadline` has come. If not, the protocol is woken when it does.
    pub fn due(&mut self, deadline: Time) -> bool {
        if deadline > self.now {
            self.wake_at(deadline);
        }
        deadline <= self.now
    }

    pub fn wake_at(&mut self, time: Time) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    /// The earliest time that was asked for.
    pub fn wake(&self) -> Option<Time> {
        self.wake
    }

    /// A random duration of at most `limit`.
    pub fn jitter(&mut self, limit: Duration) -> Duration {
        up_to(self.rng, limit)
    }

    /// The overlay peers that multicast may not reach.
    pub fn remote(&self) -> impl Iterator<Item = NodeId> + use<'a> {
        self.neighbours.iter().filter(|peer| !peer.on_link).map(|peer| peer.id)
    }
}

/// A timer that doubles its period each time it fires. The default one is due at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    at: Time,
    attempts: u32,
}

impl Retry {
    /// A timer that first fires at `time`.
    pub fn at(time: Time) -> Self {
        Self { at: time, attempts: 0 }
    }

    /// Whether it is time for another attempt. The waits run from `first` up to `longest`.
    pub fn fire(&mut self, cx: &mut Context, first: Duration, longest: Duration) -> bool {
        if !cx.due(self.at) {
            return false;
        }
        self.at = cx.now + doubled(first, self.attempts).min(longest.max(first));
        self.attempts = self.attempts.saturating_add(1);
        cx.wake_at(self.at);
        true
    }

    /// How often it has fired.
    pub fn attempts(self) -> u32 {
        self.attempts
    }

    /// Makes sure that the timer does not fire before `time`.
    pub fn postpone(&mut self, time: Time) {
        self.at = self.at.max(time);
    }

    /// Makes the timer first fire at `time`, unless it has already been set or has fired.
    pub fn delay_first(&mut self, time: Time) {
        if self.at == Time::ZERO {
            self.at = time;
        }
    }

    /// Resets the back-off: the wait after the next firing is the shortest again.
    pub fn forgive(&mut self) {
        self.attempts = 0;
    }
}

/// `duration`, doubled `times` times. It stops at 20 doublings, which is beyond any timer's limit.
pub fn doubled(duration: Duration, times: u32) -> Duration {
    duration.saturating_mul(1 << times.min(20))
}
