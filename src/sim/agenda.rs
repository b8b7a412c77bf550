//! The event queue of a simulation.

use std::collections::BTreeMap;

use crate::model::Time;

/// Events in the order of their times. Those at the same time keep the order in which they were
/// scheduled, so a run depends on nothing but its seed.
#[derive(Clone, Debug)]
pub struct Agenda<T> {
    events: BTreeMap<(Time, u64), T>,
    scheduled: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { events: BTreeMap::new(), scheduled: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn schedule(&mut self, at: Time, event: T) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    /// How many events have ever been scheduled.
    pub fn scheduled(&self) -> u64 {
        self.scheduled
    }

    /// The waiting events, earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (Time, &T)> {
        self.events.iter().map(|(&(at, _), event)| (at, event))
    }

    pub fn first(&self) -> Option<(Time, &T)> {
        self.iter().next()
    }

    /// Removes the first event, unless it is later than `limit`.
    pub fn pop_due(&mut self, limit: Time) -> Option<(Time, T)> {
        let first = self.events.first_entry().filter(|first| first.key().0 <= limit)?;
        Some((first.key().0, first.remove()))
    }

    /// Cancels the events for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.events.retain(|_, event| keep(event));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn events_come_by_time_and_then_in_the_order_of_scheduling() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut agenda = Agenda::default();
        for (seconds, event) in [(2, 'z'), (3, 'l'), (2, 'x'), (1, 'm'), (2, 'a')] {
            agenda.schedule(at(seconds), event);
        }
        agenda.retain(|&event| event != 'x');

        let due = Vec::from_iter(std::iter::from_fn(|| agenda.pop_due(at(2))));
        assert_eq!(due, [(at(1), 'm'), (at(2), 'z'), (at(2), 'a')]);
        assert_eq!((agenda.first(), agenda.scheduled()), (Some((at(3), &'l')), 5));
    }
}
