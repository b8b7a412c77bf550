//! Time for the node, from `CLOCK_BOOTTIME`.
//!
//! That clock runs on while the machine is suspended, so a node that wakes knows how long it was
//! away, and no setting of the wall clock moves it.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::model::Time;

pub fn now() -> Time {
    let since_boot = clock_gettime(ClockId::Boottime);
    Time::ZERO + Duration::try_from(since_boot).expect("the time since boot is not negative")
}

/// A timer on `CLOCK_BOOTTIME`. Tokio's timers use another clock, and round up to a millisecond,
/// which is many round trips of a LAN.
pub struct Alarm {
    timer: AsyncFd<OwnedFd>,
    set_for: Option<Time>,
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Boottime, flags)?;
        #[expect(unsafe_code, reason = "tokio has no safe way to watch a descriptor")]
        // SAFETY: an `OwnedFd` keeps its one descriptor open, and this one is never replaced.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
        Ok(Self { timer, set_for: None })
    }

    /// Returns at `deadline`, or sooner if the timer is still set for an earlier deadline. Most
    /// deadlines only move later, so leaving the timer alone saves a system call. Cancel safe.
    pub async fn ring_by(&mut self, deadline: Time) {
        if self.set_for.is_none_or(|set_for| deadline < set_for) {
            self.set(deadline);
        }
        // This fails only when the runtime is shutting down.
        if let Ok(mut ready) = self.timer.readable().await {
            // Nothing needs to be read, since setting the timer again resets it.
            ready.clear_ready();
        }
        self.set_for = None;
    }

    fn set(&mut self, deadline: Time) {
        // A value of zero would disarm the timer.
        let since_boot = deadline.since(Time::ZERO).max(Duration::from_nanos(1));
        let it_value = Timespec::try_from(since_boot).expect("a time is at most 600 years");
        let once = Itimerspec { it_value, it_interval: Timespec::default() };
        timerfd_settime(&self.timer, TimerfdTimerFlags::ABSTIME, &once)
            .expect("the timer and the time are valid");
        self.set_for = Some(deadline);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[tokio::test]
    async fn rings_each_time_and_never_before_the_earliest_deadline() {
        let mut alarm = Alarm::new().unwrap();
        assert_eq!(alarm.ring_by(now() + Duration::from_secs(3600)).now_or_never(), None);
        for micros in [0, 300, 2000] {
            let deadline = now() + Duration::from_micros(micros);
            tokio::time::timeout(Duration::from_secs(60), alarm.ring_by(deadline)).await.unwrap();
            assert!(now() >= deadline);
        }
    }
}
