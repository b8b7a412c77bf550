//! What the passing of time does: `hold` and `stale_after`.

use super::{Engine, Output, Trigger};
use crate::governance::rules::Rule;
use crate::model::Time;
use crate::state::ledger::{Cause, Phase};

impl Engine {
    /// No timer is due before this.
    pub fn next_due(&self) -> Option<Time> {
        self.next_due
    }

    /// Notes a sign of life from a unit, whether or not its reading is logged.
    pub fn hear(&mut self, now: Time, unit: &str) {
        if let Some((limit, heard)) = self.watched.get_mut(unit) {
            *heard = now;
            let deadline = now + *limit;
            self.wake_by(deadline);
        }
    }

    /// The rules that are holding, and since when.
    pub fn holds(&self) -> impl Iterator<Item = (String, Time)> {
        self.tracks.iter().filter_map(|(rule, track)| Some((rule.clone(), track.holding_since?)))
    }

    /// A rule that is holding has been since an earlier time.
    pub fn backdate_hold(&mut self, rule: &str, since: Time) {
        if let Some(ours) = self.tracks.get_mut(rule).and_then(|it| it.holding_since.as_mut()) {
            *ours = since.min(*ours);
            self.wake_by(since);
        }
    }

    /// Fires the timers that are due.
    pub fn advance(&mut self, now: Time) {
        if self.next_due.take_if(|due| *due <= now).is_none() {
            return;
        }
        let rules = self.rules.clone();
        let fresh = self.watched.iter().filter(|(unit, _)| self.knows(unit));
        let deadlines: Vec<_> =
            fresh.map(|(unit, &(limit, heard))| (unit.clone(), heard + limit)).collect();
        for (unit, deadline) in deadlines {
            if self.has_come(now, deadline) {
                self.values.set(&unit, None);
                self.outputs.push(Output::Stale { unit: unit.clone(), after: self.after });
                let trigger = self.prompt(now, Cause::Stale);
                rules.readers(&unit).for_each(|rule| self.evaluate(rule, trigger, None));
            }
        }
        for rule in &rules.list {
            let Some(&track) = self.tracks.get(&rule.name) else { continue };
            if track.holding_since.is_some_and(|since| self.has_come(now, since + rule.hold)) {
                let trigger = Trigger { is_event: true, ..self.prompt(now, Cause::Hold) };
                self.evaluate(rule, trigger, None);
            }
            let can_go_stale = rule.stale_value.is_some() || rule.action.is_none();
            let failing =
                track.failing_since.filter(|_| can_go_stale && track.state.phase != Phase::Stale);
            if failing.is_some_and(|since| self.has_failed_too_long(now, rule, since)) {
                let trigger = self.prompt(now, Cause::Stale);
                self.evaluate(rule, trigger, None);
            }
        }
    }

    /// Whether the rule has been failing for the shortest `stale_after` among its inputs.
    pub(super) fn has_failed_too_long(&mut self, now: Time, rule: &Rule, since: Time) -> bool {
        let limits = rule.inputs.iter().filter_map(|input| Some(self.watched.get(input)?.0));
        limits.min().is_some_and(|limit| self.has_come(now, since + limit))
    }

    pub(super) fn wake_by(&mut self, time: Time) {
        self.next_due = Some(self.next_due.map_or(time, |due| due.min(time)));
    }

    /// Whether `deadline` has come. If not, the engine is due again when it does.
    fn has_come(&mut self, now: Time, deadline: Time) -> bool {
        if deadline > now {
            self.wake_by(deadline);
        }
        deadline <= now
    }
}
