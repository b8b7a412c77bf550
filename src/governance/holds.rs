//! Remembers when rules began to hold, so that a new engine does not start their timers again.
//!
//! The log says that a rule is holding, but not since when, because nodes share no clock.

use std::collections::BTreeMap;

use crate::model::Time;

#[derive(Debug, Default)]
pub struct Holds {
    /// When this node saw in the log that each rule began to hold.
    logged: BTreeMap<String, Time>,
    /// The holds that were running when this node stopped being offline.
    offline: Vec<(String, Time)>,
}

impl Holds {
    pub fn logged(&self) -> &BTreeMap<String, Time> {
        &self.logged
    }

    /// The log has a new decision for `rule`.
    pub fn note(&mut self, now: Time, rule: String, is_holding: bool) {
        if is_holding {
            self.logged.entry(rule).or_insert(now);
        } else {
            self.logged.remove(&rule);
        }
    }

    pub fn forget_logged(&mut self) {
        self.logged.clear();
    }

    /// Keeps the offline engine's holds until the principal has evaluated the same readings.
    pub fn keep_offline(&mut self, holds: impl Iterator<Item = (String, Time)>) {
        self.offline = holds.collect();
    }

    pub fn take_offline(&mut self) -> Vec<(String, Time)> {
        std::mem::take(&mut self.offline)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_hold_counts_from_its_first_decision_until_one_ends_it() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut holds = Holds::default();
        let mut note = |second, is_holding| {
            holds.note(at(second), "frost".to_owned(), is_holding);
            holds.logged().get("frost").copied()
        };
        assert_eq!(note(1, true), Some(at(1)));
        assert_eq!(note(2, true), Some(at(1)));
        assert_eq!(note(3, false), None);
        assert_eq!(note(4, true), Some(at(4)));
    }
}
