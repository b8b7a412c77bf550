//! An engine's deadlines: when each unit goes stale, and when the engine must next be advanced.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::governance::settings::Settings;
use crate::model::Time;

#[derive(Debug)]
pub struct Timers {
    /// The units that can go stale, each with its `stale_after` and when it was last heard.
    watched: BTreeMap<String, (Duration, Time)>,
    /// No deadline is earlier than this.
    next_due: Option<Time>,
}

impl Timers {
    /// Every unit counts as heard at `now`. The log cannot say when one was last heard, because it
    /// lacks the readings within `min_change`.
    pub fn new(now: Time, settings: &Settings) -> Self {
        let limits = settings.detections.iter();
        let watched = limits.filter_map(|(unit, it)| Some((unit.clone(), (it.stale_after?, now))));
        Self { watched: watched.collect(), next_due: Some(now) }
    }

    pub fn next_due(&self) -> Option<Time> {
        self.next_due
    }

    /// Whether a deadline may have come. If so, the caller must pass every deadline to
    /// [`Self::has_come`], which schedules those that are still ahead.
    pub fn take_due(&mut self, now: Time) -> bool {
        self.next_due.take_if(|due| *due <= now).is_some()
    }

    pub fn wake_by(&mut self, time: Time) {
        self.next_due = Some(self.next_due.map_or(time, |due| due.min(time)));
    }

    /// Makes `time` the next due time, even if an earlier one was set.
    pub fn restart_at(&mut self, time: Time) {
        self.next_due = Some(time);
    }

    /// Whether `deadline` has come. If not, the engine is due again when it does.
    pub fn has_come(&mut self, now: Time, deadline: Time) -> bool {
        if deadline > now {
            self.wake_by(deadline);
        }
        deadline <= now
    }

    /// Restarts the unit's `stale_after`.
    pub fn hear(&mut self, now: Time, unit: &str) {
        if let Some((limit, heard)) = self.watched.get_mut(unit) {
            *heard = now;
            let deadline = now + *limit;
            self.wake_by(deadline);
        }
    }

    /// When each unit goes stale, unless it is heard again.
    pub fn stale_deadlines(&self) -> impl Iterator<Item = (&String, Time)> {
        self.watched.iter().map(|(unit, &(limit, heard))| (unit, heard + limit))
    }

    /// Whether a rule with these inputs has been failing for their shortest `stale_after`.
    pub fn has_failed_too_long(
        &mut self,
        now: Time,
        inputs: &BTreeSet<String>,
        since: Time,
    ) -> bool {
        let limits = inputs.iter().filter_map(|input| Some(self.watched.get(input)?.0));
        limits.min().is_some_and(|limit| self.has_come(now, since + limit))
    }
}
