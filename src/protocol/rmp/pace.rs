//! Finds one `fail_after` for a whole ring.
//!
//! Members that differ in it miss one another's tokens. So each says in its Acks what it needs,
//! which is its setting unless its links are too slow for that. The ring goes by the median, so
//! that no minority can hurry it or slow it down.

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
    /// What the other voters need.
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

    /// One member with a wild setting must not keep this node from missing the token for hours.
    pub fn limit(&self, fail_after: Duration) -> Duration {
        fail_after.min(doubled(self.configured, MAX_DOUBLINGS))
    }

    /// The least that is enough for more than half of the members. Those that have not said what
    /// they need are taken to be content with the `present` one.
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

/// None for less than any node can be set to, such as the 0 of a sender that does not say.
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
