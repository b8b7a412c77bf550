//! Decides when the token is missed.
//!
//! A moving token is due within `fail_after`. A parked one is due at its heartbeat, or within
//! `fail_after` of something that should wake it, so a slow heartbeat never delays a takeover.

use std::time::Duration;

use crate::model::Time;

#[derive(Clone, Debug, Default)]
pub struct Watch {
    /// The last sign that the token is alive.
    seen: Option<Time>,
    parked: bool,
    /// Since when a parked token has had reason to move.
    wanted: Option<Time>,
}

impl Watch {
    pub fn saw_token(&mut self, now: Time, parked: bool) {
        *self = Self { seen: Some(now), parked, wanted: None };
    }

    /// Notes that the token's holder is alive, though the token has not moved. Parking the token
    /// does not cancel a request for it.
    pub fn saw_holder(&mut self, now: Time, parked: bool) {
        *self = Self { seen: Some(now), parked, wanted: self.wanted.filter(|_| parked) };
    }

    pub fn want_token(&mut self, now: Time) {
        self.wanted.get_or_insert(now);
    }

    /// Since when a parked token has had reason to move, and has not.
    pub fn wanted(&self) -> Option<Time> {
        self.wanted.filter(|_| self.parked)
    }

    /// When the token counts as missing.
    pub fn deadline(&self, patience: Duration, heartbeat: Duration) -> Time {
        let Some(seen) = self.seen else { return Time::ZERO };
        let due = if self.parked { seen + heartbeat } else { seen };
        self.wanted.map_or(due, |wanted| wanted.min(due)) + patience
    }
}
