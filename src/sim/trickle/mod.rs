//! Runs Trickle alone: what it sends while all agree, and how fast it spreads a new version.

mod network;

use std::time::Duration;

use serde::{Serialize, Serializer};

use self::network::Network;
use crate::protocol::trickle::Settings;

/// Within this many longest intervals after a change, a timer is at rest again.
const SETTLING: u32 = 2;

/// A version that has not reached all after this many longest intervals, and as many shortest ones
/// as there are nodes, is given up.
const PATIENCE: u32 = 100;

/// Who hears whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Topology {
    /// One multicast link, on which each node also has a view of random peers
    Link,
    /// No multicast; each node has a view of random peers
    Overlay,
    /// A row, in which multicast reaches the next node on either side
    Chain,
    /// A square, in which multicast reaches the four nearest nodes
    Grid,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Scenario {
    pub topology: Topology,
    #[serde(rename = "interval_min_seconds", serialize_with = "seconds")]
    pub interval_min: Duration,
    pub doublings: u32,
    pub redundancy: u32,
    /// The share of advertisements that are lost, at each receiver.
    pub loss: f64,
    /// How many longest intervals are counted at rest.
    pub intervals: u32,
    /// How many new versions are then spread, one at a time. At least one.
    pub updates: u32,
    pub seed: u64,
}

impl Scenario {
    pub fn interval_max(&self) -> Duration {
        self.interval_min.saturating_mul(2u32.saturating_pow(self.doublings))
    }

    fn settings(&self) -> Settings {
        let &Self { interval_min, doublings, redundancy, .. } = self;
        Settings { interval_min, doublings, redundancy }
    }
}

fn seconds<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

/// Advertisements are counted over all nodes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Report {
    pub nodes: usize,
    /// In one longest interval, at rest.
    pub multicasts: f64,
    pub unicasts: f64,
    /// Until a new version is at every node, or `None` if it never got there.
    pub spread_median_seconds: Option<f64>,
    pub spread_worst_seconds: Option<f64>,
    /// From a new version until the timers are at rest again.
    pub advertisements_per_update: f64,
}

/// Runs the scenario on `nodes` nodes, at least two.
pub fn run(scenario: &Scenario, nodes: usize) -> Report {
    let interval = scenario.interval_max();
    let mut network = Network::start(*scenario, nodes);
    network.run(interval * SETTLING);

    (network.multicasts, network.unicasts) = (0, 0);
    network.run(interval * scenario.intervals);
    let (multicasts, unicasts) = (network.multicasts, network.unicasts);

    (network.multicasts, network.unicasts) = (0, 0);
    let patience = interval * PATIENCE + scenario.interval_min * nodes as u32;
    let mut spreads = Vec::new();
    for _ in 0..scenario.updates {
        spreads.push(network.update(patience));
        network.run(interval * SETTLING);
    }
    spreads.sort_unstable_by_key(|spread| spread.unwrap_or(Duration::MAX));
    let spread = |rank: usize| spreads[rank].map(|spread| spread.as_secs_f64());
    Report {
        nodes,
        multicasts: multicasts as f64 / f64::from(scenario.intervals),
        unicasts: unicasts as f64 / f64::from(scenario.intervals),
        spread_median_seconds: spread(spreads.len() / 2),
        spread_worst_seconds: spread(spreads.len() - 1),
        advertisements_per_update: (network.multicasts + network.unicasts) as f64
            / f64::from(scenario.updates),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: Scenario = Scenario {
        topology: Topology::Link,
        interval_min: Duration::from_millis(100),
        doublings: 10,
        redundancy: 1,
        loss: 0.0,
        intervals: 100,
        updates: 3,
        seed: 1,
    };

    #[test]
    fn a_lossless_link_carries_at_most_2k_multicasts_an_interval() {
        for redundancy in [1, 2, 3] {
            for nodes in [2, 10, 100, 1000] {
                let Report { multicasts, .. } = run(&Scenario { redundancy, ..LINK }, nodes);
                assert!((0.9..=2.0 * f64::from(redundancy)).contains(&multicasts), "{multicasts}");
            }
        }
    }

    #[test]
    fn without_suppression_every_node_advertises() {
        let report = run(&Scenario { redundancy: 0, ..LINK }, 50);
        assert!((49.0..51.0).contains(&report.multicasts), "{report:?}");
    }

    #[test]
    fn a_version_reaches_every_node_despite_loss() {
        for topology in [Topology::Link, Topology::Overlay, Topology::Chain, Topology::Grid] {
            let scenario = Scenario { topology, loss: 0.2, ..LINK };
            let report = run(&scenario, 50);
            assert!(report.spread_worst_seconds.is_some_and(|seconds| seconds > 0.0), "{report:?}");
            assert_eq!(run(&scenario, 50), report);
        }
    }

    #[test]
    fn a_version_that_reaches_no_one_has_no_time() {
        assert_eq!(run(&Scenario { loss: 1.0, ..LINK }, 3).spread_median_seconds, None);
    }
}
