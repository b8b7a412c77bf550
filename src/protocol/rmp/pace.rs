//! Finds one `fail_after` for a whole ring.
//!
//! Members with different values would wrongly take one another's tokens for lost. So each member
//! says in its Acks what value it needs: its own setting, or more if its links are too slow for
//! that. The ring uses the median, so that no minority can shorten or lengthen the timeout.

use std::collections::BTreeMap;
use std::time::Duration;

use super::List;
use crate::model::NodeId;
use crate::protocol::doubled;

/// Slow links stretch the setting at most 32 times.
const MAX_DOUBLINGS: u32 = 5;
const SHORTEST: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct Pace {
    configured: Duration,
    /// How long full datagrams take to a majority of the voters and back, if they get there.
    full_round_trip: Option<Duration>,
    /// The `fail_after` that each other voter needs.
    needs: BTreeMap<NodeId, Duration>,
}

impl Pace {
    pub fn new(configured: Duration) -> Self {
        Self { configured, full_round_trip: Some(Duration::ZERO), needs: BTreeMap::new() }
    }

    pub fn configured(&self) -> Duration {
        self.configured
    }

    pub fn full_round_trip(&self) -> Option<Duration> {
        self.full_round_trip
    }

    pub fn set_full_round_trip(&mut self, round_trip: Option<Duration>) {
        self.full_round_trip = round_trip;
    }

    /// Whether this node's links are quick enough for `fail_after`, if they have been measured.
    pub fn suits(&self, fail_after: Duration) -> Option<bool> {
        self.full_round_trip.map(|round_trip| round_trip * 5 / 4 <= fail_after)
    }

    /// The setting, doubled until it suits this node's links.
    pub fn need(&self) -> Duration {
        let is_too_short =
            |&times: &u32| self.suits(doubled(self.configured, times)) == Some(false);
        doubled(self.configured, (0..MAX_DOUBLINGS).take_while(is_too_short).count() as u32)
    }

    pub fn is_stretched(&self) -> bool {
        self.need() > self.configured
    }

    pub fn note_need(&mut self, list: &List, voter: NodeId, need: Duration) {
        if self.needs.insert(voter, need).is_none() {
            self.needs.retain(|&id, _| list.is_voter(id));
        }
    }

    /// Caps the ring's `fail_after`, so that a member with an extreme setting cannot make this node
    /// wait hours before it notices a lost token.
    pub fn limit(&self, fail_after: Duration) -> Duration {
        fail_after.min(doubled(self.configured, MAX_DOUBLINGS))
    }

    /// The smallest `fail_after` that is enough for more than half of the members. A member that
    /// has not said what it needs counts as needing the `present` value.
    pub fn median(&self, list: &List, me: NodeId, present: Duration) -> Duration {
        let others = list.members.iter().filter(|member| member.id != me);
        let mut needs =
            Vec::from_iter(others.map(|it| *self.needs.get(&it.id).unwrap_or(&present)));
        needs.push(self.need());
        needs.sort_unstable();
        needs[needs.len() / 2]
    }
}

/// A duration as frames carry it.
pub fn micros(duration: Duration) -> u32 {
    duration.as_micros().try_into().unwrap_or(u32::MAX)
}

/// Returns `None` for a value below the smallest valid setting, such as the 0 of an unset field.
pub fn decode_fail_after(micros: u32) -> Option<Duration> {
    Some(Duration::from_micros(micros.into())).filter(|&it| it >= SHORTEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_links_stretch_the_setting_within_a_limit() {
        let mut pace = Pace::new(Duration::from_millis(300));
        let cases = [(None, 300), (Some(240), 300), (Some(1800), 2400), (Some(99_000), 9600)];
        for (round_trip, need) in cases {
            pace.set_full_round_trip(round_trip.map(Duration::from_millis));
            assert_eq!(pace.need(), Duration::from_millis(need));
        }
    }
}
