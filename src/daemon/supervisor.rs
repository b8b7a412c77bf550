//! Tells systemd how the daemon is doing (`sd_notify`). Without systemd it does nothing.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::debug;

use crate::model::Time;

pub struct Supervisor {
    /// How often to feed the watchdog, if there is one.
    feeding_period: Option<Duration>,
    next_feeding: Time,
    has_quorum: Option<bool>,
}

impl Supervisor {
    /// Tells systemd that the daemon is ready. This cannot wait for a quorum, or the first node of
    /// a site would fail to start.
    pub fn ready() -> Self {
        notify(NotifyState::Ready);
        let feeding_period = sd_notify::watchdog_enabled().map(|timeout| timeout / 3);
        Self { feeding_period, next_feeding: Time::ZERO, has_quorum: None }
    }

    /// When [`Self::feed_watchdog`] is next due.
    pub fn deadline(&self) -> Option<Time> {
        self.feeding_period.map(|_| self.next_feeding)
    }

    /// Only the event loop calls this, so systemd restarts the daemon if the loop is stuck.
    pub fn feed_watchdog(&mut self, now: Time) {
        if let Some(period) = self.feeding_period.filter(|_| self.next_feeding <= now) {
            self.next_feeding = now + period;
            notify(NotifyState::Watchdog);
        }
    }

    /// Keeps the line in `systemctl status` current.
    pub fn show_quorum(&mut self, has_quorum: bool) {
        if self.has_quorum.replace(has_quorum) != Some(has_quorum) {
            let status = if has_quorum { "quorum" } else { "NO QUORUM; see redy status" };
            notify(NotifyState::Status(status));
        }
    }

    pub fn stopping(&self) {
        notify(NotifyState::Stopping);
    }
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        debug!(%error, "cannot notify systemd");
    }
}
